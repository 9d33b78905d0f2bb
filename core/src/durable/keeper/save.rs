//! Taking a checkpoint, beginning the log that follows it, and removing what it replaces.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Keeper, lock_folder};
use crate::UnixMillis;
use crate::checkpoint::Walk;
use crate::durable::format::{Head, Name, Role};
use crate::durable::scribe::LogFile;
use crate::durable::{Control, Fsync, Mode, Policy, about, recovery, snapshot};
use crate::epoch::Regime;
use crate::oplog::Oplog;
use crate::tier::Segment;

/// After a failed checkpoint the keeper waits this long, or as long as that took.
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// While the log is sound, each try leaves another log file. So the wait grows with the time that tries have failed, to this.
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(30);

/// So many removed files are kept open.
const HELD_FILES: usize = 8;

const CANCELLED: &str = "the checkpoint was cancelled";

impl Keeper {
    /// Takes a checkpoint, and notes how that has gone.
    pub(super) fn attempt(&mut self, policy: &Policy, between: &mut dyn FnMut()) -> Result<(), String> {
        let began = Instant::now();
        self.checkpoint(policy, between).inspect_err(|message| self.note_failure(policy, message, began))
    }

    pub(super) fn note_failure(&mut self, policy: &Policy, message: &str, began: Instant) {
        let has_log = policy.log.is_some()
            && self.make_oplog().is_ok()
            && self.durability.with_scribe(|scribe| {
                if scribe.sound_log().is_none() {
                    scribe.abandon(message.into());
                }
                scribe.failure.is_none()
            });
        if message == CANCELLED {
            return tracing::info!("{CANCELLED}");
        }
        let failing_for = self.failing_since.get_or_insert(began).elapsed();
        let delay = if has_log { failing_for.clamp(RETRY_DELAY, LONGEST_RETRY_DELAY) } else { RETRY_DELAY };
        self.retry_at = Some(Instant::now() + delay.max(began.elapsed()));
        let before = self.durability.update(|control| {
            control.status.save_took = Some(began.elapsed());
            control.status.save_error.replace(message.into())
        });
        if before.is_none() {
            tracing::error!("a checkpoint has failed: {message}");
        }
    }

    pub(super) fn make_oplog(&self) -> Result<(), String> {
        if self.shared().oplog.get().is_none() {
            let oplog = Oplog::new().map_err(|error| error.to_string())?;
            self.durability.0.scribe_thread.get().inspect(|&thread| _ = oplog.writer.set(thread.clone()));
            self.shared().oplog.get_or_init(|| oplog);
        }
        Ok(())
    }

    /// Begins a new log. Returns its number and its id.
    pub(super) fn switch_log(&mut self) -> Result<(u64, u64), String> {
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

    pub(super) fn checkpoint(&mut self, policy: &Policy, between: &mut dyn FnMut()) -> Result<(), String> {
        let (began, device) = (Instant::now(), Arc::clone(&self.durability.0.device));
        self.claim_folder()?;
        let log = policy.log.map(|_| self.switch_log()).transpose()?;
        let name = Name::new(Role::Checkpoint, log.map_or_else(|| self.take_number(), |(number, _)| number));
        let (changes, log_bytes) = (self.durability.changes(), self.durability.status().log_bytes);
        let partial = name.partial().to_string();
        let (bytes, segments) = self.write_checkpoint(name, log.map(|(_, id)| id), between).map_err(|error| {
            let _ = device.remove(&partial);
            if log.is_some() && self.durability.with_scribe(|scribe| scribe.is_unbased()) {
                let _ = device.remove(&Name::new(Role::Log, name.number).to_string());
            }
            if error.kind() == io::ErrorKind::Interrupted { CANCELLED.into() } else { about("write", name, &error) }
        })?;
        self.held.insert(name.number, segments);
        let named = device.rename(&partial, &name.to_string()).map_err(|error| about("write", name, &error));
        named.and_then(|()| device.sync().map_err(|error| about("sync", device.name(), &error))).inspect_err(|_| {
            // It may have its name all the same, so its log must stay. Its room is needed for the next try.
            let _ = [name.partial(), name].map(|name| device.remove(&name.to_string()));
        })?;
        self.checkpoints.push(name.number);
        if log.is_some() {
            // Writes that were refused for want of a log are taken from the moment that it is based.
            if policy.log == Some(Fsync::Always) && self.durability.with_scribe(|scribe| scribe.is_unbased()) {
                self.set_regime(Regime::COMMITS, true);
            }
            // If the log has failed meanwhile, it says so itself.
            let _ = self.durability.with_scribe(|scribe| scribe.base());
        }
        self.prune(policy.older_checkpoints);
        (self.saved_at, self.failing_since, self.retry_at) = (Instant::now(), None, None);
        self.durability.update(|Control { status, saved_changes, .. }| {
            (status.saved_at, status.save_took, status.save_error) = (UnixMillis::now(), Some(began.elapsed()), None);
            (status.saves, status.checkpoint_bytes, *saved_changes) = (status.saves + 1, bytes, changes);
            status.log_bytes -= log_bytes;
        });
        tracing::info!(bytes, "saved {name} in {:.3} seconds", began.elapsed().as_secs_f64());
        Ok(())
    }

    /// Returns its size, and the segments that it refers to.
    fn write_checkpoint(
        &self,
        name: Name,
        log: Option<u64>,
        between: &mut dyn FnMut(),
    ) -> io::Result<(u64, Vec<Arc<Segment>>)> {
        let (file, head) = (
            self.device().open(&name.partial().to_string(), Mode::Create)?,
            Head::new(name, log, self.shared().keys().keys)?,
        );
        let begins_log = log.is_some() && self.durability.with_scribe(|scribe| scribe.is_unbased());
        // A stream has seen to that when it began, and a replica may add no entry of its own.
        if begins_log && !self.shared().backlog.is_on() {
            // So that nobody who asks for a commit from here on is told of one before the checkpoint is on disk.
            self.shared().oplog().ring.append(self.regime().version(), &mut Vec::new());
        }
        self.durability.0.has_file_log.fetch_or(log.is_some(), Ordering::Release);
        let walk = Walk::begin(&self.durability.0.store, if log.is_some() { Regime::LOGS } else { Regime::default() });
        if log.is_some() {
            self.shared().oplog().wake_writer();
        }
        let segments = walk.catalogue.segments();
        let bytes = snapshot::write(&*file, &head, walk, self.has_threads, &mut || {
            between();
            self.interruption()
        })?;
        if !segments.is_empty() {
            // Their bytes are on disk, and their names must be before the checkpoint's is.
            self.device().sync()?;
        }
        Ok((bytes, segments))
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
        self.held.retain(|number, _| self.checkpoints.contains(number));
        let is_needed = |name: &Name| match name.role {
            _ if name.is_partial => false,
            Role::Checkpoint => self.checkpoints.contains(&name.number),
            Role::Log => name.number >= self.checkpoints[0],
            Role::Segment => true,
        };
        let device = &*self.durability.0.device;
        let remove = |name: &Name| {
            if self.removed.len() < HELD_FILES {
                self.removed.extend(device.open(&name.to_string(), Mode::Read));
            }
            device.remove(&name.to_string())
        };
        let pruned =
            recovery::list(device).and_then(|names| names.iter().filter(|name| !is_needed(name)).try_for_each(remove));
        let _ = pruned
            .inspect_err(|error| tracing::warn!("{}", about("remove old files from", self.device().name(), error)));
    }
}
