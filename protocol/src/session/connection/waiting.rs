//! A connection whose client is blocked.

use std::time::Instant;

use super::{Connection, Status};
use crate::Limits;
use crate::clients::Message;
use crate::dispatch::{Answer, CommandError, Waiting, report};

pub const UNBLOCKED: CommandError = CommandError::Fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");

pub const DEMOTED: CommandError =
    CommandError::Fixed("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");

impl Connection<'_> {
    /// When the client's wait times out.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = self.client.waiting.iter().map(|waiting| waiting.deadline);
        deadlines
            .chain(self.client.deferred.iter().map(|deferred| deferred.deadline))
            .next()
            .unwrap_or(self.paused_until)
            .filter(|_| self.hold.is_none())
    }

    /// `None` if CLIENT PAUSE is over already.
    #[cold]
    pub(super) fn sit_out_pause(&mut self, limits: &Limits) -> Option<Status> {
        if self.input.len() > limits.query_buffer_bytes {
            return self.starved(limits);
        }
        self.paused_until = self.place.service.pause.current().map(|(_, until)| until);
        self.paused_until.map(|_| Status::Waiting)
    }

    /// Ends the wait, if there is one, for a client that has left. An answer that has come first is kept.
    pub fn abandon_wait(&mut self) {
        if self.client.deferred.as_ref().is_some_and(|deferred| !deferred.is_sure) {
            self.client.handle.mailbox.post(Message::Finish);
        }
        if self.client.waiting.is_some() {
            self.client.handle.unblock(&self.place.service.store, Answer::Abandoned);
        }
    }

    /// `None` once the wait is over.
    #[cold]
    pub(super) fn go_on_waiting(&mut self, limits: &Limits) -> Option<Status> {
        let Waiting { waiter, deadline, wants_reply, route, .. } = self.client.waiting.as_ref()?;
        let (place, handle, wants_reply) = (self.place, &self.client.handle, *wants_reply);
        self.is_nudged = self.is_nudged
            && (place.service.pause.current().is_some()
                || place.pipeline.borrow_mut().serve_queues_of(waiter, place, &mut self.client.faults).is_err());
        let is_flooded = self.input.len() > limits.query_buffer_bytes;
        let redirect = place.redirect(*route).filter(|error| *error != CommandError::Busy);
        if self.client.is_closing || is_flooded {
            handle.unblock(&place.service.store, Answer::Abandoned);
        } else if redirect.is_some() {
            handle.unblock(&place.service.store, Answer::Demoted);
        } else if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            handle.unblock(&place.service.store, Answer::TimedOut);
        }
        let Some(answer) = handle.mailbox.take_answer() else {
            return Some(if self.is_nudged { Status::Blocked } else { Status::Waiting });
        };
        (self.client.waiting, self.is_nudged) = (None, false);
        self.reply.set_limit(limits.output.hard_bytes);
        if wants_reply && !matches!(answer, Answer::Abandoned) {
            let needed =
                if matches!(answer, Answer::Served(_)) { place.service.durability.needed() } else { self.last_needed };
            self.hold_back(self.reply.mark(), 1, needed);
        }
        match answer {
            Answer::Abandoned if is_flooded => return self.starved(limits),
            Answer::Abandoned => self.client.is_closing = true,
            _ if !wants_reply => {}
            Answer::Served(mut reply) => self.reply.append(&mut reply),
            Answer::TimedOut => self.reply.null_array(),
            Answer::Demoted => match redirect {
                Some(error) => report(&mut self.reply, place, &error),
                None => self.close_with_error(DEMOTED.message()),
            },
            Answer::Interrupted => report(&mut self.reply, place, &UNBLOCKED),
        }
        self.is_over_output_limit(limits).then(|| self.drop_for_output())
    }
}
