//! A command's one table entry. Dispatch, locking and COMMAND all read it, and nothing else describes the command.

use almandine_core::Access;
use bitflags::bitflags;

use super::{Call, CommandError, Finder, KeyFlags, KeySpec, Lookahead, Outcome, Target};
use crate::types::Collection;

bitflags! {
    /// Redis's command flags, in the order in which COMMAND lists them. `movablekeys` follows from the key specs.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const NOSCRIPT = 1 << 4;
        const BLOCKING = 1 << 5;
        const LOADING = 1 << 6;
        const STALE = 1 << 7;
        const SKIP_COMMANDLOG = 1 << 8;
        const FAST = 1 << 9;
        const NO_AUTH = 1 << 10;
        const NO_ASYNC_LOADING = 1 << 11;
        const NO_MULTI = 1 << 12;
        const ALLOW_BUSY = 1 << 13;
    }

    /// Redis's ACL categories, in the order in which COMMAND lists them.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const ADMIN = 1 << 12;
        const FAST = 1 << 13;
        const SLOW = 1 << 14;
        const BLOCKING = 1 << 15;
        const DANGEROUS = 1 << 16;
        const CONNECTION = 1 << 17;
        const TRANSACTION = 1 << 18;
    }
}

/// What the dispatcher locks before it calls a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Locking {
    Nothing,
    /// The first argument, which is the only key.
    FirstKey(Access),
    /// The keys that the specs find.
    Keys,
    /// The whole store.
    Everything,
}

/// Looks at a request's arguments.
type Test = fn(&[&[u8]]) -> bool;

/// A command, or a subcommand.
#[derive(Debug)]
pub struct Command {
    /// In lower case. A subcommand's is `container|name`.
    pub name: &'static str,
    /// The number of arguments, the name included. Negative is "at least that many".
    pub arity: i32,
    pub run: fn(&mut Call<'_>) -> Outcome,
    pub summary: &'static str,
    pub flags: Flags,
    categories: Categories,
    pub keys: &'static [KeySpec],
    pub finder: Option<Finder>,
    pub locking: Locking,
    /// Hints to clients and proxies, as COMMAND lists them.
    pub tips: &'static [&'static str],
    pub subcommands: &'static [Command],
    /// Whether COMMAND knows of it.
    pub is_listed: bool,
    /// Whether it can take far longer than the size of its request and its reply suggests.
    pub is_costly: bool,
    /// Whether it runs at once inside MULTI, and is not queued.
    pub is_immediate: bool,
    /// Whether a request may read keys that it does not name. In a transaction it then runs alone in the store.
    pub roams: Option<Test>,
    pub is_in_valkey: bool,
    pub lookahead: Option<Lookahead>,
}

impl Command {
    pub const fn new(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Self {
        Self { run, arity, ..Self::container(name, &[]) }
    }

    /// A command that only chooses among subcommands.
    pub const fn container(name: &'static str, subcommands: &'static [Command]) -> Self {
        Self {
            name,
            arity: -2,
            run: |call| Err(CommandError::wrong_arity(call.command.name)),
            summary: "",
            flags: Flags::empty(),
            categories: Categories::empty(),
            keys: &[],
            finder: None,
            locking: Locking::Nothing,
            tips: &[],
            subcommands,
            is_listed: true,
            is_costly: false,
            is_immediate: false,
            roams: None,
            is_in_valkey: true,
            lookahead: None,
        }
    }

    pub const fn summary(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    /// Adds flags.
    pub const fn flags(self, flags: &[Flags]) -> Self {
        match flags {
            [] => self,
            [first, rest @ ..] => Self { flags: self.flags.union(*first), ..self }.flags(rest),
        }
    }

    /// Adds categories. Those that follow from the flags need not be named.
    pub const fn categories(self, categories: &[Categories]) -> Self {
        match categories {
            [] => self,
            [first, rest @ ..] => Self { categories: self.categories.union(*first), ..self }.categories(rest),
        }
    }

    /// Says where the keys are. The dispatcher locks them.
    pub const fn keys(self, keys: &'static [KeySpec]) -> Self {
        let locking = match keys {
            [only] if only.is_first_argument_alone() => Locking::FirstKey(only.flags.access()),
            _ => Locking::Keys,
        };
        Self { keys, locking, ..self }
    }

    /// For a command whose specs cannot tell exactly which keys a request has, or what it does to them.
    pub const fn keys_found_by(self, finder: Finder) -> Self {
        Self { finder: Some(finder), ..self }
    }

    /// Shows `found` the place of each key that a request may touch. Where the arguments are wrong it may find nothing,
    /// and the command says how.
    #[inline]
    pub fn find_keys(&self, arguments: &[&[u8]], mut found: impl FnMut(usize, KeyFlags)) {
        if let Some(finder) = self.finder {
            return finder(arguments, &mut found);
        }
        for spec in self.keys {
            spec.positions(arguments).into_iter().flatten().for_each(|position| found(position, spec.flags));
        }
    }

    /// Has the session look at the clock after this command, since a few bytes can ask much of it.
    pub const fn costly(self) -> Self {
        Self { is_costly: true, ..self }
    }

    pub const fn immediate(self) -> Self {
        Self { is_immediate: true, ..self }
    }

    pub const fn roams(self, when: Test) -> Self {
        Self { roams: Some(when), ..self }
    }

    /// Has the pipeline prefetch a part of the first key's collection.
    pub const fn aims_at<T: Collection>(self, target: Target) -> Self {
        self.looks_ahead(Lookahead::of::<T>(target))
    }

    pub const fn looks_ahead(self, lookahead: Lookahead) -> Self {
        Self { lookahead: Some(lookahead), ..self }
    }

    pub const fn not_in_valkey(self) -> Self {
        Self { is_in_valkey: false, ..self }
    }

    /// Has the command run alone in the store.
    pub const fn locks_everything(self) -> Self {
        Self { locking: Locking::Everything, ..self }
    }

    pub const fn tips(self, tips: &'static [&'static str]) -> Self {
        Self { tips, ..self }
    }

    /// Gives a command that also runs by itself its subcommands.
    pub const fn subcommands(self, subcommands: &'static [Command]) -> Self {
        Self { subcommands, ..self }
    }

    /// Hides an entry that only catches a name, and is no command for clients to use.
    pub const fn unlisted(self) -> Self {
        Self { is_listed: false, ..self }
    }

    #[inline]
    pub fn accepts(&self, arguments: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        arguments == arity || (self.arity < 0 && arguments > arity)
    }

    /// The named categories, and those that follow from the flags.
    pub fn all_categories(&self) -> Categories {
        let implied = [
            (Flags::WRITE, Categories::WRITE),
            (Flags::READONLY, Categories::READ),
            (Flags::BLOCKING, Categories::BLOCKING),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
        ];
        let speed = if self.flags.contains(Flags::FAST) { Categories::FAST } else { Categories::SLOW };
        let implied = implied.into_iter().filter(|(flag, _)| self.flags.contains(*flag));
        implied.fold(self.categories | speed, |all, (_, more)| all | more)
    }

    /// The subcommand of this name, in any case.
    pub fn subcommand(&self, name: &[u8]) -> Option<&'static Command> {
        let own_name = |command: &Command| &command.name.as_bytes()[self.name.len() + "|".len()..];
        self.subcommands.iter().find(|command| own_name(command).eq_ignore_ascii_case(name))
    }

    /// Whether it does nothing to its keys but remove them.
    pub fn only_removes(&self) -> bool {
        self.keys.iter().all(|spec| spec.flags.contains(KeyFlags::RM))
    }

    /// Whether the command may take long, look at the session's figures or change its limits. Such a one is a group of
    /// its own, so that it sees all that came before it, and what follows gets a fresh clock and fresh limits.
    #[inline]
    pub fn runs_apart(&self) -> bool {
        self.keys.is_empty() && !self.flags.contains(Flags::FAST) && !self.is_immediate
    }
}
