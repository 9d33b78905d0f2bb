//! Running a command, and counting, timing and showing it for the operators.

use std::time::Instant;

use super::{Call, CommandError, Flags, Outcome};
use crate::acl::Context;

/// The bytes of a request as RESP.
fn request_bytes(args: &[&[u8]]) -> u64 {
    let header = |len: usize| 4 + u64::from(len.max(1).ilog10());
    header(args.len()) + args.iter().map(|argument| header(argument.len()) + argument.len() as u64 + 2).sum::<u64>()
}

impl Call<'_> {
    #[inline(always)]
    pub(super) fn run(&mut self) -> Outcome {
        self.client.last_command = Some(self.command);
        let tally = self.store.place.tallies.of(self.command);
        if self.is_watched | tally.is_due() {
            return self.run_timed();
        }
        let written = self.reply.len();
        let outcome = self.attended(&mut |call| (call.command.run)(call));
        if outcome.is_ok() || self.counts_despite(&outcome) {
            tally.count();
            self.note_reply(written);
        }
        outcome
    }

    #[inline(never)]
    fn run_timed(&mut self) -> Outcome {
        let (command, args, written, began) = (self.command, self.args, self.reply.len(), Instant::now());
        let outcome = self.attended(&mut |call| (call.command.run)(call));
        if outcome.is_ok() || self.counts_despite(&outcome) {
            (self.command, self.args) = (command, args);
            self.note_call(began);
            self.note_reply(written);
        }
        outcome
    }

    /// Whether a run that has not replied is a call all the same. One that waits counts as it begins to.
    #[cold]
    fn counts_despite(&self, outcome: &Outcome) -> bool {
        match outcome {
            Err(CommandError::Busy | CommandError::NeedsKeys(_)) => false,
            Err(CommandError::Waits) => true,
            _ => {
                self.store.place.tallies.of(self.command).count_failed();
                true
            }
        }
    }

    /// Counts the command, which has run since `began`.
    pub(super) fn note_call(&self, began: Instant) {
        let (Self { command, args, client, .. }, recorder) = (self, &self.service.recorder);
        let nanos = began.elapsed().as_nanos() as u64;
        self.store.place.tallies.of(command).count_timed(nanos, command.is_brisk(), recorder.has_histograms());
        let event = if command.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
        recorder.spikes.consider(event, nanos / 1_000_000);
        if !command.flags.contains(Flags::SKIP_COMMANDLOG) {
            // A procedure that has only been begun goes there when it ends.
            if self.aside.is_none_or(|aside| aside.procedure.get().is_none()) {
                recorder.slow.consider(nanos / 1000, command, args, &client.handle);
            }
            if self.is_watched {
                recorder.large_requests.consider(request_bytes(args), command, args, &client.handle);
            }
        }
        if !command.flags.contains(Flags::SKIP_MONITOR) {
            self.show_to_monitors();
        }
    }

    #[inline(always)]
    fn note_reply(&self, written: usize) {
        let bytes = self.reply.len().saturating_sub(written) as u64;
        self.service.recorder.large_replies.consider(bytes, self.command, self.args, &self.client.handle);
    }

    #[inline]
    pub(crate) fn show_to_monitors(&self) {
        let monitors = &self.service.recorder.monitors;
        if monitors.are_listening() {
            let source = if self.origin == Context::Script { "lua" } else { &self.client.handle.endpoints.peer };
            monitors.show(self.command, self.args, self.client.database, source);
        }
    }
}
