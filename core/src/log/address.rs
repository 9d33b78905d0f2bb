//! Positions in the log.

use std::num::NonZeroU64;

pub const WORD_BYTES: usize = 8;

/// A byte's position in the log since the store opened. A later record has a higher one, unless its slot is reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(pub u64);

impl Address {
    #[inline]
    pub fn plus(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }

    /// Must be the address of a record. None starts a page, so none packs to zero.
    #[inline]
    pub fn pack(self) -> PackedAddress {
        PackedAddress::from_low_bits(self.0 / WORD_BYTES as u64).expect("no record starts a page")
    }
}

/// A record's address as the index and the chains keep it: in words, and only the low bits.
///
/// The log moves on without end, so these wrap, every 16 TB. The log is never that long, so one still names one record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PackedAddress(NonZeroU64);

impl PackedAddress {
    pub const BITS: u32 = 41;
    pub const MASK: u64 = (1 << Self::BITS) - 1;
    /// The longest that the log may be.
    pub const SPAN_BYTES: u64 = (1 << Self::BITS) * WORD_BYTES as u64;

    #[inline]
    pub fn from_low_bits(word: u64) -> Option<Self> {
        NonZeroU64::new(word & Self::MASK).map(Self)
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0.get()
    }

    /// The first address with these low bits at or after `begin`.
    #[inline]
    pub fn unpack(self, begin: Address) -> Address {
        Address(begin.0 + ((self.bits() * WORD_BYTES as u64).wrapping_sub(begin.0) % Self::SPAN_BYTES))
    }
}
