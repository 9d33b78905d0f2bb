//! A bucket, one cache line, and the entries in it.

use super::Latch;
use crate::log::PackedAddress;
use crate::memory::Zeroed;
use crate::sync::{AtomicU32, AtomicU64, Ordering, sized};
use crate::tier::Location;

pub const BUCKET_BYTES: usize = 64;
pub const ENTRIES: usize = sized(7, 2);

#[repr(C, align(64))]
#[derive(Default)]
pub struct Bucket {
    /// Each an [`Entry`]. Published with Release and read with Acquire, so a record is whole before it is reachable.
    pub entries: [AtomicU64; ENTRIES],
    /// Covers this bucket, its overflow buckets and every record that they lead to. Unused in an overflow bucket.
    pub latch: Latch,
    /// The number of the next overflow bucket, or 0.
    pub overflow: AtomicU32,
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Bucket>() == BUCKET_BYTES);

#[allow(unsafe_code)]
// SAFETY: a bucket is integers only, and zero means empty and unlatched.
unsafe impl Zeroed for Bucket {
    #[cfg(loom)]
    fn zeroed() -> Self {
        Self::default()
    }
}

impl Bucket {
    /// The published entry with this tag, or an empty one. It has no branch, since where a tag sits is a coin toss.
    #[inline]
    pub fn entry_with(&self, tag: Tag) -> Entry {
        let matching = |cell: &AtomicU64| {
            let entry = Entry::load(cell);
            std::hint::select_unpredictable(entry.is_published_with(tag), entry.0, 0)
        };
        Entry(self.entries.iter().map(matching).fold(0, |found, word| found | word))
    }

    /// The entries that lead to chains. Which those are is found with no branch, since cold ones may lie anywhere between them.
    #[inline]
    pub fn published(&self) -> impl Iterator<Item = Entry> + use<> {
        let entries = self.entries.each_ref().map(Entry::load);
        let mut left = entries.iter().rev().fold(0u32, |left, entry| left << 1 | u32::from(entry.0 as i64 > 0));
        std::iter::from_fn(move || {
            let entry = entries.get(left.trailing_zeros() as usize).copied();
            left &= left.wrapping_sub(1);
            entry
        })
    }

    /// The first empty entry, found with no branch either.
    #[inline]
    pub fn vacancy(&self) -> Option<&AtomicU64> {
        let empty =
            self.entries.iter().rev().fold(0u32, |empty, cell| empty << 1 | u32::from(Entry::load(cell).is_empty()));
        self.entries.get(empty.trailing_zeros() as usize)
    }
}

/// The bits of a hash just above those that pick a bucket in the index's first size.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tag(pub u64);

impl Tag {
    pub const BITS: u32 = 63 - PackedAddress::BITS;
    pub const MASK: u64 = (1 << Self::BITS) - 1;
}

/// From the low bits up: the address of a chain's newest record, the chain's tag, and a mark that hides it from lookups. A
/// marked entry is *cold* if it has a record's [`Location`] on disk for its address, and *tentative* if it has nothing there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry(pub u64);

impl Entry {
    pub const EMPTY: Self = Self(0);
    const MARK: u64 = 1 << 63;

    #[inline]
    pub fn new(tag: Tag, head: PackedAddress) -> Self {
        Self(tag.0 << PackedAddress::BITS | head.bits())
    }

    #[inline]
    pub fn load(cell: &AtomicU64) -> Self {
        Self(cell.load(Ordering::Acquire))
    }

    #[inline]
    pub fn tentative(tag: Tag) -> Self {
        Self(Self::MARK | tag.0 << PackedAddress::BITS)
    }

    #[inline]
    pub fn cold(tag: Tag, location: Location) -> Self {
        Self(Self::tentative(tag).0 | location.bits())
    }

    #[inline]
    pub fn location(self) -> Option<Location> {
        Location::from_bits(self.0 & PackedAddress::MASK).filter(|_| self.0 & Self::MARK != 0)
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    #[inline]
    pub fn tag(self) -> Tag {
        Tag(self.0 >> PackedAddress::BITS & Tag::MASK)
    }

    /// Also true of an empty entry and tag 0, which is harmless to a caller that goes on to `head`.
    #[inline]
    pub fn is_published_with(self, tag: Tag) -> bool {
        self.0 >> PackedAddress::BITS == tag.0
    }

    /// Whether the two have the same tag and the same mark.
    #[inline]
    pub fn is_like(self, other: Self) -> bool {
        self.0 >> PackedAddress::BITS == other.0 >> PackedAddress::BITS
    }

    /// Only for an entry that is published or empty.
    #[inline]
    pub fn head(self) -> Option<PackedAddress> {
        PackedAddress::from_low_bits(self.0)
    }
}
