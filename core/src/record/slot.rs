//! The bytes of one slot.
//!
//! ```text
//! | link | shape | key | value | unused | expiry |
//! ```
//!
//! The expiry is there only if the shape says so, and sits at the end so that it comes and goes without moving the
//! value. A key too long for a slot is a pointer and its hash; a value too long is a pointer. Each pointer owns one
//! count of a [`Heap`] for as long as the record lives. A key's bytes never change until the slot is reused.
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::slice;
use std::sync::Arc;

use super::header::{Flag, Link, Shape};
use crate::key::Hasher;
use crate::log::{Address, Log, PackedAddress, SizeClass, WORD_BYTES};
use crate::memory::Word;
use crate::sync::Ordering;
use crate::{KeyHash, UnixMillis};

const HEADER_WORDS: usize = 2;
pub const HEADER_BYTES: usize = HEADER_WORDS * WORD_BYTES;
pub const EXPIRY_BYTES: usize = size_of::<UnixMillis>();
pub const POINTER_BYTES: usize = size_of::<*const Vec<u8>>();
pub const HEAP_KEY_BYTES: usize = POINTER_BYTES + size_of::<KeyHash>();

/// A key or value outside the log. Replies and copies share it; a change to a shared one copies it first.
pub type Heap = Arc<Vec<u8>>;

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
    Heap(Heap),
}

impl ValuePart {
    #[inline]
    pub fn slot_bytes(&self) -> usize {
        match self {
            Self::Inline(bytes) => *bytes,
            Self::Heap(_) => POINTER_BYTES,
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

    /// The slot at `address`, if the page's slots go on that far.
    pub fn in_page(log: &'a Log, page: Address, address: Address) -> Option<Self> {
        let header = (address.plus(HEADER_BYTES) <= page.plus(log.page_bytes())).then(|| Self::at(log, address))?;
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
    pub fn touch(self, stamp: u32) {
        if self.shape.stamp() != stamp {
            self.header.set_shape(self.shape.with_stamp(stamp));
        }
    }

    #[inline]
    fn inline(self, offset: usize, len: usize) -> &'a [u8] {
        // SAFETY: callers take the range from the shape, which `SlotMut` has checked against the slot's size.
        unsafe { slice::from_raw_parts(Word::bytes(self.header.body()).add(offset), len) }
    }

    #[inline]
    fn pointer(self, flag: Flag, offset: usize) -> Option<*const Vec<u8>> {
        // SAFETY: the flag says that a pointer was written at this offset.
        self.shape
            .has(flag)
            .then(|| unsafe { self.inline(offset, POINTER_BYTES).as_ptr().cast::<*const Vec<u8>>().read_unaligned() })
    }

    #[inline]
    fn heap(self, flag: Flag, offset: usize) -> Option<&'a Vec<u8>> {
        // SAFETY: the record owns a count of the heap block for as long as it is live and unchanged.
        self.pointer(flag, offset).map(|pointer| unsafe { &*pointer })
    }

    fn share(self, flag: Flag, offset: usize) -> Option<Heap> {
        // SAFETY: the pointer is from `Arc::into_raw`, and the record's own count is not dropped here.
        self.pointer(flag, offset).map(|pointer| Arc::clone(&ManuallyDrop::new(unsafe { Arc::from_raw(pointer) })))
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.heap(Flag::HeapKey, 0).map_or_else(|| self.inline(0, self.shape.key_bytes()), Vec::as_slice)
    }

    #[inline]
    pub fn value(self) -> &'a [u8] {
        let offset = self.shape.key_bytes();
        self.heap(Flag::HeapValue, offset).map_or_else(|| self.inline(offset, self.shape.value_bytes()), Vec::as_slice)
    }

    #[inline]
    pub fn expiry(self) -> Option<UnixMillis> {
        self.shape.has(Flag::HasExpiry).then(|| {
            let bytes = self.inline(expiry_offset(self.shape), EXPIRY_BYTES);
            UnixMillis(i64::from_ne_bytes(bytes.try_into().expect("an expiry has eight bytes")))
        })
    }

    /// The key, ready for another slot.
    pub fn key_part(self) -> KeyPart<'a> {
        match self.share(Flag::HeapKey, 0) {
            Some(heap) => {
                let hash = self.inline(POINTER_BYTES, size_of::<KeyHash>()).try_into().expect("a hash has eight bytes");
                KeyPart::Heap(heap, KeyHash(u64::from_ne_bytes(hash)))
            }
            None => KeyPart::Inline(self.key()),
        }
    }

    /// The value, ready for another slot.
    #[inline]
    pub fn value_part(self) -> ValuePart {
        self.share(Flag::HeapValue, self.shape.key_bytes())
            .map_or(ValuePart::Inline(self.shape.value_bytes()), ValuePart::Heap)
    }

    /// What the record holds on the heap.
    #[inline]
    pub fn heap_bytes(self) -> usize {
        let capacity = |flag, offset| self.heap(flag, offset).map_or(0, Vec::capacity);
        capacity(Flag::HeapKey, 0) + capacity(Flag::HeapValue, self.shape.key_bytes())
    }
}

#[inline]
fn expiry_offset(shape: Shape) -> usize {
    shape.class().bytes() - HEADER_BYTES - EXPIRY_BYTES
}

/// The size of slot that a record needs.
#[inline]
pub fn bytes_needed(key_bytes: usize, value_bytes: usize, has_expiry: bool) -> usize {
    HEADER_BYTES + key_bytes + value_bytes + usize::from(has_expiry) * EXPIRY_BYTES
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
    #[inline]
    pub unsafe fn create(header: Header<'a>, class: SizeClass, link: Link, key: KeyPart<'_>) -> Self {
        assert!(key.slot_bytes() <= Shape::MAX_KEY_BYTES && HEADER_BYTES + key.slot_bytes() <= class.bytes());
        let shape = Shape::new(class, key.slot_bytes()).with(Flag::HeapKey, matches!(key, KeyPart::Heap(..)));
        let body = Word::bytes_mut(header.body());
        // SAFETY: the key fits, as checked above, and the slot is the caller's alone.
        unsafe {
            match key {
                KeyPart::Inline(bytes) => body.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()),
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
    #[inline]
    pub fn reshape(&mut self, value: ValuePart, expiry: Option<UnixMillis>, stamp: u32) -> Option<Heap> {
        let old = self.shared();
        let shape = old.shape;
        assert!(bytes_needed(shape.key_bytes(), value.slot_bytes(), expiry.is_some()) <= shape.class().bytes());
        let displaced = old.pointer(Flag::HeapValue, shape.key_bytes());
        let shape = (shape.with_value_bytes(value.slot_bytes()).with_stamp(stamp))
            .with(Flag::HeapValue, matches!(value, ValuePart::Heap(_)))
            .with(Flag::HasExpiry, expiry.is_some());
        let body = Word::bytes_mut(self.0.body());
        // SAFETY: the value and the expiry fit, as checked above. The new shape no longer owns the displaced pointer.
        unsafe {
            let value_start = body.add(shape.key_bytes());
            match value {
                ValuePart::Heap(heap) => value_start.cast::<*const Vec<u8>>().write_unaligned(Arc::into_raw(heap)),
                ValuePart::Inline(_) if displaced.is_some() => value_start.write_bytes(0, POINTER_BYTES),
                ValuePart::Inline(_) => {}
            }
            if let Some(expiry) = expiry {
                body.add(expiry_offset(shape)).cast::<i64>().write_unaligned(expiry.0);
            }
            self.0.set_shape(shape);
            displaced.map(|pointer| Arc::from_raw(pointer))
        }
    }

    /// Replaces the value of a plain record with one that fits its slot.
    #[inline]
    pub fn overwrite(self, value: &[u8], stamp: u32) {
        let shape = self.shared().shape;
        assert!(shape.is_plain() && bytes_needed(shape.key_bytes(), value.len(), false) <= shape.class().bytes());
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
            match slot.pointer(Flag::HeapValue, offset) {
                None => Some(slice::from_raw_parts_mut(Word::bytes_mut(self.0.body()).add(offset), len)),
                Some(pointer) => Arc::get_mut(&mut ManuallyDrop::new(Arc::from_raw(pointer)))
                    .map(|bytes| slice::from_raw_parts_mut(bytes.as_mut_ptr(), bytes.len())),
            }
        }
    }

    /// Marks a record that has left its chain as dead, and returns its key and value if they are on the heap.
    #[inline]
    pub fn kill(self) -> [Option<Heap>; 2] {
        let slot = self.shared();
        let owned = [slot.pointer(Flag::HeapKey, 0), slot.pointer(Flag::HeapValue, slot.shape.key_bytes())];
        self.0.set_shape(slot.shape.with(Flag::Dead, true));
        // SAFETY: a dead record owns nothing, so its counts pass to the caller.
        owned.map(|pointer| pointer.map(|pointer| unsafe { Arc::from_raw(pointer) }))
    }
}
