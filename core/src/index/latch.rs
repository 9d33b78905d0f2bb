//! The reader-writer latch in each bucket. Nobody waits on it for long: a caller that runs out of patience parks.

use crate::Busy;
use crate::sync::{AtomicU32, Ordering, Patience};

/// What a transaction may do with a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Access {
    /// Read it, while others may too.
    Read,
    /// Read and change it, alone.
    Write,
}

/// Set by a writer before it waits for the readers to leave, so that a stream of short readers cannot starve it. A writer
/// that gives up on a long one clears it again, and takes its chance after a pause.
const WRITER: u32 = 1 << 31;

/// `WRITER`, plus the number of readers. Taken with Acquire and released with Release.
#[derive(Default)]
pub struct Latch(AtomicU32);

impl Latch {
    #[inline]
    pub fn acquire(&self, access: Access) -> Result<(), Busy> {
        match access {
            Access::Read if self.0.fetch_add(1, Ordering::Acquire) & WRITER == 0 => Ok(()),
            Access::Read => self.wait_to_read(),
            Access::Write if self.0.compare_exchange(0, WRITER, Ordering::Acquire, Ordering::Relaxed).is_ok() => Ok(()),
            Access::Write => self.wait_to_write(),
        }
    }

    #[inline]
    pub fn release(&self, access: Access) {
        self.0.fetch_sub(if access == Access::Write { WRITER } else { 1 }, Ordering::Release);
    }

    /// Starts with the caller counted as a reader, and a writer in the way.
    #[cold]
    fn wait_to_read(&self) -> Result<(), Busy> {
        let mut patience = Patience::short();
        loop {
            self.release(Access::Read);
            self.wait_for_no_writer(&mut patience)?;
            if self.0.fetch_add(1, Ordering::Acquire) & WRITER == 0 {
                return Ok(());
            }
        }
    }

    #[cold]
    fn wait_to_write(&self) -> Result<(), Busy> {
        let mut patience = Patience::short();
        while self.0.fetch_or(WRITER, Ordering::Acquire) & WRITER != 0 {
            self.wait_for_no_writer(&mut patience)?;
        }
        while self.0.load(Ordering::Acquire) != WRITER {
            if !patience.wait() {
                self.release(Access::Write);
                return Err(Busy);
            }
        }
        Ok(())
    }

    fn wait_for_no_writer(&self, patience: &mut Patience) -> Result<(), Busy> {
        while patience.wait() {
            if self.0.load(Ordering::Relaxed) & WRITER == 0 {
                return Ok(());
            }
        }
        Err(Busy)
    }
}
