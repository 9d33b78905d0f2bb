//! The commands that a server has, by name.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

use super::Command;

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
}

impl Table {
    pub fn new(families: &'static [Family]) -> Self {
        let mut by_name = HashMap::default();
        for command in families.iter().flat_map(Family::commands) {
            assert!(command.name.len() <= MAX_NAME_BYTES, "{} is too long a name", command.name);
            assert!(by_name.insert(command.name.as_bytes(), command).is_none(), "{} is there twice", command.name);
        }
        Self { families, by_name }
    }

    /// The command of this name, in any case.
    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        let mut buffer = [0; MAX_NAME_BYTES];
        let lower = buffer.get_mut(..name.len())?;
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        self.by_name.get(&*lower).copied()
    }

    /// The commands that COMMAND knows of, without their subcommands.
    pub fn listed(&self) -> impl Iterator<Item = Listed> + Clone {
        let of_family =
            |family: &'static Family| family.commands().map(|command| Listed { group: family.group, command });
        self.families.iter().flat_map(of_family).filter(|listed| listed.command.is_listed)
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
