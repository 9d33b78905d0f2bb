//! The licence to take more latches while holding some.
//!
//! Only one transaction has it, and nobody else waits for long with a latch in hand, so there is no deadlock. The regime stands
//! still meanwhile: otherwise the holder could come to a key that a transaction of the next version has written.

use crossbeam_utils::CachePadded;

use crate::Busy;
use crate::sync::{AtomicU32, Ordering, Patience};

const ISSUED: u32 = 1;
/// None is issued, since the regime is about to change.
const CLOSED: u32 = 2;

/// Each change of the word is a read-modify-write with Release or AcqRel, so an Acquire sees all that came before.
#[derive(Default)]
pub struct Office(CachePadded<AtomicU32>);

pub struct Licence<'a>(&'a Office);

impl Office {
    pub fn issue(&self) -> Result<Licence<'_>, Busy> {
        let mut patience = Patience::medium();
        while self.0.compare_exchange(0, ISSUED, Ordering::AcqRel, Ordering::Relaxed).is_err() {
            if !patience.wait() {
                return Err(Busy);
            }
        }
        Ok(Licence(self))
    }

    /// Runs `change` once nobody has the licence. One thread at a time may call it.
    pub fn while_unlicensed(&self, change: impl FnOnce()) {
        let (mut word, mut patience) = (self.0.fetch_or(CLOSED, Ordering::AcqRel), Patience::short());
        while word & ISSUED != 0 {
            patience.wait_or_sleep();
            word = self.0.load(Ordering::Acquire);
        }
        change();
        self.0.fetch_and(!CLOSED, Ordering::Release);
    }
}

impl Drop for Licence<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_and(!ISSUED, Ordering::Release);
    }
}
