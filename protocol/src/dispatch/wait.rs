//! Blocking: a command that finds nothing waits in its keys' queues, and is run again by whoever writes one of them.
//!
//! The writer runs it on the writer's own thread, before its next request, and posts the reply to the client's mailbox.
//! It first asks the kernel whether the client is still there, so that nothing is popped for one that has left.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use almandine_core::runtime::has_hung_up;
use almandine_core::{Busy, Database, Errand, Transaction, Waiter, Wanted};

use super::routing::TRY_AGAIN;
use super::{Call, Command, CommandError, Flags, Outcome, add_locks, kind_of, report};
use crate::Limits;
use crate::acl::{Context, Login};
use crate::clients::{Client, Handle, Message, ReplyMode};
use crate::cluster::Route;
use crate::resp::{Reply, Version};
use crate::types::Type;
use crate::worker::Workplace;

/// About what waiting for one key takes.
const KEY_BYTES: usize = 512;

/// What a command that finds nothing is to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// Begin to wait.
    Full,
    /// Go on waiting: it is being run again.
    Continued,
    /// Answer at once: it is inside a transaction.
    None,
}

/// How long a command may wait. `None` is for ever.
#[derive(Debug, Clone, Copy)]
pub struct Timeout(Option<Duration>);

impl Timeout {
    pub const OUT_OF_RANGE: CommandError = CommandError::Fixed("ERR timeout is out of range");

    /// 0 is for ever.
    pub fn new(call: &Call<'_>, millis: i64) -> Result<Self, CommandError> {
        let span = u64::try_from(millis).map_err(|_| CommandError::Fixed("ERR timeout is negative"))?;
        millis.checked_add(call.store.now().0).ok_or(Self::OUT_OF_RANGE)?;
        Ok(Self((span > 0).then(|| Duration::from_millis(span))))
    }

    /// For a wait that begins now.
    pub fn deadline(self) -> Option<Instant> {
        self.0.and_then(|span| Instant::now().checked_add(span))
    }
}

/// What a command waits for.
pub struct Wait {
    keys: Range<usize>,
    wanted: Wanted,
    timeout: Timeout,
    amendments: Vec<(usize, Vec<u8>)>,
}

impl Wait {
    /// For a write that leaves one of the arguments at `keys` a key of this type.
    pub fn new(wanted: Type, keys: Range<usize>, timeout: Timeout) -> Self {
        Self { keys, wanted: Wanted { kind: kind_of(wanted), or_its_loss: false }, timeout, amendments: Vec::new() }
    }

    /// Also for one of the keys to go, or to take another type.
    pub fn or_its_loss(mut self) -> Self {
        self.wanted.or_its_loss = true;
        self
    }

    /// Has later runs get `argument` at `position`, where the client's own stands for something as it is now.
    pub fn amend(&mut self, position: usize, argument: Vec<u8>) {
        self.amendments.push((position, argument));
    }
}

/// A client's side of its wait.
pub struct Waiting {
    pub waiter: Arc<Waiter>,
    pub deadline: Option<Instant>,
    /// Whether CLIENT REPLY lets the answer through.
    pub wants_reply: bool,
    /// About how much memory it takes.
    pub bytes: usize,
    pub route: Option<Route>,
}

/// How a wait has ended.
pub enum Answer {
    Served(Reply),
    TimedOut,
    /// By CLIENT UNBLOCK with ERROR.
    Interrupted,
    /// The server has become a replica, or no longer serves the slot.
    Demoted,
    /// The client has left.
    Abandoned,
}

/// A request that waits, with all that running it takes.
struct Blocked {
    handle: Arc<Handle>,
    command: &'static Command,
    args: Vec<Vec<u8>>,
    database: Database,
    version: Version,
    login: Login,
    route: Option<Route>,
}

impl Errand for Blocked {
    fn nudge(&self) {
        self.handle.mailbox.post(Message::Nudge);
    }
}

impl Call<'_> {
    /// False inside a transaction.
    pub(crate) fn may_wait(&self) -> bool {
        self.client.patience != Patience::None
    }

    /// Ends a run that has found nothing. Where the command may not wait, and at its timeout, the reply is a null array.
    pub(crate) fn wait(&mut self, Wait { keys, wanted, timeout, amendments }: Wait) -> Outcome {
        match self.client.patience {
            Patience::Full => {}
            Patience::Continued => return Err(CommandError::Waits),
            Patience::None => {
                self.reply.null_array();
                return Ok(());
            }
        }
        let bytes = keys.len().saturating_mul(KEY_BYTES);
        if bytes > self.limits.query_buffer_bytes {
            return Err(CommandError::Fixed("ERR waiting for so many keys would pass client-query-buffer-limit"));
        }
        let mut args: Vec<Vec<u8>> = self.args.iter().map(|argument| argument.to_vec()).collect();
        amendments.into_iter().for_each(|(position, argument)| args[position] = argument);
        let mut locks = Vec::new();
        add_locks(&mut locks, &self.store, self.command, self.args);
        let (handle, database) = (Arc::clone(&self.client.handle), self.client.database);
        let (version, login, route) = (self.reply.version, self.client.login.clone(), self.route_for_wait(keys.start));
        let blocked = Box::new(Blocked { handle, command: self.command, args, database, version, login, route });

        let waiter = self.store.enlist(keys.map(|at| self.key(at)), locks, wanted, blocked)?;
        self.client.handle.profile().waiter = Some(Arc::clone(&waiter));
        let deadline = timeout.deadline();
        self.client.waiting =
            Some(Waiting { bytes, route, waiter, deadline, wants_reply: self.client.reply_mode == ReplyMode::On });
        Err(CommandError::Waits)
    }
}

/// Runs the requests that wait on the keys which the batch has written.
#[inline(never)]
pub fn serve_waiters(store: &mut Transaction<'_>, place: &Workplace, limits: &Limits) -> Result<(), Busy> {
    store.serve_waiters(|errand, transaction| {
        let Blocked { handle, command, args, database, version, login, route } =
            (errand as &dyn Any).downcast_ref().expect("a service's store has no other errands");
        if handle.mailbox.is_dismissed() || has_hung_up(handle.descriptor) {
            handle.answer(Answer::Abandoned);
            return true;
        }
        let redirect = place.redirect(*route).map(|error| if error == CommandError::Busy { TRY_AGAIN } else { error });
        if redirect.is_none() && command.flags.contains(Flags::WRITE) && place.service.store.is_following() {
            handle.answer(Answer::Demoted);
            return true;
        }
        let mut client = Client {
            database: *database,
            patience: Patience::Continued,
            login: login.clone(),
            ..Client::new(Arc::clone(handle))
        };
        let mut reply = Reply::default();
        reply.version = *version;
        reply.set_limit(limits.output.hard_bytes);
        let args: Vec<&[u8]> = args.iter().map(Vec::as_slice).collect();
        let mut call = Call { command, args: &args, ..Call::new(transaction, place, limits, &mut client, &mut reply) };
        let is_over = match redirect.map_or_else(|| call.permit_again(command, &args, Context::Client), Err) {
            Ok(()) => call.run_again(),
            Err(error) => {
                report(call.reply, place, &error);
                true
            }
        };
        // So that the log has the transaction before the client can ask what to wait for.
        drop(call);
        if is_over {
            handle.answer(Answer::Served(reply));
        }
        is_over
    })
}
