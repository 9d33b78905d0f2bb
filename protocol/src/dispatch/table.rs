//! The commands that a server has, by name.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, RwLock};

use super::Command;
use crate::Module;
use crate::hub::{read, write};

/// No command's name is longer.
const MAX_NAME_BYTES: usize = 32;

/// Commands that belong together.
pub struct Family {
    /// The group that COMMAND DOCS gives them.
    pub group: &'static str,
    /// One list from each of the family's files.
    pub commands: &'static [&'static [Command]],
}

impl Family {
    fn commands(&self) -> impl Iterator<Item = &'static Command> + Clone + use<> {
        self.commands.iter().copied().flatten()
    }
}

/// A command or a subcommand that COMMAND knows of, and its family's group.
#[derive(Clone, Copy)]
pub struct Listed {
    pub group: &'static str,
    pub command: &'static Command,
}

pub struct Table {
    families: &'static [Family],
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
}

impl Table {
    pub fn new(families: &'static [Family]) -> Self {
        let mut by_name = HashMap::default();
        for command in families.iter().flat_map(Family::commands) {
            assert!(command.name.len() <= MAX_NAME_BYTES, "{} is too long a name", command.name);
            assert!(by_name.insert(command.name.as_bytes(), command).is_none(), "{} is there twice", command.name);
        }
        Self { families, by_name, modules: RwLock::default() }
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
        let commands: &[Command] = module.commands.clone().leak();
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
        let of_family =
            |family: &'static Family| family.commands().map(|command| Listed { group: family.group, command });
        let added = self
            .modules()
            .into_iter()
            .flat_map(|loaded| loaded.commands)
            .map(|command| Listed { group: "module", command });
        self.families.iter().flat_map(of_family).chain(added).filter(|listed| listed.command.is_listed)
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
