//! A table of equal blocks that come and go while other threads read it.

use std::ptr::{self, NonNull};

use super::block::{Block, Zeroed};
use crate::Error;
use crate::epoch::Pin;
use crate::sync::{AtomicPtr, Ordering};

/// Blocks by number. Numbers wrap around at the capacity.
pub struct Directory<T: Zeroed + 'static> {
    /// Null, or a block of `block_len` elements that the directory owns. Set with Release, read with Acquire.
    slots: Block<AtomicPtr<T>>,
    block_len: usize,
    /// Spares `drop` a walk over slots that were never touched.
    slots_used: std::sync::atomic::AtomicUsize,
}

impl<T: Zeroed + 'static> Directory<T> {
    pub fn new(capacity: usize, block_len: usize) -> Result<Self, Error> {
        assert!(capacity.is_power_of_two());
        Ok(Self { slots: Block::sparse(capacity)?, block_len, slots_used: 0.into() })
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    fn slot(&self, number: usize) -> &AtomicPtr<T> {
        // SAFETY: the length is a power of two, so the masked number is below it.
        unsafe { self.slots.get_unchecked(number & (self.slots.len() - 1)) }
    }

    #[inline]
    pub fn get(&self, number: usize) -> Option<&[T]> {
        let start = NonNull::new(self.slot(number).load(Ordering::Acquire))?;
        // SAFETY: a block is freed by `drop`, which no borrow outlives, or after `retire`, whose caller vouches that
        // every borrow is inside a pin.
        Some(unsafe { std::slice::from_raw_parts(start.as_ptr(), self.block_len) })
    }

    /// Makes sure that the block is there. Of several threads that race to add it, one wins and all use that one.
    pub fn ensure(&self, number: usize) -> Result<(), Error> {
        if self.get(number).is_some() {
            return Ok(());
        }
        let fresh = Block::<T>::dense(self.block_len)?.into_raw();
        self.slots_used.fetch_max(number % self.capacity() + 1, Ordering::Relaxed);
        if self.slot(number).compare_exchange(ptr::null_mut(), fresh, Ordering::AcqRel, Ordering::Acquire).is_err() {
            // SAFETY: the block was made just above, and no other thread has seen it.
            drop(unsafe { self.own(fresh) });
        }
        Ok(())
    }

    /// Takes the block out. It is freed once every pin that may have seen it has ended.
    ///
    /// # Safety
    ///
    /// Every borrow from `get` must be held inside a pin of the same epochs.
    pub unsafe fn retire(&self, number: usize, pin: &Pin<'_>) {
        let start = self.slot(number).swap(ptr::null_mut(), Ordering::AcqRel);
        // SAFETY: the swap took the block from the directory, and the epochs keep it until no borrow is left.
        pin.retire(unsafe { self.own(start) });
    }

    /// # Safety
    ///
    /// `start` must be null, or a block of this directory's size that nobody else will free.
    unsafe fn own(&self, start: *mut T) -> Option<Block<T>> {
        // SAFETY: the caller's promise.
        NonNull::new(start).map(|start| unsafe { Block::from_raw(start, self.block_len) })
    }
}

impl<T: Zeroed + 'static> Drop for Directory<T> {
    fn drop(&mut self) {
        for slot in &self.slots[..self.slots_used.load(Ordering::Relaxed)] {
            // SAFETY: the directory owns its blocks, and this is its last use of them.
            drop(unsafe { self.own(slot.load(Ordering::Acquire)) });
        }
    }
}
