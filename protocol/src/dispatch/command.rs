//! A command's one table entry. Dispatch, locking and COMMAND all read it, and nothing else describes the command.

use std::any::Any;

use almandine_core::Access;
use bitflags::bitflags;

use super::{Call, CommandError, Events, Finder, KeyFlags, KeySpec, Lookahead, Outcome, Target};
use crate::Procedure;
use crate::types::Collection;

bitflags! {
    /// Redis's command flags. `movablekeys` follows from the key specs.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Flags: u32 {
        /// It may change keys.
        const WRITE = 1 << 0;
        /// It only reads keys.
        const READONLY = 1 << 1;
        /// It may need memory, and is refused at the cap.
        const DENYOOM = 1 << 2;
        /// It is for operators.
        const ADMIN = 1 << 3;
        /// Scripts and extensions may not run it.
        const NOSCRIPT = 1 << 4;
        /// It may wait.
        const BLOCKING = 1 << 5;
        /// It runs while the data is being loaded.
        const LOADING = 1 << 6;
        /// It runs on a replica that has lost its primary.
        const STALE = 1 << 7;
        /// It is left out of the log of slow commands.
        const SKIP_COMMANDLOG = 1 << 8;
        /// It takes constant or logarithmic time.
        const FAST = 1 << 9;
        /// It runs before a client has logged in.
        const NO_AUTH = 1 << 10;
        /// It does not run while a replica loads.
        const NO_ASYNC_LOADING = 1 << 11;
        /// It is refused inside MULTI.
        const NO_MULTI = 1 << 12;
        /// It runs while a script has run too long.
        const ALLOW_BUSY = 1 << 13;
        /// It is about channels.
        const PUBSUB = 1 << 14;
        /// Only what it runs is shown to a monitor.
        const SKIP_MONITOR = 1 << 15;
        /// A request may have no key.
        const NO_MANDATORY_KEYS = 1 << 16;
        /// In a cluster, it runs as if ASKING had come before it.
        const ASKING = 1 << 17;
    }

    /// Redis's ACL categories.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Categories: u32 {
        /// `@keyspace`
        const KEYSPACE = 1 << 0;
        /// `@read`
        const READ = 1 << 1;
        /// `@write`
        const WRITE = 1 << 2;
        /// `@set`
        const SET = 1 << 3;
        /// `@sortedset`
        const SORTEDSET = 1 << 4;
        /// `@list`
        const LIST = 1 << 5;
        /// `@hash`
        const HASH = 1 << 6;
        /// `@string`
        const STRING = 1 << 7;
        /// `@bitmap`
        const BITMAP = 1 << 8;
        /// `@hyperloglog`
        const HYPERLOGLOG = 1 << 9;
        /// `@geo`
        const GEO = 1 << 10;
        /// `@stream`
        const STREAM = 1 << 11;
        /// `@pubsub`
        const PUBSUB = 1 << 19;
        /// `@admin`
        const ADMIN = 1 << 12;
        /// `@fast`
        const FAST = 1 << 13;
        /// `@slow`
        const SLOW = 1 << 14;
        /// `@blocking`
        const BLOCKING = 1 << 15;
        /// `@dangerous`
        const DANGEROUS = 1 << 16;
        /// `@connection`
        const CONNECTION = 1 << 17;
        /// `@transaction`
        const TRANSACTION = 1 << 18;
        /// `@scripting`
        const SCRIPTING = 1 << 20;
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
    /// Nothing: it runs in a lane, and locks for itself.
    Own,
}

/// A server has no more, with its subcommands and all that modules have ever brought.
pub const MOST_COMMANDS: usize = 1024;

/// The tips of a command that changes what each node of a cluster has for itself.
pub const ON_ALL_NODES: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

type Run = fn(&mut Call<'_>) -> Outcome;

/// Looks at a request's arguments.
type Test = fn(&[&[u8]]) -> bool;

/// A command's table entry: all that the server knows of it.
#[derive(Debug, Clone, Copy)]
pub struct Command {
    /// In lower case. A subcommand's is `container|name`.
    pub(crate) name: &'static str,
    /// The number of arguments, the name included. Negative is "at least that many".
    pub(crate) arity: i32,
    pub(crate) run: fn(&mut Call<'_>) -> Outcome,
    pub(crate) summary: &'static str,
    pub(crate) flags: Flags,
    pub(crate) categories: Categories,
    pub(crate) keys: &'static [KeySpec],
    pub(crate) finder: Option<Finder>,
    pub(crate) locking: Locking,
    /// Hints to clients and proxies, as COMMAND lists them.
    pub(crate) tips: &'static [&'static str],
    pub(crate) subcommands: &'static [Command],
    /// Whether COMMAND knows of it.
    pub(crate) is_listed: bool,
    /// Whether it can take far longer than the size of its request and its reply suggests.
    pub(crate) is_costly: bool,
    /// Whether it runs at once inside MULTI, and is not queued.
    pub(crate) is_immediate: bool,
    /// Whether a request may read keys that it does not name. In a transaction it then runs alone in the store.
    pub(crate) roams: Option<Test>,
    pub(crate) is_in_valkey: bool,
    pub(crate) lookahead: Option<Lookahead>,
    pub(crate) events: Events,
    /// Where it has shard channels, which clients route as they do keys.
    pub(crate) channels: &'static [KeySpec],
    /// Whether a script that only reads may not run it, though it is no write.
    pub(crate) has_effects: bool,
    pub(crate) procedure: Option<fn(&mut Procedure<'_>) -> Outcome>,
    pub(crate) context: Option<&'static (dyn Any + Send + Sync)>,
    /// The name of the module that has brought it, and the function that `run` guards.
    pub(crate) module: Option<(&'static str, Run)>,
    /// These three are set as it enters the table.
    pub(crate) number: u16,
    pub(crate) runs_apart: bool,
    pub(crate) is_brisk: bool,
}

impl Command {
    /// `name` is in lower case. `arity` is the number of arguments, the name included, and a negative one is "at least that
    /// many". `run` is called with the [keys](Self::keys) locked.
    pub const fn new(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Self {
        Self { run, arity, ..Self::container(name, &[]) }
    }

    /// A command that only chooses among subcommands.
    pub(crate) const fn container(name: &'static str, subcommands: &'static [Command]) -> Self {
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
            events: Events::Own,
            channels: &[],
            has_effects: false,
            procedure: None,
            context: None,
            module: None,
            number: 0,
            runs_apart: false,
            is_brisk: false,
        }
    }

    /// A sentence for COMMAND DOCS.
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
            _ if matches!(self.locking, Locking::Own) => Locking::Own,
            [only] if only.is_first_argument_alone() => Locking::FirstKey(only.flags.access()),
            _ => Locking::Keys,
        };
        Self { keys, locking, ..self }
    }

    /// For a command whose specs cannot tell exactly which keys a request has, or what it does to them.
    pub(crate) const fn keys_found_by(self, finder: Finder) -> Self {
        Self { finder: Some(finder), ..self }
    }

    /// Shows `found` the place of each key that a request may touch. Where the arguments are wrong it may find nothing,
    /// and the command says how.
    #[inline]
    pub(crate) fn find_keys(&self, arguments: &[&[u8]], mut found: impl FnMut(usize, KeyFlags)) {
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

    pub(crate) const fn immediate(self) -> Self {
        Self { is_immediate: true, ..self }
    }

    pub(crate) const fn roams(self, when: Test) -> Self {
        Self { roams: Some(when), ..self }
    }

    /// Has the pipeline prefetch a part of the first key's collection.
    pub(crate) const fn aims_at<T: Collection>(self, target: Target) -> Self {
        self.looks_ahead(Lookahead::of::<T>(target))
    }

    pub(crate) const fn looks_ahead(self, lookahead: Lookahead) -> Self {
        Self { lookahead: Some(lookahead), ..self }
    }

    /// Gives the command something to find by [`Call::context`].
    pub const fn context(self, context: &'static (dyn Any + Send + Sync)) -> Self {
        Self { context: Some(context), ..self }
    }

    /// Names its keyspace notifications, where that is not its own name.
    pub(crate) const fn tells(self, events: Events) -> Self {
        Self { events, ..self }
    }

    pub(crate) const fn channels(self, channels: &'static [KeySpec]) -> Self {
        Self { channels, ..self }
    }

    pub(crate) const fn has_effects(self) -> Self {
        Self { has_effects: true, ..self }
    }

    /// Has the command run in a lane, and lock for itself.
    pub(crate) const fn in_lane(self) -> Self {
        Self { locking: Locking::Own, is_costly: true, ..self }
    }

    /// Whether a request must be alone in the store if it is a part of a transaction.
    #[inline]
    pub(crate) fn needs_everything(&self, arguments: &[&[u8]]) -> bool {
        self.locking == Locking::Everything || self.roams.is_some_and(|roams| roams(arguments))
    }

    pub(crate) const fn not_in_valkey(self) -> Self {
        Self { is_in_valkey: false, ..self }
    }

    /// Has the command run alone in the store.
    pub(crate) const fn locks_everything(self) -> Self {
        Self { locking: Locking::Everything, ..self }
    }

    pub(crate) const fn tips(self, tips: &'static [&'static str]) -> Self {
        Self { tips, ..self }
    }

    /// Gives a command that also runs by itself its subcommands.
    pub(crate) const fn subcommands(self, subcommands: &'static [Command]) -> Self {
        Self { subcommands, ..self }
    }

    /// Hides an entry that only catches a name, and is no command for clients to use.
    pub(crate) const fn unlisted(self) -> Self {
        Self { is_listed: false, ..self }
    }

    #[inline]
    pub(crate) fn accepts(&self, arguments: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        arguments == arity || (self.arity < 0 && arguments > arity)
    }

    /// The named categories, and those that follow from the flags.
    pub(crate) fn all_categories(&self) -> Categories {
        let implied = [
            (Flags::WRITE, Categories::WRITE),
            (
                Flags::READONLY,
                if self.categories.contains(Categories::SCRIPTING) { Categories::SCRIPTING } else { Categories::READ },
            ),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
        ];
        let speed = if self.flags.contains(Flags::FAST) { Categories::FAST } else { Categories::SLOW };
        let implied = implied.into_iter().filter(|(flag, _)| self.flags.contains(*flag));
        implied.fold(self.categories | speed, |all, (_, more)| all | more)
    }

    /// The subcommand of this name, in any case.
    pub(crate) fn subcommand(&self, name: &[u8]) -> Option<&'static Command> {
        let own_name = |command: &Command| &command.name.as_bytes()[self.name.len() + "|".len()..];
        self.subcommands.iter().find(|command| own_name(command).eq_ignore_ascii_case(name))
    }

    /// Whether it does nothing to its keys but remove them.
    pub(crate) fn only_removes(&self) -> bool {
        self.keys.iter().all(|spec| spec.flags.contains(KeyFlags::RM))
    }

    /// Readies it for the table.
    pub(super) fn numbered(self, number: usize) -> Self {
        let is_fast = self.flags.contains(Flags::FAST);
        let is_slow_and_keyless = self.keys.is_empty() && !is_fast && !self.is_immediate;
        Self {
            number: number as u16,
            runs_apart: is_slow_and_keyless || self.flags.contains(Flags::NO_AUTH),
            is_brisk: !self.is_costly
                && (is_fast || ["set", "setex", "psetex", "mset", "del", "exec"].contains(&self.name)),
            ..self
        }
    }

    #[inline]
    pub(crate) fn number(&self) -> usize {
        usize::from(self.number) % MOST_COMMANDS
    }

    /// Whether it takes no longer than its request suggests, so that a sample of its times will do.
    pub(crate) fn is_brisk(&self) -> bool {
        self.is_brisk
    }

    /// Whether the command may take long, look at the session's figures or change its limits. Such a one is a group of
    /// its own, so that it sees all that came before it, and what follows gets a fresh clock and fresh limits.
    #[inline]
    pub(crate) fn runs_apart(&self) -> bool {
        self.runs_apart
    }
}
