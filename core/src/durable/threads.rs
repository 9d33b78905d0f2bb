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

/// The same while writes are going to replicas, and how often the keeper looks at a snapshot that is.
const BRISK_TICK: Duration = Duration::from_millis(1);

/// How often the spiller looks for work that nobody wakes it for.
const SPILLER_TICK: Duration = Duration::from_millis(50);

/// The threads of a store's durability. They end once it has closed, or has failed to recover.
pub struct Threads([JoinHandle<()>; 2]);

impl Threads {
    /// `recovered` is told how the recovery has ended.
    pub fn start(mut keeper: Keeper, recovered: impl FnOnce(Result<(), Refusal>) + Send + 'static) -> io::Result<Self> {
        let durability = keeper.durability.clone();
        let scribe = spawn("store-scribe", move || {
            let (shared, mut last_write) = (durability.0.store.shared(), (None, Instant::now()));
            while !lock(&durability.0.control).is_closed {
                let (tail, now) = (shared.oplog.get().map(|oplog| oplog.ring.tail()), Instant::now());
                durability.write_log(now);
                last_write = if last_write.0 == tail { last_write } else { (tail, now) };
                match shared.epochs().regime().has(Regime::LOGS) {
                    true if now < last_write.1 + 10 * SCRIBE_TICK && shared.backlog.has_taps() => {
                        thread::park_timeout(BRISK_TICK)
                    }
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
                wait_for_work(&keeper);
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

fn wait_for_work(keeper: &Keeper) {
    let (inner, is_shipping) = (&keeper.durability.0, keeper.is_shipping());
    let control = lock(&inner.control);
    let Control { status, configurers, closers, jobs, .. } = &*control;
    if is_shipping || (status.requested.is_none() && configurers.is_empty() && closers.is_empty() && jobs.is_empty()) {
        let tick = if is_shipping { BRISK_TICK } else { KEEPER_TICK };
        drop(inner.changed.wait_timeout(control, tick).unwrap_or_else(PoisonError::into_inner));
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
