//! CLIENT PAUSE: which commands wait, and until when.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crate::dispatch::{Command, Flags, Locking};
use crate::hub::lock;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Paused {
    Writes,
    All,
}

#[derive(Default)]
pub struct Pause {
    state: Mutex<Option<(Paused, Instant)>>,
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
        self.may_be_on.store(state.is_some(), Ordering::Relaxed);
        *state
    }

    pub fn current(&self) -> Option<(Paused, Instant)> {
        self.change(|state| state)
    }

    /// A pause that is on gets no shorter, and no narrower.
    pub fn extend(&self, what: Paused, until: Instant) {
        self.change(|state| Some(state.map_or((what, until), |state| (state.0.max(what), state.1.max(until)))));
    }

    pub fn end(&self) {
        self.change(|_| None);
    }

    #[cold]
    pub fn holds_up(&self, command: &Command) -> bool {
        let may_write = command.flags.contains(Flags::WRITE)
            || command.has_effects
            || (command.locking == Locking::Own && !command.flags.contains(Flags::READONLY));
        self.current().is_some_and(|(what, _)| what == Paused::All || may_write)
    }
}
