//! Transactions: queueing requests after MULTI, and running them all under their locks at EXEC.
//!
//! A request is checked and its keys are hashed as it is queued. EXEC takes all latches, those of the watched keys too,
//! before it runs anything, and holds them to the end. So transactions on different keys run side by side.

use almandine_core::{Access, Batch, Busy, KeyHash};

use super::{
    Command, CommandError, Dispatcher, Flags, Halt, Locking, Patience, Request, add_locks, in_turn, lock_everything,
    report, resolve,
};
use crate::service::Statistic;

/// A client keeps this much memory from one transaction to the next.
const KEPT_BYTES: usize = 4 << 10;

/// What an argument takes besides its bytes, at most: its length, its lock, and its place in a list at EXEC.
const ARGUMENT_BYTES: usize = size_of::<(u32, (KeyHash, Access), &[u8])>();

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Closed,
    Queueing,
    /// A request has been refused, so EXEC will be too.
    Spoiled,
}

/// A client's transaction.
#[derive(Default)]
pub struct Multi {
    state: State,
    /// Each with the number of its arguments.
    requests: Vec<(&'static Command, usize)>,
    lengths: Vec<u32>,
    bytes: Vec<u8>,
    locks: Vec<(KeyHash, Access)>,
    needs_everything: bool,
    /// Whether one of the commands runs apart.
    runs_apart: bool,
}

impl Multi {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.state != State::Closed
    }

    pub fn open(&mut self) {
        self.state = State::Queueing;
    }

    pub fn close(&mut self) {
        if self.memory() > KEPT_BYTES {
            *self = Self::default();
        }
        (self.state, self.needs_everything, self.runs_apart) = (State::Closed, false, false);
        self.requests.clear();
        self.lengths.clear();
        self.bytes.clear();
        self.locks.clear();
    }

    fn spoil(&mut self) {
        self.close();
        self.state = State::Spoiled;
    }

    /// How many requests are queued, if a transaction is open.
    pub fn len(&self) -> Option<usize> {
        self.is_open().then_some(self.requests.len())
    }

    /// About how much memory the queue takes.
    pub fn memory(&self) -> usize {
        self.bytes.len() + self.lengths.len() * ARGUMENT_BYTES
    }

    fn arguments(&self) -> Vec<&[u8]> {
        let mut rest = &self.bytes[..];
        self.lengths.iter().map(|&len| rest.split_off(..len as usize).expect("the lengths add up")).collect()
    }
}

#[inline]
fn is_exec(command: &Command) -> bool {
    command.is_immediate && command.name == "exec"
}

impl Dispatcher<'_> {
    #[inline(never)]
    pub(super) fn dispatch_in_multi(&mut self, batch: &mut Batch<'_>, request: Request<'_>) -> Result<(), Halt> {
        let error = match resolve(request.command, request.args) {
            Ok(command) if is_exec(command) => return self.exec(batch, command),
            Ok(command) if command.is_immediate => {
                self.call(batch.lock_nothing(), command, request.args, None).run_once();
                return Ok(());
            }
            Ok(command) => match self.enqueue(batch, command, request) {
                Ok(()) => return Ok(()),
                Err(error) => error,
            },
            Err(error) => error,
        };
        self.client.multi.spoil();
        self.refuse(request, &error);
        Ok(())
    }

    /// Writes the error of a request that has failed. An EXEC that is not even tried still ends its transaction.
    pub(super) fn refuse(&mut self, request: Request<'_>, error: &CommandError) {
        if request.command.is_none_or(|command| !is_exec(command) || command.accepts(request.args.len())) {
            return report(self.reply, self.place, error);
        }
        self.client.end_transaction(&self.place.service.store);
        let cause = error.message().strip_prefix(b"ERR ").unwrap_or(error.message());
        report(
            self.reply,
            self.place,
            &CommandError::quoting("EXECABORT Transaction discarded because of: ", cause, ""),
        );
    }

    #[inline]
    fn enqueue(
        &mut self,
        batch: &Batch<'_>,
        command: &'static Command,
        request: Request<'_>,
    ) -> Result<(), CommandError> {
        let (multi, args) = (&mut self.client.multi, request.args);
        self.client.last_command = Some(command);
        if command.flags.contains(Flags::NO_MULTI) {
            return Err(CommandError::new(format!("ERR Command '{}' not allowed inside a transaction", command.name)));
        }
        let memory: usize = args.iter().map(|argument| argument.len() + ARGUMENT_BYTES).sum();
        if multi.memory() + memory > self.limits.query_buffer_bytes {
            return Err(CommandError::Fixed("ERR the transaction is larger than client-query-buffer-limit"));
        }
        if multi.state == State::Queueing {
            multi.requests.push((command, args.len()));
            for argument in args {
                multi.lengths.push(argument.len() as u32);
                multi.bytes.extend_from_slice(argument);
            }
            match (command.locking, request.first_key) {
                (Locking::FirstKey(access), Some(key)) => multi.locks.push((key.hash(), access)),
                _ => add_locks(&mut multi.locks, batch, command, args),
            }
            multi.needs_everything |=
                command.locking == Locking::Everything || command.roams.is_some_and(|roams| roams(args));
            multi.runs_apart |= command.runs_apart();
        }
        self.reply.queued();
        Ok(())
    }

    fn exec(&mut self, batch: &mut Batch<'_>, exec: &'static Command) -> Result<(), Halt> {
        const SPOILED: CommandError =
            CommandError::Fixed("EXECABORT Transaction discarded because of previous errors.");
        let mut multi = std::mem::take(&mut self.client.multi);
        let flow = match multi.state {
            State::Spoiled => {
                report(self.reply, self.place, &SPOILED);
                Ok(())
            }
            _ => self.run_queue(batch, exec, &multi),
        };
        let runs_apart = multi.runs_apart;
        std::mem::swap(&mut self.client.multi, &mut multi);
        flow.map_err(|Busy| Halt::Busy)?;
        self.client.end_transaction(&self.place.service.store);
        self.client.last_command = Some(exec);
        self.place.counts.add(Statistic::Commands, 1);
        if runs_apart { Err(Halt::Last) } else { Ok(()) }
    }

    fn run_queue(&mut self, batch: &mut Batch<'_>, exec: &'static Command, multi: &Multi) -> Result<(), Busy> {
        self.locks.clone_from(&multi.locks);
        self.locks.extend(self.client.watches.hashes().map(|hash| (hash, Access::Read)));
        let transaction = match multi.needs_everything {
            true => lock_everything(batch, self.locks)?,
            false => in_turn(batch.lock_many(self.locks)?, self.locks)?,
        };
        if !transaction.end_watches(&mut self.client.watches) {
            self.reply.null_array();
            return Ok(());
        }
        self.reply.array(multi.requests.len());
        let arguments = multi.arguments();
        let mut rest = &arguments[..];
        let mut call = self.call(transaction, exec, &[], None);
        call.client.patience = Patience::None;
        for &(command, len) in &multi.requests {
            (call.command, call.args) = (command, rest.split_off(..len).expect("the counts add up"));
            if command.runs_apart() {
                call.store.place.publish_counts();
            }
            call.run_once();
            call.reply.cut_if_full();
        }
        call.client.patience = Patience::Full;
        Ok(())
    }
}
