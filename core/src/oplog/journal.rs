//! What the running transaction has done, on its way to the ring.

use std::cell::Cell;
use std::ops::Range;

use smallvec::SmallVec;

use super::{Oplog, Position};
use crate::coding::Encoder;
use crate::epoch::Regime;
use crate::log::Address;
use crate::{Batch, KeyHash};

/// A session keeps this much room for a transaction's operations.
const KEPT_BYTES: usize = 64 << 10;

/// A value that has been lent out to be changed. Its operation has been begun, and ends with what `parts` then hold.
pub struct Lent {
    pub address: Address,
    pub parts: SmallVec<[Range<usize>; 2]>,
}

#[derive(Default)]
pub struct Journal {
    ops: Vec<u8>,
    pub lent: Option<Lent>,
    /// The keys whose readers must wait for these operations to be on disk. `None` is every key.
    written: Vec<Option<KeyHash>>,
    /// The end of the session's last entry.
    pub end: Position,
    /// What the batch has written or seen, and may show to nobody before it is on disk.
    needed: Cell<Position>,
}

impl Journal {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    pub fn len(&self) -> usize {
        self.ops.len()
    }

    /// Where to write an operation that a restart would make again by the clock. Nobody waits for it.
    #[inline]
    pub fn for_expiry(&mut self) -> &mut Vec<u8> {
        debug_assert!(self.lent.is_none());
        &mut self.ops
    }

    /// Where to write an operation on one key, or on all.
    #[inline]
    pub fn for_write(&mut self, regime: Regime, hash: Option<KeyHash>) -> &mut Vec<u8> {
        if regime.has(Regime::COMMITS) && self.written.last() != Some(&hash) {
            self.written.push(hash);
        }
        self.for_expiry()
    }

    /// Ends the operation of a value that was lent.
    pub fn take_back(&mut self, lent: &Lent, value: &[u8]) {
        self.ops.put_number(value.len() as u64);
        self.ops.put_number(lent.parts.len() as u64);
        for part in &lent.parts {
            self.ops.put_number(part.start as u64);
            self.ops.put_bytes(&value[part.clone()]);
        }
    }

    #[inline]
    pub fn need(&self, position: Position) {
        self.needed.set(self.needed.get().max(position));
    }

    /// Appends the operations as one entry. Their keys must still be latched.
    #[inline]
    pub fn close(&mut self, oplog: &Oplog, regime: Regime) {
        self.end = oplog.ring.append(regime.version(), &mut self.ops);
        self.ops.shrink_to(KEPT_BYTES);
        if !self.written.is_empty() {
            self.need(self.end);
            self.written.drain(..).for_each(|hash| oplog.note_write(hash, self.end));
            self.written.shrink_to(KEPT_BYTES / size_of::<Option<KeyHash>>());
        }
    }
}

impl Batch<'_> {
    /// What must be on disk before anything that the batch has written or seen so far is shown to a client.
    #[inline]
    pub fn take_needed(&mut self) -> Position {
        self.local.journal.needed.take()
    }
}

#[doc(hidden)]
impl crate::Transaction<'_> {
    /// Adds what another batch has needed to this one's.
    #[inline]
    pub fn need(&self, position: Position) {
        self.local.journal.need(position);
    }
}
