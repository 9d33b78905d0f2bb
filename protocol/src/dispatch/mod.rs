//! The command table, and the one dispatcher that every request goes through.
//!
//! A command is a plain function. All that is common to commands happens here, from the command's table entry:
//! choosing the subcommand, checking the arity, locking, and turning a failure into a reply.

mod call;
mod command;
mod error;
mod keys;
mod table;

use almandine_core::{Access, Batch, Busy, Key, KeyHash};
use call::Keyspace;
pub use call::{Call, of_kind};
pub use command::{Categories, Command, Flags, Locking};
pub use error::{CommandError, Outcome};
pub use keys::{Extent, Finder, KeyFlags, KeySpec};
pub use table::{Family, Listed, Table};

use crate::clients::{Client, ReplyMode};
use crate::resp::Reply;
use crate::service::{Counts, Statistic};
use crate::{Limits, Service};

/// A parsed request.
pub struct Request<'a> {
    /// The command that argument 0 names, if any does.
    pub command: Option<&'static Command>,
    pub args: &'a [&'a [u8]],
    /// Argument 1, if it has been hashed as a key.
    pub first_key: Option<&'a Key<'a>>,
}

/// Runs one client's requests.
pub struct Dispatcher<'a> {
    pub service: &'a Service,
    pub limits: &'a Limits,
    pub counts: &'a Counts,
    pub client: &'a mut Client,
    pub reply: &'a mut Reply,
    /// Room for the locks of a command with several keys.
    pub locks: &'a mut Vec<(KeyHash, Access)>,
}

impl Dispatcher<'_> {
    /// Runs a request and writes its reply. After `Busy`, nothing has happened.
    #[inline]
    pub fn dispatch(&mut self, batch: &mut Batch<'_>, request: Request<'_>) -> Result<(), Busy> {
        let mark = self.reply.mark();
        if let Err(error) = self.run(batch, request) {
            self.reply.rewind(mark);
            match error {
                CommandError::Fixed(message) => self.reply.error(message.as_bytes()),
                CommandError::Built(message) => self.reply.error(&message),
                CommandError::Busy => return Err(Busy),
            }
            self.counts.add(Statistic::ErrorReplies, 1);
        }
        if self.client.reply_mode != ReplyMode::On {
            self.reply.rewind(mark);
            self.client.reply_mode = self.client.reply_mode.after_a_command();
        }
        batch.remove_expired();
        Ok(())
    }

    #[inline]
    fn run(&mut self, batch: &mut Batch<'_>, Request { command, args, first_key }: Request<'_>) -> Outcome {
        let command = match command {
            Some(command) if command.subcommands.is_empty() && command.accepts(args.len()) => command,
            _ => resolve(command, args)?,
        };
        let run = command.run.ok_or_else(|| CommandError::wrong_arity(command.name))?;
        let database = self.client.database;
        let transaction = match command.locking {
            Locking::FirstKey(access) => {
                batch.lock(first_key.map_or_else(|| batch.key(database, args[1]).hash(), |key| key.hash()), access)?
            }
            Locking::Nothing => batch.lock_nothing(),
            Locking::Everything => batch.lock_everything()?,
            Locking::Keys => {
                self.locks.clear();
                command.find_keys(args, |at, flags| {
                    self.locks.push((batch.key(database, args[at]).hash(), flags.access()))
                });
                batch.lock_many(self.locks)?
            }
        };
        self.client.last_command = Some(command);
        let outcome = run(&mut Call {
            command,
            args,
            first_key,
            store: Keyspace { transaction, counts: self.counts },
            reply: self.reply,
            client: self.client,
            service: self.service,
            limits: self.limits,
        });
        self.counts.add(Statistic::Commands, (!matches!(outcome, Err(CommandError::Busy))).into());
        outcome
    }
}

/// The command or subcommand that `args` call for, if they fit it. `named` is what argument 0 names.
#[cold]
pub fn resolve(named: Option<&'static Command>, args: &[&[u8]]) -> Result<&'static Command, CommandError> {
    let named = named.ok_or_else(|| CommandError::unknown_command(args))?;
    let command = match args.get(1).filter(|_| !named.subcommands.is_empty()) {
        Some(name) => named.subcommand(name).ok_or_else(|| CommandError::unknown_subcommand(named.name, name))?,
        None => named,
    };
    if command.accepts(args.len()) { Ok(command) } else { Err(CommandError::wrong_arity(command.name)) }
}
