//! Doubling the index in place, one bucket at a time, while sessions use it.
//!
//! With `n` buckets at the start, bucket `i` gives the chains whose next hash bit is set to bucket `i + n`. Only the
//! bucket being split is latched, and there is never a second table.

use super::bucket::Entry;
use super::{Access, BUCKET_BYTES, Hold, Index};
use crate::sync::Ordering;
use crate::{Busy, Error, KeyHash};

impl Index {
    pub fn is_crowded(&self) -> bool {
        let len = self.size().0;
        len < self.max_len && self.overflow.in_use() * 100 > len * self.crowded_percent
    }

    /// Grows an index that has no entry, and that nobody else uses, to the size that `chains` would take it to, and to
    /// `most_bytes` at most.
    pub fn make_room(&self, chains: u64, most_bytes: u64) -> Result<(), Error> {
        let most = self.max_len.min(1 << (most_bytes as usize / BUCKET_BYTES).max(1).ilog2());
        let len = (chains.div_ceil(6) as usize).min(most).next_power_of_two().max(self.size().0);
        self.buckets.reserve_first(len)?;
        self.len.store(len, Ordering::Release);
        Ok(())
    }

    pub fn has_grown(&self) -> bool {
        self.size().0 > 1 << self.first_bits
    }

    /// True between doublings. The machine may leave `Phase::Grow` only then.
    pub fn is_settled(&self) -> bool {
        self.size().0.is_power_of_two()
    }

    /// Splits the next bucket. Only the driver calls it, and only once every pin is in `Phase::Grow`.
    ///
    /// `before` is shown the bucket, a hash that leads to it, and the number of its new half. A lack of memory is also `Busy`:
    /// the index stays correct, and the driver tries again.
    pub fn split_next(&self, before: impl FnOnce(Hold<'_>, KeyHash, usize)) -> Result<(), Busy> {
        let len = self.size().0;
        let bits = len.ilog2();
        let moves = |entry: Entry| entry.tag().0 >> (bits - self.first_bits) & 1 == 1;
        self.buckets.reserve(len).map_err(|_| Busy)?;

        let number = len - (1 << bits);
        let latched = self.latch_number(number, Access::Write)?;
        before(latched.hold(), KeyHash(number as u64), len);
        let (old, new) = (self.buckets.get(number), self.buckets.get(len));
        let movers = self.cells(old).map(Entry::load).filter(|&entry| !entry.is_empty() && moves(entry));
        if self.fill(new, movers).is_err() {
            self.repack(new, |_| false);
            return Err(Busy);
        }
        self.repack(old, |entry| !moves(entry));
        self.len.store(len + 1, Ordering::Release);
        Ok(())
    }

    /// Writes `entries` into an empty bucket that no other thread can reach yet.
    fn fill<'a>(&'a self, mut bucket: &'a super::Bucket, entries: impl Iterator<Item = Entry>) -> Result<(), Error> {
        for (position, entry) in entries.enumerate() {
            let cell = position % bucket.entries.len();
            if cell == 0 && position > 0 {
                self.overflow.extend(bucket)?;
                bucket = self.overflow.after(bucket).expect("just extended");
            }
            bucket.entries[cell].store(entry.0, Ordering::Relaxed);
        }
        Ok(())
    }
}
