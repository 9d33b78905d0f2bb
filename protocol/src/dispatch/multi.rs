//! Transactions: queueing requests after MULTI, and running them all under their locks at EXEC.
//!
//! A request is checked and its keys are hashed as it is queued. EXEC takes all latches, those of the watched keys too,
//! before it runs anything, and holds them to the end. So transactions on different keys run side by side.

use std::time::Instant;

use almandine_core::{Access, Batch, Busy, KeyHash};

use super::{
    Call, Command, CommandError, Dispatcher, Flags, Halt, Locking, Outcome, Patience, add_locks, report, resolve,
    take_turn,
};
use crate::acl::Context;
use crate::cluster::Intent;
use crate::resp::Words;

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
    words: Words,
    locks: Vec<(KeyHash, Access)>,
    needs_everything: bool,
    /// Whether it has a script or a procedure, which may come to any key.
    needs_lane: bool,
    /// Whether one of the commands is costly, or runs apart.
    ends_group: bool,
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
        (self.state, self.needs_everything, self.needs_lane, self.ends_group) = (State::Closed, false, false, false);
        self.requests.clear();
        self.words.clear();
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
        self.words.bytes() + self.words.len() * ARGUMENT_BYTES
    }
}

#[inline]
fn is_exec(command: &Command) -> bool {
    command.is_immediate && command.name == "exec"
}

fn aborted(error: &CommandError) -> CommandError {
    let cause = error.message().strip_prefix(b"ERR ").unwrap_or(error.message());
    CommandError::quoting("EXECABORT Transaction discarded because of: ", cause, "")
}

impl Dispatcher<'_> {
    #[inline(never)]
    pub(super) fn dispatch_in_multi(&mut self, named: Option<&'static Command>) -> Result<(), Halt> {
        let error = match resolve(named, self.call.args) {
            Ok(command) if is_exec(command) => return self.exec(command),
            Ok(command) if command.is_immediate => match self.call.permit_request(command) {
                Ok(()) => {
                    self.call.command = command;
                    self.call.run_once();
                    return Ok(());
                }
                Err(error) => self.call.reject(Some(command), error),
            },
            Ok(command) => {
                let admitted = self.call.admit_request(self.restriction, command);
                match admitted
                    .and_then(|()| self.enqueue(command).map_err(|error| self.call.reject(Some(command), error)))
                {
                    Ok(()) => return Ok(()),
                    Err(CommandError::Busy) => return Err(Halt::Busy),
                    Err(error) => error,
                }
            }
            Err(error) => self.call.reject(named, error),
        };
        self.call.client.multi.spoil();
        self.refuse(named, &error);
        Ok(())
    }

    /// Writes the error of a request that has failed. An EXEC that is not even tried still ends its transaction.
    #[cold]
    pub(super) fn refuse(&mut self, named: Option<&Command>, error: &CommandError) {
        let Call { reply, client, service, store, args, .. } = &mut self.call;
        if named.is_none_or(|command| !is_exec(command) || command.accepts(args.len())) {
            return report(reply, store.place, error);
        }
        client.end_transaction(&service.store);
        report(reply, store.place, &aborted(error));
    }

    #[inline]
    fn enqueue(&mut self, command: &'static Command) -> Result<(), CommandError> {
        let Call { reply, client, limits, store, args, first_key, .. } = &mut self.call;
        client.last_command = Some(command);
        let multi = &mut client.multi;
        if command.flags.contains(Flags::NO_MULTI) {
            return Err(CommandError::new(format!("ERR Command '{}' not allowed inside a transaction", command.name)));
        }
        let bytes: usize = args.iter().map(|argument| argument.len()).sum();
        if multi.memory() + bytes + args.len() * ARGUMENT_BYTES > limits.query_buffer_bytes {
            return Err(CommandError::Fixed("ERR the transaction is larger than client-query-buffer-limit"));
        }
        if multi.state == State::Queueing {
            multi.requests.push((command, args.len()));
            args.iter().for_each(|argument| multi.words.push(argument));
            match (command.locking, first_key) {
                (Locking::FirstKey(access), Some(key)) => multi.locks.push((key.hash(), access)),
                _ => add_locks(&mut multi.locks, store, command, args),
            }
            multi.needs_everything |= command.needs_everything(args);
            multi.needs_lane |= command.locking == Locking::Own;
            multi.ends_group |= command.is_costly || command.runs_apart();
        }
        reply.queued();
        Ok(())
    }

    #[inline(never)]
    fn exec(&mut self, exec: &'static Command) -> Result<(), Halt> {
        const SPOILED: CommandError =
            CommandError::Fixed("EXECABORT Transaction discarded because of previous errors.");
        if self.call.client.multi.needs_lane && self.call.aside.is_none() && !self.call.store.place.is_shut_out.get() {
            return self.run_in_lane(Some(exec));
        }
        let mut multi = std::mem::take(&mut self.call.client.multi);
        let refusal = match multi.state {
            State::Spoiled => Err(SPOILED),
            // The store's standing may have changed since the requests were queued.
            _ if self.restriction.is_none() => Ok(()),
            _ => self.route_queue(&multi).and_then(|()| {
                (self.call.permit_request(exec).and_then(|()| self.call.admit(self.restriction, exec)))
                    .and_then(|()| {
                        multi.requests.iter().try_for_each(|(command, _)| self.call.admit(self.restriction, command))
                    })
                    .map_err(|error| if error == CommandError::Busy { error } else { aborted(&error) })
            }),
        };
        let tally = self.call.store.place.tallies.of(exec);
        let began = (self.call.is_watched || multi.ends_group || tally.is_due()).then(Instant::now);
        let flow = match refusal {
            Ok(()) => self.run_queue(&multi),
            Err(CommandError::Busy) => Err(Busy),
            Err(error) => {
                tally.count_failed();
                report(self.call.reply, self.call.store.place, &error);
                Ok(())
            }
        };
        let ends_group = multi.ends_group || multi.requests.len() > Batch::PREFETCH_KEYS;
        let Call { client, service, .. } = &mut self.call;
        std::mem::swap(&mut client.multi, &mut multi);
        flow.map_err(|Busy| Halt::Busy)?;
        client.end_transaction(&service.store);
        client.last_command = Some(exec);
        self.call.command = exec;
        began.map_or_else(|| tally.count(), |began| self.call.note_call(began));
        if ends_group { Err(Halt::Last) } else { Ok(()) }
    }

    fn route_queue(&mut self, multi: &Multi) -> Outcome {
        if !self.call.service.is_clustered() {
            return Ok(());
        }
        let arguments = multi.words.list();
        let mut rest = &arguments[..];
        let requests =
            multi.requests.iter().map(|&(command, len)| (command, rest.split_off(..len).expect("the counts add up")));
        self.call.route_all(&requests.collect::<Vec<_>>(), Intent::empty())
    }

    #[inline]
    fn run_queue(&mut self, multi: &Multi) -> Result<(), Busy> {
        if multi.needs_lane {
            self.call.make_room_in_lane()?;
        }
        let (Call { reply, client, limits, store, aside, transit, .. }, locks) = (&mut self.call, &mut *self.locks);
        let (arguments, place) = (multi.words.list(), store.place);
        let mut call =
            Call::new(store.another(), place, limits, client, reply).in_lane(*aside).for_bytes(multi.memory());
        call.transit = transit.take();
        locks.clone_from(&multi.locks);
        locks.extend(call.client.watches.hashes().map(|hash| (hash, Access::Read)));
        if multi.needs_everything {
            aside.inspect(|aside| aside.leave_group(&call.store));
            call.store.lock_everything(locks)?;
        } else if multi.needs_lane {
            call.store.lock_roaming(locks)?;
            take_turn(&mut call.store, locks)?;
        } else {
            // Each request's first key was prefetched when it was queued.
            if multi.locks.len() > multi.requests.len().min(Batch::PREFETCH_KEYS) {
                call.store.prefetch(locks);
            }
            call.store.lock_many(locks)?;
            take_turn(&mut call.store, locks)?;
        }
        let has_damage = match call.store.check_fetched(locks) {
            Ok(has_damage) => has_damage,
            Err(error) => {
                report(call.reply, place, &aborted(&error.into()));
                return Ok(());
            }
        };
        match call.check_transit() {
            Ok(()) => call.transit = None,
            Err(CommandError::Busy) => return Err(Busy),
            Err(error) => {
                report(call.reply, place, &error);
                return Ok(());
            }
        }
        if !call.store.end_watches(&mut call.client.watches) {
            call.reply.null_array();
            return Ok(());
        }
        call.reply.array(multi.requests.len());
        let mut rest = &arguments[..];
        call.client.patience = Patience::None;
        call.store.set_urgent(true);
        for &(command, len) in &multi.requests {
            (call.command, call.args) = (command, rest.split_off(..len).expect("the counts add up"));
            if command.runs_apart() {
                place.publish_counts();
            }
            let permitted = call.permit_again(command, call.args, Context::Transaction);
            match permitted.and_then(|()| if has_damage { call.refuse_damaged() } else { Ok(()) }) {
                Ok(()) => call.run_once(),
                Err(error) => {
                    let error = call.reject(Some(command), error);
                    report(call.reply, place, &error);
                }
            }
            call.transit = None;
            call.reply.cut_if_full();
        }
        call.client.patience = Patience::Full;
        call.store.set_urgent(false);
        Ok(())
    }
}
