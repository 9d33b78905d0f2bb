//! The threads of the keeper, the scribe and the spiller.

use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::sync::PoisonError;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Control, Durability, Keeper, Refusal, lock};
use crate::driver::Progress;
use crate::epoch::Regime;

/// How often the keeper looks at the save points.
const KEEPER_TICK: Duration = Duration::from_millis(250);

/// How long a write may stay in the ring while nobody waits for it.
const SCRIBE_TICK: Duration = Duration::from_millis(10);

/// How often the spiller looks for work that nobody wakes it for.
const SPILLER_TICK: Duration = Duration::from_millis(50);

/// The threads of a store's durability. They end once it has closed, or has failed to recover.
pub struct Threads([JoinHandle<()>; 2]);

impl Threads {
    /// `recovered` is told how the recovery has ended.
    pub fn start(mut keeper: Keeper, recovered: impl FnOnce(Result<(), Refusal>) + Send + 'static) -> io::Result<Self> {
        let durability = keeper.durability.clone();
        let scribe = spawn("store-scribe", move || {
            while !lock(&durability.0.control).is_closed {
                durability.write_log(Instant::now());
                match durability.0.store.shared().epochs().regime().has(Regime::LOGS) {
                    true => thread::park_timeout(SCRIBE_TICK),
                    // Whoever turns the log on wakes it.
                    false => thread::park(),
                }
            }
        })?;
        let waker = keeper.durability.0.scribe_thread.get_or_init(|| scribe.thread().clone()).clone();
        keeper.has_threads = true;
        let keeper = spawn("store-keeper", move || {
            let outcome = keeper.recover();
            if outcome.is_err() {
                keeper.durability.update(|control| control.is_closed = true);
            }
            let spiller = start_spiller(&keeper.durability).unwrap_or_else(|error| {
                tracing::error!("cannot start store-spiller, so the process ends: {error}");
                std::process::abort()
            });
            recovered(outcome);
            while keeper.tend(Instant::now(), &mut || ()) {
                wait_for_work(&keeper.durability);
            }
            spiller.into_iter().for_each(|thread| _ = thread.join());
            waker.unpark();
        })?;
        Ok(Self([keeper, scribe]))
    }

    /// Waits for both to end.
    pub fn join(self) {
        self.0.into_iter().for_each(|thread| _ = thread.join());
    }
}

/// If the store spills.
fn start_spiller(durability: &Durability) -> io::Result<Option<JoinHandle<()>>> {
    let (own, tier) = (durability.clone(), durability.0.store.shared().tier.get());
    let Some(tier) = tier.filter(|_| lock(&durability.0.spiller).is_some()) else { return Ok(None) };
    let thread = spawn("store-spiller", move || {
        while let Some(progress) = own.step_spiller(Instant::now()).filter(|_| !lock(&own.0.control).is_closed) {
            match progress {
                Progress::Worked => {}
                Progress::Blocked => thread::sleep(Duration::from_millis(1)),
                Progress::Idle => thread::park_timeout(SPILLER_TICK),
            }
        }
    })?;
    tier.spiller.get_or_init(|| thread.thread().clone());
    Ok(Some(thread))
}

fn wait_for_work(durability: &Durability) {
    let control = lock(&durability.0.control);
    let Control { status, configurers, closers, .. } = &*control;
    if status.requested.is_none() && configurers.is_empty() && closers.is_empty() {
        drop(durability.0.changed.wait_timeout(control, KEEPER_TICK).unwrap_or_else(PoisonError::into_inner));
    }
}

/// A server that went on without one of these threads would take writes that it can never keep.
fn spawn(name: &'static str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(move || {
        if panic::catch_unwind(AssertUnwindSafe(work)).is_err() {
            tracing::error!("{name} has panicked, so the process ends");
            std::process::abort();
        }
    })
}
