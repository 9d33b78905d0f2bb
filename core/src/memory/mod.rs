//! Memory straight from the operating system, and hints to the cache.
//!
//! The index and the log bypass the allocator: their blocks are zero until touched, can sit on huge pages, and leave
//! the process the moment that they are dropped.
#![allow(unsafe_code)]

mod block;
mod directory;
mod word;

pub use block::Zeroed;
pub use directory::Directory;
pub use word::Word;

/// An address to prefetch. It need not be valid.
#[derive(Clone, Copy)]
pub struct Line(*const u8);

impl Line {
    #[inline]
    pub fn of<T>(pointer: *const T) -> Self {
        Self(pointer.cast())
    }

    /// Starts loading the first 32 bytes, which are a whole small record, and may lie across two lines.
    #[inline]
    pub fn fetch(self) {
        prefetch(self.0);
        prefetch(self.0.wrapping_add(31));
    }
}

/// Up to `N` prefetches, to be issued back to back.
///
/// A prefetch that misses the TLB does not retire until its page walk ends. Only those within one reorder window
/// overlap, so it pays to work out all the addresses first and put nothing between the instructions.
pub struct Lines<const N: usize> {
    lines: [Line; N],
    len: usize,
}

impl<const N: usize> Lines<N> {
    #[inline]
    pub fn new() -> Self {
        Self { lines: [Line(std::ptr::null()); N], len: 0 }
    }

    #[inline]
    pub fn add(&mut self, line: Line) {
        self.lines[self.len] = line;
        self.len += 1;
    }

    /// Issues them, forgets them, and returns how many there were.
    #[inline]
    pub fn fetch(&mut self) -> usize {
        self.lines[..self.len].iter().for_each(|line| line.fetch());
        std::mem::take(&mut self.len)
    }
}

#[inline(always)]
fn prefetch(pointer: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 processor has the instruction.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(pointer.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults and changes no register.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) pointer, options(nostack, preserves_flags, readonly));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = pointer;
}

/// Asks the C allocator to give its free pages back, which it otherwise does only at the top of each heap.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim has no precondition and is thread-safe.
    unsafe {
        libc::malloc_trim(0);
    }
}
