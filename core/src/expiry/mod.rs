//! Removing keys when their time has passed, though nobody asks for them.
//!
//! Every chain with an expiring record has a timer that is due no later than its earliest expiry. A timer names the
//! chain, not the record, so moving a record needs no new one. When it fires, the chain is tidied and the timer is set
//! again for what is left. Timers are never cancelled: when stale ones outnumber the rest, the driver drops them all and
//! sets them again in a sweep of the index.

mod wheel;

use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::{AtomicUsize, Ordering};

pub use wheel::{TICK, Wheel};

use crate::sync::Mutex;
use crate::{Batch, KeyHash, UnixMillis};

/// With this many timers overdue, the driver is not keeping up, and sessions that set timers also fire some.
const BACKLOG: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timer {
    pub deadline: UnixMillis,
    pub hash: KeyHash,
}

/// Timers on their way into the driver's wheel, and out of it.
#[derive(Default)]
pub struct Timers {
    armed: Mutex<Vec<Timer>>,
    /// Oldest first. No list is empty.
    due: Mutex<VecDeque<Vec<Timer>>>,
    due_len: AtomicUsize,
    wheel_len: AtomicUsize,
}

impl Timers {
    pub fn len(&self) -> usize {
        self.due_len.load(Ordering::Relaxed) + self.wheel_len.load(Ordering::Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        (self.len() * size_of::<Timer>()) as u64
    }

    /// Moves new timers into the wheel, and due ones out.
    pub fn turn(&self, wheel: &mut Wheel, now: UnixMillis) {
        let armed = mem::take(&mut *self.armed.lock());
        armed.into_iter().for_each(|timer| wheel.insert(timer));
        wheel.advance(now, |mut timers| {
            // Each timer that fires sets another, so a chain's duplicates would otherwise live as long as it does.
            timers.sort_unstable_by_key(|timer| timer.hash.0);
            timers.dedup_by_key(|timer| timer.hash);
            self.due_len.fetch_add(timers.len(), Ordering::Relaxed);
            self.due.lock().push_back(timers);
        });
        self.wheel_len.store(wheel.len(), Ordering::Relaxed);
    }

    /// Drops every timer in the wheel and out of it.
    pub fn forget(&self, wheel: &mut Wheel) {
        *wheel = Wheel::new(UnixMillis::now());
        self.wheel_len.store(0, Ordering::Relaxed);
        while !self.take_due(usize::MAX).is_empty() {}
    }

    /// Takes up to `most` due timers.
    fn take_due(&self, most: usize) -> Vec<Timer> {
        let mut due = self.due.lock();
        let Some(list) = due.front_mut() else { return Vec::new() };
        let taken =
            if list.len() > most { list.split_off(list.len() - most) } else { due.pop_front().unwrap_or_default() };
        self.due_len.fetch_sub(taken.len(), Ordering::Relaxed);
        taken
    }
}

/// When to look again at something that may not be removed for now. The longer it has stayed, the later that is.
pub fn postponed(deadline: UnixMillis, now: UnixMillis) -> UnixMillis {
    if deadline >= now { deadline } else { UnixMillis(now.0 + now.0.saturating_sub(deadline.0).clamp(100, 10_000)) }
}

impl Batch<'_> {
    /// Fires up to `most` due timers. False if there were none.
    pub(crate) fn fire_timers(&mut self, most: usize) -> bool {
        let due = self.parts().0.shared.timers.take_due(most);
        let expires = self.shared.expires();
        for timers in due.chunks(Self::PREFETCH_KEYS) {
            self.prefetch(timers.iter().map(|timer| timer.hash));
            for &Timer { deadline, hash } in timers {
                let next = self.lock_nothing().tidy(hash).unwrap_or(Some(deadline));
                let next = if expires { next } else { next.map(|deadline| postponed(deadline, self.now())) };
                self.local.timers.extend(next.map(|deadline| Timer { deadline, hash }));
            }
        }
        !due.is_empty()
    }

    pub(crate) fn hand_over_timers(&mut self) {
        /// A session keeps this much room for the timers of a batch.
        const KEPT: usize = 1024;
        if self.parts().0.shared.timers.due_len.load(Ordering::Relaxed) > BACKLOG {
            self.fire_timers(KEPT.min(2 * self.local.timers.len()));
        }
        let (scope, local) = self.parts();
        scope.shared.timers.armed.lock().append(&mut local.timers);
        local.timers.shrink_to(KEPT);
    }
}
