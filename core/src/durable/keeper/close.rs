//! A clean stop.

use std::mem;
use std::sync::atomic::Ordering;

use super::stream::STOPPING;
use super::{Job, Keeper};
use crate::durable::{Closing, Control, Policy};
use crate::epoch::Regime;
use crate::restraints::Restraint;

impl Keeper {
    pub(super) fn close(&mut self) -> bool {
        let first = |control: &mut Control| {
            // No later request to close interrupts this one.
            self.durability.0.is_interrupted.store(false, Ordering::Relaxed);
            let closing = control.closers.first().map(|(closing, _)| *closing);
            (closing.filter(|_| !control.is_closed && control.status.loading.is_none()), control.policy.clone())
        };
        let (closing, policy) = self.durability.update(first);
        self.abandon_shipments(STOPPING);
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
        if outcome.is_ok() {
            self.stop_spilling();
            self.durability.update(|control| mem::take(&mut control.jobs)).into_iter().for_each(Job::refuse);
        }
        others.into_iter().flatten().for_each(|done| done(Err(STOPPING)));
        closers.into_iter().for_each(|(_, done)| done(outcome.as_ref().map_err(String::as_str).copied()));
        outcome.is_err()
    }

    /// Stops all writes, and puts them on disk.
    fn settle(&mut self, Closing { saves, is_forced }: Closing, policy: &Policy) -> Result<(), String> {
        self.set_regime(Regime::PAUSES, true);
        self.shared().restraints.set(Restraint::Closing, true);
        self.shared().epochs().synchronize();
        let commit =
            |keeper: &Self| keeper.durability.with_scribe(|scribe| scribe.commit()).map_err(|failure| failure.message);
        let logged = if self.has_file_log() { commit(self) } else { Ok(()) };
        let lacks_log = policy.log.is_some() && self.durability.with_scribe(|scribe| scribe.sound_log().is_none());
        let outcome = match saves.unwrap_or(!policy.save_points.is_empty() || lacks_log || logged.is_err()) {
            true => self.attempt(policy, &mut || ()),
            false => logged,
        };
        if let Err(message) = &outcome {
            if !is_forced {
                self.shared().restraints.set(Restraint::Closing, false);
                self.set_regime(Regime::PAUSES, false);
                tracing::error!("not stopping, since data would be lost: {message}. SHUTDOWN FORCE stops all the same");
                return outcome;
            }
            tracing::warn!("stopping without all data on disk: {message}");
        }
        let _ = self.end_log();
        self.durability.with_scribe(|scribe| scribe.discard());
        Ok(())
    }
}
