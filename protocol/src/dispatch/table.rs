//! The commands that a server has, by name.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, LazyLock, RwLock};

use super::{Command, MOST_COMMANDS};
use crate::Module;
use crate::commands::FAMILIES;
use crate::hub::{read, write};

/// No command's name is longer.
const MAX_NAME_BYTES: usize = 32;

const MODULE_COMMANDS: usize = 512;

/// Commands that belong together.
pub struct Family {
    /// The group that COMMAND DOCS gives them.
    pub group: &'static str,
    /// One list from each of the family's files.
    pub commands: &'static [&'static [Command]],
}

/// The built-in commands, each with its number.
static BUILT_IN: LazyLock<Vec<Listed>> = LazyLock::new(|| {
    let mut numbers = 1..;
    let mut numbered = |command: &Command| command.numbered(numbers.next().expect("they have no end"));
    let mut all = Vec::new();
    for &Family { group, commands } in FAMILIES {
        for command in commands.iter().copied().flatten() {
            let subcommands = Vec::from_iter(command.subcommands.iter().map(&mut numbered)).leak();
            all.push(Listed { group, command: Box::leak(Box::new(numbered(command).subcommands(subcommands))) });
        }
    }
    all
});

/// A command or a subcommand that COMMAND knows of, and its family's group.
#[derive(Clone, Copy)]
pub struct Listed {
    pub group: &'static str,
    pub command: &'static Command,
}

pub struct Table {
    by_name: HashMap<&'static [u8], &'static Command, BuildHasherDefault<NameHasher>>,
    modules: RwLock<Modules>,
}

/// A module whose commands the server has. They are never freed, since a request may still be on its way to one.
pub struct Loaded {
    pub module: Module,
    pub commands: &'static [Command],
}

#[derive(Default)]
struct Modules {
    /// In the order of their loading.
    all: Vec<Arc<Loaded>>,
    by_name: HashMap<&'static [u8], &'static Command>,
    /// Every name that a module has ever brought. Their numbers count down from the highest.
    names: Vec<&'static str>,
}

impl Table {
    pub fn new() -> Self {
        let mut by_name = HashMap::default();
        for &Listed { command, .. } in BUILT_IN.iter() {
            assert!(command.name.len() <= MAX_NAME_BYTES, "{} is too long a name", command.name);
            assert!(command.number() < MOST_COMMANDS - MODULE_COMMANDS, "there are too many commands");
            assert!(by_name.insert(command.name.as_bytes(), command).is_none(), "{} is there twice", command.name);
        }
        Self { by_name, modules: RwLock::default() }
    }

    pub fn load(&self, module: Module) -> Result<(), String> {
        let mut modules = write(&self.modules);
        if modules.all.iter().any(|other| other.module.name == module.name) {
            return Err(format!("a module named {} is loaded already", module.name));
        }
        let is_fit = |name: &str| {
            let is_fit = |byte: u8| byte.is_ascii_graphic() && !byte.is_ascii_uppercase() && byte != b'|';
            (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_fit)
        };
        for (position, Command { name, arity, .. }) in module.commands.iter().enumerate() {
            if !is_fit(name) {
                return Err(format!(
                    "{name:?} is no name for a command: it takes 1 to {MAX_NAME_BYTES} characters, with no capital, space or |"
                ));
            }
            if *arity == 0 {
                return Err(format!("the arity of {name} is 0, but its name counts as an argument"));
            }
            let is_repeated = module.commands[..position].iter().any(|earlier| earlier.name == *name);
            if is_repeated
                || self.by_name.contains_key(name.as_bytes())
                || modules.by_name.contains_key(name.as_bytes())
            {
                return Err(format!("there is a command named {name} already"));
            }
        }
        let mut names = modules.names.clone();
        names.extend(module.commands.iter().map(|command| command.name).filter(|name| !modules.names.contains(name)));
        if names.len() > MODULE_COMMANDS {
            return Err(format!("all modules together may bring {MODULE_COMMANDS} commands"));
        }
        let numbered = |command: &Command| {
            command
                .numbered(MOST_COMMANDS - 1 - names.iter().position(|name| *name == command.name).expect("it is added"))
        };
        let commands: &[Command] = Vec::from_iter(module.commands.iter().map(numbered)).leak();
        modules.names = names;
        modules.by_name.extend(commands.iter().map(|command| (command.name.as_bytes(), command)));
        modules.all.push(Arc::new(Loaded { module, commands }));
        Ok(())
    }

    /// False if there is no module of this name.
    pub fn unload(&self, name: &[u8]) -> bool {
        let mut modules = write(&self.modules);
        let Some(position) = modules.all.iter().position(|loaded| loaded.module.name.as_bytes() == name) else {
            return false;
        };
        modules
            .all
            .remove(position)
            .commands
            .iter()
            .for_each(|command| _ = modules.by_name.remove(command.name.as_bytes()));
        true
    }

    pub fn modules(&self) -> Vec<Arc<Loaded>> {
        read(&self.modules).all.clone()
    }

    /// The command of this name, in any case.
    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        let mut buffer = [0; MAX_NAME_BYTES];
        let lower = buffer.get_mut(..name.len())?;
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        self.by_name.get(&*lower).copied().or_else(|| read(&self.modules).by_name.get(&*lower).copied())
    }

    /// The commands that COMMAND knows of, without their subcommands.
    pub fn listed(&self) -> impl Iterator<Item = Listed> + Clone {
        let added = self
            .modules()
            .into_iter()
            .flat_map(|loaded| loaded.commands)
            .map(|command| Listed { group: "module", command });
        BUILT_IN.iter().copied().chain(added).filter(|listed| listed.command.is_listed)
    }

    /// Those, each followed by its subcommands.
    pub fn all(&self) -> impl Iterator<Item = &'static Command> {
        self.listed().flat_map(|Listed { command, .. }| [command].into_iter().chain(command.subcommands))
    }

    /// The listed command or subcommand that a request names, whatever its arity.
    pub fn find_for(&self, request: &[&[u8]]) -> Option<&'static Command> {
        let command = self.find(request.first()?).filter(|command| command.is_listed)?;
        request
            .get(1)
            .filter(|_| !command.subcommands.is_empty())
            .map_or(Some(command), |name| command.subcommand(name))
    }

    /// The listed command of this name, or the subcommand of this `container|name`, in any case.
    pub fn find_listed(&self, name: &[u8]) -> Option<Listed> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let named = self.find(parts.next()?)?;
        let Listed { group, command } = self.listed().find(|listed| listed.command.name == named.name)?;
        Some(Listed { group, command: parts.next().map_or(Some(command), |name| command.subcommand(name))? })
    }
}

/// Clients add no names to the table, so it needs no defence against chosen collisions.
#[derive(Default)]
struct NameHasher(u64);

impl Hasher for NameHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| hash.rotate_left(5) ^ u64::from(byte));
    }

    fn finish(&self) -> u64 {
        self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
    }
}
