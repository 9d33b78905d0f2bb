//! The keeper's part in replication: beginning and ending the stream, snapshots, and replacing a replica's data.

use std::mem;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Sender;

use super::Keeper;
use super::shipment::Shipment;
use crate::durable::parcel::Slot;
use crate::durable::{Done, Place, Purposes, Staging, Standing, Tap, lock};
use crate::epoch::Regime;
use crate::oplog::Runs;

pub const STOPPING: &str = "the server is stopping";

pub enum Job {
    Ship(Slot),
    Tap(Sender<Result<Tap, String>>),
    EndStream,
    Adopt(Option<Box<Staging>>, Option<Place>, Done),
}

impl Job {
    /// For a store that has closed.
    pub fn refuse(self) {
        match self {
            Self::Ship(slot) => slot.fail(STOPPING),
            Self::Tap(to) => _ = to.send(Err(STOPPING.into())),
            Self::EndStream => {}
            Self::Adopt(_, _, done) => done(Err(STOPPING)),
        }
    }
}

impl Keeper {
    pub fn is_shipping(&self) -> bool {
        self.shipment.is_some() || !self.slots.is_empty()
    }

    /// Does the jobs that wait, and goes on with a snapshot.
    pub(super) fn tend_stream(&mut self) {
        let jobs = mem::take(&mut lock(&self.durability.0.control).jobs);
        for job in jobs {
            match job {
                Job::Ship(slot) => self.slots.push(slot),
                Job::Tap(to) => {
                    let tap = || self.shared().backlog.tap_at(self.shared().oplog().ring.tail()).map(|(tap, _)| tap);
                    let _ =
                        to.send(self.have_stream().and_then(|()| tap().ok_or_else(|| "the stream has ended".into())));
                }
                Job::EndStream
                    if self.is_shipping()
                        || self.shared().backlog.has_taps()
                        || self.durability.0.store.is_following() => {}
                Job::EndStream => {
                    self.durability.with_scribe(|_| self.shared().backlog.end());
                    self.set_regime(Regime::LOGS, self.has_file_log());
                }
                Job::Adopt(staged, place, done) => {
                    done(self.adopt(staged, place).as_ref().map_err(String::as_str).copied())
                }
            }
        }
        self.shipment = self.shipment.take().and_then(Shipment::advance);
    }

    /// Begins one snapshot for all who have asked since the last began. Checkpoints that are due have had their turn.
    pub(super) fn begin_shipment(&mut self) {
        self.slots.retain(|slot| slot.waiting_bytes().is_some());
        if self.shipment.is_some() || self.slots.is_empty() {
            return;
        }
        let slots = mem::take(&mut self.slots);
        if slots.iter().any(|slot| slot.goes_on)
            && let Err(reason) = self.have_stream()
        {
            return slots.iter().for_each(|slot| slot.fail(&reason));
        }
        self.shipment =
            Shipment::begin(&self.durability.0.store, slots, self.durability.standing() == Standing::Open).advance();
    }

    fn have_stream(&self) -> Result<(), String> {
        if !self.shared().backlog.is_on() {
            self.make_oplog()?;
            self.begin_stream(None, Runs::default());
        }
        Ok(())
    }

    pub(super) fn abandon_shipments(&mut self, reason: &str) {
        self.shipment.take().into_iter().for_each(|shipment| shipment.abandon(reason));
        self.slots.drain(..).for_each(|slot| slot.fail(reason));
    }

    pub(super) fn has_file_log(&self) -> bool {
        self.durability.0.has_file_log.load(Ordering::Relaxed)
    }

    /// The next entry is to begin at `place`, or in a new history.
    pub(super) fn begin_stream(&self, place: Option<Place>, runs: Runs) {
        let shared = self.shared();
        if !self.has_file_log() {
            // No commit so far covers what the store holds now.
            shared.oplog().ring.append(self.regime().version(), &mut Vec::new());
            self.durability.with_scribe(|scribe| scribe.discard());
        }
        self.durability.with_scribe(|_| shared.backlog.begin(shared.oplog().ring.taken(), place, runs));
        self.set_regime(Regime::LOGS, true);
        shared.oplog().wake_writer();
    }

    /// Until the next checkpoint is on disk, the folder recovers to the old data, with its own history.
    fn adopt(&mut self, staged: Option<Box<Staging>>, place: Option<Place>) -> Result<(), String> {
        self.abandon_shipments("the data is being replaced");
        self.make_oplog()?;
        let _ = self
            .end_log()
            .inspect_err(|message| tracing::warn!("the log has ended without its last writes: {message}"));
        // No replica may take the new data for the old history's.
        self.durability.with_scribe(|_| self.shared().backlog.end());
        staged.into_iter().for_each(|staged| staged.publish());
        self.begin_stream(place, Runs::default());
        self.retry_at = None;
        if self.durability.policy().writes_files() {
            self.durability.save(Purposes::default(), None);
        }
        Ok(())
    }
}
