//! Memory straight from the operating system, and hints to the cache.
//!
//! The index and the log bypass the allocator: their blocks are zero until touched, can sit on huge pages, and leave
//! the process the moment that they are dropped.
#![allow(unsafe_code)]

mod block;
mod copy;
mod directory;
mod word;

pub use block::{Block, Zeroed};
pub use copy::{SHORT_BYTES, copy};
pub use directory::Directory;
pub use word::Word;

pub const LINE_BYTES: usize = 64;

/// Starts loading the cache line at `pointer`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(pointer: *const T) {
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

/// Starts loading the cache lines of `value`, as far as its first `most_bytes`.
#[inline(always)]
pub fn prefetch_all<T: ?Sized>(value: &T, most_bytes: usize) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    let skew = start.addr() % LINE_BYTES;
    for line in 0..(skew + size_of_val(value).min(most_bytes)).div_ceil(LINE_BYTES) {
        prefetch(start.wrapping_add(line * LINE_BYTES));
    }
}

/// Asks the C allocator to give its free pages back, which it otherwise does only at the top of each heap.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim has no precondition and is thread-safe.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// What the process has resident. `None` without /proc, or while there is no descriptor to spare.
pub fn resident_bytes() -> Option<u64> {
    let pages = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse::<u64>().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}
