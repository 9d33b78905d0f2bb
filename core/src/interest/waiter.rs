//! Waiting: requests that are run again, in the order of their coming, when one of their keys is written.
//!
//! A write makes *due* those of a key's waiters that want what it now holds. The writer's own session then serves them,
//! before its next request: it takes a waiter's latches and its turn, and runs it. A turn is taken under the key's latch,
//! and any write starts the turns again from the first. Other writers of the key defer to a waiter that is due.
//!
//! While a waiter is due, some session has the key in its `due` list, or the first due waiter has been nudged to have
//! its own session serve. Whoever gives up a list or leaves a queue keeps that true. A waiter is run under its claim,
//! which withdrawing takes too: so it is served or withdrawn, and never both.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Interests, Name};
use crate::sync::{Mutex, Ordering};
use crate::{Access, Batch, Busy, KeyHash, Kind, Store, Transaction};

/// One call serves waiters with about so many latches in all, so that its pin stays short.
const SERVED_LATCHES: usize = 1 << 14;

/// What a waiter is to do. The store hands it back to whoever serves.
#[doc(hidden)]
pub trait Errand: Any + Send + Sync {
    /// Has the waiter's own session call [`Transaction::serve_queues_of`] soon. It must not block.
    fn nudge(&self);
}

/// What makes it worth running a waiter again.
#[doc(hidden)]
#[derive(Debug, Clone, Copy)]
pub struct Wanted {
    /// A key that holds this.
    pub kind: Kind,
    /// Also a key that has gone, or holds something else.
    pub or_its_loss: bool,
}

/// A request that waits. It must be served or [withdrawn](Store::withdraw).
#[doc(hidden)]
pub struct Waiter {
    ticket: u64,
    /// Each once.
    names: Vec<Name>,
    /// All that the errand needs, which includes every name.
    locks: Vec<(KeyHash, Access)>,
    wanted: Wanted,
    /// True until it is served or withdrawn. Taken after latches, and before a shard's lock.
    claim: Mutex<bool>,
    errand: Box<dyn Errand>,
}

/// One key's waiters.
#[derive(Default)]
pub struct Queue {
    by_ticket: BTreeMap<u64, Arc<Waiter>>,
    /// The waiters from this ticket on have not had a turn since the last write.
    due_from: Option<u64>,
    /// What the last write has left in the key.
    holds: Option<Kind>,
    /// How many want to know of a loss.
    mourners: usize,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.by_ticket.is_empty()
    }

    #[inline]
    pub fn may_have_due(&self) -> bool {
        self.due_from.is_some()
    }

    /// Makes all due that want a key which `holds` this. False if there are none.
    pub fn restart(&mut self, holds: Option<Kind>) -> bool {
        // So taking a list's last element costs no look at each of those that are left waiting.
        self.due_from = (holds.is_some() || self.mourners > 0).then_some(0);
        self.holds = holds;
        self.first_due().is_some()
    }

    fn first_due(&mut self) -> Option<&Arc<Waiter>> {
        let mut rest = self.by_ticket.range(self.due_from?..).map(|(_, waiter)| waiter);
        let first = rest.find(|waiter| waiter.wanted.or_its_loss || self.holds == Some(waiter.wanted.kind));
        self.due_from = first.map(|waiter| waiter.ticket);
        first
    }

    /// Gives `waiter` its turn if it is next.
    fn take_turn(&mut self, waiter: &Waiter) -> bool {
        let is_next = self.first_due().is_some_and(|first| first.ticket == waiter.ticket);
        if is_next {
            self.due_from = Some(waiter.ticket + 1);
        }
        is_next
    }
}

impl Interests {
    /// Only under the latches of all names.
    pub(crate) fn enlist(
        &self,
        mut names: Vec<Name>,
        locks: Vec<(KeyHash, Access)>,
        wanted: Wanted,
        errand: Box<dyn Errand>,
    ) -> Arc<Waiter> {
        names.sort_unstable();
        names.dedup();
        let ticket = self.tickets.fetch_add(1, Ordering::Relaxed);
        let waiter = Arc::new(Waiter { ticket, names, locks, wanted, claim: Mutex::new(true), errand });
        for &name in &waiter.names {
            self.join(name, |interest| {
                interest.waiters.by_ticket.insert(ticket, Arc::clone(&waiter));
                interest.waiters.mourners += usize::from(wanted.or_its_loss);
            });
        }
        waiter
    }

    /// Takes a waiter out of its queues, and reports each in which another is due.
    fn dismiss(&self, waiter: &Waiter, mut still_due: impl FnMut(Name)) {
        for &name in &waiter.names {
            let has_due = self.visit(name, |interest| {
                interest.waiters.by_ticket.remove(&waiter.ticket);
                interest.waiters.mourners -= usize::from(waiter.wanted.or_its_loss);
                interest.waiters.first_due().is_some()
            });
            if has_due == Some(true) {
                still_due(name);
            }
        }
    }

    pub(crate) fn first_due(&self, name: Name) -> Option<Arc<Waiter>> {
        self.may_have(name).then(|| self.visit(name, |interest| interest.waiters.first_due().cloned()))??
    }

    fn nudge(&self, name: Name) {
        self.first_due(name).inspect(|waiter| waiter.errand.nudge());
    }
}

impl Store {
    /// Ends a wait. False if the waiter has been served or withdrawn already.
    #[doc(hidden)]
    pub fn withdraw(&self, waiter: &Waiter) -> bool {
        let interests = &self.shared().interests;
        let mut claim = waiter.claim.lock();
        let was_waiting = std::mem::take(&mut *claim);
        if was_waiting {
            interests.dismiss(waiter, |name| interests.nudge(name));
        }
        was_waiting
    }
}

#[doc(hidden)]
impl Transaction<'_> {
    /// Whether there is anything for [`serve_waiters`](Self::serve_waiters) to do.
    #[inline]
    pub fn has_waiters_due(&self) -> bool {
        !self.local.due.is_empty()
    }

    /// Has the next [`serve_waiters`](Self::serve_waiters) look at the queues that `waiter` is in.
    pub fn serve_queues_of(&mut self, waiter: &Waiter) {
        self.local.due.extend(&waiter.names);
    }

    /// Gives their turns to the waiters on the keys that this batch has written. `run` says whether an errand is over.
    ///
    /// Whatever is left when the batch ends, after `Busy` or with no call at all, falls to the waiters' own sessions.
    pub fn serve_waiters(&mut self, mut run: impl FnMut(&dyn Errand, Transaction<'_>) -> bool) -> Result<(), Busy> {
        let (interests, mut latches) = (&self.scope().shared.interests, 0);
        while let Some(&name) = self.local.due.front() {
            let Some(waiter) = interests.first_due(name) else {
                self.local.due.pop_front();
                continue;
            };
            if latches > SERVED_LATCHES {
                return Err(Busy);
            }
            latches += waiter.locks.len();
            let mut transaction = self.another();
            transaction.lock_many(&waiter.locks)?;
            let mut claim = waiter.claim.lock();
            let take_turn = |name| interests.visit(name, |interest| interest.waiters.take_turn(&waiter)) == Some(true);
            if !take_turn(name) {
                continue;
            }
            // One run looks at all of its keys.
            waiter.names.iter().filter(|&&other| other != name).for_each(|&other| _ = take_turn(other));
            if run(&*waiter.errand, transaction) {
                *claim = false;
                interests.dismiss(&waiter, |other| self.local.due.extend(Some(other).filter(|&other| other != name)));
            }
        }
        Ok(())
    }
}

impl Batch<'_> {
    #[cold]
    pub(crate) fn hand_over_waiters(&mut self) {
        std::mem::take(&mut self.local.due).into_iter().for_each(|name| self.shared.interests.nudge(name));
    }
}
