//! The hash index: from a hash to the newest record of its chain.
//!
//! A chain holds the records whose hashes agree in the bits that pick a bucket at the index's first size and in the
//! tag above those. So a chain never splits, and its tag alone says where it goes when its bucket does: growth reads
//! no record.
//!
//! Lookups and inserts are latch-free among themselves, and a bucket never has two published entries with one tag.
//! Removing an entry and splitting a bucket move entries, and need the bucket's latch for writing. A lookup with no
//! latch may miss an entry that is moving, so it serves only as a hint for prefetching.
//!
//! A record on disk is in no chain. It has a cold entry to itself, with its key's tag, so several may share a tag.

mod bucket;
mod buckets;
mod cursor;
mod growth;
mod hold;
mod latch;

use std::iter;

pub use bucket::BUCKET_BYTES;
use bucket::{Bucket, Entry, Tag};
use buckets::{Buckets, MAX_BUCKETS, OverflowPool};
pub use cursor::Cursor;
pub use hold::{Hold, HoldMut, Latched};
pub use latch::{Access, Latch};

use crate::log::PackedAddress;
use crate::sync::{AtomicU64, AtomicUsize, Ordering, Patience, fence};
use crate::{Error, KeyHash};

/// Each doubling spends one bit of the tag. This many stay, to tell the chains of one bucket apart.
const KEPT_TAG_BITS: u32 = 4;

pub struct Index {
    buckets: Buckets,
    /// The number of main buckets. Raised by the driver (Release) while it holds the latch of the bucket that it has
    /// split; loaded (Acquire) to find a bucket, and again after latching it.
    len: AtomicUsize,
    /// The base-2 logarithm of the first size.
    first_bits: u32,
    max_len: usize,
    /// It is crowded with so many overflow buckets for a hundred main ones.
    crowded_percent: usize,
    overflow: OverflowPool,
}

/// A bucket in which to look for a tag, without its latch.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    bucket: &'a Bucket,
    tag: Tag,
}

impl Probe<'_> {
    #[inline]
    pub fn pointer(self) -> *const u8 {
        std::ptr::from_ref(self.bucket).cast()
    }
}

/// What a look at a bucket, without its latch, has found.
pub enum Peek<'a> {
    Head(PackedAddress),
    /// The chain may be in this overflow bucket.
    Overflow(Probe<'a>),
    Nothing,
}

impl Index {
    /// Both sizes are powers of two.
    pub fn new(bytes: usize, max_bytes: Option<usize>, crowded_percent: usize) -> Result<Self, Error> {
        let len = bytes / BUCKET_BYTES;
        let most = (len << (Tag::BITS - KEPT_TAG_BITS)).min(MAX_BUCKETS);
        let buckets = Buckets::new()?;
        buckets.reserve_first(len)?;
        Ok(Self {
            buckets,
            len: AtomicUsize::new(len),
            first_bits: len.ilog2(),
            max_len: max_bytes.map_or(most, |bytes| most.min(bytes / BUCKET_BYTES)),
            crowded_percent,
            overflow: OverflowPool::new()?,
        })
    }

    pub fn bucket_count(&self) -> usize {
        self.size().0
    }

    pub fn main_bytes(&self) -> usize {
        self.bucket_count() * BUCKET_BYTES
    }

    pub fn overflow_bytes(&self) -> usize {
        self.overflow.in_use() * BUCKET_BYTES
    }

    /// What the overflow buckets that a doubling has emptied still take.
    pub fn spare_bytes(&self) -> usize {
        self.overflow.spare() * (BUCKET_BYTES + size_of::<u32>())
    }

    #[inline]
    fn size(&self) -> Size {
        Size(self.len.load(Ordering::Acquire))
    }

    #[inline]
    fn tag(&self, hash: KeyHash) -> Tag {
        Tag(hash.0 >> self.first_bits & Tag::MASK)
    }

    /// Every entry of a bucket and of its overflow buckets, empty or not.
    #[inline]
    fn cells<'a>(&'a self, bucket: &'a Bucket) -> impl Iterator<Item = &'a AtomicU64> {
        self.with_overflow(bucket).flat_map(|bucket| &bucket.entries)
    }

    #[inline]
    fn with_overflow<'a>(&'a self, bucket: &'a Bucket) -> impl Iterator<Item = &'a Bucket> {
        iter::successors(Some(bucket), |bucket| self.overflow.after(bucket))
    }

    #[inline]
    fn bucket_for(&self, hash: KeyHash) -> &Bucket {
        self.buckets.get(self.size().bucket_of(hash))
    }

    /// Makes probes, by the index's size as it is now.
    #[inline]
    pub fn prober<'a>(&'a self) -> impl Fn(KeyHash) -> Probe<'a> {
        let size = self.size();
        move |hash| Probe { bucket: self.buckets.get(size.bucket_of(hash)), tag: self.tag(hash) }
    }

    #[inline]
    pub fn peek<'a>(&'a self, Probe { bucket, tag }: Probe<'a>) -> Peek<'a> {
        match bucket.entry_with(tag).head() {
            Some(head) => Peek::Head(head),
            None => self.overflow.after(bucket).map_or(Peek::Nothing, |bucket| Peek::Overflow(Probe { bucket, tag })),
        }
    }

    /// The chains in the main bucket of `hash`, seen without its latch.
    pub fn peek_all(&self, hash: KeyHash) -> impl Iterator<Item = PackedAddress> {
        self.bucket_for(hash).published().filter_map(Entry::head)
    }

    /// Whether the bucket of `hash` has no entry, seen without its latch.
    ///
    /// It looks from the back, because a removal moves entries to the front: so it cannot miss them all.
    pub fn looks_empty(&self, hash: KeyHash) -> bool {
        self.bucket_for(hash).entries.iter().rev().all(|cell| Entry::load(cell).is_empty())
    }

    /// As `peek_all`, with those in its first overflow bucket. Says whether there is yet another.
    #[inline]
    pub fn peek_deeper(&self, hash: KeyHash, mut visit: impl FnMut(PackedAddress)) -> bool {
        let mut next = Some(self.bucket_for(hash));
        for _ in 0..2 {
            let Some(bucket) = next else { break };
            bucket.published().filter_map(Entry::head).for_each(&mut visit);
            next = self.overflow.after(bucket);
        }
        next.is_some()
    }

    /// Where to prefetch the first overflow bucket of `hash`, if it has one.
    #[inline]
    pub fn overflow_pointer(&self, hash: KeyHash) -> Option<*const u8> {
        self.overflow.after(self.bucket_for(hash)).map(|bucket| std::ptr::from_ref(bucket).cast())
    }

    #[inline]
    fn find<'a>(&'a self, mut bucket: &'a Bucket, tag: Tag) -> Option<PackedAddress> {
        loop {
            if let Some(head) = bucket.entry_with(tag).head() {
                return Some(head);
            }
            bucket = self.overflow.after(bucket)?;
        }
    }

    /// Starts a chain, unless one with this tag exists or wins a race with this call.
    ///
    /// In two phases: claim an empty entry as tentative, then publish it if no other entry has the tag. A single swap
    /// would let two threads put one tag into two entries. Of two claims the earlier entry's stands, since rivals that
    /// both stepped back could do so for ever.
    fn insert(&self, bucket: &Bucket, tag: Tag, head: PackedAddress) -> Result<bool, Error> {
        let (entry, tentative) = (Entry::new(tag, head), Entry::tentative(tag));
        let mut patience = Patience::short();
        let mut settled = |cell: &AtomicU64| loop {
            match Entry::load(cell) {
                other if other == tentative => patience.wait_or_sleep(),
                other => return other,
            }
        };
        let has_tag = |other: Entry| other == tentative || (other.is_published_with(tag) && !other.is_empty());
        loop {
            let claimed = self.claim(bucket, tentative)?;
            // Of two threads that have both claimed, at least one sees the other.
            fence(Ordering::SeqCst);
            let mut cells = self.cells(bucket);
            let mut earlier = cells.by_ref().take_while(|&cell| !std::ptr::eq(cell, claimed));
            let rival = earlier.find(|cell| has_tag(Entry::load(cell)));
            let Some(rival) = rival.or_else(|| cells.find(|cell| has_tag(settled(cell)))) else {
                claimed.store(entry.0, Ordering::Release);
                return Ok(true);
            };
            claimed.store(Entry::EMPTY.0, Ordering::Release);
            if has_tag(settled(rival)) {
                return Ok(false);
            }
        }
    }

    /// Puts `entry` into the first empty cell.
    fn claim<'a>(&'a self, mut bucket: &'a Bucket, entry: Entry) -> Result<&'a AtomicU64, Error> {
        loop {
            let take = |cell: &&AtomicU64| {
                Entry::load(cell).is_empty()
                    && cell.compare_exchange(Entry::EMPTY.0, entry.0, Ordering::AcqRel, Ordering::Relaxed).is_ok()
            };
            if let Some(cell) = bucket.entries.iter().find(take) {
                return Ok(cell);
            }
            match self.overflow.after(bucket) {
                Some(next) => bucket = next,
                None => self.overflow.extend(bucket)?,
            }
        }
    }

    /// Swaps one published entry for another, or for an empty one. False if `old` is not there.
    fn exchange(&self, bucket: &Bucket, old: Entry, new: Entry) -> bool {
        let cell = self.cells(bucket).find(|cell| Entry::load(cell) == old);
        cell.is_some_and(|cell| cell.compare_exchange(old.0, new.0, Ordering::AcqRel, Ordering::Relaxed).is_ok())
    }

    /// Drops the entries that `keep` refuses, moves the others to the front, and returns the overflow buckets that this
    /// empties. So the number of overflow buckets follows the load, and not its history.
    fn repack(&self, bucket: &Bucket, keep: impl Fn(Entry) -> bool) {
        let mut targets = self.cells(bucket);
        let mut kept: usize = 0;
        for cell in self.cells(bucket) {
            let entry = Entry::load(cell);
            if !entry.is_empty() && keep(entry) {
                targets.next().expect("targets trail the cells").store(entry.0, Ordering::Release);
                kept += 1;
            }
        }
        targets.for_each(|cell| cell.store(Entry::EMPTY.0, Ordering::Release));
        let last = self.with_overflow(bucket).nth(kept.saturating_sub(1) / bucket::ENTRIES);
        if let Some(last) = last.filter(|last| self.overflow.after(last).is_some()) {
            self.overflow.truncate(last);
        }
    }
}

/// The number of main buckets at one moment. Between two powers of two, the low buckets have split and the rest not.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Size(usize);

impl Size {
    #[inline]
    fn bucket_of(self, hash: KeyHash) -> usize {
        let mask = usize::MAX >> self.0.leading_zeros();
        let number = hash.0 as usize & mask;
        std::hint::select_unpredictable(number < self.0, number, number & mask >> 1)
    }

    /// The bits that all hashes in the bucket of `hash` share.
    fn shared_mask(self, hash: KeyHash) -> usize {
        let half = 1 << self.0.ilog2();
        let has_split = hash.0 as usize & (half - 1) < self.0 - half;
        if has_split { 2 * half - 1 } else { half - 1 }
    }
}
