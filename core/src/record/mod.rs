//! Records: one key, its value and its expiry, in a slot of the log.
//!
//! This is the only module that touches a slot's bytes. They are read under the bucket's latch and written under it
//! for writing, so no plain access races. The header alone is atomic, because compaction looks at it with no latch.
//! A checkpoint reads records with no latch too, under a lock of its own that writers take before their first change.

mod chain;
mod cold;
mod header;
mod heap;
mod lookup;
mod page;
mod slot;
mod witness;

use std::fmt;

use bytes::Bytes;
pub use chain::{ChainMut, Contents, UPKEEP_ELEMENTS, overwrite};
pub use cold::save_cold;
pub use header::Heat;
use header::Shape;
pub use heap::{Heap, HeapPart, Object, heap_from};
pub use lookup::{addressed, addressed_from, find, find_by_hash, has_expired_elements, records};
pub use page::{FrozenSlot, frozen_slots, is_dead, release_heap, slots};
pub use slot::{HEADER_BYTES, Slot, Trailer, ValuePart};
use slot::{KeyPart, OBJECT_BYTES, bytes_needed};
pub use witness::{Written, take_back_lent};

use crate::log::Log;
use crate::time::Clock;
use crate::{Error, KeyHash, MAX_LENGTH, UnixMillis};

/// What a value's bytes mean. The store keeps it in the record's header and gives it no meaning of its own.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Kind(pub u8);

impl Kind {
    /// Plain bytes: what a Redis client calls a string.
    pub const STRING: Self = Self(0);
}

/// A key and its value, borrowed from the transaction that keeps them still.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    slot: Slot<'a>,
    clock: &'a Clock<'a>,
}

impl<'a> Record<'a> {
    #[inline]
    pub(crate) fn new(slot: Slot<'a>, clock: &'a Clock<'a>) -> Self {
        Self { slot, clock }
    }

    /// The key's name.
    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.slot.key()
    }

    /// Whether the value is plain bytes. If not, it is a collection that Redis's commands have made, and its bytes mean nothing.
    #[inline]
    pub fn is_string(self) -> bool {
        self.kind() == Kind::STRING
    }

    /// What the value is.
    #[doc(hidden)]
    #[inline]
    pub fn kind(self) -> Kind {
        self.slot.link().kind()
    }

    /// The value, if it is a data structure. It then has no bytes.
    #[doc(hidden)]
    #[inline]
    pub fn object(self) -> Option<&'a dyn Object> {
        self.slot.object()
    }

    /// The key's ETag, or 0 if it has none.
    #[doc(hidden)]
    #[inline]
    pub fn etag(self) -> u64 {
        self.slot.trailer().etag
    }

    /// The value.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.slot.value()
    }

    /// The value, to keep after the transaction. A large one is shared, not copied.
    pub fn to_bytes(self) -> Bytes {
        struct Owner(Heap);
        impl AsRef<[u8]> for Owner {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        match self.slot.value_part() {
            ValuePart::Heap(HeapPart::Bytes(heap)) => Bytes::from_owner(Owner(heap)),
            _ => Bytes::copy_from_slice(self.bytes()),
        }
    }

    /// The value and its kind, to give to another key. A large one is shared until either key changes.
    pub fn to_owned_value(self) -> OwnedValue {
        let heap = match self.slot.value_part() {
            ValuePart::Heap(heap) => heap,
            ValuePart::Inline(_) => HeapPart::Bytes(Heap::new(self.bytes().to_vec())),
        };
        OwnedValue { kind: self.kind(), heap, etag: self.etag() }
    }

    /// The last millisecond of the key's life, if it has one.
    #[inline]
    pub fn expiry(self) -> Option<UnixMillis> {
        self.slot.expiry()
    }

    /// How much the key has been used, from 0 to 15. Eviction takes it down.
    #[doc(hidden)]
    pub fn heat(self) -> u8 {
        self.slot.link().heat().level().0
    }

    /// The memory that the key takes: its slot, what it has on the heap, and its entry in the index.
    #[doc(hidden)]
    pub fn memory_bytes(self) -> usize {
        self.slot.bytes() + size_of::<u64>()
    }

    /// Seconds between the key's last use and this one.
    pub fn idle_seconds(self) -> u32 {
        self.clock.seconds_since(self.slot.shape().stamp())
    }
}

impl fmt::Debug for Record<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut record = f.debug_struct("Record");
        record.field("kind", &self.kind()).field("len", &self.bytes().len()).field("expiry", &self.expiry()).finish()
    }
}

/// A value that belongs to no key.
#[derive(Clone)]
pub struct OwnedValue {
    pub(crate) kind: Kind,
    pub(crate) heap: HeapPart,
    pub(crate) etag: u64,
}

impl OwnedValue {
    /// A string that a key can take without a copy, if it is large.
    #[doc(hidden)]
    pub fn string(bytes: Vec<u8>) -> Result<Self, Error> {
        if bytes.len() > MAX_LENGTH {
            return Err(Error::TooLong);
        }
        Ok(Self { kind: Kind::STRING, heap: HeapPart::Bytes(Heap::new(bytes)), etag: 0 })
    }
}

/// Whether a key leaves room in a slot for a pointer to its value and for the trailer.
#[inline]
fn key_is_inline(log: &Log, len: usize) -> bool {
    len <= Shape::MAX_KEY_BYTES && bytes_needed(len, OBJECT_BYTES, Trailer::MAX_BYTES) <= log.max_slot_bytes()
}

/// Whether a value goes into its key's slot. Room for the trailer is always left, so that never changes this.
#[inline]
pub fn value_is_inline(log: &Log, key_len: usize, len: usize) -> bool {
    let key_bytes = if key_is_inline(log, key_len) { key_len } else { slot::HEAP_KEY_BYTES };
    len <= log.max_slot_bytes() - bytes_needed(key_bytes, 0, Trailer::MAX_BYTES)
}

#[inline]
fn key_part<'a>(log: &Log, key: &'a [u8], hash: KeyHash) -> Result<KeyPart<'a>, Error> {
    if key_is_inline(log, key.len()) {
        return Ok(KeyPart::Inline(key));
    }
    Ok(KeyPart::Heap(heap_from(key, key.len())?, hash))
}
