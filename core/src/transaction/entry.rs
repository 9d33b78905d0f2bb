//! Modify: one key, latched for writing, whether or not it exists.

use std::ops::Range;
use std::sync::Arc;

use crate::database::Space;
use crate::record::{ChainMut, Contents, HeapPart, Heat, Trailer, ValuePart, Written, heap_from, value_is_inline};
use crate::{Database, Error, Key, Kind, MAX_LENGTH, Object, OwnedValue, Record, UnixMillis};

/// The ETag after this one is 1.
const LAST_ETAG: u64 = i64::MAX as u64;

/// A key that may be read, changed, created and removed.
///
/// The caller says what the value becomes, once. Whether that is a first write, an update in place or a copy to a new
/// slot is the store's choice. A call that fails leaves the key as it was.
pub struct Entry<'a> {
    chain: ChainMut<'a>,
    space: Space,
    key: &'a [u8],
    /// What every write through this entry gives the key. So a tag moves on by one, however many they are.
    etag: u64,
    database: Database,
    /// Whether watchers and waiters are kept from knowing of a write.
    is_hushed: bool,
    /// Whether the key was there before the next write.
    was_there: bool,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub(crate) fn new(mut chain: ChainMut<'a>, space: Space, key: Key<'a>) -> Self {
        chain.seek_key(space, key.bytes());
        let etag =
            chain.current().inspect(|slot| slot.note_write(chain.scope().clock)).map_or(0, |slot| slot.trailer().etag);
        let etag = if etag == 0 { 0 } else { Self::etag_after(etag) };
        let was_there = chain.current().is_some();
        Self { chain, space, key: key.bytes(), etag, database: key.database(), is_hushed: false, was_there }
    }

    /// The key's record, unless it is absent or has expired.
    #[inline]
    pub fn get(&self) -> Option<Record<'_>> {
        let clock = self.chain.scope().clock;
        let slot = self.chain.current()?;
        slot.touch(clock);
        Some(Record::new(slot, clock))
    }

    #[inline]
    fn is_inline(&self, len: usize) -> bool {
        value_is_inline(&self.chain.scope().tables.log, self.key.len(), len)
    }

    #[inline]
    fn write(&mut self, kind: Kind, value: ValuePart, keep: bool, expiry: Option<UnixMillis>) -> Result<(), Error> {
        let trailer = Trailer { expiry, etag: self.etag };
        self.chain.write(self.space, self.key, Contents { kind, value, keep, trailer })
    }

    /// Every write ends here, once.
    #[inline(always)]
    fn announce(&mut self, written: Written<'_>) {
        self.chain.record(self.database, self.key, written);
        if !self.is_hushed {
            self.chain.announce(self.database);
        }
        self.chain.observe_write(self.database, self.key, self.was_there, self.is_hushed);
        self.was_there = self.chain.current().is_some();
    }

    /// Makes the key a string with this value and this expiry.
    #[inline]
    pub fn set(&mut self, value: &[u8], expiry: Option<UnixMillis>) -> Result<(), Error> {
        self.set_kind(Kind::STRING, value, expiry, None)
    }

    /// Gives the key a value taken from another, and this expiry.
    pub fn set_owned(&mut self, value: OwnedValue, expiry: Option<UnixMillis>) -> Result<(), Error> {
        self.write_owned(value, expiry).map(|()| self.announce(Written::Whole))
    }

    /// As `set_owned`, for the value that `source` has now.
    pub(crate) fn set_copy(
        &mut self,
        source: Key<'_>,
        value: OwnedValue,
        expiry: Option<UnixMillis>,
    ) -> Result<(), Error> {
        self.write_owned(value, expiry).map(|()| self.announce(Written::Copied(source)))
    }

    fn write_owned(&mut self, value: OwnedValue, expiry: Option<UnixMillis>) -> Result<(), Error> {
        self.etag = self.etag.max(value.etag);
        match value.heap {
            HeapPart::Bytes(bytes) if self.is_inline(bytes.len()) => self.write_bytes(value.kind, &bytes, expiry),
            heap => self.write(value.kind, ValuePart::Heap(heap), false, expiry),
        }
    }

    /// Cuts the value to `len` bytes or pads it with zeros, and lends it out to be changed.
    ///
    /// The expiry stays. An absent key becomes a string with no expiry, and a collection is refused.
    pub fn resize(&mut self, len: usize) -> Result<&mut [u8], Error> {
        self.string_len()?;
        self.patch(len, std::slice::from_ref(&(0..len)))
    }

    fn string_len(&self) -> Result<usize, Error> {
        self.get().map_or(Ok(0), |record| record.is_string().then(|| record.bytes().len()).ok_or(Error::WrongType))
    }

    /// As `resize`, for a caller that changes nothing outside `parts`. Only those go to the log.
    #[doc(hidden)]
    pub fn patch(&mut self, len: usize, parts: &[Range<usize>]) -> Result<&mut [u8], Error> {
        if len > MAX_LENGTH {
            return Err(Error::TooLong);
        }
        assert!(parts.iter().all(|part| part.start <= part.end && part.end <= len));
        let old = self.get();
        let (kind, expiry) = (old.map_or(Kind::STRING, Record::kind), old.and_then(Record::expiry));
        let (old_len, is_new) = (old.map_or(0, |old| old.bytes().len()), old.is_none());
        if self.is_inline(len) && self.is_inline(old_len) {
            self.write(kind, ValuePart::Inline(len), true, expiry)?;
            self.chain.written_value()[old_len.min(len)..].fill(0);
        } else {
            let in_place = !self.is_inline(len) && (self.etag != 0) == old.is_some_and(|old| old.etag() != 0);
            match in_place.then(|| self.chain.change_heap(self.etag, |heap| resize_heap(heap, len))).flatten() {
                Some(result) => result?,
                None => {
                    let heap = HeapPart::Bytes(heap_from(self.get().map_or(&[], Record::bytes), len)?);
                    self.write_owned(OwnedValue { kind, heap, etag: 0 }, expiry)?;
                }
            }
        }
        self.announce(Written::Lent { is_new, parts });
        Ok(self.chain.written_value())
    }

    /// Adds `suffix` to the end of the value, as [`resize`](Self::resize) would. Returns the new length.
    pub fn append(&mut self, suffix: &[u8]) -> Result<usize, Error> {
        let old_len = self.string_len()?;
        let added = old_len..old_len + suffix.len();
        let value = self.patch(added.end, std::slice::from_ref(&added))?;
        value[added].copy_from_slice(suffix);
        Ok(value.len())
    }

    /// Sets or clears the expiry. False if the key is absent.
    pub fn set_expiry(&mut self, expiry: Option<UnixMillis>) -> Result<bool, Error> {
        let Some(slot) = self.chain.current() else { return Ok(false) };
        if expiry.or(slot.expiry()).is_some() {
            self.write(slot.link().kind(), slot.value_part(), true, expiry)?;
            self.announce(Written::Trailer);
        }
        Ok(true)
    }

    /// Removes the key. False if it was absent.
    pub fn remove(&mut self) -> Result<bool, Error> {
        let existed = self.chain.current().is_some();
        if existed {
            self.chain.remove();
            self.etag = 0;
            self.announce(Written::Whole);
        }
        Ok(existed)
    }
}

#[doc(hidden)]
impl Entry<'_> {
    /// The ETag that follows `etag`. It is never 0.
    #[inline]
    pub fn etag_after(etag: u64) -> u64 {
        if etag < LAST_ETAG { etag + 1 } else { 1 }
    }

    /// Chooses the ETag that writes through this entry give the key.
    pub fn tag_writes(&mut self, etag: u64) {
        self.etag = etag;
    }

    /// Sets how long ago the key was last used, and how much, as far as a record can say. That is no write.
    pub fn set_use(&mut self, idle_seconds: Option<u64>, heat: Option<u8>) {
        let Some(slot) = self.chain.current() else { return };
        idle_seconds.inspect(|&seconds| slot.set_stamp(self.chain.scope().clock.stamp_before(seconds)));
        heat.inspect(|&heat| slot.set_heat(Heat(heat).min(Heat::MOST)));
    }

    /// Keeps writes through this entry from the key's watchers and waiters.
    #[inline]
    pub fn hush(&mut self) {
        self.is_hushed = true;
    }

    /// Gives the key a value of any kind, and this expiry. `changes` are those that have made it from the key's old value,
    /// for the log, if they are known.
    #[inline(always)]
    pub fn set_kind(
        &mut self,
        kind: Kind,
        value: &[u8],
        expiry: Option<UnixMillis>,
        changes: Option<&[u8]>,
    ) -> Result<(), Error> {
        if !(expiry.is_none() && self.etag == 0 && self.chain.overwrite(kind, value)) {
            self.write_bytes(kind, value, expiry)?;
        }
        self.announce(changes.map_or(Written::Whole, Written::Edited));
        Ok(())
    }

    #[inline(never)]
    fn write_bytes(&mut self, kind: Kind, value: &[u8], expiry: Option<UnixMillis>) -> Result<(), Error> {
        if self.chain.start(self.space, self.key, kind, value, Trailer { expiry, etag: self.etag })? {
            return Ok(());
        }
        if !self.is_inline(value.len()) {
            return self.write(kind, ValuePart::Heap(HeapPart::Bytes(heap_from(value, value.len())?)), false, expiry);
        }
        self.write(kind, ValuePart::Inline(value.len()), false, expiry)?;
        self.chain.written_value().copy_from_slice(value);
        Ok(())
    }

    /// As `set_kind`, for an object.
    pub fn set_object(
        &mut self,
        kind: Kind,
        object: Arc<dyn Object>,
        expiry: Option<UnixMillis>,
        changes: Option<&[u8]>,
    ) -> Result<(), Error> {
        self.write(kind, ValuePart::Heap(HeapPart::Object(object)), false, expiry)?;
        self.announce(changes.map_or(Written::Whole, Written::Edited));
        Ok(())
    }

    /// Lends out the key's value, which must be an object. If `change` changes it, `object_changed` must follow.
    #[inline(always)]
    pub fn change_object<T>(&mut self, change: impl FnOnce(&mut dyn Object) -> T) -> Result<T, Error> {
        self.chain.change_object(change)
    }

    /// Makes what `change_object` has done a write. `changes` are as for `set_kind`.
    #[inline]
    pub fn object_changed(&mut self, changes: Option<&[u8]>) -> Result<(), Error> {
        let tagged = match self.chain.current().filter(|_| self.etag != 0) {
            Some(slot) => self.write(slot.link().kind(), slot.value_part(), true, slot.expiry()),
            None => Ok(()),
        };
        self.announce(changes.map_or(Written::Whole, Written::Edited));
        tagged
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
