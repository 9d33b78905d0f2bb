//! CLIENT PAUSE: which commands wait, and until when.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::dispatch::{Command, Flags, Locking};
use crate::hub::lock;

/// A hold has no end of its own. Whoever waits for it looks again after this.
const HELD_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Paused {
    Writes,
    All,
}

#[derive(Default)]
pub struct Pause {
    state: Mutex<Option<(Paused, Instant)>>,
    /// Whether a failover holds up writes, whatever clients ask.
    is_held: AtomicBool,
    /// Changed under the lock.
    may_be_on: AtomicBool,
}

impl Pause {
    #[inline]
    pub fn may_be_on(&self) -> bool {
        self.may_be_on.load(Ordering::Relaxed)
    }

    fn change(
        &self,
        next: impl FnOnce(Option<(Paused, Instant)>) -> Option<(Paused, Instant)>,
    ) -> Option<(Paused, Instant)> {
        let mut state = lock(&self.state);
        *state = next(state.filter(|&(_, until)| Instant::now() < until));
        let held = self.is_held.load(Ordering::Relaxed).then(|| (Paused::Writes, Instant::now() + HELD_FOR));
        self.may_be_on.store(state.or(held).is_some(), Ordering::Relaxed);
        state.or(held)
    }

    pub fn current(&self) -> Option<(Paused, Instant)> {
        self.change(|state| state)
    }

    /// A pause that is on gets no shorter, and no narrower.
    pub fn extend(&self, what: Paused, until: Instant) {
        self.change(|state| Some(state.map_or((what, until), |state| (state.0.max(what), state.1.max(until)))));
    }

    pub fn hold(&self, is_on: bool) {
        self.is_held.store(is_on, Ordering::Relaxed);
        self.current();
    }

    pub fn end(&self) {
        self.change(|_| None);
    }

    #[cold]
    pub fn holds_up(&self, command: &Command) -> bool {
        let may_write = command.flags.contains(Flags::WRITE)
            || command.has_effects
            || (command.locking == Locking::Own && !command.flags.contains(Flags::READONLY));
        // Replicas go on confirming.
        command.name != "replconf" && self.current().is_some_and(|(what, _)| what == Paused::All || may_write)
    }
}
