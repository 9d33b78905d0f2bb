//! Fairness at the gate. A task that it has turned away is parked, and would miss every short gap between two closings.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::parking::LONGEST_PAUSE;

/// Longer than a worker takes to come back to a task, with all its lanes at work.
const CLAIM: Duration = Duration::from_millis(100);

/// Keeps the gate open for a while after it has turned someone away, and keeps pins that linger from taking turns at keeping it
/// open. No other guarantee rests on it, so loom, whose runs must not depend on the time, goes without.
#[derive(Default)]
pub struct Turns {
    has_turned_away: AtomicBool,
    open_until: Mutex<Option<Instant>>,
    has_claim: AtomicBool,
    claimed_until: Mutex<Option<Instant>>,
}

impl Turns {
    pub fn turned_away(&self) {
        self.has_turned_away.store(!cfg!(loom), Ordering::Relaxed);
    }

    pub fn opening(&self) {
        if self.has_turned_away.swap(false, Ordering::Relaxed) {
            *self.open_until.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now() + 2 * LONGEST_PAUSE);
        }
    }

    pub fn claim(&self) {
        *self.claimed_until.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now() + CLAIM);
        self.has_claim.store(!cfg!(loom), Ordering::Relaxed);
    }

    pub fn end_claim(&self) {
        self.has_claim.store(false, Ordering::Relaxed);
    }

    #[inline]
    pub fn is_claimed(&self) -> bool {
        self.has_claim.load(Ordering::Relaxed) && {
            let until = self.claimed_until.lock().unwrap_or_else(PoisonError::into_inner);
            let stands = until.is_some_and(|until| Instant::now() < until);
            self.has_claim.fetch_and(stands, Ordering::Relaxed) && stands
        }
    }

    pub fn may_close(&self) -> bool {
        let mut open_until = self.open_until.lock().unwrap_or_else(PoisonError::into_inner);
        open_until.take_if(|until| *until <= Instant::now());
        open_until.is_none()
    }
}
