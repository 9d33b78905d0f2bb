//! The scripts that have outlasted their first slice: those that can be overdue, and killed.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::dispatch::{CommandError, Outcome};
use crate::hub::lock;

const KILLABLE: u8 = 0;
const HAS_WRITTEN: u8 = 1;
const KILLED: u8 = 2;

pub struct LongRun {
    pub began: Instant,
    /// The request, if it is for a function.
    pub request: Option<Vec<Vec<u8>>>,
    /// Leaves `KILLABLE` once, so a script is killed or writes, and never both.
    state: AtomicU8,
}

impl LongRun {
    /// False if it has become the other.
    fn settle(&self, state: u8) -> bool {
        self.state
            .compare_exchange(KILLABLE, state, Ordering::Relaxed, Ordering::Relaxed)
            .map_or_else(|now| now == state, |_| true)
    }
}

#[derive(Default)]
pub struct Running {
    /// Oldest first.
    runs: Mutex<Vec<Arc<LongRun>>>,
    overdue: AtomicUsize,
    is_stopping: AtomicBool,
}

/// A script's place among them.
pub struct Ticket<'a> {
    running: &'a Running,
    run: Arc<LongRun>,
    is_overdue: bool,
}

impl Running {
    pub fn enter(&self, request: Option<Vec<Vec<u8>>>, has_written: bool) -> Ticket<'_> {
        let run = Arc::new(LongRun {
            began: Instant::now(),
            request,
            state: if has_written { HAS_WRITTEN } else { KILLABLE }.into(),
        });
        lock(&self.runs).push(Arc::clone(&run));
        Ticket { running: self, run, is_overdue: false }
    }

    /// Whether one has passed `busy-reply-threshold`.
    #[inline]
    pub fn is_overdue(&self) -> bool {
        self.overdue.load(Ordering::Relaxed) > 0
    }

    /// While the server is to stop, a script that is overdue is killed if it can be.
    pub fn set_stopping(&self, is_stopping: bool) {
        self.is_stopping.store(is_stopping, Ordering::Relaxed);
    }

    pub fn oldest(&self) -> Option<Arc<LongRun>> {
        lock(&self.runs).first().cloned()
    }

    pub fn busy_error(&self) -> CommandError {
        busy_error(self.oldest().is_some_and(|run| run.request.is_some()))
    }

    /// Kills the oldest that can be, which must be of the kind that the caller has named. One that has written may be waiting for it.
    pub fn kill(&self, is_function: bool) -> Outcome {
        let killable = lock(&self.runs).iter().find(|run| run.state.load(Ordering::Relaxed) == KILLABLE).cloned();
        match killable.or_else(|| self.oldest()) {
            None => Err(CommandError::Fixed("NOTBUSY No scripts in execution right now.")),
            Some(run) if run.request.is_some() != is_function && run.state.load(Ordering::Relaxed) != HAS_WRITTEN => {
                Err(busy_error(run.request.is_some()))
            }
            Some(run) if run.settle(KILLED) => Ok(()),
            Some(_) => Err(CommandError::Fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script \
                 termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            )),
        }
    }

    /// Kills all that can be. False if one is left.
    pub fn kill_all(&self) -> bool {
        lock(&self.runs).iter().filter(|run| !run.settle(KILLED)).count() == 0
    }
}

fn busy_error(is_function: bool) -> CommandError {
    CommandError::Fixed(match is_function {
        true => "BUSY Valkey is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.",
        false => "BUSY Valkey is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
    })
}

impl Ticket<'_> {
    /// False if it has been killed.
    pub fn may_write(&self) -> bool {
        self.run.settle(HAS_WRITTEN)
    }

    /// False if it has been killed.
    pub fn may_go_on(&mut self, busy_millis: u64) -> bool {
        if !self.is_overdue && busy_millis > 0 && self.run.began.elapsed() >= Duration::from_millis(busy_millis) {
            tracing::warn!(
                "a script has run for more than {busy_millis} ms: other clients get BUSY until it ends or is killed"
            );
            self.running.overdue.fetch_add(1, Ordering::Relaxed);
            self.is_overdue = true;
        }
        if self.is_overdue && self.running.is_stopping.load(Ordering::Relaxed) {
            self.run.settle(KILLED);
        }
        self.run.state.load(Ordering::Relaxed) != KILLED
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.running.overdue.fetch_sub(self.is_overdue.into(), Ordering::Relaxed);
        lock(&self.running.runs).retain(|run| !Arc::ptr_eq(run, &self.run));
    }
}
