//! A record's 16-byte header: two words, each read and written whole.

use super::Kind;
use crate::database::Space;
use crate::log::{PackedAddress, SizeClass};
use crate::time::Clock;

/// A run of bits in a word.
#[derive(Clone, Copy)]
struct Field {
    shift: u32,
    bits: u32,
}

impl Field {
    const fn first(bits: u32) -> Self {
        Self { shift: 0, bits }
    }

    const fn then(self, bits: u32) -> Self {
        assert!(self.shift + self.bits + bits <= u64::BITS);
        Self { shift: self.shift + self.bits, bits }
    }

    const fn max(self) -> u64 {
        (1 << self.bits) - 1
    }

    #[inline]
    const fn get(self, word: u64) -> u64 {
        word >> self.shift & self.max()
    }

    #[inline]
    const fn set(self, word: u64, value: u64) -> u64 {
        debug_assert!(value <= self.max());
        word & !(self.max() << self.shift) | value << self.shift
    }
}

/// How much a record has been used, as eviction sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Heat(pub u8);

impl Heat {
    pub const COLD: Self = Self(0);
    pub const NEW: Self = Self(1);
    /// A read makes a record hot. It takes two writes, since a new key often gets one more for its expiry.
    pub const HOT: Self = Self(3);
    pub const MOST: Self = Self(15);
    /// The record has come from the disk for a use that is still to come, and that makes it new.
    pub const FETCHED: Self = Self(16);
    pub const READ: u8 = 2;
    pub const WRITE: u8 = 1;

    #[inline]
    pub fn after(self, step: u8) -> Self {
        if self == Self::FETCHED { Self::NEW } else { Self(self.max(Self::NEW).0 + step).min(Self::MOST) }
    }

    /// From `COLD` to `MOST`.
    #[inline]
    pub fn level(self) -> Self {
        if self == Self::FETCHED { Self::NEW } else { self }
    }
}

/// The first word: where the chain goes on, whose record this is, what kind of value it has, and its heat.
#[derive(Clone, Copy)]
pub struct Link(pub u64);

impl Link {
    const PREVIOUS: Field = Field::first(PackedAddress::BITS);
    const SPACE: Field = Self::PREVIOUS.then(Space::BITS);
    const KIND: Field = Self::SPACE.then(u8::BITS);
    const HEAT: Field = Self::KIND.then(5);

    #[inline]
    pub fn new(previous: Option<PackedAddress>, space: Space, kind: Kind) -> Self {
        Self(Self::SPACE.set(0, space.0.into())).with_previous(previous).with_kind(kind).with_heat(Heat::NEW)
    }

    #[inline]
    pub fn previous(self) -> Option<PackedAddress> {
        PackedAddress::from_low_bits(self.0)
    }

    #[inline]
    pub fn with_previous(self, previous: Option<PackedAddress>) -> Self {
        Self(Self::PREVIOUS.set(self.0, previous.map_or(0, PackedAddress::bits)))
    }

    #[inline]
    pub fn space(self) -> Space {
        Space(Self::SPACE.get(self.0) as u16)
    }

    #[inline]
    pub fn kind(self) -> Kind {
        Kind(Self::KIND.get(self.0) as u8)
    }

    #[inline]
    pub fn heat(self) -> Heat {
        Heat(Self::HEAT.get(self.0) as u8)
    }

    #[inline]
    pub fn with_heat(self, heat: Heat) -> Self {
        Self(Self::HEAT.set(self.0, heat.0.into()))
    }

    #[inline]
    pub fn with_kind(self, kind: Kind) -> Self {
        Self(Self::KIND.set(self.0, kind.0.into()))
    }
}

/// The second word: how the slot is laid out, and when the record was last used. Zero where no slot has been made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Shape(pub u64);

/// One of a shape's eight flags.
#[derive(Clone, Copy)]
pub enum Flag {
    /// The record has left its chain, and owns nothing on the heap.
    Dead,
    HasExpiry,
    HeapKey,
    HeapValue,
    /// The value is an object.
    Object,
    /// The object has an element with an expiry.
    Perishable,
    HasEtag,
    /// The same record is on disk, and the slot has its location.
    HasTwin,
}

impl Shape {
    const CLASS: Field = Field::first(u8::BITS);
    const FLAGS: Field = Self::CLASS.then(8);
    const KEY_BYTES: Field = Self::FLAGS.then(10);
    const VALUE_BYTES: Field = Self::KEY_BYTES.then(SizeClass::MAX_BYTES.ilog2());
    const STAMP: Field = Self::VALUE_BYTES.then(Clock::STAMP_BITS);

    pub const MAX_KEY_BYTES: usize = Self::KEY_BYTES.max() as usize;

    #[inline]
    pub fn new(class: SizeClass, key_bytes: usize) -> Self {
        Self(Self::KEY_BYTES.set(class.0.into(), key_bytes as u64))
    }

    #[inline]
    pub fn is_unused(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn class(self) -> SizeClass {
        SizeClass(Self::CLASS.get(self.0) as u8)
    }

    #[inline]
    pub fn has(self, flag: Flag) -> bool {
        Self::FLAGS.get(self.0) >> flag as u32 & 1 == 1
    }

    /// Whether the record is live, all inline, and has no trailer.
    #[inline]
    pub fn is_plain(self) -> bool {
        Self::FLAGS.get(self.0) == 0
    }

    /// Whether the key or the value is on the heap.
    #[inline]
    pub fn has_heap(self) -> bool {
        self.has(Flag::HeapKey) | self.has(Flag::HeapValue) | self.has(Flag::Object)
    }

    #[inline]
    pub fn with(self, flag: Flag, on: bool) -> Self {
        Self(Field { shift: Self::FLAGS.shift + flag as u32, bits: 1 }.set(self.0, on.into()))
    }

    /// The bytes that the key, or what stands for it, takes in the slot.
    #[inline]
    pub fn key_bytes(self) -> usize {
        Self::KEY_BYTES.get(self.0) as usize
    }

    /// The length of an inline value. Any other has 0.
    #[inline]
    pub fn value_bytes(self) -> usize {
        Self::VALUE_BYTES.get(self.0) as usize
    }

    #[inline]
    pub fn with_value_bytes(self, bytes: usize) -> Self {
        Self(Self::VALUE_BYTES.set(self.0, bytes as u64))
    }

    #[inline]
    pub fn stamp(self) -> u32 {
        Self::STAMP.get(self.0) as u32
    }

    #[inline]
    pub fn with_stamp(self, stamp: u32) -> Self {
        Self(Self::STAMP.set(self.0, stamp.into()))
    }
}
