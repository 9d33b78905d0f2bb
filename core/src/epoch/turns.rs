//! Fairness at the gate. A task that it has turned away is parked, and would miss every short gap between two closings.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use crate::parking::LONGEST_PAUSE;

/// Keeps the gate open for a while after it has turned someone away. No other guarantee rests on it, so loom, whose
/// runs must not depend on the time, goes without.
#[derive(Default)]
pub struct Turns {
    has_turned_away: AtomicBool,
    open_until: Mutex<Option<Instant>>,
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

    pub fn may_close(&self) -> bool {
        let mut open_until = self.open_until.lock().unwrap_or_else(PoisonError::into_inner);
        open_until.take_if(|until| *until <= Instant::now());
        open_until.is_none()
    }
}
