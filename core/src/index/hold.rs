//! Latching buckets, and what a latched bucket allows.

use std::mem::ManuallyDrop;

use smallvec::SmallVec;

use super::bucket::{Bucket, Entry};
use super::{Access, Index};
use crate::epoch::{Gate, Phase};
use crate::log::PackedAddress;
use crate::sync::Ordering;
use crate::tier::Location;
use crate::{Busy, Error, KeyHash};

/// A bucket's latch, released on drop. The bucket cannot split meanwhile.
pub struct Latched<'a> {
    index: &'a Index,
    bucket: &'a Bucket,
    number: usize,
    access: Access,
}

impl Drop for Latched<'_> {
    #[inline]
    fn drop(&mut self) {
        self.bucket.latch.release(self.access);
    }
}

impl Latched<'_> {
    #[cold]
    fn give_way(self) {
        if self.access == Access::Write {
            ManuallyDrop::new(self).bucket.latch.give_way();
        }
    }

    #[inline]
    pub fn number(&self) -> usize {
        self.number
    }

    #[inline]
    pub fn hold(&self) -> Hold<'_> {
        Hold { index: self.index, bucket: self.bucket }
    }

    #[inline]
    pub fn hold_mut(&mut self) -> Option<HoldMut<'_>> {
        self.hold_lent()
    }

    /// As `hold_mut`, for a caller that has the only way to this latch by other means than `&mut`.
    #[inline]
    pub fn hold_lent(&self) -> Option<HoldMut<'_>> {
        (self.access == Access::Write).then(|| HoldMut(self.hold()))
    }
}

/// As many keys as most transactions have.
const FEW: usize = 16;

/// Hashes are in random order, so a few are sorted fastest with no branch to mispredict.
#[inline]
fn sort(numbers: &mut [usize]) {
    if numbers.len() > FEW {
        return numbers.sort_unstable();
    }
    for end in 1..numbers.len() {
        let mut carried = numbers[end];
        for place in &mut numbers[..end] {
            (*place, carried) = (carried.min(*place), carried.max(*place));
        }
        numbers[end] = carried;
    }
}

impl Index {
    /// The number of the bucket that `hash` is in. It holds only while that bucket is latched.
    #[inline]
    pub fn bucket_number(&self, hash: KeyHash) -> usize {
        self.size().bucket_of(hash)
    }

    #[inline(always)]
    pub(super) fn latch_number(&self, number: usize, access: Access) -> Result<Latched<'_>, Busy> {
        let bucket = self.buckets.get(number);
        bucket.latch.acquire(access)?;
        Ok(Latched { index: self, bucket, number, access })
    }

    /// Latches the bucket of `hash`, for a pin in `phase`.
    #[inline(always)]
    pub fn latch(&self, hash: KeyHash, access: Access, phase: Phase) -> Result<Latched<'_>, Busy> {
        loop {
            let latched = self.latch_number(self.bucket_number(hash), access)?;
            if phase != Phase::Grow || self.bucket_number(hash) == latched.number {
                return Ok(latched);
            }
        }
    }

    /// Latches the buckets of all `wanted`, or none. The result is sorted by number, the order in which every caller
    /// takes them, so two callers never wait for each other.
    pub fn latch_all(&self, wanted: &[(KeyHash, Access)], phase: Phase) -> Result<Vec<Latched<'_>>, Busy> {
        loop {
            let size = self.size();
            // A bucket's number, and then whether it is only read: so a write to it comes first.
            let turn =
                |&(hash, access): &(KeyHash, Access)| size.bucket_of(hash) << 1 | usize::from(access == Access::Read);
            let mut turns: SmallVec<[usize; FEW]> = wanted.iter().map(turn).collect();
            sort(&mut turns);
            let mut held: Vec<Latched<'_>> = Vec::with_capacity(wanted.len());
            for &turn in &turns {
                if held.last().is_none_or(|last| last.number != turn >> 1) {
                    let Ok(latched) =
                        self.latch_number(turn >> 1, if turn & 1 == 1 { Access::Read } else { Access::Write })
                    else {
                        // Readers must not win back what a writer has gained, or it might never have all at once.
                        held.into_iter().for_each(Latched::give_way);
                        return Err(Busy);
                    };
                    held.push(latched);
                }
            }
            if phase != Phase::Grow || wanted.iter().all(|&(hash, _)| self.bucket_number(hash) == size.bucket_of(hash))
            {
                return Ok(held);
            }
        }
    }

    /// Latches the bucket of `hash`, unless that would take any waiting or the bucket has just split.
    #[inline]
    pub fn latch_if_free(&self, hash: KeyHash, access: Access) -> Option<Latched<'_>> {
        let number = self.bucket_number(hash);
        let bucket = self.buckets.get(number);
        let latched = bucket.latch.acquire_if_free(access).then(|| Latched { index: self, bucket, number, access });
        latched.filter(|_| self.bucket_number(hash) == number)
    }

    /// Behind the gate there is nobody to latch against.
    pub fn hold_behind<'a>(&'a self, _gate: &'a Gate<'_>, hash: KeyHash) -> Hold<'a> {
        Hold { index: self, bucket: self.bucket_for(hash) }
    }

    pub fn hold_mut_behind<'a>(&'a self, gate: &'a Gate<'_>, hash: KeyHash) -> HoldMut<'a> {
        HoldMut(self.hold_behind(gate, hash))
    }
}

/// Proof that nobody changes the records of one bucket.
#[derive(Clone, Copy)]
pub struct Hold<'a> {
    index: &'a Index,
    bucket: &'a Bucket,
}

impl<'a> Hold<'a> {
    /// The newest record in the chain of `hash`, which must belong in this bucket.
    #[inline]
    pub fn head(self, hash: KeyHash) -> Option<PackedAddress> {
        self.index.find(self.bucket, self.index.tag(hash))
    }

    /// Every chain in the bucket: a hash that leads to it, and its newest record. `hash` is any of this bucket.
    pub fn chains(self, hash: KeyHash) -> impl Iterator<Item = (KeyHash, PackedAddress)> + 'a {
        let entries = self.index.with_overflow(self.bucket).flat_map(Bucket::published);
        entries.filter_map(move |entry| Some((self.hash_of(hash, entry), entry.head()?)))
    }

    /// As `chains`, for the records on disk.
    pub fn all_cold(self, hash: KeyHash) -> impl Iterator<Item = (KeyHash, Location)> + 'a {
        let entries = self.index.cells(self.bucket).map(Entry::load);
        entries.filter_map(move |entry| Some((self.hash_of(hash, entry), entry.location()?)))
    }

    #[inline]
    fn hash_of(self, neighbour: KeyHash, entry: Entry) -> KeyHash {
        let first_bits = self.index.first_bits;
        KeyHash(entry.tag().0 << first_bits | neighbour.0 & ((1 << first_bits) - 1))
    }

    /// The records on disk that may have a key with this hash.
    #[inline]
    pub fn cold(self, hash: KeyHash) -> impl Iterator<Item = Location> + 'a {
        let marked = Entry::tentative(self.index.tag(hash));
        let entries = self.index.cells(self.bucket).map(Entry::load);
        entries.filter(move |entry| entry.is_like(marked)).filter_map(Entry::location)
    }

    /// Whether there is one of those. It has no branch for each entry, since most keys have none.
    #[inline]
    pub fn has_cold(self, hash: KeyHash) -> bool {
        let marked = Entry::tentative(self.index.tag(hash));
        let has =
            |bucket: &Bucket| bucket.entries.iter().fold(false, |has, cell| has | Entry::load(cell).is_like(marked));
        self.index.with_overflow(self.bucket).any(has)
    }

    /// Makes `new` the newest record of a chain, if `expected` still is. A hold for reading is enough for the index.
    #[inline]
    pub fn publish(self, hash: KeyHash, expected: Option<PackedAddress>, new: PackedAddress) -> Result<bool, Error> {
        let tag = self.index.tag(hash);
        match expected {
            None => self.index.insert(self.bucket, tag, new),
            Some(old) => Ok(self.index.exchange(self.bucket, Entry::new(tag, old), Entry::new(tag, new))),
        }
    }
}

/// Proof that nobody else reads or changes the records of one bucket.
pub struct HoldMut<'a>(Hold<'a>);

impl HoldMut<'_> {
    #[inline]
    pub fn shared(&self) -> Hold<'_> {
        self.0
    }

    /// Starts the chain of `hash`, which has none. There is no rival, so an empty entry needs no claim.
    #[inline(always)]
    pub fn start(&mut self, hash: KeyHash, head: PackedAddress) -> Result<(), Error> {
        let Hold { index, bucket } = self.0;
        match bucket.vacancy() {
            Some(cell) => cell.store(Entry::new(index.tag(hash), head).0, Ordering::Release),
            None => assert!(index.insert(bucket, index.tag(hash), head)?, "a chain began under its latch"),
        }
        Ok(())
    }

    /// Ends the chain of `hash`, whose last record is `head`.
    pub fn remove(&mut self, hash: KeyHash, head: PackedAddress) {
        self.remove_entry(Entry::new(self.0.index.tag(hash), head));
    }

    pub fn add_cold(&mut self, hash: KeyHash, location: Location) -> Result<(), Error> {
        let Hold { index, bucket } = self.0;
        index.claim(bucket, Entry::cold(index.tag(hash), location)).map(drop)
    }

    pub fn remove_cold(&mut self, hash: KeyHash, location: Location) {
        self.remove_entry(Entry::cold(self.0.index.tag(hash), location));
    }

    #[inline]
    fn remove_entry(&mut self, removed: Entry) {
        let Hold { index, bucket } = self.0;
        if index.overflow.after(bucket).is_some() {
            index.repack(bucket, |entry| entry != removed);
        } else {
            index.exchange(bucket, removed, Entry::EMPTY);
        }
    }
}

#[cfg(all(test, not(loom)))]
#[test]
fn a_writer_that_fails_on_its_second_latch_keeps_readers_from_its_first() {
    let (index, [first, second]) = (Index::new(128, None, 29).unwrap(), [KeyHash(0), KeyHash(1)]);
    let _reader = index.latch(second, Access::Read, Phase::Rest).unwrap();
    let fails = || index.latch_all(&[(second, Access::Write), (first, Access::Write)], Phase::Rest).is_err();
    // A thread that is held up between the two may find the claim lapsed.
    assert!((0..1000).any(|_| fails() && index.latch(first, Access::Read, Phase::Rest).is_err()));
    assert!(
        index.latch_if_free(first, Access::Write).is_some() && index.latch_if_free(second, Access::Write).is_none()
    );
}
