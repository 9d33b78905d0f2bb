//! A connection that waits for the disk: with replies that must not go out yet, or for one that is still to come.

use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Instant;

use almandine_core::durable::{NotCommitted, Position};

use super::waiting::{DEMOTED, UNBLOCKED};
use super::{Connection, Status};
use crate::Limits;
use crate::dispatch::Answer;
use crate::resp::Mark;

const NOT_COMMITTED: &[u8] =
    b"MISCONF Errors writing to the AOF file: this command has run, but its reply rests on a write \
    that may or may not be on disk. INFO persistence has the cause";

/// Replies that show writes which are not on disk yet. Nothing is sent while there are any.
pub struct Hold {
    until: Position,
    from: Mark,
    replies: usize,
    /// Whether the session has stopped running requests, and has asked to be woken.
    is_waiting: bool,
}

impl Connection<'_> {
    pub(super) fn waker(&self) -> Waker {
        Waker::from(Arc::clone(&self.client.handle))
    }

    /// Notes so many `replies` from `from` on, which need the log on disk up to `until`.
    #[inline]
    pub(super) fn hold_back(&mut self, from: Mark, replies: usize, until: Position) {
        match &mut self.hold {
            Some(hold) => (hold.until, hold.replies) = (hold.until.max(until), hold.replies + replies),
            None if self.place.service.durability.is_committed(until) => {}
            None => self.hold = Some(Hold { until, from, replies, is_waiting: false }),
        }
    }

    /// Whether no request may run until the disk has caught up.
    #[inline]
    pub(super) fn is_held_up(&mut self) -> bool {
        self.hold.as_ref().is_some_and(|hold| hold.is_waiting) && !self.release()
    }

    /// Lets the held replies go if they may, or turns them into errors if they never may. False if they must wait.
    #[inline(never)]
    pub(super) fn release(&mut self) -> bool {
        let Some(hold) = self.hold.take() else { return true };
        match self.place.service.durability.poll_commit(hold.until, &self.waker()) {
            Poll::Pending => self.hold = Some(Hold { is_waiting: true, ..hold }),
            Poll::Ready(Ok(())) => {}
            Poll::Ready(Err(NotCommitted)) => {
                self.reply.rewind(hold.from);
                (0..hold.replies).for_each(|_| self.reply.error(NOT_COMMITTED));
                (0..hold.replies).for_each(|_| self.place.count_error(NOT_COMMITTED));
            }
        }
        self.hold.is_none()
    }

    /// `None` once the reply is written, or no longer wanted.
    #[cold]
    pub(super) fn finish_deferred(&mut self, limits: &Limits) -> Option<Status> {
        let (mut deferred, mark) = (self.client.deferred.take()?, self.reply.mark());
        let unblocked = self.client.handle.mailbox.take_answer();
        let is_late = unblocked.is_some() || deferred.deadline.is_some_and(|deadline| deadline <= Instant::now());
        let Poll::Ready(outcome) = (deferred.finish)(&self.waker(), &mut self.client, &mut self.reply, is_late) else {
            if self.input.len() > limits.query_buffer_bytes {
                return self.starved(limits);
            }
            self.client.deferred = Some(deferred).filter(|_| !self.client.is_closing);
            return self.client.deferred.as_ref().map(|_| Status::Waiting);
        };
        self.client.handle.profile().awaits_log = false;
        let outcome = match unblocked.or_else(|| self.client.handle.mailbox.take_answer()) {
            Some(Answer::Interrupted) => Err(UNBLOCKED),
            Some(Answer::Demoted) => Err(DEMOTED),
            _ => outcome,
        };
        if let Err(error) = outcome {
            self.place.count_error(error.message());
            self.client.last_command.inspect(|command| self.place.tallies.of(command).count_failed());
            self.reply.rewind(mark);
            self.reply.error(error.message());
        }
        if !deferred.wants_reply {
            self.reply.rewind(mark);
        }
        let needed = if deferred.is_in_lane { self.place.service.durability.needed() } else { Position::default() };
        self.hold_back(mark, deferred.wants_reply.into(), needed);
        self.is_over_output_limit(limits).then(|| self.drop_for_output())
    }
}
