//! The records that one client waits for, and those that have been read for it.
//!
//! They are put into memory only under the latches of the transaction that needs them. So they cannot be spilled again while
//! the client waits for the rest.

use std::collections::BTreeMap;
use std::mem;
use std::sync::{Arc, mpsc};

use super::{Depth, Extent, Fetched, Location, Read, Tier};
use crate::{Busy, Error};

/// Reads that nobody needs yet are added up to this size.
const AHEAD_BYTES: u64 = 2 << 20;

/// A request whose keys have gone to disk again so many times has its thread wait for them.
const ROUNDS: u8 = 8;

/// By default a thread waits for each read itself, with all that it has locked.
#[derive(Default)]
pub struct Faults {
    is_patient: bool,
    is_urgent: bool,
    /// How often reads have been taken since the last progress.
    rounds: u8,
    wanted: BTreeMap<Location, Read>,
    wanted_bytes: u64,
    /// What the running transaction has read for keys that it did not lock by name.
    pub(crate) reached_bytes: u64,
    ready: BTreeMap<Location, Fetched>,
}

impl Faults {
    /// For a client that gets `Busy` in place of a wait. It then [takes](Self::take_reads) the reads, makes them, and
    /// [delivers](Self::deliver) them.
    pub fn patient() -> Self {
        Self { is_patient: true, ..Self::default() }
    }

    /// Whether there are reads to take.
    #[inline]
    pub fn has_reads(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// The reads to make before the next try.
    pub fn take_reads(&mut self) -> Vec<Read> {
        if self.rounds == 0 && self.has_reads() {
            self.ready.clear();
        }
        self.rounds = self.rounds.saturating_add(self.has_reads().into());
        self.take_wanted()
    }

    fn take_wanted(&mut self) -> Vec<Read> {
        self.wanted_bytes = 0;
        mem::take(&mut self.wanted).into_values().collect()
    }

    /// Hands in a read that has ended.
    pub fn deliver(&mut self, fetched: Fetched) {
        self.ready.insert(fetched.read.location, fetched);
    }

    /// A request has run, so what has been read for it is not kept beyond the next reads.
    #[inline]
    pub fn note_progress(&mut self) {
        self.rounds = 0;
    }

    /// Drops all, for a client that has no request to run.
    #[inline]
    pub fn clear(&mut self) {
        if self.has_reads() || !self.ready.is_empty() {
            *self = Self { is_patient: self.is_patient, ..Self::default() };
        }
    }

    pub(crate) fn end_batch(&mut self) {
        if !self.is_patient {
            self.clear();
        }
    }

    #[inline]
    pub(crate) fn set_urgent(&mut self, is_urgent: bool) -> bool {
        mem::replace(&mut self.is_urgent, is_urgent)
    }

    pub(crate) fn has_delivered(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(crate) fn may_wait(&self) -> bool {
        self.is_patient && !self.is_urgent && self.rounds < ROUNDS
    }

    /// Whether the record has been read, or that has failed. A location is used again once its extent has gone.
    pub(crate) fn has(&self, location: Location, extent: &Arc<Extent>, depth: Depth) -> bool {
        self.ready.get(&location).is_some_and(|Fetched { read, .. }| read.is_for(extent, depth))
    }

    pub(crate) fn want(&mut self, tier: &Arc<Tier>, location: Location, extent: Arc<Extent>, depth: Depth) {
        let is_wanted = self.wanted.get(&location).is_some_and(|read| read.is_for(&extent, depth));
        if !is_wanted && !self.has(location, &extent, depth) {
            let read = Read::new(tier, location, extent, depth);
            self.wanted_bytes += read.len();
            self.wanted.insert(location, read);
        }
    }

    pub(crate) fn wants_enough(&self) -> bool {
        self.wanted_bytes >= AHEAD_BYTES
    }

    pub(crate) fn has_room_for(&self, extent: &Extent) -> bool {
        self.wanted_bytes + extent.record_bytes() <= AHEAD_BYTES
    }

    /// `Busy` for a client that makes the reads itself. Otherwise they have been made, side by side.
    pub(crate) fn await_reads(&mut self) -> Result<(), Busy> {
        if self.may_wait() {
            return Err(Busy);
        }
        let (mut reads, (sender, receiver)) = (self.take_wanted(), mpsc::channel());
        let own = reads.pop();
        for read in reads {
            let sender = sender.clone();
            read.spawn(move |fetched| _ = sender.send(fetched));
        }
        drop(sender);
        own.map(Read::run).into_iter().chain(receiver).for_each(|fetched| self.deliver(fetched));
        Ok(())
    }

    pub(crate) fn take(&mut self, location: Location) -> Option<Fetched> {
        self.ready.remove(&location)
    }

    /// Why a record that a transaction has locked is not in memory.
    pub(crate) fn error_at(&self, location: Location, extent: &Arc<Extent>) -> Error {
        let failure = self.failure(location, extent).and_then(|fetched| fetched.head().err());
        failure.unwrap_or_else(|| Error::Unreadable("the command's keys take more than half of maxmemory".into()))
    }

    pub(crate) fn has_failed(&self, location: Location, extent: &Arc<Extent>) -> bool {
        self.failure(location, extent).is_some()
    }

    pub(crate) fn is_damaged(&self, location: Location, extent: &Arc<Extent>) -> bool {
        self.failure(location, extent).is_some_and(|fetched| fetched.is_damaged)
    }

    fn failure(&self, location: Location, extent: &Arc<Extent>) -> Option<&Fetched> {
        self.ready.get(&location).filter(|fetched| fetched.read.is_for(extent, Depth::Head) && fetched.head().is_err())
    }
}

impl Read {
    fn is_for(&self, extent: &Arc<Extent>, depth: Depth) -> bool {
        Arc::ptr_eq(&self.extent, extent) && self.depth >= depth
    }
}
