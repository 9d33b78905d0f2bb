//! The reader-writer latch in each bucket. Nobody waits on it for long: a caller that runs out of patience parks.

use crate::sync::{AtomicU32, Ordering, Patience};
use crate::{Busy, UnixMillis};

/// What a transaction may do with a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Access {
    /// Read it, while others may too.
    Read,
    /// Read and change it, alone.
    Write,
}

/// Set by a writer before it waits for the readers to leave, so that a stream of short readers cannot starve it.
const WRITER: u32 = 1 << 31;

/// A writer that gives up on long readers leaves a claim here, which turns new ones away until it comes back: the time in
/// milliseconds, modulo `CLAIM_TIMES`, plus 1. The next writer clears it. It orders nothing, and is only for fairness.
const CLAIM: u32 = CLAIM_TIMES << CLAIM_SHIFT;
const CLAIM_TIMES: u32 = 0x7ff;
const CLAIM_SHIFT: u32 = 20;

/// A parked writer is back within this, unless its worker is long busy. loom's clock stands still, so there a claim lapses at once.
const CLAIM_MILLIS: u32 = if cfg!(loom) { 0 } else { 8 };

/// A thread counts as a few readers at most.
const READERS: u32 = !(WRITER | CLAIM);

fn claim_time() -> u32 {
    (UnixMillis::now().0 % i64::from(CLAIM_TIMES)) as u32 + 1
}

/// `WRITER`, a `CLAIM`, and the number of readers. Taken with Acquire and released with Release.
#[derive(Default)]
pub struct Latch(AtomicU32);

impl Latch {
    #[inline]
    pub fn acquire(&self, access: Access) -> Result<(), Busy> {
        match access {
            Access::Read if self.try_to_read() => Ok(()),
            Access::Read => self.wait_to_read(),
            Access::Write if self.0.compare_exchange(0, WRITER, Ordering::Acquire, Ordering::Relaxed).is_ok() => Ok(()),
            Access::Write => self.wait_to_write(),
        }
    }

    #[inline]
    pub fn release(&self, access: Access) {
        self.0.fetch_sub(if access == Access::Write { WRITER } else { 1 }, Ordering::Release);
    }

    /// Releases the latch for a writer that will be back.
    pub fn give_way(&self) {
        self.0.fetch_xor(WRITER | claim_time() << CLAIM_SHIFT, Ordering::Release);
    }

    /// Takes the latch if that needs no wait. A failure leaves no claim.
    #[inline]
    pub fn acquire_if_free(&self, access: Access) -> bool {
        if access == Access::Write {
            let take = |word| (word & !CLAIM == 0).then_some(WRITER);
            return self.0.fetch_update(Ordering::Acquire, Ordering::Relaxed, take).is_ok();
        }
        let is_free = self.try_to_read();
        if !is_free {
            self.release(Access::Read);
        }
        is_free
    }

    /// Counts the caller as a reader, even if it fails.
    #[inline]
    fn try_to_read(&self) -> bool {
        self.0.fetch_add(1, Ordering::Acquire) & !READERS == 0
    }

    #[cold]
    fn wait_to_read(&self) -> Result<(), Busy> {
        let mut patience = Patience::short();
        loop {
            self.release(Access::Read);
            let claim = (self.wait_for_no_writer(&mut patience)? & CLAIM) >> CLAIM_SHIFT;
            if claim != 0 {
                if (0..CLAIM_MILLIS).contains(&((claim_time() + CLAIM_TIMES - claim) % CLAIM_TIMES)) {
                    return Err(Busy);
                }
                self.0.fetch_and(!CLAIM, Ordering::Relaxed);
            }
            if self.try_to_read() {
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
        // Only the holder of `WRITER` makes a claim, so this cannot undo a later one.
        self.0.fetch_and(!CLAIM, Ordering::Relaxed);
        while self.0.load(Ordering::Acquire) != WRITER {
            if !patience.wait() {
                self.give_way();
                return Err(Busy);
            }
        }
        Ok(())
    }

    /// Returns the word that showed none.
    fn wait_for_no_writer(&self, patience: &mut Patience) -> Result<u32, Busy> {
        while patience.wait() {
            let word = self.0.load(Ordering::Relaxed);
            if word & WRITER == 0 {
                return Ok(word);
            }
        }
        Err(Busy)
    }
}

#[cfg(all(test, not(loom)))]
#[test]
fn a_writer_that_has_given_up_keeps_new_readers_away_for_a_while() {
    let latch = Latch::default();
    latch.acquire(Access::Read).unwrap();
    // A thread that is held up between the two may find the claim lapsed.
    let is_turned_away = |_| {
        latch.acquire(Access::Write).is_err()
            && latch.acquire(Access::Read).map(|()| latch.release(Access::Read)).is_err()
    };
    assert!((0..1000).any(is_turned_away));
    while latch.acquire(Access::Read).is_err() {}
    assert_eq!(latch.0.load(Ordering::Relaxed), 2);
}
