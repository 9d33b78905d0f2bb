//! The command table, and the one dispatcher that every request goes through.
//!
//! A command is a plain function. All that is common to commands happens here, from the command's table entry:
//! choosing the subcommand, checking the arity, queueing inside MULTI, locking, turning a failure into a reply, and
//! serving the blocked clients that a write concerns.

mod call;
mod command;
mod error;
mod keys;
mod keyspace;
mod multi;
mod table;
mod wait;

use almandine_core::{Access, Batch, Busy, Key, KeyHash, Transaction};
pub use call::Call;
pub use command::{Categories, Command, Flags, Locking};
pub use error::{CommandError, Outcome};
pub use keys::{Extent, Finder, KeyFlags, KeySpec};
pub use keyspace::{Keyspace, kind_of, of_kind, view_of};
pub use multi::Multi;
pub use table::{Family, Listed, Table};
pub use wait::{Answer, Patience, Timeout, Wait, Waiting, serve_waiters};

use crate::Limits;
use crate::clients::{Client, ReplyMode};
use crate::resp::{Mark, Reply};
use crate::service::Statistic;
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

/// Runs one client's requests.
pub struct Dispatcher<'a> {
    pub place: &'a Workplace,
    pub limits: &'a Limits,
    pub client: &'a mut Client,
    pub reply: &'a mut Reply,
    /// Room for the locks of a command with several keys.
    pub locks: &'a mut Vec<(KeyHash, Access)>,
}

impl Dispatcher<'_> {
    /// Runs a request and writes its reply.
    #[inline]
    pub fn dispatch(&mut self, batch: &mut Batch<'_>, request: Request<'_>) -> Result<(), Halt> {
        let mark = self.reply.mark();
        let mut flow = match self.client.multi.is_open() {
            false => self.run(batch, request).or_else(|error| self.recover(batch, request, mark, error)),
            true => self.dispatch_in_multi(batch, request),
        };
        if self.client.reply_mode != ReplyMode::On && flow != Err(Halt::Busy) {
            self.reply.rewind(mark);
            self.client.reply_mode = self.client.reply_mode.after_a_command();
        }
        batch.remove_expired();
        // Those that are out of reach just now fall to their own sessions when the batch ends.
        if batch.has_waiters_due() && serve_waiters(batch, self.place, self.limits).is_ok() && flow == Err(Halt::Busy) {
            flow = Err(Halt::Again);
        }
        flow
    }

    #[inline(always)]
    fn run(&mut self, batch: &mut Batch<'_>, Request { command, args, first_key }: Request<'_>) -> Outcome {
        let command = resolve(command, args)?;
        let transaction = match command.locking {
            Locking::FirstKey(access) => {
                let database = self.client.database;
                let hash = first_key.map_or_else(|| batch.key(database, args[1]).hash(), |key| key.hash());
                in_turn(batch.lock(hash, access)?, &[(hash, access)])?
            }
            _ => self.lock(batch, command, args)?,
        };
        self.call(transaction, command, args, first_key).run()
    }

    #[inline(never)]
    fn lock<'b>(
        &mut self,
        batch: &'b mut Batch<'_>,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<Transaction<'b>, Busy> {
        match command.locking {
            Locking::Nothing => Ok(batch.lock_nothing()),
            Locking::Everything => batch.lock_everything(),
            Locking::FirstKey(_) | Locking::Keys => {
                self.locks.clear();
                add_locks(self.locks, batch, command, args);
                in_turn(batch.lock_many(self.locks)?, self.locks)
            }
        }
    }

    #[inline(always)]
    fn call<'c>(
        &'c mut self,
        transaction: Transaction<'c>,
        command: &'static Command,
        args: &'c [&'c [u8]],
        first_key: Option<&'c Key<'c>>,
    ) -> Call<'c> {
        let (store, service) = (Keyspace { transaction, place: self.place }, &*self.place.service);
        Call { command, args, first_key, store, reply: self.reply, client: self.client, service, limits: self.limits }
    }

    /// Deals with whatever a command has given in place of a reply.
    #[cold]
    fn recover(
        &mut self,
        batch: &mut Batch<'_>,
        request: Request<'_>,
        mark: Mark,
        mut error: CommandError,
    ) -> Result<(), Halt> {
        for widenings in 0.. {
            self.reply.rewind(mark);
            let outcome = match error {
                CommandError::Busy => return Err(Halt::Busy),
                CommandError::Waits => return Err(Halt::Last),
                CommandError::NeedsKeys(more) => {
                    self.run_with(batch, request, Some(more).filter(|_| widenings < WIDENINGS))
                }
                _ => break,
            };
            let Err(next) = outcome else { return Ok(()) };
            error = next;
        }
        self.refuse(request, &error);
        Ok(())
    }

    /// Runs a request again, with `more` keys locked than the last time, or else with everything.
    fn run_with(&mut self, batch: &mut Batch<'_>, request: Request<'_>, more: Option<Box<[KeyHash]>>) -> Outcome {
        let command = resolve(request.command, request.args)?;
        let transaction = match more {
            Some(more) => {
                self.locks.extend(more.iter().map(|&hash| (hash, Access::Read)));
                in_turn(batch.lock_many(self.locks)?, self.locks)?
            }
            None => lock_everything(batch, self.locks)?,
        };
        self.call(transaction, command, request.args, None).run()
    }
}

impl Call<'_> {
    #[inline(always)]
    fn run(&mut self) -> Outcome {
        self.client.last_command = Some(self.command);
        let outcome = (self.command.run)(self);
        let is_over = !matches!(outcome, Err(CommandError::Busy | CommandError::NeedsKeys(_) | CommandError::Waits));
        self.store.place.counts.add(Statistic::Commands, is_over.into());
        outcome
    }

    /// Runs a command that has no second try, and writes its error if it fails. False if it would wait.
    fn run_once(&mut self) -> bool {
        let mark = self.reply.mark();
        let Err(error) = self.run() else { return true };
        self.reply.rewind(mark);
        if error != CommandError::Waits {
            report(self.reply, self.store.place, &error);
        }
        error != CommandError::Waits
    }
}

fn report(reply: &mut Reply, place: &Workplace, error: &CommandError) {
    reply.error(error.message());
    place.counts.add(Statistic::ErrorReplies, 1);
}

/// Adds the keys of a request. A hash is the same in every database.
#[inline]
fn add_locks(locks: &mut Vec<(KeyHash, Access)>, batch: &Batch<'_>, command: &Command, args: &[&[u8]]) {
    command.find_keys(args, |at, flags| locks.push((batch.key(Default::default(), args[at]).hash(), flags.access())));
}

/// Gives the transaction up if a blocked client is due to be served from a key that it would write.
#[inline(always)]
fn in_turn<'b>(mut transaction: Transaction<'b>, keys: &[(KeyHash, Access)]) -> Result<Transaction<'b>, Busy> {
    let defers = keys.iter().any(|&(hash, access)| access == Access::Write && transaction.defer_to_waiters(hash));
    if defers { Err(Busy) } else { Ok(transaction) }
}

/// Locks the whole store, for a command that will use `keys`.
fn lock_everything<'b>(batch: &'b mut Batch<'_>, keys: &[(KeyHash, Access)]) -> Result<Transaction<'b>, Busy> {
    let mut transaction = batch.lock_everything()?;
    for &(hash, _) in keys {
        transaction.reach(hash);
    }
    Ok(transaction)
}

/// The command or subcommand that `args` call for, if they fit it. `named` is what argument 0 names.
#[inline(always)]
fn resolve(named: Option<&'static Command>, args: &[&[u8]]) -> Result<&'static Command, CommandError> {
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
