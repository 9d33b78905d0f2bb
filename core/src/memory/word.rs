//! The unit of a log page: eight bytes that are either an atomic or plain data.
//!
//! loom cannot watch plain bytes, and its atomics are not eight bytes of memory. So under loom a word carries, beside
//! its atomic, room for all the plain bytes that start at it and a cell that reports each use of them.

use super::Zeroed;
use crate::sync::AtomicU64;

#[cfg(not(loom))]
#[repr(transparent)]
pub struct Word {
    pub atomic: AtomicU64,
}

#[cfg(not(loom))]
impl Word {
    /// The plain bytes that `words` span, in order to read them.
    #[inline]
    pub fn bytes(words: &[Word]) -> *const u8 {
        words.as_ptr().cast()
    }

    /// The plain bytes that `words` span, in order to write them. An atomic is a cell, so a shared borrow allows it.
    #[inline]
    pub fn bytes_mut(words: &[Word]) -> *mut u8 {
        words.as_ptr().cast_mut().cast()
    }
}

// SAFETY: zero is a valid integer.
unsafe impl Zeroed for Word {
    #[cfg(loom)]
    fn zeroed() -> Self {
        Self { atomic: AtomicU64::new(0), bytes: [0; 64].into(), witness: loom::cell::UnsafeCell::new(()) }
    }
}

#[cfg(loom)]
pub struct Word {
    pub atomic: AtomicU64,
    bytes: std::cell::UnsafeCell<[u8; 64]>,
    witness: loom::cell::UnsafeCell<()>,
}

#[cfg(loom)]
// SAFETY: loom fails the model if two uses of the bytes race.
unsafe impl Sync for Word {}

#[cfg(loom)]
impl Word {
    pub fn bytes(words: &[Word]) -> *const u8 {
        words[0].witness.with(|_| words[0].bytes.get().cast_const().cast())
    }

    pub fn bytes_mut(words: &[Word]) -> *mut u8 {
        words[0].witness.with_mut(|_| words[0].bytes.get().cast())
    }
}

/// Freeing counts as a write, so loom reports a page that is freed under a reader.
#[cfg(loom)]
impl Drop for Word {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.witness.with_mut(|_| ());
            self.atomic.with_mut(|_| ());
        }
    }
}
