//! The keeper: it recovers the store, and then brings the folder in line with the policy and the requests.
//!
//! Every step leaves a folder that recovers. A file gets its name only when its start is on disk, a log is sealed only when
//! the next has its name, a checkpoint gets its name only when it is complete, and only then are older files removed.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{io, mem};

use super::format::{Head, Name, Role};
use super::recovery::{self, Problem, Recovered, Recovery};
use super::replay::Replayer;
use super::scribe::LogFile;
use super::{
    Closing, Collections, Control, Device, Durability, Fsync, Mode, Policy, Purposes, Refusal, about, lock, snapshot,
};
use crate::checkpoint::Walk;
use crate::epoch::Regime;
use crate::oplog::Oplog;
use crate::store::Shared;
use crate::{Database, UnixMillis};

/// After a failed checkpoint the keeper waits this long, or as long as that took.
const RETRY_DELAY: Duration = Duration::from_millis(500);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

const CANCELLED: &str = "the checkpoint was cancelled";

/// Does all of a store's I/O but for appending to its log.
pub struct Keeper {
    pub(super) durability: Durability,
    collections: Arc<dyn Collections>,
    pub(super) has_threads: bool,
    is_locked: bool,
    /// No file has had this number.
    next_number: u64,
    /// The checkpoints that are not known to be damaged, oldest first.
    checkpoints: Vec<u64>,
    saved_at: Instant,
    retry_at: Option<Instant>,
}

impl Keeper {
    pub(super) fn new(durability: Durability, collections: Arc<dyn Collections>) -> Result<Self, Refusal> {
        let (checkpoints, saved_at) = (Vec::new(), Instant::now());
        let mut keeper = Self {
            durability,
            collections,
            has_threads: false,
            is_locked: false,
            next_number: 1,
            checkpoints,
            saved_at,
            retry_at: None,
        };
        let device = keeper.device();
        let has_files = !recovery::list(device).map_err(|error| refusal(device, &Problem::Folder(error)))?.is_empty();
        if has_files || keeper.durability.policy().writes_files() {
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

    /// Reads the folder into the store, and puts the policy into force. If the folder cannot be read whole, it is left as it
    /// was. A request to close ends this early, with the store still loading.
    pub fn recover(&mut self) -> Result<(), Refusal> {
        let (collections, began) = (Arc::clone(&self.collections), Instant::now());
        let mut replayer = Replayer::new(&self.durability.0.store, &*collections);
        let found = match self.read_folder(&mut replayer) {
            Err(Problem::Abandoned) => return Ok(()),
            found => found.map_err(|problem| refusal(self.device(), &problem))?,
        };
        let policy = self.durability.policy();
        self.durability.update(|control| {
            (control.status.checkpoint_bytes, control.status.log_bytes) = (found.checkpoint_bytes, found.log_bytes);
            // What only a log holds is in no checkpoint.
            control.saved_changes = self.durability.changes().saturating_sub(found.logged_entries);
        });
        if let Err(message) = self.take_over(&found, &policy) {
            self.note_failure(&policy, &message, began);
        }
        // Only now, since the log must be told of whatever expires.
        replayer.finish();
        for (_, problem) in &found.damaged {
            tracing::warn!("{problem}. An older checkpoint and the logs have given the same data");
            self.durability.save(Purposes::default(), None);
        }
        if let Some(checkpoint) = found.checkpoint {
            let (keys, seconds) = (self.keys(), began.elapsed().as_secs_f64());
            tracing::info!(keys, logs = found.logs.len(), "recovered from {checkpoint} in {seconds:.3} seconds");
        }
        self.enforce(&policy);
        self.durability.update(|control| control.status.loading = None);
        Ok(())
    }

    fn read_folder(&mut self, replayer: &mut Replayer<'_>) -> Result<Recovered, Problem> {
        if !self.is_locked {
            return Ok(Recovered::default());
        }
        let mut reported = Instant::now();
        let mut progress = |read_bytes: u64, total_bytes: u64| {
            self.durability.update(|control| {
                control.status.loading =
                    control.status.loading.map(|loading| super::Loading { read_bytes, total_bytes, ..loading });
            });
            if reported.elapsed() >= PROGRESS_INTERVAL {
                tracing::info!("recovering: {} of {} MB read", read_bytes >> 20, total_bytes >> 20);
                reported = Instant::now();
            }
            self.interruption()
        };
        let found = Recovery::new(self.device(), replayer, &mut progress)?.run()?;
        let names = recovery::list(self.device()).map_err(Problem::Folder)?;
        self.next_number = names.last().map_or(1, |name| name.number + 1);
        let is_sound =
            |name: &&Name| name.role == Role::Checkpoint && !name.is_partial && Some(**name) <= found.checkpoint;
        self.checkpoints = names.iter().filter(is_sound).map(|name| name.number).collect();
        Ok(found)
    }

    fn interruption(&self) -> ControlFlow<()> {
        if self.durability.0.is_interrupted.load(Ordering::Relaxed) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    /// Clears away what a crash has left, and goes on with the log.
    fn take_over(&mut self, found: &Recovered, policy: &Policy) -> Result<(), String> {
        let torn = found.tail.filter(|tail| tail.torn_bytes > 0);
        if let Some(tail) = torn {
            tracing::warn!(
                "{} ends in a write that was not finished: its last {} bytes are cut off",
                tail.head.name,
                tail.torn_bytes
            );
        }
        let device = Arc::clone(&self.durability.0.device);
        // Any that stays is as harmless at the next start.
        found.leftovers.iter().for_each(|name| _ = device.remove(&name.to_string()));
        let Some(tail) = found.tail.filter(|_| policy.log.is_some() || torn.is_some()) else {
            return if policy.log.is_some() { self.checkpoint(policy, &mut || ()) } else { Ok(()) };
        };
        let resumed = LogFile::resume(&*device, tail).map_err(|error| about("write", tail.head.name, &error));
        if policy.log.is_none() {
            // Nothing will follow the torn end, so it can stay.
            let _ = resumed.inspect_err(|message| tracing::warn!("{message}"));
            return Ok(());
        }
        self.make_oplog()?;
        let log = resumed?;
        self.durability.with_scribe(|scribe| scribe.resume(log));
        self.switch_log()
            .inspect_err(|message| self.durability.with_scribe(|scribe| scribe.abandon(message.clone())))?;
        self.set_regime(Regime::LOGS, true);
        Ok(())
    }

    fn keys(&self) -> u64 {
        let Shared { tally, spaces, .. } = self.shared();
        Database::all().map(|database| tally.keys_in(spaces.of(database)).keys).sum()
    }

    /// Does what is due at `now`. `between` is called between the steps of a checkpoint. False once the store has closed.
    pub fn tend(&mut self, now: Instant, between: &mut dyn FnMut()) -> bool {
        let (changes, has_log) =
            (self.durability.changes(), self.durability.with_scribe(|scribe| scribe.sound_log().is_some()));
        let mut control = lock(&self.durability.0.control);
        if control.is_closed || !control.closers.is_empty() {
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
        let was_on = self.regime().has(Regime::LOGS);
        self.set_regime(Regime::COMMITS, false);
        self.set_regime(Regime::LOGS, false);
        self.durability.with_scribe(|scribe| match was_on || scribe.failure.is_some() {
            true => scribe.close().map_err(|failure| failure.message),
            false => Ok(()),
        })
    }

    fn close(&mut self) -> bool {
        let first = |control: &mut Control| {
            // No later request to close interrupts this one.
            self.durability.0.is_interrupted.store(false, Ordering::Relaxed);
            let closing = control.closers.first().map(|(closing, _)| *closing);
            (closing.filter(|_| !control.is_closed && control.status.loading.is_none()), control.policy.clone())
        };
        let (closing, policy) = self.durability.update(first);
        let outcome = closing.map_or(Ok(()), |closing| self.settle(closing, &policy));
        let (closers, others) = self.durability.update(|control| {
            control.is_closed = outcome.is_ok();
            let others = if control.is_closed {
                [mem::take(&mut control.savers), mem::take(&mut control.configurers)]
            } else {
                Default::default()
            };
            let count = if control.is_closed { control.closers.len() } else { 1 };
            (control.closers.drain(..count).collect::<Vec<_>>(), others)
        });
        others.into_iter().flatten().for_each(|done| done(Err("the server is stopping")));
        closers.into_iter().for_each(|(_, done)| done(outcome.as_ref().map_err(String::as_str).copied()));
        outcome.is_err()
    }

    /// Stops all writes, and puts them on disk.
    fn settle(&mut self, Closing { saves, is_forced }: Closing, policy: &Policy) -> Result<(), String> {
        self.set_regime(Regime::PAUSES, true);
        let commit =
            |keeper: &Self| keeper.durability.with_scribe(|scribe| scribe.commit()).map_err(|failure| failure.message);
        let logged = if self.regime().has(Regime::LOGS) { commit(self) } else { Ok(()) };
        let lacks_log = policy.log.is_some() && self.durability.with_scribe(|scribe| scribe.sound_log().is_none());
        let outcome = match saves.unwrap_or(!policy.save_points.is_empty() || lacks_log || logged.is_err()) {
            true => self.attempt(policy, &mut || ()),
            false => logged,
        };
        if let Err(message) = &outcome {
            if !is_forced {
                self.set_regime(Regime::PAUSES, false);
                tracing::error!("not stopping, since data would be lost: {message}. SHUTDOWN FORCE stops all the same");
                return outcome;
            }
            tracing::warn!("stopping without all data on disk: {message}");
        }
        let _ = self.end_log();
        Ok(())
    }

    /// Takes a checkpoint, and notes how that has gone.
    fn attempt(&mut self, policy: &Policy, between: &mut dyn FnMut()) -> Result<(), String> {
        let began = Instant::now();
        self.checkpoint(policy, between).inspect_err(|message| self.note_failure(policy, message, began))
    }

    fn note_failure(&mut self, policy: &Policy, message: &str, began: Instant) {
        if policy.log.is_some() && self.make_oplog().is_ok() {
            self.durability.with_scribe(|scribe| {
                if scribe.sound_log().is_none() {
                    scribe.abandon(message.into());
                }
            });
        }
        if message == CANCELLED {
            return tracing::info!("{CANCELLED}");
        }
        self.retry_at = Some(Instant::now() + RETRY_DELAY.max(began.elapsed()));
        let before = self.durability.update(|control| {
            control.status.save_took = Some(began.elapsed());
            control.status.save_error.replace(message.into())
        });
        if before.is_none() {
            tracing::error!("a checkpoint has failed: {message}");
        }
    }

    fn make_oplog(&self) -> Result<(), String> {
        if self.shared().oplog.get().is_none() {
            let oplog = Oplog::new().map_err(|error| error.to_string())?;
            self.durability.0.scribe_thread.get().inspect(|&thread| _ = oplog.writer.set(thread.clone()));
            self.shared().oplog.get_or_init(|| oplog).wake_writer();
        }
        Ok(())
    }

    /// Begins a new log. Returns its number and its id.
    fn switch_log(&mut self) -> Result<(u64, u64), String> {
        self.make_oplog()?;
        let (name, follows) =
            (Name::new(Role::Log, self.take_number()), self.durability.with_scribe(|scribe| scribe.sound_log()));
        if follows.is_some() {
            // While the old log cannot be finished, each try would leave another file.
            self.durability.with_scribe(|scribe| scribe.commit()).map_err(|failure| failure.message)?;
        }
        let log =
            LogFile::create(self.device(), name.number, follows).map_err(|error| about("create", name, &error))?;
        let id = log.id();
        self.durability
            .with_scribe(|scribe| scribe.switch_to(log, follows.is_some()))
            .map_err(|failure| failure.message)?;
        Ok((name.number, id))
    }

    fn take_number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number - 1
    }

    fn checkpoint(&mut self, policy: &Policy, between: &mut dyn FnMut()) -> Result<(), String> {
        let (began, device) = (Instant::now(), Arc::clone(&self.durability.0.device));
        self.claim_folder()?;
        let log = policy.log.map(|_| self.switch_log()).transpose()?;
        let name = Name::new(Role::Checkpoint, log.map_or_else(|| self.take_number(), |(number, _)| number));
        let (changes, log_bytes) = (self.durability.changes(), self.durability.status().log_bytes);
        let partial = name.partial().to_string();
        let written = self
            .write_checkpoint(name, log.map(|(_, id)| id), between)
            .and_then(|bytes| device.rename(&partial, &name.to_string()).map(|()| bytes));
        let bytes = written.map_err(|error| {
            let _ = device.remove(&partial);
            if log.is_some() && self.durability.with_scribe(|scribe| scribe.is_unbased()) {
                let _ = device.remove(&Name::new(Role::Log, name.number).to_string());
            }
            if error.kind() == io::ErrorKind::Interrupted { CANCELLED.into() } else { about("write", name, &error) }
        })?;
        device.sync().map_err(|error| about("sync", device.name(), &error))?;
        self.checkpoints.push(name.number);
        if log.is_some() {
            // If the log has failed meanwhile, it says so itself.
            let _ = self.durability.with_scribe(|scribe| scribe.base());
        }
        self.prune(policy.older_checkpoints);
        (self.saved_at, self.retry_at) = (Instant::now(), None);
        self.durability.update(|Control { status, saved_changes, .. }| {
            (status.saved_at, status.save_took, status.save_error) = (UnixMillis::now(), Some(began.elapsed()), None);
            (status.saves, status.checkpoint_bytes, *saved_changes) = (status.saves + 1, bytes, changes);
            status.log_bytes -= log_bytes;
        });
        tracing::info!(bytes, "saved {name} in {:.3} seconds", began.elapsed().as_secs_f64());
        Ok(())
    }

    fn write_checkpoint(&self, name: Name, log: Option<u64>, between: &mut dyn FnMut()) -> io::Result<u64> {
        let (file, head) =
            (self.device().open(&name.partial().to_string(), Mode::Create)?, Head::new(name, log, self.keys())?);
        let begins_log = log.is_some() && self.durability.with_scribe(|scribe| scribe.is_unbased());
        if begins_log {
            // So that nobody who asks for a commit from here on is told of one before the checkpoint is on disk.
            self.shared().oplog().ring.append(self.regime().version(), &mut Vec::new());
        }
        let walk = Walk::begin(&self.durability.0.store, if log.is_some() { Regime::LOGS } else { Regime::default() });
        snapshot::write(&*file, &head, walk, self.has_threads, &mut || {
            between();
            self.interruption()
        })
    }

    /// A folder that was empty at the start, and has not been locked since, must still be nobody else's.
    fn claim_folder(&mut self) -> Result<(), String> {
        if !self.is_locked {
            let device = self.device();
            let check = || match recovery::list(device).map_err(|error| about("list", device.name(), &error))?.first() {
                Some(name) => {
                    Err(format!("another server has written {name} to {} since this one started", device.name()))
                }
                None => Ok(()),
            };
            check().and_then(|()| lock_folder(device)).and_then(|()| check())?;
            self.is_locked = true;
        }
        Ok(())
    }

    /// Removes all that the checkpoints which stay do not need. Whatever it fails to remove, it meets again next time.
    fn prune(&mut self, older: usize) {
        self.checkpoints.drain(..self.checkpoints.len().saturating_sub(older.saturating_add(1)));
        let is_needed = |name: &Name| match name.role {
            _ if name.is_partial => false,
            Role::Checkpoint => self.checkpoints.contains(&name.number),
            Role::Log => name.number >= self.checkpoints[0],
        };
        let remove = |name: &Name| self.device().remove(&name.to_string());
        let pruned = recovery::list(self.device())
            .and_then(|names| names.iter().filter(|name| !is_needed(name)).try_for_each(remove));
        let _ = pruned
            .inspect_err(|error| tracing::warn!("{}", about("remove old files from", self.device().name(), error)));
    }
}

pub(super) fn lock_folder(device: &dyn Device) -> Result<(), String> {
    device.lock().map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => format!("{} is locked by another server", device.name()),
        _ => about("lock", device.name(), &error),
    })
}

fn refusal(device: &dyn Device, problem: &Problem) -> Refusal {
    let folder = device.name();
    let help = match problem {
        _ if problem.is_newer_format() => "Use the release that wrote it, or a later one".into(),
        Problem::Store(_) => "Give the server more memory".into(),
        Problem::Folder(_) => "Check the folder's permissions, or choose another with --dir".into(),
        _ => format!("Restore the folder from a backup, or see what is readable with `almandine check {folder}`"),
    };
    Refusal { message: format!("cannot recover {folder}: {problem}"), help: format!("nothing was changed. {help}") }
}
