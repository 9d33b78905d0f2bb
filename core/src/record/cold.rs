//! Moving a record between its chain and a cold entry, under its bucket's latch.
//!
//! A key is in one of the two, and never in both once the latch is released. The new place is made first, so a count of
//! the keys never lacks it.

use super::witness::SAVED_BYTES;
use super::{ChainMut, Contents, HeapPart, Heat, ValuePart, value_is_inline};
use crate::batch::Scope;
use crate::index::Hold;
use crate::session::Local;
use crate::tier::{Extent, Head, Loaded, Location};
use crate::{Error, KeyHash};

/// Before the cold entries in the bucket of `hash` change, or the bucket splits: a running checkpoint saves them first.
pub fn save_cold(scope: Scope<'_>, local: &mut Local, hold: Hold<'_>, hash: KeyHash) {
    if let Some((cut, saved)) = local.cut(scope.shared) {
        cut.save_bucket(scope.tables, hold, hash, saved);
        if saved.len() >= SAVED_BYTES {
            cut.set_aside(saved);
        }
    }
}

impl ChainMut<'_> {
    pub fn has_cold(&self, location: Location) -> bool {
        self.hold.shared().cold(self.hash).any(|other| other == location)
    }

    /// Adds the key whose record is at `location`, in `extent`.
    pub fn add_cold(&mut self, location: Location, extent: &Extent) -> Result<(), Error> {
        save_cold(self.scope, self.local, self.hold.shared(), self.hash);
        self.hold.add_cold(self.hash, location)?;
        extent.retain();
        self.count_cold(extent, 1);
        Ok(())
    }

    /// Removes the key whose record is at `location`. It must be there.
    pub fn remove_cold(&mut self, location: Location, extent: &Extent) {
        save_cold(self.scope, self.local, self.hold.shared(), self.hash);
        self.hold.remove_cold(self.hash, location);
        self.count_cold(extent, -1);
        self.scope.tables.extents.release(extent);
    }

    /// As `remove_cold`, for a key whose time has passed.
    pub fn expire_cold(&mut self, location: Location, extent: &Extent, key: &[u8]) {
        self.local.note_expiry(self.scope, extent.class.space, key, crate::Change::Expired);
        self.scope.shared.note_key(extent.class.space, key, false);
        self.remove_cold(location, extent);
    }

    fn count_cold(&self, extent: &Extent, sign: i64) {
        let counters = &self.local.counters;
        let space = &counters.spaces[extent.class.space.number()];
        (if sign > 0 { &space.added } else { &space.removed }).add(1);
        counters.cold.add(sign);
        if extent.class.has_expiry {
            space.expiring.add(sign);
            counters.cold_expiring.add(sign);
        }
    }

    /// Drops the record at the cursor from memory, since `location` has the same.
    pub fn cool(&mut self, location: Location, extent: &Extent) -> Result<(), Error> {
        self.add_cold(location, extent)?;
        self.local.counters.evicted_heap_bytes.add(self.current().map_or(0, |slot| slot.heap_bytes()) as i64);
        self.unlink();
        Ok(())
    }

    /// Lets go of `location`, if the record at the cursor has its twin there. It is then only in memory.
    pub fn part_from(&mut self, location: Location) {
        if self.current().is_some_and(|slot| slot.twin() == Some(location)) {
            self.prepare();
        }
    }

    /// Brings the record of a cold entry into the chain, which must have been opened for its key's own hash.
    pub fn warm(&mut self, location: Location, extent: &Extent, head: Head<'_>, value: Loaded) -> Result<(), Error> {
        let log = &self.scope.tables.log;
        let (value, inline) = match value {
            Loaded::Bytes(bytes) if value_is_inline(log, head.key.len(), bytes.len()) => {
                (ValuePart::Inline(bytes.len()), Some(bytes))
            }
            Loaded::Bytes(bytes) => (ValuePart::Heap(HeapPart::Bytes(bytes.into())), None),
            Loaded::Object(object) => (ValuePart::Heap(HeapPart::Object(object)), None),
        };
        let contents = Contents { kind: head.kind, value, keep: false, trailer: head.trailer };
        self.add(extent.class.space, head.key, contents, location)?;
        if let Some(bytes) = inline {
            self.written_value().copy_from_slice(&bytes);
        }
        let slot = self.current().expect("the cursor is at the new record");
        slot.set_heat(Heat::FETCHED);
        if slot.twin().is_some() {
            extent.retain();
            self.local.counters.twins.add(1);
        }
        self.remove_cold(location, extent);
        self.local.counters.fetched.add(1);
        Ok(())
    }
}
