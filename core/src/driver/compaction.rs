//! Compaction: giving back the pages of a log that has more dead space than revivification uses up.
//!
//! The oldest pages are made read-only, so that their keys stand still and their slots are not reused. Then, page by
//! page, the live records are copied to free slots or to the tail, and the page is freed.

use smallvec::SmallVec;

use super::{Driver, SLICE};
use crate::log::Address;
use crate::record::{self, FrozenSlot};
use crate::sync::sized;
use crate::{Access, Batch, Busy, Cap, Usage};

/// Compaction starts when this share of the log is dead, and stops at half of that.
const DEAD_SHARE: u64 = 4;

/// The share is of the cap too, and so many times smaller, for dead space that takes the memory beyond that.
const CAPPED_FACTOR: u64 = 8;

/// Less than this many pages of dead space stay, since all of it may be in the tail's page.
const TOLERATED_PAGES: u64 = sized(2, 0) as u64;

/// How much becomes read-only at one time. Each time costs a wait for the sessions.
const FREEZE_BYTES: usize = sized(8 << 20, 1);

pub struct Compaction {
    running: bool,
    /// The pages below are read-only for every pin.
    frozen_until: Address,
    /// The next slot to look at in the first page. Below that page if it has not been begun.
    next: Address,
}

impl Default for Compaction {
    fn default() -> Self {
        Self { running: false, frozen_until: Address(0), next: Address(0) }
    }
}

impl Driver {
    /// One slice of compaction. False if none is due.
    pub fn compact(&mut self) -> Result<bool, Busy> {
        let (mut batch, state) = (self.seat.batch(&self.shared)?, &mut self.compaction);
        let scope = batch.parts().0;
        let log = &scope.tables.log;
        if log.begin() < state.frozen_until {
            return state.evacuate(&mut batch).map(|()| true);
        }

        let dead = self.shared.tally.sum(|counters| &counters.dead_bytes);
        let share = if state.running { 2 * DEAD_SHARE } else { DEAD_SHARE };
        let most = log.begin().plus(FREEZE_BYTES.max(log.page_bytes()));
        let boundary = log.page_start(log.tail().min(most));
        let is_over = |cap: Cap| Usage::of(scope).dead_beyond(cap) > cap.scale() / (share * CAPPED_FACTOR);
        let is_wasteful = dead > TOLERATED_PAGES * log.page_bytes() as u64
            && (dead > log.bytes() / share || self.shared.budget.cap().is_some_and(is_over));
        let was_running = std::mem::replace(&mut state.running, is_wasteful && boundary > log.begin());
        if !state.running {
            if was_running {
                log.discard_frozen_slots();
            }
            return Ok(false);
        }
        log.freeze_until(boundary);
        drop(batch);
        self.shared.epochs().synchronize();
        state.frozen_until = boundary;
        Ok(true)
    }
}

impl Compaction {
    /// Moves a slice of records out of the first page, and frees it when none is left.
    fn evacuate(&mut self, batch: &mut Batch<'_>) -> Result<(), Busy> {
        let log = &batch.tables().log;
        let first = log.first_slot(log.begin());
        self.next = self.next.max(first);
        for _ in 0..SLICE.div_ceil(Batch::PREFETCH_KEYS) {
            let (scope, local) = batch.parts();
            #[allow(unsafe_code)]
            // SAFETY: the first page is below `frozen_until`. A log that replaces this one begins above that.
            let slots = unsafe { record::frozen_slots(scope, self.next) };
            let slots: SmallVec<[FrozenSlot; Batch::PREFETCH_KEYS]> = slots.take(Batch::PREFETCH_KEYS).collect();
            if slots.is_empty() {
                local.counters.dead_bytes.add(first.0 as i64 - self.next.0 as i64);
                local.counters.compacted_pages.add(1);
                scope.tables.log.free_first_page(scope.pin);
                return Ok(());
            }
            batch.prefetch(slots.iter().filter_map(|slot| slot.hash));
            for FrozenSlot { address, end, hash } in slots {
                if let Some(hash) = hash {
                    let mut locked = batch.lock_nothing();
                    locked.latch(hash, Access::Write)?;
                    // With no memory for the copy, the page stays, and the next slice tries again.
                    locked.chain(hash).and_then(|chain| chain.evacuate(address)).map_err(|_| Busy)?;
                    assert!(record::is_dead(&locked.scope().tables.log, address), "a key was hashed by another store");
                }
                self.next = end;
            }
        }
        Ok(())
    }
}
