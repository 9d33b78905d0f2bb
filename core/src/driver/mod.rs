//! The driver: the one background thread that moves the state machine on and does the store's upkeep.
//!
//! It is a session like any other, pinned for one short slice of work at a time, so it delays nobody for long and the
//! gate shuts it out too. Between slices the store may have been cleared: each task reads its progress from the tables,
//! or tolerates new ones.

mod compaction;
mod heap;
mod sweep;
mod threads;

use std::sync::Arc;

use compaction::Compaction;
use heap::Heap;
use sweep::Sweep;
pub use threads::Background;

use crate::batch::Scope;
use crate::epoch::{Phase, Regime};
use crate::expiry::Wheel;
use crate::session::Seat;
use crate::store::Shared;
use crate::sync::sized;
use crate::{Busy, Cap, UnixMillis, Usage, record};

/// The buckets, records or timers in one slice of work: some tens of microseconds.
const SLICE: usize = sized(512, 8);

/// The upkeep of one store, a step at a time.
pub struct Driver {
    shared: Arc<Shared>,
    seat: Seat,
    phase: Phase,
    wheel: Wheel,
    sweep: Option<Sweep>,
    compaction: Compaction,
    heap: Heap,
}

/// What a step has achieved, in order of how soon the next should come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Idle,
    Blocked,
    Worked,
}

impl Driver {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self {
            seat: Seat::new(&shared),
            shared,
            phase: Phase::Rest,
            wheel: Wheel::new(UnixMillis::now()),
            sweep: None,
            compaction: Compaction::default(),
            heap: Heap::default(),
        }
    }

    /// Gives each task one slice.
    pub fn step(&mut self) -> Progress {
        // Whatever is removed or moved during a checkpoint has to be saved first.
        let is_held_back = self.shared.cut.lock().as_ref().is_some_and(|cut| cut.is_behind());
        let results = match is_held_back {
            true => [self.grow(), Err(Busy), Err(Busy), Err(Busy), Err(Busy)],
            false => [self.grow(), self.expire(), self.sweep(), self.evict(), self.compact()],
        };
        self.reclaim();
        let progress = |result| match result {
            Ok(true) => Progress::Worked,
            Ok(false) => Progress::Idle,
            Err(Busy) => Progress::Blocked,
        };
        results.into_iter().map(progress).fold(Progress::Idle, Progress::max)
    }

    fn advance(&mut self, phase: Phase) {
        self.shared.epochs().advance(phase);
        self.phase = phase;
    }

    /// Doubles the index when it is crowded.
    pub fn grow(&mut self) -> Result<bool, Busy> {
        if self.phase == Phase::Rest {
            if !should_grow(self.seat.batch(&self.shared)?.parts().0) {
                return Ok(false);
            }
            self.advance(Phase::Grow);
        }
        let mut batch = self.seat.batch(&self.shared)?;
        for _ in 0..SLICE {
            let (scope, local) = batch.parts();
            let index = &scope.tables.index;
            if index.is_settled() && !should_grow(scope) {
                drop(batch);
                self.advance(Phase::Rest);
                break;
            }
            index.split_next(|hold, hash, new| {
                local.regime = scope.shared.epochs().regime();
                if local.regime.has(Regime::SPILLS) {
                    record::save_cold(scope, local, hold, hash);
                    local.cut(scope.shared).inspect(|(cut, _)| _ = cut.claim_bucket(new));
                }
            })?;
        }
        Ok(true)
    }

    fn expire(&mut self) -> Result<bool, Busy> {
        if self.shared.is_replaying() {
            return Ok(false);
        }
        self.shared.timers.turn(&mut self.wheel, UnixMillis::now());
        let mut batch = self.seat.batch(&self.shared)?;
        let fired = batch.fire_timers(SLICE);
        let (scope, local) = batch.parts();
        local.free.share(&scope.tables.log);
        Ok(fired)
    }

    /// Brings the store under its cap, where no writer has.
    fn evict(&mut self) -> Result<bool, Busy> {
        let Some(cap) = self.shared.budget.cap().filter(|_| self.shared.expires() && !self.shared.budget.spills())
        else {
            return Ok(false);
        };
        let mut batch = self.seat.batch(&self.shared)?;
        let excess = Usage::of(batch.parts().0).excess(cap);
        let evicted = if excess > 0 { batch.lock_nothing().evict(cap.eviction, excess as usize) } else { Ok(false) };
        let (scope, local) = batch.parts();
        local.free.share(&scope.tables.log);
        // An index that is too large for the cap by itself is replaced once it is empty.
        if excess > 0 && evicted == Ok(false) && scope.tables.index.has_grown() && self.shared.keys().keys == 0 {
            let mut everything = batch.lock_everything()?;
            if self.shared.keys().keys == 0 && !self.shared.epochs().regime().has(Regime::CUTS) {
                everything.clear_all().map_err(|_| Busy)?;
            }
        }
        evicted
    }
}

/// Under a cap, a large index that has no room to double bears more crowding before keys are evicted for it.
fn should_grow(scope: Scope<'_>) -> bool {
    let index = &scope.tables.index;
    let is_worth = |cap: Cap| {
        let bytes = index.main_bytes() as u64;
        cap.bytes == 0
            || bytes <= cap.bytes / 32
            || Usage::of(scope).counted(cap.bytes) + bytes <= cap.bytes
            || (index.overflow_bytes() as u64 > bytes * 3 / 4 && 2 * bytes <= scope.shared.budget.most_index_bytes())
    };
    index.is_crowded() && scope.shared.budget.cap().is_none_or(is_worth)
}

#[cfg(all(test, not(loom)))]
mod tests;
