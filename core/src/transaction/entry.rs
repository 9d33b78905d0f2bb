//! Modify: one key, latched for writing, whether or not it exists.

use crate::database::Space;
use crate::record::{ChainMut, Contents, ValuePart, heap_from, value_is_inline};
use crate::{Error, Kind, MAX_LENGTH, OwnedValue, Record, UnixMillis};

/// A key that may be read, changed, created and removed.
///
/// The caller says what the value becomes, once. Whether that is a first write, an update in place or a copy to a new
/// slot is the store's choice. A call that fails leaves the key as it was.
pub struct Entry<'a> {
    chain: ChainMut<'a>,
    space: Space,
    key: &'a [u8],
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub(crate) fn new(mut chain: ChainMut<'a>, space: Space, key: &'a [u8]) -> Self {
        chain.seek_key(space, key);
        Self { chain, space, key }
    }

    /// The key's record, unless it is absent or has expired.
    #[inline]
    pub fn get(&self) -> Option<Record<'_>> {
        let clock = self.chain.scope().clock;
        let slot = self.chain.current()?;
        slot.touch(clock.stamp);
        Some(Record::new(slot, clock))
    }

    #[inline]
    fn is_inline(&self, len: usize) -> bool {
        value_is_inline(&self.chain.scope().tables.log, self.key.len(), len)
    }

    #[inline]
    fn write(&mut self, kind: Kind, value: ValuePart, keep: bool, expiry: Option<UnixMillis>) -> Result<(), Error> {
        self.chain.write(self.space, self.key, Contents { kind, value, keep, expiry })
    }

    /// Makes the key a string with this value and this expiry.
    #[inline]
    pub fn set(&mut self, value: &[u8], expiry: Option<UnixMillis>) -> Result<(), Error> {
        self.set_kind(Kind::STRING, value, expiry)
    }

    /// Gives the key a value of any kind, and this expiry.
    #[doc(hidden)]
    #[inline]
    pub fn set_kind(&mut self, kind: Kind, value: &[u8], expiry: Option<UnixMillis>) -> Result<(), Error> {
        if !self.is_inline(value.len()) {
            return self.write(kind, ValuePart::Heap(heap_from(value, value.len())?), false, expiry);
        }
        self.write(kind, ValuePart::Inline(value.len()), false, expiry)?;
        self.chain.written_value().copy_from_slice(value);
        Ok(())
    }

    /// Gives the key a value taken from another, and this expiry.
    pub fn set_owned(&mut self, value: OwnedValue, expiry: Option<UnixMillis>) -> Result<(), Error> {
        if self.is_inline(value.bytes.len()) {
            return self.set_kind(value.kind, &value.bytes, expiry);
        }
        self.write(value.kind, ValuePart::Heap(value.bytes), false, expiry)
    }

    /// Cuts the value to `len` bytes or pads it with zeros, and lends it out to be changed.
    ///
    /// The kind and the expiry stay. An absent key becomes a string with no expiry.
    pub fn resize(&mut self, len: usize) -> Result<&mut [u8], Error> {
        if len > MAX_LENGTH {
            return Err(Error::TooLong);
        }
        let old = self.get();
        let (kind, expiry) = (old.map_or(Kind::STRING, Record::kind), old.and_then(Record::expiry));
        let old_len = old.map_or(0, |old| old.bytes().len());
        if self.is_inline(len) && self.is_inline(old_len) {
            self.write(kind, ValuePart::Inline(len), true, expiry)?;
            let value = self.chain.written_value();
            value[old_len.min(len)..].fill(0);
            return Ok(value);
        }
        let resized = if self.is_inline(len) { None } else { self.chain.change_heap(|heap| resize_heap(heap, len)) };
        match resized {
            Some(result) => result?,
            None => {
                let bytes = heap_from(self.get().map_or(&[], Record::bytes), len)?;
                self.set_owned(OwnedValue { kind, bytes }, expiry)?;
            }
        }
        Ok(self.chain.written_value())
    }

    /// Adds `suffix` to the end of the value, as [`resize`](Self::resize) would. Returns the new length.
    pub fn append(&mut self, suffix: &[u8]) -> Result<usize, Error> {
        let old_len = self.get().map_or(0, |record| record.bytes().len());
        let value = self.resize(old_len + suffix.len())?;
        value[old_len..].copy_from_slice(suffix);
        Ok(value.len())
    }

    /// Sets or clears the expiry. False if the key is absent.
    pub fn set_expiry(&mut self, expiry: Option<UnixMillis>) -> Result<bool, Error> {
        let Some(slot) = self.chain.current() else { return Ok(false) };
        self.write(slot.link().kind(), slot.value_part(), true, expiry)?;
        Ok(true)
    }

    /// Removes the key. False if it was absent.
    pub fn remove(&mut self) -> Result<bool, Error> {
        let existed = self.chain.current().is_some();
        self.chain.remove();
        Ok(existed)
    }
}

/// Grows by a quarter at least, so that many small appends take linear time.
fn resize_heap(heap: &mut Vec<u8>, len: usize) -> Result<(), Error> {
    if len > heap.capacity() {
        let capacity = len.max(heap.capacity() + heap.capacity() / 4).min(MAX_LENGTH);
        heap.try_reserve_exact(capacity - heap.len()).map_err(|_| Error::OutOfMemory)?;
    }
    heap.resize(len, 0);
    if len < heap.capacity() / 2 {
        heap.shrink_to_fit();
    }
    Ok(())
}
