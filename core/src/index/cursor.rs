//! The order in which a scan visits buckets.
//!
//! A cursor is a hash. Its low bits, those of the index's first size, count up. For each of their values the bits
//! above count up in reverse, highest bit first. In that order the two halves of a split bucket follow each other in
//! the place of the whole, so growth neither hides a key from a scan nor shows one twice.

use super::Index;
use crate::KeyHash;

/// A position in a scan. Any number is a valid one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cursor(pub u64);

impl Cursor {
    /// Where a scan starts, and what it returns when it is complete.
    pub const START: Self = Self(0);

    /// A hash in the bucket at this position.
    pub(crate) fn hash(self) -> KeyHash {
        KeyHash(self.0)
    }
}

impl Index {
    /// The position after the bucket at `cursor`. Exact only while that bucket cannot split.
    pub fn after(&self, cursor: Cursor) -> Cursor {
        let low_mask = (1 << self.first_bits) - 1;
        let high_mask = self.size().shared_mask(cursor.hash()) as u64 & !low_mask;
        // With every other bit set, a carry runs through the reversed high bits and nothing else.
        let high = (cursor.0 | !high_mask).reverse_bits().wrapping_add(1).reverse_bits() & high_mask;
        let low = cursor.0.wrapping_add(u64::from(high == 0)) & low_mask;
        Cursor(high | low)
    }
}
