//! The keeper: it recovers the store, and then brings the folder in line with the policy and the requests.
//!
//! Every step leaves a folder that recovers. A file gets its name only when its start is on disk, a log is sealed only when
//! the next has its name, a checkpoint gets its name only when it is complete, and only then are older files removed.

mod close;
mod save;
mod segments;
mod shipment;
mod start;
mod stream;

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;
use std::{io, mem};

use shipment::Shipment;
use start::refusal;
pub use stream::Job;

use super::parcel::Slot;
use super::recovery::{self, Problem};
use super::{Control, Device, Durability, File, Fsync, Policy, Purposes, Refusal, Standing, about, lock};
use crate::epoch::Regime;
use crate::store::Shared;
use crate::tier::Segment;

/// Does all of a store's I/O but for appending to its log.
pub struct Keeper {
    pub(super) durability: Durability,
    pub(super) has_threads: bool,
    is_locked: bool,
    /// No file has had this number.
    next_number: u64,
    /// The checkpoints that are not known to be damaged, oldest first.
    checkpoints: Vec<u64>,
    /// The segments of those, and of any that may have got its name since, by its number.
    held: BTreeMap<u64, Vec<Arc<Segment>>>,
    /// Files that have lost their names. Giving their room back takes time, so it waits until everyone has been answered.
    removed: Vec<Box<dyn File>>,
    saved_at: Instant,
    failing_since: Option<Instant>,
    retry_at: Option<Instant>,
    /// The snapshot that is on its way to replicas, and those who wait for the next.
    shipment: Option<Shipment>,
    slots: Vec<Slot>,
}

impl Keeper {
    pub(super) fn new(durability: Durability) -> Result<Self, Refusal> {
        let (checkpoints, saved_at) = (Vec::new(), Instant::now());
        let mut keeper = Self {
            durability,
            has_threads: false,
            is_locked: false,
            next_number: 1,
            checkpoints,
            held: BTreeMap::new(),
            removed: Vec::new(),
            saved_at,
            failing_since: None,
            retry_at: None,
            shipment: None,
            slots: Vec::new(),
        };
        let device = keeper.device();
        let has_files =
            !recovery::list_all(device).map_err(|error| refusal(device, &Problem::Folder(error)))?.is_empty();
        let policy = keeper.durability.policy();
        if has_files || policy.writes_files() || policy.spills {
            let help = "give each server a folder of its own with --dir, or keep nothing on disk with --save \"\" in an empty one";
            lock_folder(device).map_err(|message| Refusal { message, help: help.into() })?;
            keeper.is_locked = true;
        }
        Ok(keeper)
    }

    fn device(&self) -> &dyn Device {
        &*self.durability.0.device
    }

    fn shared(&self) -> &Shared {
        self.durability.0.store.shared()
    }

    fn regime(&self) -> Regime {
        self.shared().epochs().regime()
    }

    fn set_regime(&self, part: Regime, is_on: bool) {
        if self.regime().has(part) != is_on {
            self.shared().epochs().change_regime(|regime| regime.with(part, is_on));
        }
    }

    fn interruption(&self) -> ControlFlow<()> {
        if self.durability.0.is_interrupted.load(Ordering::Relaxed) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    /// Does what is due at `now`. `between` is called between the steps of a checkpoint. False once the store has closed.
    pub fn tend(&mut self, now: Instant, between: &mut dyn FnMut()) -> bool {
        let is_closing = |control: &Control| control.is_closed || !control.closers.is_empty();
        if !is_closing(&lock(&self.durability.0.control)) {
            self.tend_stream();
            let is_writable = self.durability.standing() == Standing::Open;
            match &self.shipment {
                // One that has begun since writes were refused may be what saves the data.
                Some(shipment) if shipment.is_walking() && shipment.began_writable && !is_writable => {
                    self.abandon_shipments("the primary's disk has failed, and a checkpoint must come first")
                }
                Some(shipment) if shipment.is_walking() => return true,
                _ => {}
            }
        }
        let (changes, has_log) =
            (self.durability.changes(), self.durability.with_scribe(|scribe| scribe.sound_log().is_some()));
        let holds_waste = self.holds_waste();
        let mut control = lock(&self.durability.0.control);
        if is_closing(&control) {
            drop(control);
            return self.close();
        }
        let Control { policy, status, saved_changes, configurers, .. } = &mut *control;
        let (policy, configurers) = (policy.clone(), mem::take(configurers));
        let may_retry = self.retry_at.is_none_or(|at| now >= at) || !configurers.is_empty();
        let rewrite = may_retry
            && policy.log.is_some()
            && (!has_log || policy.is_log_large(status.log_bytes, status.checkpoint_bytes));
        let is_owed = status.save_error.is_some() && !policy.save_points.is_empty();
        let save = may_retry
            && (is_owed
                || (holds_waste && policy.writes_files())
                || policy
                    .is_save_due(now.saturating_duration_since(self.saved_at), changes.saturating_sub(*saved_changes)));
        let requested = status.requested.take();
        let purposes = requested.map(|asked| Purposes { rewrite: asked.rewrite | rewrite, ..asked });
        let purposes = purposes.or((save || rewrite).then_some(Purposes { save: false, rewrite }));
        status.running = purposes.map(|purposes| (purposes, Instant::now()));
        self.durability.0.is_interrupted.store(false, Ordering::Relaxed);
        let savers = mem::take(&mut control.savers);
        drop(control);

        if policy.log.is_none() {
            let _ = self
                .end_log()
                .inspect_err(|message| tracing::warn!("the log has ended without its last writes: {message}"));
        }
        let saved = if purposes.is_some() { self.attempt(&policy, between) } else { Ok(()) };
        let is_in_force = self.enforce(&policy);
        self.durability.update(|control| control.status.running = None);
        let saved = saved.as_ref().map_err(String::as_str).copied();
        savers.into_iter().for_each(|done| done(saved));
        configurers
            .into_iter()
            .for_each(|done| done(if is_in_force { Ok(()) } else { saved.and(Err("the log cannot be written")) }));
        self.removed.clear();
        self.begin_shipment();
        true
    }

    /// Has replies wait for the disk, or not. False if there should be a log, and none is sound.
    fn enforce(&self, policy: &Policy) -> bool {
        let Some(fsync) = policy.log else { return true };
        let is_sound = self.durability.with_scribe(|scribe| {
            scribe.fsync = fsync;
            scribe.sound_log().is_some()
        });
        if fsync != Fsync::Always {
            self.set_regime(Regime::COMMITS, false);
        } else if is_sound && !self.regime().has(Regime::COMMITS) {
            self.set_regime(Regime::COMMITS, true);
            // No key knows of the writes before. If they cannot be synced, nobody is shown any key.
            let oplog = self.shared().oplog();
            oplog.note_write(None, oplog.ring.tail());
            return self.durability.with_scribe(|scribe| scribe.commit()).is_ok();
        }
        is_sound
    }

    fn end_log(&self) -> Result<(), String> {
        let was_on = self.has_file_log();
        self.set_regime(Regime::COMMITS, false);
        self.durability.0.has_file_log.store(false, Ordering::Release);
        self.set_regime(Regime::LOGS, self.shared().backlog.is_on());
        self.durability.with_scribe(|scribe| match was_on || scribe.failure.is_some() {
            true => scribe.close().map_err(|failure| failure.message),
            false => Ok(()),
        })
    }
}

/// Keeps other servers out of a folder, or says why it cannot.
pub fn lock_folder(device: &dyn Device) -> Result<(), String> {
    device.lock().map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => format!("{} is locked by another server", device.name()),
        _ => about("lock", device.name(), &error),
    })
}
