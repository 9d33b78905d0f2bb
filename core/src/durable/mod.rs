//! Keeping a store on disk: recovery, checkpoints and the operation log, by a policy that can change.
//!
//! The *keeper* recovers, takes checkpoints, and is the only one to change the regime or the name of a checkpoint or a log.
//! The *scribe* writes the log, and the [*spiller*](crate::tier) the segments. Everyone else leaves a request here and is called back. Without the threads,
//! a simulation takes their steps by hand.

mod check;
mod follower;
pub(crate) mod format;
mod keeper;
mod parcel;
mod policy;
mod recovery;
mod replay;
mod scribe;
mod snapshot;
mod staging;
mod status;
mod stream;
mod threads;
mod trail;
mod unpacker;

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Poll, Waker};
use std::thread::Thread;
use std::time::Instant;
use std::{fmt, io};

pub use check::{Findings, Verdict, check, claim_unused, data_files, repair};
pub use follower::{Aside, Follower};
use keeper::Job;
pub use keeper::{Keeper, lock_folder};
pub use parcel::{Delivery, Parcel};
pub use policy::{Fsync, Policy};
pub use recovery::fit_options;
pub use replay::{Collections, Unreplayable};
use scribe::Scribe;
pub use staging::Staging;
pub use status::{Loading, Purposes, Refusal, Standing, Status};
pub use threads::Threads;
pub use unpacker::Unpacker;

pub use crate::device::{Device, File, Folder, Mode, Nowhere, Remote};
use crate::driver::Progress;
use crate::epoch::Regime;
pub use crate::oplog::{HistoryId, NotCommitted, Place, Position, Retention, Run, Tap};
use crate::restraints::Restraint;
use crate::tier::Spiller;
use crate::{Store, UnixMillis};

/// Is told how a request has ended, on the keeper's thread. It must not block.
pub type Done = Box<dyn FnOnce(Result<(), &str>) + Send>;

/// How a store is to close.
#[derive(Debug, Clone, Copy, Default)]
pub struct Closing {
    /// Whether to take a checkpoint. `None` is if there are save points.
    pub saves: Option<bool>,
    /// Whether to close even if data is lost by that.
    pub is_forced: bool,
}

struct Control {
    policy: Policy,
    status: Status,
    /// The store's count of changes when the last checkpoint began.
    saved_changes: u64,
    /// Those who wait for the requested checkpoint, and for the policy to be in force.
    savers: Vec<Done>,
    configurers: Vec<Done>,
    closers: Vec<(Closing, Done)>,
    jobs: Vec<Job>,
    is_closed: bool,
}

struct Inner {
    store: Store,
    device: Arc<dyn Device>,
    control: Mutex<Control>,
    /// Tells the keeper that `control` has changed.
    changed: Condvar,
    standing: AtomicU8,
    collections: Arc<dyn Collections>,
    /// Whether entries are meant for a file, and not for replicas alone.
    has_file_log: AtomicBool,
    /// Has the keeper give up what it is doing.
    is_interrupted: AtomicBool,
    /// Held on the way to `scribe`, so that its own thread cannot keep the keeper out.
    turnstile: Mutex<()>,
    scribe: Mutex<Scribe>,
    scribe_thread: OnceLock<Thread>,
    /// From the end of the recovery until the store closes, if it spills.
    spiller: Mutex<Option<Spiller>>,
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A store's tie to its folder. Clones share it.
#[derive(Clone)]
pub struct Durability(Arc<Inner>);

impl Durability {
    /// Ties an empty store to a folder, which it locks unless there is nothing in it and nothing to write.
    ///
    /// Nothing more happens but by the keeper, whose first job is to [`recover`](Keeper::recover).
    pub fn open(
        store: &Store,
        device: Arc<dyn Device>,
        collections: Arc<dyn Collections>,
        policy: Policy,
    ) -> Result<(Self, Keeper), Refusal> {
        let now = UnixMillis::now();
        let status = Status {
            loading: Some(Loading { began: now, read_bytes: 0, total_bytes: 0 }),
            running: None,
            requested: None,
            saved_at: now,
            save_took: None,
            save_error: None,
            saves: 0,
            changes: 0,
            checkpoint_bytes: 0,
            has_log: false,
            log_bytes: 0,
            log_error: None,
        };
        let (savers, configurers, closers) = Default::default();
        let durability = Self(Arc::new(Inner {
            store: store.clone(),
            device,
            control: Mutex::new(Control {
                policy,
                status,
                saved_changes: 0,
                savers,
                configurers,
                closers,
                jobs: Vec::new(),
                is_closed: false,
            }),
            changed: Condvar::new(),
            standing: AtomicU8::new(Standing::Loading as u8),
            collections,
            has_file_log: AtomicBool::new(false),
            is_interrupted: AtomicBool::new(false),
            turnstile: Mutex::default(),
            scribe: Mutex::new(Scribe::new(store.clone())),
            scribe_thread: OnceLock::new(),
            spiller: Mutex::default(),
        }));
        Ok((durability.clone(), Keeper::new(durability)?))
    }

    /// What clients may do now.
    #[inline]
    pub fn standing(&self) -> Standing {
        match self.0.standing.load(Ordering::Acquire) {
            0 => Standing::Open,
            1 => Standing::Loading,
            _ => Standing::ReadOnly,
        }
    }

    /// Changes `control`, and all that follows from it.
    fn update<T>(&self, change: impl FnOnce(&mut Control) -> T) -> T {
        let mut control = lock(&self.0.control);
        let result = change(&mut control);
        let Control { policy, status, is_closed, .. } = &*control;
        let stops_writes = policy.stops_writes && !policy.save_points.is_empty();
        let standing = match status {
            Status { loading: Some(_), .. } => Standing::Loading,
            Status { log_error: Some(_), .. } => Standing::ReadOnly,
            Status { save_error: Some(_), .. } if stops_writes => Standing::ReadOnly,
            _ => Standing::Open,
        };
        self.0.store.shared().restraints.set(Restraint::Unwritable, standing == Standing::ReadOnly || *is_closed);
        self.0.standing.store(standing as u8, Ordering::Release);
        result
    }

    fn request(&self, change: impl FnOnce(&mut Control)) {
        self.update(change);
        self.0.changed.notify_all();
    }

    fn changes(&self) -> u64 {
        self.0.store.shared().tally.sum(|counters| &counters.changes)
    }

    /// How things stand.
    pub fn status(&self) -> Status {
        let (changes, control) = (self.changes(), lock(&self.0.control));
        let changes = if control.status.loading.is_some() { 0 } else { changes.saturating_sub(control.saved_changes) };
        Status { changes, has_log: control.policy.log.is_some(), ..control.status.clone() }
    }

    /// How the tier behind the folder stands, if there is one.
    pub fn remote(&self) -> Option<Remote> {
        self.0.device.remote()
    }

    /// The policy that was last set.
    pub fn policy(&self) -> Policy {
        lock(&self.0.control).policy.clone()
    }

    /// Changes the policy.
    pub fn set_policy(&self, policy: Policy) {
        self.request(|control| control.policy = policy);
    }

    /// Calls `done` once the policy's promise holds. For a new log, that takes a checkpoint.
    pub fn when_in_force(&self, done: Done) {
        self.request(|control| control.configurers.push(done));
    }

    /// Asks for a checkpoint that begins after this call.
    pub fn save(&self, purposes: Purposes, done: Option<Done>) {
        self.request(|control| {
            let requested = control.status.requested.get_or_insert_default();
            (requested.save, requested.rewrite) =
                (requested.save | purposes.save, requested.rewrite | purposes.rewrite);
            control.savers.extend(done);
        });
    }

    /// Gives up the checkpoint that is running, and the one that nobody waits for. False if there is neither.
    pub fn cancel_save(&self) -> bool {
        self.update(|Control { status, savers, .. }| {
            self.0.is_interrupted.fetch_or(status.running.is_some(), Ordering::Relaxed);
            status.requested.take_if(|_| savers.is_empty()).is_some() || status.running.is_some()
        })
    }

    /// Asks for writes to stop for good, once all is on disk. If that fails, they go on.
    pub fn close(&self, closing: Closing, done: Done) {
        let mut done = Some(done);
        self.request(|control| {
            self.0.is_interrupted.fetch_or(control.closers.is_empty(), Ordering::Relaxed);
            control.closers.extend(done.take_if(|_| !control.is_closed).map(|done| (closing, done)));
        });
        done.into_iter().for_each(|done| done(Ok(())));
    }

    /// The end of all that has been logged so far, if there is a log.
    pub fn logged(&self) -> Option<Position> {
        self.0.has_file_log.load(Ordering::Acquire).then(|| self.0.store.shared().oplog().ring.tail())
    }

    /// As `logged`, if replies are to wait for the disk.
    pub fn needed(&self) -> Position {
        self.logged().filter(|_| self.0.store.shared().epochs().regime().has(Regime::COMMITS)).unwrap_or_default()
    }

    /// Whether the log is on disk up to `position`.
    #[inline]
    pub fn is_committed(&self, position: Position) -> bool {
        position == Position::default() || position <= self.0.store.shared().oplog().committed()
    }

    /// Asks for the log to be on disk up to `position`. Each call that is pending wakes `waker` once.
    pub fn poll_commit(&self, position: Position, waker: &Waker) -> Poll<Result<(), NotCommitted>> {
        self.0.store.shared().oplog.get().map_or(Poll::Ready(Ok(())), |oplog| oplog.poll_commit(position, waker))
    }

    /// One step of the scribe, as if at `now`.
    pub fn write_log(&self, now: Instant) {
        self.with_scribe(|scribe| scribe.step(now));
    }

    /// One step of the spiller, as if at `now`. False if it has had nothing to do.
    pub fn spill(&self, now: Instant) -> bool {
        self.step_spiller(now) == Some(Progress::Worked)
    }

    /// `None` if there is none, or not any more.
    fn step_spiller(&self, now: Instant) -> Option<Progress> {
        self.0.spiller.try_lock().ok()?.as_mut().map(|spiller| spiller.step(now))
    }

    /// Lets `work` use the scribe, and takes note of how that leaves it.
    fn with_scribe<T>(&self, work: impl FnOnce(&mut Scribe) -> T) -> T {
        let turn = lock(&self.0.turnstile);
        let mut scribe = lock(&self.0.scribe);
        drop(turn);
        let (before, had_failed) = (scribe.total_bytes(), scribe.failure.is_some());
        let result = work(&mut scribe);
        let (grown, error) = (scribe.total_bytes() - before, scribe.failure.as_ref().map(|failure| &failure.message));
        if grown > 0 || had_failed || error.is_some() {
            let needs_keeper = self.update(|Control { status, policy, .. }| {
                let is_new = status.log_error.is_some() != error.is_some();
                (status.log_bytes, status.log_error) = (status.log_bytes + grown, error.cloned());
                is_new || (status.running.is_none() && policy.is_log_large(status.log_bytes, status.checkpoint_bytes))
            });
            if needs_keeper {
                self.0.changed.notify_all();
            }
        }
        match error {
            Some(error) if !had_failed => {
                // Writes are refused from here on, and a read must not wait behind them.
                self.0.store.shared().oplog().admit(None);
                tracing::error!("writes are refused until the operation log can be written: {error}");
            }
            None if had_failed => tracing::info!("the operation log no longer stands in the way of writes"),
            _ => {}
        }
        result
    }
}

/// Says which file an error is about.
pub(crate) fn about(action: &str, name: impl fmt::Display, error: &io::Error) -> String {
    format!("cannot {action} {name}: {error}")
}
