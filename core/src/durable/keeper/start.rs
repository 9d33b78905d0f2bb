//! From a folder to a store that is open.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Keeper;
use crate::durable::format::{Name, Role};
use crate::durable::recovery::{self, Problem, Recovered, Recovery};
use crate::durable::replay::Replayer;
use crate::durable::scribe::LogFile;
use crate::durable::{Device, Loading, Policy, Purposes, Refusal, about, lock};
use crate::epoch::Regime;
use crate::tier::Spiller;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

impl Keeper {
    /// Reads the folder into the store, and puts the policy into force. If the folder cannot be read whole, it is left as it
    /// was. A request to close ends this early, with the store still loading.
    pub fn recover(&mut self) -> Result<(), Refusal> {
        let (collections, began) = (Arc::clone(&self.durability.0.collections), Instant::now());
        let (store, policy) = (self.durability.0.store.clone(), self.durability.policy());
        let names = if self.is_locked { recovery::list_all(self.device()) } else { Ok(Vec::new()) };
        let mut segments = names.map_err(|error| refusal(self.device(), &Problem::Folder(error)))?;
        segments.retain(|name| name.role == Role::Segment);
        let first_segment = segments.last().map_or(1, |name| name.number + 1);

        let mut spiller;
        let mut replayer = Replayer::new(&store, &collections, self.has_threads);
        spiller = Spiller::new(&store, Arc::clone(&self.durability.0.device), first_segment, policy.segment_bytes);
        replayer.spiller = Some(&mut spiller);
        if policy.spills {
            store.shared().begin_spilling();
        }
        let mut found = match self.read_folder(&mut replayer) {
            Ok(found) => found,
            Err(problem) => {
                spiller.abandon();
                return if let Problem::Abandoned = problem { Ok(()) } else { Err(refusal(self.device(), &problem)) };
            }
        };
        found.leftovers.extend(self.hold_segments(&segments));
        let policy = self.durability.policy();
        self.durability.update(|control| {
            (control.status.checkpoint_bytes, control.status.log_bytes) = (found.checkpoint_bytes, found.log_bytes);
            // What only a log holds is in no checkpoint.
            control.saved_changes = self.durability.changes().saturating_sub(found.logged_entries);
        });
        // A crash may have lost writes that replicas have, so a primary never goes on in the same history.
        if let Some((place, runs)) = found.trail.end().filter(|_| self.make_oplog().is_ok()) {
            self.begin_stream(Some(if store.is_following() { place } else { place.forked() }), runs);
        }
        if let Err(message) = self.take_over(&found, &policy) {
            self.note_failure(&policy, &message, began);
        }
        // Only now, since the log must be told of whatever expires.
        replayer.finish();
        if store.shared().budget.spills() {
            *lock(&self.durability.0.spiller) = Some(spiller);
            if !policy.spills {
                tracing::warn!(
                    "the storage tier is on, whatever storage-tier says, since the folder has keys in segments"
                );
            }
        }
        for (_, problem) in &found.damaged {
            tracing::warn!("{problem}. An older checkpoint and the logs have given the same data");
            self.durability.save(Purposes::default(), None);
        }
        if let Some(checkpoint) = found.checkpoint {
            let (keys, seconds) = (self.shared().keys().keys, began.elapsed().as_secs_f64());
            tracing::info!(keys, logs = found.logs.len(), "recovered from {checkpoint} in {seconds:.3} seconds");
        }
        self.device().note_recovery();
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
                    control.status.loading.map(|loading| Loading { read_bytes, total_bytes, ..loading });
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
        // A checkpoint that the last process has removed must not come back: not in place of what clients are about to see,
        // and not after its log has gone. A leftover that stays does no harm.
        if self.is_locked && device.sync().is_ok() {
            found.leftovers.iter().for_each(|name| _ = device.remove(&name.to_string()));
        }
        let Some(tail) = found.tail.filter(|_| policy.log.is_some() || torn.is_some()) else {
            return if policy.log.is_some() { self.checkpoint(policy, &mut || ()) } else { Ok(()) };
        };
        let resume = |log| LogFile::resume(&*device, log).map_err(|error| about("write", log.head.name, &error));
        // Nothing may go into a log before the seal that leads to it is on disk.
        let resumed = found.sealed.map(resume).transpose().and_then(|_| resume(tail));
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
        self.durability.0.has_file_log.store(true, Ordering::Release);
        self.set_regime(Regime::LOGS, true);
        self.shared().oplog().wake_writer();
        Ok(())
    }
}

pub(super) fn refusal(device: &dyn Device, problem: &Problem) -> Refusal {
    let folder = device.name();
    let help = match problem {
        _ if problem.is_newer_format() => "Use the release that wrote it, or a later one".into(),
        Problem::Store(_) => "Give the server more memory".into(),
        Problem::Folder(_) => "Check the folder's permissions, or choose another with --dir".into(),
        _ => format!("Restore the folder from a backup, or see what is readable with `almandine check {folder}`"),
    };
    Refusal { message: format!("cannot recover {folder}: {problem}"), help: format!("nothing was changed. {help}") }
}
