//! Handing a request to a lane, and how it locks once it is there.

use std::mem;
use std::task::{Context, Poll};

use almandine_core::durable::Position;
use almandine_core::tier::Faults;
use almandine_core::{Access, Busy, KeyHash};
use futures::FutureExt;

use super::routing::TRY_AGAIN;
use super::{Call, Command, CommandError, Deferred, Dispatcher, Halt, Outcome, take_turn};
use crate::clients::ReplyMode;
use crate::lane::{Aside, Job, Stop};

impl Dispatcher<'_> {
    #[inline(never)]
    pub(super) fn run_in_lane(&mut self, command: Option<&'static Command>) -> Result<(), Halt> {
        let Call { client, reply, store, limits, args, service, .. } = &mut self.call;
        store.unlock();
        let lanes = &store.place.lanes;
        let mut lane = lanes.take(&service.store).ok_or(Halt::Busy)?;
        let mut job = lane.job.take().unwrap_or_else(|| Job::new(**limits));
        (job.place, job.limits, job.command) = (Some(store.place.share()), **limits, command);
        (job.now, job.needed) = (store.now(), Position::default());
        let (handle, database, last_command) = (client.handle.clone(), client.database, client.last_command);
        job.client.reply_mode = mem::replace(&mut client.reply_mode, ReplyMode::On);
        mem::swap(*client, &mut job.client);
        args.iter().for_each(|argument| job.words.push(argument));
        job.reply.follow(reply);
        store.swap_faults(&mut job.faults);
        match lanes.start(lane, job) {
            Ok((mut lane, mut job)) => {
                store.swap_faults(&mut job.faults);
                store.need(job.needed);
                job.hand_back(client, reply);
                job.words.clear();
                job.place = None;
                let flow = lane.job.insert(job).flow;
                lanes.put_back(lane);
                if flow == Ok(()) {
                    self.call.collect_own_mail();
                }
                flow
            }
            Err(mut done) => {
                store.swap_faults(&mut Faults::patient());
                (client.handle, client.database, client.last_command) = (handle, database, last_command);
                client.deferred = Some(Deferred {
                    finish: Box::new(move |waker, client, reply, _| {
                        match done.poll_unpin(&mut Context::from_waker(waker)) {
                            Poll::Ready(Ok(mut job)) => {
                                job.hand_back(client, reply);
                                mem::swap(&mut client.faults, &mut job.client.faults);
                                client.is_closing |= job.client.is_closing;
                                Poll::Ready(Ok(()))
                            }
                            _ => Poll::Pending,
                        }
                    }),
                    deadline: None,
                    is_sure: true,
                    wants_reply: client.reply_mode == ReplyMode::On,
                    is_in_lane: true,
                });
                self.unanswered += 1;
                Err(Halt::Last)
            }
        }
    }
}

/// What a command in a lane locks for itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// The given keys.
    Keys,
    /// Those, and others as it comes to them.
    Roaming,
    Everything,
}

impl<'a> Call<'a> {
    pub(crate) fn in_lane(self, aside: Option<&'a Aside<'a>>) -> Self {
        Self { aside, ..self }
    }

    /// For a command whose entry says that it runs in one.
    pub(crate) fn lane(&self) -> &'a Aside<'a> {
        self.aside.expect("the command runs in a lane")
    }

    /// Before a request in a lane locks anything: evicts for it, and notes whether that was enough.
    pub(super) fn make_room_in_lane(&mut self) -> Result<(), Busy> {
        self.lane().is_full.set(self.service.store.is_capped() && !self.store.find_room()?);
        Ok(())
    }

    /// Locks keys for a command in a lane. In a transaction, which is a roaming one then, it waits for them, and is never `Busy`.
    pub(crate) fn lock(&mut self, keys: &[(KeyHash, Access)], reach: Reach) -> Outcome {
        if !self.may_wait() {
            self.extend_patiently(keys, reach);
            return self.check_transit().map_err(|error| if error == CommandError::Busy { TRY_AGAIN } else { error });
        }
        match reach {
            Reach::Keys => self.store.give_way().and_then(|()| self.store.lock_many(keys))?,
            Reach::Roaming => self.store.lock_roaming(keys)?,
            Reach::Everything => {
                self.lane().leave_group(&self.store);
                self.store.lock_everything(keys)?;
                return self.check_transit();
            }
        }
        take_turn(&mut self.store, keys)?;
        self.store.check_fetched(keys)?;
        self.check_transit()
    }

    /// Adds to the locks, as far as they may grow.
    #[inline]
    pub(crate) fn try_to_extend(&mut self, keys: &[(KeyHash, Access)], reach: Reach) -> Result<(), Busy> {
        if let Some(aside) = self.aside.filter(|_| reach == Reach::Everything) {
            aside.leave_group(&self.store);
            self.store.extend_to_everything()?;
        }
        keys.iter().try_for_each(|&(hash, _)| self.store.extend(hash))
    }

    pub(super) fn extend_patiently(&mut self, keys: &[(KeyHash, Access)], reach: Reach) {
        while self.try_to_extend(keys, reach).is_err() {
            self.lane().stop(Stop::Blocked, Some(&self.store));
        }
    }
}
