//! A lane, as the request that runs in it sees it.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use almandine_core::Transaction;
use corosensei::Yielder;

use super::{Job, Stop};
use crate::dispatch::Command;
use crate::script::Interpreter;

const SLICE: Duration = Duration::from_millis(2);

pub struct Aside<'a> {
    yielder: &'a Yielder<Option<Box<Job>>, Stop>,
    pub interpreter: RefCell<Option<Interpreter>>,
    /// Whether the store was at its cap, with nothing to evict, when the request began.
    pub is_full: Cell<bool>,
    /// What is to run once the request's batch has ended, and the place of its name among the arguments.
    pub procedure: Cell<Option<(&'static Command, usize)>>,
    has_stopped: Cell<bool>,
    /// Not read for a request that never asks.
    slice_began: Cell<Option<Instant>>,
}

impl<'a> Aside<'a> {
    pub(super) fn new(yielder: &'a Yielder<Option<Box<Job>>, Stop>) -> Self {
        let (interpreter, is_full, procedure, has_stopped, slice_began) = Default::default();
        Self { yielder, interpreter, is_full, procedure, has_stopped, slice_began }
    }

    /// Returns the next job.
    pub(super) fn hand_in(&self, job: Box<Job>) -> Option<Box<Job>> {
        self.has_stopped.set(false);
        self.slice_began.set(None);
        self.yielder.suspend(Stop::Done(job))
    }

    /// Whether the request has left its group.
    pub fn has_stopped(&self) -> bool {
        self.has_stopped.get()
    }

    pub fn is_tired(&self) -> bool {
        let now = Instant::now();
        self.slice_began.update(|began| began.or(Some(now)));
        self.slice_began.get().is_some_and(|began| now - began >= SLICE)
    }

    /// Lets the worker go on, and returns in a later slice. `unfinished` is the transaction that is running, if any.
    pub fn stop(&self, why: Stop, unfinished: Option<&Transaction<'_>>) {
        unfinished.inspect(|transaction| transaction.linger());
        self.has_stopped.set(true);
        self.yielder.suspend(why);
        self.slice_began.set(None);
    }

    /// Before the gate is closed, which the group's own pin would stand in the way of.
    pub fn leave_group(&self, unfinished: &Transaction<'_>) {
        if !self.has_stopped() {
            self.stop(Stop::Tired, Some(unfinished));
        }
    }
}
