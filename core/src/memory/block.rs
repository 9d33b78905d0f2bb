//! One zeroed array.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use crate::Error;
use crate::sync::AtomicPtr;

/// A type whose starting value is all zero bytes.
///
/// # Safety
///
/// Outside loom, zero bytes must be a valid value, the type must need no drop, and its alignment must be 4096 at most.
pub unsafe trait Zeroed: Send + Sync {
    /// The starting value. loom's atomics are handles, so they must be made one by one.
    #[cfg(loom)]
    fn zeroed() -> Self;
}

// SAFETY: zero is the null pointer.
unsafe impl<T> Zeroed for AtomicPtr<T> {
    #[cfg(loom)]
    fn zeroed() -> Self {
        Self::new(std::ptr::null_mut())
    }
}

// SAFETY: zero is a valid integer.
unsafe impl Zeroed for u8 {
    #[cfg(loom)]
    fn zeroed() -> Self {
        0
    }
}

/// It starts a page of memory.
pub struct Block<T: Zeroed> {
    start: NonNull<T>,
    len: usize,
}

// SAFETY: a block owns its elements, as a `Box<[T]>` does, and `Zeroed` makes them `Send` and `Sync`.
unsafe impl<T: Zeroed> Send for Block<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Zeroed> Sync for Block<T> {}

impl<T: Zeroed> Block<T> {
    /// A block that will be used all over, and so is worth huge pages.
    pub fn dense(len: usize) -> Result<Self, Error> {
        Ok(Self { start: system::allocate(len, true)?, len })
    }

    /// A block of which little will be touched.
    pub fn sparse(len: usize) -> Result<Self, Error> {
        Ok(Self { start: system::allocate(len, false)?, len })
    }

    pub fn into_raw(self) -> *mut T {
        ManuallyDrop::new(self).start.as_ptr()
    }

    /// # Safety
    ///
    /// `start` must come from `into_raw` of a block of `len` elements, and be given back only once.
    pub unsafe fn from_raw(start: NonNull<T>, len: usize) -> Self {
        Self { start, len }
    }
}

impl<T: Zeroed> Deref for Block<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the block owns `len` valid elements until it is dropped.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T: Zeroed> DerefMut for Block<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`, and the block is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T: Zeroed> Drop for Block<T> {
    fn drop(&mut self) {
        // SAFETY: `allocate` gave this start for this length, and nothing borrows the block any more.
        unsafe { system::free(self.start, self.len) }
    }
}

#[cfg(not(loom))]
mod system {
    use super::{Error, NonNull, Zeroed};

    const HUGE_PAGE_BYTES: usize = 2 << 20;

    pub fn allocate<T: Zeroed>(len: usize, dense: bool) -> Result<NonNull<T>, Error> {
        let bytes = len * size_of::<T>();
        let huge = dense && bytes.is_multiple_of(HUGE_PAGE_BYTES);
        let slack = if huge { HUGE_PAGE_BYTES } else { 0 };
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new anonymous mapping at an address of the kernel's choice touches nothing that exists.
        let mut start = unsafe { libc::mmap(std::ptr::null_mut(), bytes + slack, access, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(Error::OutOfMemory);
        }
        if huge {
            // Keep the highest aligned part. Mappings grow downward, so it adjoins the block before it and the kernel
            // counts the two as one against vm.max_map_count.
            let above = start.addr() % HUGE_PAGE_BYTES;
            let below = slack - above;
            // SAFETY: all three ranges lie inside the mapping just made. A refusal of huge pages costs only speed.
            unsafe {
                libc::munmap(start, below);
                start = start.byte_add(below);
                if above > 0 {
                    libc::munmap(start.byte_add(bytes), above);
                }
                libc::madvise(start, bytes, libc::MADV_HUGEPAGE);
            }
        }
        NonNull::new(start.cast()).ok_or(Error::OutOfMemory)
    }

    pub unsafe fn free<T>(start: NonNull<T>, len: usize) {
        // SAFETY: the caller owns this mapping and is done with it.
        unsafe { libc::munmap(start.as_ptr().cast(), len * size_of::<T>()) };
    }
}

#[cfg(loom)]
mod system {
    use super::{Error, NonNull, Zeroed};

    pub fn allocate<T: Zeroed>(len: usize, _dense: bool) -> Result<NonNull<T>, Error> {
        let elements: Box<[T]> = (0..len).map(|_| T::zeroed()).collect();
        Ok(NonNull::from(Box::leak(elements)).cast())
    }

    pub unsafe fn free<T>(start: NonNull<T>, len: usize) {
        // SAFETY: `allocate` leaked this box, and the caller is done with it.
        drop(unsafe { Box::from_raw(std::ptr::slice_from_raw_parts_mut(start.as_ptr(), len)) });
    }
}
