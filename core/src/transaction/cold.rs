//! Keys on disk. A transaction brings its own into memory as it locks them, so that no operation has to wait for a read.
//!
//! One that cannot be brought in keeps its cold entry. An operation that meets such an entry fails, and never takes the key
//! for absent.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Transaction;
use crate::epoch::Regime;
use crate::record::Written;
use crate::tier::{Depth, Extent, Faults, Location};
use crate::{Access, Batch, Busy, Cap, Cursor, Error, Key, KeyHash};

/// While nothing can be put on disk, what is read from there may take the memory so far beyond the cap.
fn reserve_bytes(cap: Cap) -> i64 {
    (cap.scale() / 64 + (256 << 10)) as i64
}

/// The keys that one transaction reads from disk may take half the cap, or this much if that is more. One name may take any.
const LEAST_ALLOWED_BYTES: u64 = 32 << 20;

type Cold = SmallVec<[(KeyHash, Location, Arc<Extent>); 2]>;

impl Transaction<'_> {
    /// The cold entries of keys that are locked, each once.
    fn cold_entries(&self, keys: &[(KeyHash, Access)]) -> Cold {
        let (tables, mut cold) = (self.scope.tables, Cold::new());
        for &(hash, _) in keys {
            let hold = self.locks.hold(&tables.index, hash).expect("the key is locked");
            cold.extend(hold.cold(hash).map(|location| (hash, location, tables.extents.at(location))));
        }
        cold.sort_unstable_by_key(|&(_, location, _)| location);
        cold.dedup_by_key(|&mut (_, location, _)| location);
        cold
    }

    /// Brings `keys` into memory. False if that takes latches for writing.
    #[inline]
    pub(super) fn warm(&mut self, keys: &[(KeyHash, Access)]) -> Result<bool, Busy> {
        if keys.iter().any(|&(hash, _)| self.has_cold(hash)) { self.fetch(keys) } else { Ok(true) }
    }

    #[inline]
    fn has_cold(&self, hash: KeyHash) -> bool {
        self.locks.hold(&self.scope.tables.index, hash).is_some_and(|hold| hold.has_cold(hash))
    }

    /// As `warm`, for a key that was not locked by name. The thread waits for it.
    pub(super) fn warm_now(&mut self, hash: KeyHash) -> bool {
        if !self.local.regime.has(Regime::SPILLS) {
            return true;
        }
        let (keys, allowed) = ([(hash, Access::Read)], self.allowed_bytes());
        let (cold, faults) = (self.cold_entries(&keys), self.local.faults.get_mut());
        let unread = cold.iter().filter(|(_, location, extent)| !faults.has_failed(*location, extent));
        let bytes: u64 = unread.map(|(.., extent)| extent.record_bytes()).sum();
        // Under any other lock, only a few keys are within reach.
        let is_alone = self.locks.is_alone();
        if bytes == 0 || (is_alone && faults.reached_bytes > allowed) {
            return true;
        }
        if self.locks.hold_mut(&self.scope.tables.index, hash).is_none() {
            return false;
        }
        self.local.faults.get_mut().reached_bytes += bytes;
        let was_urgent = self.set_urgent(true);
        let is_warm = self.warm(&keys) == Ok(true);
        self.set_urgent(was_urgent);
        is_warm
    }

    /// A log is replayed whatever that takes.
    fn allowed_bytes(&self) -> u64 {
        let cap = self.scope.shared.budget.cap().filter(|_| !self.scope.shared.is_replaying() && !self.is_repeating());
        cap.map_or(u64::MAX, |cap| (cap.scale() / 2).max(LEAST_ALLOWED_BYTES))
    }

    #[cold]
    fn fetch(&mut self, keys: &[(KeyHash, Access)]) -> Result<bool, Busy> {
        // The record has most likely been read, so a look at its extent can wait for the second try.
        if let &[(hash, Access::Read)] = keys
            && self.local.faults.get_mut().has_delivered()
            && self.locks.hold_mut(&self.scope.tables.index, hash).is_none()
        {
            return Ok(false);
        }
        let (shared, cold) = (self.scope.shared, self.cold_entries(keys));
        // One name may be in several databases.
        let has_several = cold.iter().any(|&(hash, ..)| hash != cold[0].0);
        if has_several && cold.iter().map(|(.., extent)| extent.record_bytes()).sum::<u64>() > self.allowed_bytes() {
            return Ok(true);
        }
        let faults = self.local.faults.get_mut();
        if !cold.iter().all(|(_, location, extent)| faults.has(*location, extent, Depth::Whole)) {
            if faults.may_wait() && self.is_overfull() {
                self.unlock();
                return Err(Busy);
            }
            let faults = self.local.faults.get_mut();
            cold.iter().for_each(|(_, location, extent)| {
                faults.want(shared.tier(), *location, Arc::clone(extent), Depth::Whole)
            });
            faults.await_reads().inspect_err(|Busy| self.unlock())?;
        }
        if cold.iter().any(|&(hash, ..)| self.locks.hold_mut(&self.scope.tables.index, hash).is_none()) {
            return Ok(false);
        }
        cold.into_iter().for_each(|(_, location, extent)| self.install(location, &extent));
        Ok(true)
    }

    /// Readers wait for the spiller where writers do, so that neither can keep the others out.
    fn is_overfull(&self) -> bool {
        let shared = self.scope.shared;
        shared.budget.cap().is_some_and(|cap| {
            let usage = self.usage();
            let excess = usage.spillable_excess(cap);
            shared.tier().wake_spiller_at(cap, excess);
            let must_wait = match shared.tier().is_failing() {
                false => excess > 0 && shared.can_spill(),
                true => excess > reserve_bytes(cap) && shared.tally.sum(|counters| &counters.twins) > 0,
            };
            must_wait || self.outruns_compaction(cap, &usage)
        })
    }

    /// A failure stays among the faults.
    fn install(&mut self, location: Location, extent: &Extent) {
        let mut fetched = self.local.faults.get_mut().take(location).expect("it has been read");
        let (hasher, value) = (&self.scope.shared.hasher, fetched.take_value());
        let outcome = fetched.head().and_then(|head| {
            let chain = self.chain(hasher.hash(head.key)).ok().filter(|chain| chain.has_cold(location));
            let mut chain = chain
                .ok_or_else(|| Error::Unreadable(format!("{} has another key in its place", extent.segment.name)))?;
            chain.warm(location, extent, head, value.expect("a whole record has been read"))
        });
        if let Err(error) = outcome {
            self.local.faults.get_mut().deliver(fetched.failed(error));
        }
    }

    /// Fails if the key may be one that could not be brought in.
    #[inline(always)]
    pub(crate) fn check_warm(&self, key: Key<'_>) -> Result<(), Error> {
        if self.local.regime.has(Regime::SPILLS) { self.check_entries(key) } else { Ok(()) }
    }

    #[inline(never)]
    fn check_entries(&self, key: Key<'_>) -> Result<(), Error> {
        if !self.has_cold(key.hash()) {
            return Ok(());
        }
        self.cold_in_database(key)
            .next()
            .map_or(Ok(()), |(location, extent)| Err(self.local.faults.borrow().error_at(location, &extent)))
    }

    fn cold_in_database(&self, key: Key<'_>) -> impl Iterator<Item = (Location, Arc<Extent>)> {
        let (tables, hash, space) = (self.scope.tables, key.hash(), self.scope.shared.spaces.of(key.database()));
        let locations = self.locks.hold(&tables.index, hash).into_iter().flat_map(move |hold| hold.cold(hash));
        locations
            .map(|location| (location, tables.extents.at(location)))
            .filter(move |(_, extent)| extent.class.space == space)
    }

    /// Before the key is removed or replaced whole: removes it if its record is damaged, and says so. The name cannot be
    /// compared then, but another has the same 36 bits of hash or more only by rare chance.
    #[inline(always)]
    pub(crate) fn discard_damaged(&mut self, key: Key<'_>) -> bool {
        self.local.regime.has(Regime::SPILLS) && self.has_cold(key.hash()) && self.discard_entry(key)
    }

    #[inline(never)]
    fn discard_entry(&mut self, key: Key<'_>) -> bool {
        let damaged = self
            .cold_in_database(key)
            .find(|(location, extent)| self.local.faults.borrow().is_damaged(*location, extent));
        let space = self.scope.shared.spaces.of(key.database());
        let (Some((location, extent)), Ok(mut chain)) = (damaged, self.chain(key.hash())) else { return false };
        chain.seek(space, key.bytes());
        let is_absent = chain.current().is_none();
        if is_absent {
            chain.remove_cold(location, &extent);
            chain.scope().shared.note_key(space, key.bytes(), false);
            chain.record(key.database(), key.bytes(), Written::Whole);
            chain.announce(key.database());
            chain.observe_write(key.database(), key.bytes(), true, false);
        }
        is_absent
    }

    /// Makes the reads that have been [added](Self::read_ahead), in a session that waits for its own.
    pub(crate) fn await_reads(&mut self) -> Result<(), Busy> {
        self.local.faults.get_mut().await_reads()
    }

    /// With a lock on everything: reads the cold records of some buckets, and removes those that cannot be read or have expired.
    /// Returns where to go on.
    pub(crate) fn verify_cold(&mut self, mut cursor: Cursor, mut lost: impl FnMut(Error)) -> Result<Cursor, Busy> {
        let (scope, mut cold) = (self.scope, Vec::new());
        loop {
            let hold = self.locks.hold(&scope.tables.index, cursor.hash()).expect("everything is locked");
            for (hash, location) in hold.all_cold(cursor.hash()) {
                let extent = scope.tables.extents.at(location);
                self.local.faults.get_mut().want(scope.shared.tier(), location, Arc::clone(&extent), Depth::Whole);
                cold.push((hash, location, extent));
            }
            cursor = scope.tables.index.after(cursor);
            if cursor == Cursor::START || self.local.faults.get_mut().wants_enough() {
                break;
            }
        }
        self.await_reads()?;
        for (hash, location, extent) in cold {
            let fetched = self.local.faults.get_mut().take(location).expect("it has been read");
            let is_retired = scope.shared.spaces.is_retired(extent.class.space);
            if !is_retired && fetched.head().map_err(&mut lost).ok().is_none_or(|head| scope.clock.has_passed(head.end))
            {
                self.chain(hash).expect("everything is locked").remove_cold(location, &extent);
            }
        }
        Ok(cursor)
    }

    pub(super) fn remove_retired_cold(&mut self, hash: KeyHash) -> Result<(), Error> {
        let (tables, spaces) = (self.scope.tables, &self.scope.shared.spaces);
        let hold = self.locks.hold(&tables.index, hash).ok_or(Error::NotLocked)?;
        let all = hold.all_cold(hash).map(|(hash, location)| (hash, location, tables.extents.at(location)));
        for (hash, location, extent) in
            all.filter(|(.., extent)| spaces.is_retired(extent.class.space)).collect::<Cold>()
        {
            self.chain(hash)?.remove_cold(location, &extent);
        }
        Ok(())
    }
}

#[doc(hidden)]
impl Transaction<'_> {
    /// Fails if one of the locked `keys` is still on disk for any reason but damage. True if one is damaged.
    #[inline]
    pub fn check_fetched(&self, keys: &[(KeyHash, Access)]) -> Result<bool, Error> {
        if !self.local.regime.has(Regime::SPILLS) {
            return Ok(false);
        }
        let (faults, cold) = (self.local.faults.borrow(), self.cold_entries(keys));
        let unread = cold.iter().find(|(_, location, extent)| !faults.is_damaged(*location, extent));
        unread.map_or(Ok(!cold.is_empty()), |(_, location, extent)| Err(faults.error_at(*location, extent)))
    }

    /// While this is set, the thread waits for a read where the session would, with all that it has locked. Returns how it was.
    #[inline]
    pub fn set_urgent(&mut self, is_urgent: bool) -> bool {
        self.local.faults.get_mut().set_urgent(is_urgent)
    }

    /// As [`Batch::swap_faults`].
    pub fn swap_faults(&mut self, faults: &mut Faults) {
        std::mem::swap(self.local.faults.get_mut(), faults);
    }

    /// Whether the last `Busy` was for reads from the disk.
    #[inline]
    pub fn has_faults(&self) -> bool {
        self.local.faults.borrow().has_reads()
    }

    /// Adds a key that is about to be locked to the reads that the session waits for, unless they are many.
    pub fn read_ahead(&mut self, hash: KeyHash) {
        let (tables, faults) = (self.scope.tables, self.local.faults.get_mut());
        let Some(latched) = tables.index.latch_if_free(hash, Access::Read) else { return };
        for location in latched.hold().cold(hash) {
            let extent = tables.extents.at(location);
            if faults.has_room_for(&extent) {
                faults.want(self.scope.shared.tier(), location, extent, Depth::Whole);
            }
        }
    }

    /// Why the last records could not be put on disk.
    pub fn spill_error(&self) -> Option<String> {
        self.scope.shared.tier.get()?.spill_error()
    }

    /// Whether the memory is far beyond the cap, and nothing can be put on disk.
    #[inline]
    pub fn is_stuck(&self) -> bool {
        let shared = self.scope.shared;
        shared.tier.get().is_some_and(|tier| tier.is_failing())
            && shared.budget.cap().is_some_and(|cap| self.usage().spillable_excess(cap) > 2 * reserve_bytes(cap))
    }
}

impl Batch<'_> {
    /// Exchanges the session's faults for those of the client that it is about to serve, or has served.
    #[inline]
    pub fn swap_faults(&mut self, faults: &mut Faults) {
        std::mem::swap(self.local.faults.get_mut(), faults);
    }
}
