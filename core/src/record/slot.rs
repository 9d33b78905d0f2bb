//! The bytes of one slot.
//!
//! ```text
//! | link | shape | key | value | unused | twin | ETag | expiry |
//! ```
//!
//! The last two, the trailer, are there only if the shape says so, and sit at the end so that they come and go without
//! moving the value. A record that has come from the disk has the location of its twin there, until its first change.
//! A key too long for a slot is a pointer and its hash; a value too long, or an object, is a pointer.
//! Each pointer owns one count of its `Arc` for as long as the record lives. A key's bytes never change until the slot
//! is reused.
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::slice;
use std::sync::Arc;

use super::header::{Flag, Heat, Link, Shape};
use super::heap::{Heap, HeapPart, Object};
use crate::key::Hasher;
use crate::log::{Address, Log, PackedAddress, SizeClass, WORD_BYTES};
use crate::memory::{Word, copy};
use crate::sync::Ordering;
use crate::tier::Location;
use crate::time::Clock;
use crate::{KeyHash, UnixMillis};

const HEADER_WORDS: usize = 2;
pub const HEADER_BYTES: usize = HEADER_WORDS * WORD_BYTES;
const POINTER_BYTES: usize = size_of::<*const Vec<u8>>();
pub const OBJECT_BYTES: usize = size_of::<*const dyn Object>();
pub const HEAP_KEY_BYTES: usize = POINTER_BYTES + size_of::<KeyHash>();

/// What only some records have. An `etag` of 0 is none.
#[derive(Clone, Copy)]
pub struct Trailer {
    pub expiry: Option<UnixMillis>,
    pub etag: u64,
}

impl Trailer {
    pub const MAX_BYTES: usize = 2 * WORD_BYTES;

    #[inline]
    pub fn slot_bytes(self) -> usize {
        (usize::from(self.expiry.is_some()) + usize::from(self.etag != 0)) * WORD_BYTES
    }
}

/// A key on its way into a slot.
pub enum KeyPart<'a> {
    Inline(&'a [u8]),
    Heap(Heap, KeyHash),
}

impl KeyPart<'_> {
    #[inline]
    pub fn slot_bytes(&self) -> usize {
        match self {
            Self::Inline(bytes) => bytes.len(),
            Self::Heap(..) => HEAP_KEY_BYTES,
        }
    }
}

/// A value on its way into a slot.
pub enum ValuePart {
    /// This many bytes, which the caller then fills.
    Inline(usize),
    Heap(HeapPart),
}

impl ValuePart {
    #[inline]
    pub fn slot_bytes(&self) -> usize {
        match self {
            Self::Inline(bytes) => *bytes,
            Self::Heap(HeapPart::Bytes(_)) => POINTER_BYTES,
            Self::Heap(HeapPart::Object(_)) => OBJECT_BYTES,
        }
    }
}

/// A slot's header, which any thread may look at. Shapes are stored with Release and loaded with Acquire: a page walk
/// that sees a record dead also sees it out of its chain.
#[derive(Clone, Copy)]
pub struct Header<'a> {
    /// From the header to the end of its page.
    words: &'a [Word],
}

impl<'a> Header<'a> {
    #[inline]
    pub fn at(log: &'a Log, address: Address) -> Self {
        let words = log.words_from(address);
        assert!(words.len() >= HEADER_WORDS);
        Self { words }
    }

    /// The slot at `offset` bytes, if the page's slots go on that far.
    #[inline]
    pub fn in_page(page: &'a [Word], offset: usize) -> Option<Self> {
        let header = Self { words: page.get(offset / WORD_BYTES..).filter(|words| words.len() >= HEADER_WORDS)? };
        (!header.shape().is_unused()).then_some(header)
    }

    #[inline]
    pub fn link(self) -> Link {
        Link(self.words[0].atomic.load(Ordering::Relaxed))
    }

    #[inline]
    pub fn shape(self) -> Shape {
        Shape(self.words[1].atomic.load(Ordering::Acquire))
    }

    #[inline]
    fn set_link(self, link: Link) {
        self.words[0].atomic.store(link.0, Ordering::Relaxed);
    }

    #[inline]
    fn set_shape(self, shape: Shape) {
        self.words[1].atomic.store(shape.0, Ordering::Release);
    }

    /// Only under the bucket's latch for writing.
    pub fn set_previous(self, previous: Option<PackedAddress>) {
        self.set_link(self.link().with_previous(previous));
    }

    /// Only under the bucket's latch for writing.
    pub fn forget_twin(self) {
        self.set_shape(self.shape().with(Flag::HasTwin, false));
    }

    #[inline]
    fn body(self) -> &'a [Word] {
        &self.words[HEADER_WORDS..]
    }

    /// The hash of the record's key, with no latch.
    ///
    /// # Safety
    ///
    /// The slot must be read-only for every pin, and `shape` must be a live one that it has had since.
    pub unsafe fn frozen_hash(self, shape: Shape, hasher: &Hasher) -> KeyHash {
        let key = Word::bytes(self.body());
        // SAFETY: a read-only slot is not reused, so nobody writes its key. The heap is not followed: it may be gone.
        unsafe {
            match shape.has(Flag::HeapKey) {
                true => key.add(POINTER_BYTES).cast::<KeyHash>().read_unaligned(),
                false => hasher.hash(slice::from_raw_parts(key, shape.key_bytes())),
            }
        }
    }
}

/// A live record that nobody changes during `'a`.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    header: Header<'a>,
    shape: Shape,
}

impl<'a> Slot<'a> {
    /// # Safety
    ///
    /// The header must be that of a live record, whose bucket is held for all of `'a`.
    #[inline]
    pub unsafe fn new(header: Header<'a>) -> Self {
        Self { header, shape: header.shape() }
    }

    #[inline]
    pub fn link(self) -> Link {
        self.header.link()
    }

    #[inline]
    pub fn shape(self) -> Shape {
        self.shape
    }

    /// Notes a use. Readers may race here: they agree on every other bit of the word.
    #[inline]
    pub fn touch(self, clock: &Clock<'_>) {
        if self.shape.stamp() != clock.stamp && clock.is_touching.get() {
            self.set_stamp(clock.stamp);
        }
    }

    #[inline]
    pub fn set_stamp(self, stamp: u32) {
        self.header.set_shape(self.shape.with_stamp(stamp));
    }

    /// Readers may race here as in `touch`, and lose a use by that.
    #[inline]
    pub fn set_heat(self, heat: Heat) {
        let link = self.link();
        if link.heat() != heat {
            self.header.set_link(link.with_heat(heat));
        }
    }

    #[inline]
    pub fn note_read(self, clock: &Clock<'_>) {
        self.touch(clock);
        self.warm(clock, Heat::READ);
    }

    #[inline]
    pub fn note_write(self, clock: &Clock<'_>) {
        self.warm(clock, Heat::WRITE);
    }

    #[inline]
    fn warm(self, clock: &Clock<'_>, step: u8) {
        if clock.counts_uses && clock.is_touching.get() {
            self.set_heat(self.link().heat().after(step));
        }
    }

    #[inline]
    fn inline(self, offset: usize, len: usize) -> &'a [u8] {
        // SAFETY: callers take the range from the shape, which `SlotMut` has checked against the slot's size.
        unsafe { slice::from_raw_parts(Word::bytes(self.header.body()).add(offset), len) }
    }

    /// # Safety
    ///
    /// `P` must be the type of what the flag says was written at this offset.
    #[inline]
    unsafe fn flagged<P>(self, flag: Flag, offset: usize) -> Option<P> {
        // SAFETY: the caller's promise.
        self.shape
            .has(flag)
            .then(|| unsafe { Word::bytes(self.header.body()).add(offset).cast::<P>().read_unaligned() })
    }

    #[inline]
    fn pointers(self) -> Pointers {
        let value = self.shape.key_bytes();
        // SAFETY: these are the types and places that `SlotMut` writes.
        unsafe {
            Pointers {
                key: self.flagged(Flag::HeapKey, 0),
                bytes: self.flagged(Flag::HeapValue, value),
                object: self.flagged(Flag::Object, value),
            }
        }
    }

    #[inline]
    fn follow<T: ?Sized>(self, pick: impl FnOnce(Pointers) -> Option<*const T>) -> Option<&'a T> {
        // SAFETY: the record owns a count of what it points at, for as long as it is live and unchanged.
        pick(self.pointers()).map(|pointer| unsafe { &*pointer })
    }

    #[inline]
    fn share<T: ?Sized>(self, pick: impl FnOnce(Pointers) -> Option<*const T>) -> Option<Arc<T>> {
        // SAFETY: the pointer is from `Arc::into_raw`, and the record's own count is not dropped here.
        pick(self.pointers()).map(|pointer| Arc::clone(&ManuallyDrop::new(unsafe { Arc::from_raw(pointer) })))
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.follow(|at| at.key).map_or_else(|| self.inline(0, self.shape.key_bytes()), Vec::as_slice)
    }

    /// The key's hash, if the slot keeps it.
    fn kept_hash(self) -> Option<KeyHash> {
        // SAFETY: this is the type and place that `SlotMut` writes.
        unsafe { self.flagged(Flag::HeapKey, POINTER_BYTES) }
    }

    pub fn hash(self, hasher: &Hasher) -> KeyHash {
        self.kept_hash().unwrap_or_else(|| hasher.hash(self.key()))
    }

    #[inline]
    pub fn value(self) -> &'a [u8] {
        let inline = || self.inline(self.shape.key_bytes(), self.shape.value_bytes());
        self.follow(|at| at.bytes).map_or_else(inline, Vec::as_slice)
    }

    #[inline]
    pub fn object(self) -> Option<&'a dyn Object> {
        self.follow(|at| at.object)
    }

    #[inline]
    pub fn expiry(self) -> Option<UnixMillis> {
        // SAFETY: this is the type and place that `SlotMut` writes.
        unsafe { self.flagged(Flag::HasExpiry, expiry_offset(self.shape)) }
    }

    #[inline]
    pub fn trailer(self) -> Trailer {
        // SAFETY: this is the type and place that `SlotMut` writes.
        let etag = unsafe { self.flagged(Flag::HasEtag, etag_offset(self.shape)) };
        Trailer { expiry: self.expiry(), etag: etag.unwrap_or(0) }
    }

    /// Where the disk has the same record.
    #[inline]
    pub fn twin(self) -> Option<Location> {
        // SAFETY: this is the type and place that `SlotMut` writes.
        unsafe { self.flagged(Flag::HasTwin, twin_offset(self.shape)) }
    }

    /// The last millisecond in which the key, and any of its elements, lives.
    pub fn end(self) -> Option<UnixMillis> {
        let last = self.object().filter(|_| self.shape.has(Flag::Perishable)).and_then(Object::last_expiry);
        self.expiry().into_iter().chain(last).min()
    }

    /// The earliest expiry among the object's elements.
    #[inline]
    pub fn element_expiry(self) -> Option<UnixMillis> {
        if self.shape.has(Flag::Perishable) { self.object()?.next_expiry() } else { None }
    }

    /// Whether the key has expired, or all of its elements have.
    #[inline]
    pub fn is_spent(self, clock: &Clock<'_>) -> bool {
        clock.has_passed(self.expiry())
            || (self.shape.has(Flag::Perishable) && clock.has_passed(self.object().and_then(Object::last_expiry)))
    }

    /// The earliest expiry of the key or of an element.
    #[inline]
    pub fn deadline(self) -> Option<UnixMillis> {
        match self.element_expiry() {
            None => self.expiry(),
            Some(element) => Some(self.expiry().map_or(element, |key| key.min(element))),
        }
    }

    /// The key, ready for another slot.
    pub fn key_part(self) -> KeyPart<'a> {
        match self.share(|at| at.key).zip(self.kept_hash()) {
            Some((heap, hash)) => KeyPart::Heap(heap, hash),
            None => KeyPart::Inline(self.key()),
        }
    }

    /// The value, ready for another slot.
    #[inline]
    pub fn value_part(self) -> ValuePart {
        let heap = self.share(|at| at.bytes).map(HeapPart::Bytes);
        let heap = heap.or_else(|| self.share(|at| at.object).map(HeapPart::Object));
        heap.map_or(ValuePart::Inline(self.shape.value_bytes()), ValuePart::Heap)
    }

    /// The slot, and what it holds on the heap.
    #[inline]
    pub fn bytes(self) -> usize {
        self.shape.class().bytes() + self.heap_bytes()
    }

    /// What the record holds on the heap.
    #[inline]
    pub fn heap_bytes(self) -> usize {
        if !self.shape.has_heap() {
            return 0;
        }
        let blocks = [self.follow(|at| at.key), self.follow(|at| at.bytes)];
        blocks.into_iter().flatten().map(Vec::capacity).sum::<usize>() + self.object().map_or(0, Object::heap_bytes)
    }
}

/// What a slot points at. Each is from `Arc::into_raw`.
struct Pointers {
    key: Option<*const Vec<u8>>,
    bytes: Option<*const Vec<u8>>,
    object: Option<*const dyn Object>,
}

impl Pointers {
    /// # Safety
    ///
    /// The slot must have given up its value's count.
    #[inline]
    unsafe fn take_value(&self) -> Option<HeapPart> {
        // SAFETY: the caller's promise.
        unsafe {
            let bytes = self.bytes.map(|pointer| HeapPart::Bytes(Arc::from_raw(pointer)));
            bytes.or_else(|| self.object.map(|pointer| HeapPart::Object(Arc::from_raw(pointer))))
        }
    }
}

#[inline]
fn expiry_offset(shape: Shape) -> usize {
    shape.class().bytes().wrapping_sub(HEADER_BYTES + WORD_BYTES)
}

#[inline]
fn etag_offset(shape: Shape) -> usize {
    expiry_offset(shape).wrapping_sub(usize::from(shape.has(Flag::HasExpiry)) * WORD_BYTES)
}

#[inline]
fn twin_offset(shape: Shape) -> usize {
    etag_offset(shape).wrapping_sub(usize::from(shape.has(Flag::HasEtag)) * WORD_BYTES)
}

/// The size of slot that a record needs.
#[inline]
pub fn bytes_needed(key_bytes: usize, value_bytes: usize, trailer_bytes: usize) -> usize {
    HEADER_BYTES + key_bytes + value_bytes + trailer_bytes
}

/// A live record that nobody else reads or changes during `'a`.
pub struct SlotMut<'a>(Header<'a>);

impl<'a> SlotMut<'a> {
    /// # Safety
    ///
    /// The header must be that of a live record, whose bucket is held for writing, and no other `Slot` or `SlotMut`
    /// of it may be in use. In a read-only page only `kill` may be called.
    #[inline]
    pub unsafe fn new(header: Header<'a>) -> Self {
        Self(header)
    }

    /// Starts a record with this key and an empty value.
    ///
    /// # Safety
    ///
    /// The header must be that of a slot of this class, fresh from the tail or a free list.
    #[inline(always)]
    pub unsafe fn create(header: Header<'a>, class: SizeClass, link: Link, key: KeyPart<'_>) -> Self {
        assert!(key.slot_bytes() <= Shape::MAX_KEY_BYTES && HEADER_BYTES + key.slot_bytes() <= class.bytes());
        let shape = Shape::new(class, key.slot_bytes()).with(Flag::HeapKey, matches!(key, KeyPart::Heap(..)));
        let body = Word::bytes_mut(header.body());
        // SAFETY: the key fits, as checked above, and the slot is the caller's alone.
        unsafe {
            match key {
                KeyPart::Inline(bytes) => copy(slice::from_raw_parts_mut(body, bytes.len()), bytes),
                KeyPart::Heap(heap, hash) => {
                    body.cast::<*const Vec<u8>>().write_unaligned(Arc::into_raw(heap));
                    body.add(POINTER_BYTES).cast::<KeyHash>().write_unaligned(hash);
                }
            }
        }
        header.set_link(link);
        header.set_shape(shape);
        Self(header)
    }

    #[inline]
    pub fn shared(&self) -> Slot<'_> {
        // SAFETY: the record is live, and cannot change while `self` is borrowed.
        unsafe { Slot::new(self.0) }
    }

    #[inline]
    pub fn set_link(&mut self, link: Link) {
        self.0.set_link(link);
    }

    /// Changes all but the key, and returns the heap value that this displaces. The bytes of an inline value stay.
    #[inline(always)]
    pub fn reshape(&mut self, value: ValuePart, trailer: Trailer, stamp: u32) -> Option<HeapPart> {
        let (shape, displaced) = (self.shared().shape, self.shared().pointers());
        assert!(bytes_needed(shape.key_bytes(), value.slot_bytes(), trailer.slot_bytes()) <= shape.class().bytes());
        let (inline_bytes, has_bytes, object) = match &value {
            ValuePart::Inline(len) => (*len, false, None),
            ValuePart::Heap(HeapPart::Bytes(_)) => (0, true, None),
            ValuePart::Heap(HeapPart::Object(object)) => (0, false, Some(object)),
        };
        let shape = (shape.with_value_bytes(inline_bytes).with_stamp(stamp))
            .with(Flag::HeapValue, has_bytes)
            .with(Flag::Object, object.is_some())
            .with(Flag::Perishable, object.is_some_and(|object| object.next_expiry().is_some()))
            .with(Flag::HasExpiry, trailer.expiry.is_some())
            .with(Flag::HasEtag, trailer.etag != 0)
            .with(Flag::HasTwin, false);
        let body = Word::bytes_mut(self.0.body());
        // SAFETY: the value and the trailer fit, as checked above. The new shape no longer owns the displaced pointer.
        unsafe {
            let start = body.add(shape.key_bytes());
            match value {
                ValuePart::Heap(HeapPart::Bytes(heap)) => {
                    start.cast::<*const Vec<u8>>().write_unaligned(Arc::into_raw(heap))
                }
                ValuePart::Heap(HeapPart::Object(object)) => {
                    start.cast::<*const dyn Object>().write_unaligned(Arc::into_raw(object));
                }
                ValuePart::Inline(_) if displaced.bytes.is_some() => start.write_bytes(0, POINTER_BYTES),
                ValuePart::Inline(_) if displaced.object.is_some() => start.write_bytes(0, OBJECT_BYTES),
                ValuePart::Inline(_) => {}
            }
            if let Some(expiry) = trailer.expiry {
                body.add(expiry_offset(shape)).cast::<UnixMillis>().write_unaligned(expiry);
            }
            if trailer.etag != 0 {
                body.add(etag_offset(shape)).cast::<u64>().write_unaligned(trailer.etag);
            }
            self.0.set_shape(shape);
            displaced.take_value()
        }
    }

    /// The object, unless something else shares it. After a change, `set_perishable` must follow.
    #[inline]
    pub fn object_mut(&mut self) -> Option<&mut dyn Object> {
        let pointer = self.shared().pointers().object?;
        // SAFETY: an object with one count is this slot's alone, and gains another only through this slot.
        unsafe {
            let mut object = ManuallyDrop::new(Arc::from_raw(pointer));
            Arc::get_mut(&mut object).map(|object| &mut *std::ptr::from_mut(object))
        }
    }

    /// The slot must have a word to spare, and keep its value and its trailer for as long as it has the twin.
    pub fn set_twin(&mut self, twin: Location) {
        let slot = self.shared();
        let used = bytes_needed(slot.shape.key_bytes(), slot.value_part().slot_bytes(), slot.trailer().slot_bytes());
        let shape = slot.shape.with(Flag::HasTwin, true);
        assert!(used + WORD_BYTES <= shape.class().bytes());
        // SAFETY: the word lies between the value and the trailer, as checked above.
        unsafe { Word::bytes_mut(self.0.body()).add(twin_offset(shape)).cast::<Location>().write_unaligned(twin) };
        self.0.set_shape(shape);
    }

    pub fn set_perishable(&mut self, is_perishable: bool) {
        self.0.set_shape(self.shared().shape.with(Flag::Perishable, is_perishable));
    }

    /// Replaces the value of a plain record with one that fits its slot.
    #[inline]
    pub fn overwrite(self, value: &[u8], stamp: u32) {
        let shape = self.shared().shape;
        assert!(shape.is_plain() && bytes_needed(shape.key_bytes(), value.len(), 0) <= shape.class().bytes());
        self.0.set_shape(shape.with_value_bytes(value.len()).with_stamp(stamp));
        // SAFETY: the value fits, as checked above, and the record owns nothing that this could overwrite.
        unsafe {
            Word::bytes_mut(self.0.body()).add(shape.key_bytes()).copy_from_nonoverlapping(value.as_ptr(), value.len())
        }
    }

    /// The value's bytes. `None` for a heap value that something else shares.
    #[inline]
    pub fn into_value(self) -> Option<&'a mut [u8]> {
        let slot = self.shared();
        let (offset, len) = (slot.shape.key_bytes(), slot.shape.value_bytes());
        // SAFETY: the range is inside the slot, which is ours for `'a`. A heap block with one count is ours too, and
        // gains another only through this slot.
        unsafe {
            match slot.pointers().bytes {
                None => Some(slice::from_raw_parts_mut(Word::bytes_mut(self.0.body()).add(offset), len)),
                Some(pointer) => Arc::get_mut(&mut ManuallyDrop::new(Arc::from_raw(pointer)))
                    .map(|bytes| slice::from_raw_parts_mut(bytes.as_mut_ptr(), bytes.len())),
            }
        }
    }

    /// Marks a record that has left its chain as dead, and returns its key and value if they are on the heap.
    #[inline]
    pub fn kill(self) -> [Option<HeapPart>; 2] {
        let (shape, owned) = (self.shared().shape, self.shared().pointers());
        self.0.set_shape(shape.with(Flag::Dead, true));
        // SAFETY: a dead record owns nothing, so its counts pass to the caller.
        unsafe { [owned.key.map(|pointer| HeapPart::Bytes(Arc::from_raw(pointer))), owned.take_value()] }
    }
}
