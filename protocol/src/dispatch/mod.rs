//! The command table, and the one dispatcher that every request goes through.
//!
//! A command is a plain function. All that is common to commands happens here, from the command's table entry:
//! choosing the subcommand, checking the arity, the client's rights, the keys' slot and the store's standing, making room, queueing inside MULTI, locking,
//! turning a failure into a reply, notifying, and serving the blocked clients that a write concerns.

mod admission;
mod aside;
mod call;
mod command;
mod deferred;
mod error;
mod events;
mod keys;
mod keyspace;
mod lookahead;
mod multi;
mod nested;
mod permission;
mod record;
mod replay;
mod routing;
mod table;
mod wait;

use admission::Restriction;
pub use admission::STALE;
use almandine_core::{Access, Busy, Key, KeyHash, Transaction};
pub use aside::Reach;
pub use call::Call;
pub use command::{Categories, Command, Flags, Locking, MOST_COMMANDS, ON_ALL_NODES};
pub use deferred::Deferred;
pub use error::{CommandError, Outcome};
pub use events::{Events, Step};
pub use keys::{Extent, Finder, KeyFlags, KeySpec};
pub use keyspace::{Keyspace, kind_of, of_kind, view_of};
pub use lookahead::{Lookahead, Target};
pub use multi::Multi;
pub use nested::Nested;
pub use replay::collections;
pub use table::{Family, Listed, Table};
pub use wait::{Answer, Patience, Timeout, Wait, Waiting, serve_waiters};

use crate::clients::{ReplyMode, Traits};
use crate::resp::{Mark, Reply};
use crate::worker::Workplace;

/// How often a command may ask for more keys before it gets the whole store.
const WIDENINGS: usize = 3;

/// A parsed request.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The command that argument 0 names, if any does.
    pub command: Option<&'static Command>,
    pub args: &'a [&'a [u8]],
    /// Argument 1, if it has been hashed as a key.
    pub first_key: Option<&'a Key<'a>>,
}

/// Why a group cannot go on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Halt {
    /// Nothing has happened, and the request is to run after a pause.
    Busy,
    /// Nothing has happened but that blocked clients have gone first. The request is to run at once.
    Again,
    /// The request has run, or begun to wait, and must be the group's last.
    Last,
}

/// Runs one client's requests, through one `Call` that holds no lock in between.
pub struct Dispatcher<'a> {
    call: Call<'a>,
    /// Room for the locks of a command with several keys.
    locks: &'a mut Vec<(KeyHash, Access)>,
    restriction: Option<Restriction>,
    /// How many requests have run and left no reply.
    pub unanswered: usize,
}

impl<'a> Dispatcher<'a> {
    #[inline]
    pub fn new(call: Call<'a>, locks: &'a mut Vec<(KeyHash, Access)>) -> Self {
        call.store.set_touching(!call.client.traits.contains(Traits::NO_TOUCH));
        call.store.set_repeating(call.client.traits.contains(Traits::REPEATS));
        Self { restriction: Restriction::of(&call), call, locks, unanswered: 0 }
    }

    /// Whether the client's connection must be looked at before its next request runs.
    #[inline]
    pub fn needs_attention(&self, full_reply_bytes: usize) -> bool {
        self.call.client.is_closing || self.call.reply.len() >= full_reply_bytes || self.call.reply.has_overflowed()
    }

    /// Runs a request and writes its reply.
    #[inline]
    pub fn dispatch(&mut self, request: Request<'a>) -> Result<(), Halt> {
        let mark = self.call.reply.mark();
        (self.call.args, self.call.first_key) = (request.args, request.first_key);
        let mut flow = match self.call.client.multi.is_open() {
            false => self.run(request.command).or_else(|error| self.recover(request.command, mark, error)),
            true => self.dispatch_in_multi(request.command),
        };
        if self.call.client.traits.contains(Traits::ASKING) && !matches!(flow, Err(Halt::Busy | Halt::Again)) {
            self.call.end_asking(request.command);
        }
        let Call { store, reply, client, limits, .. } = &mut self.call;
        store.unlock();
        if client.reply_mode != ReplyMode::On && flow != Err(Halt::Busy) {
            reply.rewind(mark);
            self.unanswered += usize::from(client.waiting.is_none() && client.deferred.is_none());
            client.reply_mode = client.reply_mode.after_a_command();
        }
        // Those that are out of reach just now fall to their own sessions when the batch ends.
        if store.has_waiters_due() {
            flow = match (serve_waiters(&mut store.transaction, store.place, limits), flow) {
                (Ok(()), Err(Halt::Busy)) => Err(Halt::Again),
                (Err(Busy), Ok(())) => Err(Halt::Last),
                _ => flow,
            };
        }
        flow
    }

    #[inline(always)]
    fn run(&mut self, named: Option<&'static Command>) -> Outcome {
        self.call.command = resolve(named, self.call.args).map_err(|error| self.call.reject(named, error))?;
        self.call.admit_request(self.restriction, self.call.command)?;
        match self.call.command.locking {
            Locking::FirstKey(access) => {
                let hash = self.call.key(1).hash();
                self.call.store.lock(hash, access)?;
                take_turn(&mut self.call.store, &[(hash, access)])?;
            }
            Locking::Nothing => {}
            Locking::Own if self.call.aside.is_none() => return Err(CommandError::NeedsLane),
            Locking::Own => {
                return self.call.make_room_in_lane().map_err(CommandError::from).and_then(|()| self.call.run());
            }
            Locking::Everything => self.call.store.lock_everything(&[])?,
            Locking::Keys => {
                self.locks.clear();
                add_locks(self.locks, &self.call.store, self.call.command, self.call.args);
                self.lock_keys()?;
            }
        }
        self.call.check_transit()?;
        self.call.run()
    }

    #[inline(never)]
    fn lock_keys(&mut self) -> Outcome {
        self.call.store.prefetch(self.locks);
        self.call.store.lock_many(self.locks)?;
        take_turn(&mut self.call.store, self.locks)?;
        if self.call.store.check_fetched(self.locks)? { self.call.refuse_damaged() } else { Ok(()) }
    }

    /// Whether the last request has halted for reads from the disk.
    pub fn has_faults(&self) -> bool {
        self.call.store.has_faults()
    }

    /// Adds the keys of a later request to those reads.
    #[cold]
    pub fn read_ahead(&mut self, request: Request<'_>) {
        self.locks.clear();
        if let Ok(command) = resolve(request.command, request.args) {
            add_locks(self.locks, &self.call.store, command, request.args);
        }
        self.locks.iter().for_each(|&(hash, _)| self.call.store.read_ahead(hash));
    }

    /// Deals with whatever a command has given in place of a reply.
    #[cold]
    fn recover(&mut self, named: Option<&'static Command>, mark: Mark, mut error: CommandError) -> Result<(), Halt> {
        if matches!(error, CommandError::NeedsLane) {
            return self.run_in_lane(named);
        }
        for widenings in 0.. {
            self.call.reply.rewind(mark);
            let locked = match error {
                CommandError::Busy => return Err(Halt::Busy),
                CommandError::Waits => {
                    self.unanswered += 1;
                    return Err(Halt::Last);
                }
                CommandError::NeedsKeys(more) if widenings < WIDENINGS => {
                    self.locks.extend(more.iter().map(|&hash| (hash, Access::Read)));
                    self.lock_keys()
                }
                CommandError::NeedsKeys(_) => self.call.store.lock_everything(self.locks).map_err(CommandError::from),
                _ => break,
            };
            let Err(next) = locked.and_then(|()| self.call.check_transit()).and_then(|()| self.call.run()) else {
                return Ok(());
            };
            error = next;
        }
        self.refuse(named, &error);
        Ok(())
    }
}

impl Call<'_> {
    /// Fails if one of the command's several keys is damaged on disk, so that it changes none of the others. Removing one is
    /// how it is mended.
    #[cold]
    fn refuse_damaged(&self) -> Outcome {
        let mut outcome = Ok(None);
        if self.command.locking == Locking::Keys && !self.command.only_removes() {
            self.command.find_keys(self.args, |at, _| outcome = outcome.clone().and(self.store.peek(self.key(at))));
        }
        Ok(outcome.map(drop)?)
    }

    /// Runs a command that has no second try, and writes its error if it fails.
    #[inline]
    fn run_once(&mut self) {
        self.run_by(Self::run);
    }

    /// The same, for one that has waited, and has been counted already. False if it would wait on.
    fn run_again(&mut self) -> bool {
        self.run_by(|call| call.attended(&mut |call| (call.command.run)(call)))
    }

    #[inline]
    fn run_by(&mut self, run: impl FnOnce(&mut Self) -> Outcome) -> bool {
        let mark = self.reply.mark();
        let Err(error) = run(self) else { return true };
        self.reply.rewind(mark);
        if error != CommandError::Waits {
            report(self.reply, self.store.place, &error);
        }
        error != CommandError::Waits
    }
}

pub fn report(reply: &mut Reply, place: &Workplace, error: &CommandError) {
    reply.error(error.message());
    place.count_error(error.message());
}

/// Adds the keys of a request. A hash is the same in every database.
#[inline(never)]
fn add_locks(locks: &mut Vec<(KeyHash, Access)>, store: &Transaction<'_>, command: &Command, args: &[&[u8]]) {
    command.find_keys(args, |at, flags| locks.push((store.key(Default::default(), args[at]).hash(), flags.access())));
}

/// `Busy` if a blocked client is due to be served from one of the locked `keys` that the command would write.
#[inline(always)]
fn take_turn(store: &mut Transaction<'_>, keys: &[(KeyHash, Access)]) -> Result<(), Busy> {
    let defers = keys.iter().any(|&(hash, access)| access == Access::Write && store.defer_to_waiters(hash));
    if defers { Err(Busy) } else { Ok(()) }
}

/// The command or subcommand that `args` call for, if they fit it. `named` is what argument 0 names.
#[inline(always)]
pub fn resolve(named: Option<&'static Command>, args: &[&[u8]]) -> Result<&'static Command, CommandError> {
    match named {
        Some(command) if command.subcommands.is_empty() && command.accepts(args.len()) => Ok(command),
        _ => resolve_in_general(named, args),
    }
}

#[cold]
fn resolve_in_general(named: Option<&'static Command>, args: &[&[u8]]) -> Result<&'static Command, CommandError> {
    let named = named.ok_or_else(|| CommandError::unknown_command(args))?;
    let command = match args.get(1).filter(|_| !named.subcommands.is_empty()) {
        Some(name) => named.subcommand(name).ok_or_else(|| CommandError::unknown_subcommand(named.name, name))?,
        None => named,
    };
    if command.accepts(args.len()) { Ok(command) } else { Err(CommandError::wrong_arity(command.name)) }
}
