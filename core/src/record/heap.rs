//! Keys and values outside the log. Replies and copies share them; a change to a shared one copies it first.

use std::any::Any;
use std::sync::Arc;

use crate::coding::Malformed;
use crate::{Error, MAX_LENGTH, UnixMillis};

/// Bytes too long for a slot.
pub type Heap = Arc<Vec<u8>>;

/// A value that is a data structure. Its elements may have expiries of their own.
#[doc(hidden)]
pub trait Object: Any + Send + Sync {
    /// About how much memory it owns. It must take constant time, and change only when the object does.
    fn heap_bytes(&self) -> usize;

    /// A copy that shares nothing with it.
    fn duplicate(&self) -> Arc<dyn Object>;

    /// Shows `part` the changes that build it from an absent key, some at a time.
    fn describe(&self, part: &mut dyn FnMut(&[u8]));

    /// As `describe`, in an order that keeps a cursor valid in what [`rebuild`](Self::rebuild) makes of the changes.
    fn describe_in_order(&self, part: &mut dyn FnMut(&[u8])) {
        self.describe(part);
    }

    /// Applies one part of a description to an object that began [blank](crate::durable::Collections::blank).
    fn rebuild(&mut self, _changes: &[u8]) -> Result<(), Malformed> {
        Err(Malformed)
    }

    /// The earliest expiry of an element, in constant time.
    fn next_expiry(&self) -> Option<UnixMillis>;

    /// The latest expiry of an element, if every one has an expiry.
    fn last_expiry(&self) -> Option<UnixMillis>;

    /// Removes up to `most` elements whose expiry is before `now`. It is called only while another element lives.
    fn expire(&mut self, now: UnixMillis, most: usize);
}

/// What a slot can point at.
#[derive(Clone)]
pub enum HeapPart {
    Bytes(Heap),
    Object(Arc<dyn Object>),
}

impl HeapPart {
    /// Whether dropping this would free so much that it could take long. An object is many blocks, and bytes are one.
    pub fn is_slow_to_drop(&self) -> bool {
        match self {
            Self::Bytes(bytes) => bytes.capacity() >= 1 << 20 && Arc::strong_count(bytes) == 1,
            Self::Object(object) => object.heap_bytes() >= 128 << 10 && Arc::strong_count(object) == 1,
        }
    }
}

/// A heap block of `len` bytes: the start of `bytes`, then zeros.
pub fn heap_from(bytes: &[u8], len: usize) -> Result<Heap, Error> {
    if len > MAX_LENGTH {
        return Err(Error::TooLong);
    }
    let mut block = Vec::new();
    block.try_reserve_exact(len).map_err(|_| Error::OutOfMemory)?;
    block.extend_from_slice(&bytes[..len.min(bytes.len())]);
    block.resize(len, 0);
    Ok(Heap::new(block))
}
