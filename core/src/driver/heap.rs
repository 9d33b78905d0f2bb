//! Keeping the allocator's own memory in check.

use std::sync::atomic::Ordering;
use std::time::Instant;

use super::Driver;
use crate::expiry::TICK;
use crate::{Cap, Eviction, Usage, memory};

/// The allocator is trimmed when the heap has shrunk by this much, and by a quarter or a 64th of the cap.
const TRIM_BYTES: u64 = 4 << 20;

/// The process may take this share of the cap, and so many bytes, more than is in use.
const SPARE_SHARE: u64 = 16;
const SPARE_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct Heap {
    /// The most bytes on it since the last trim.
    peak: u64,
    /// How much had been evicted from it at the last trim.
    evicted_at_trim: u64,
    measured_at: Option<Instant>,
}

impl Driver {
    /// Frees what has been retired, and has the allocator give back what it can spare.
    pub fn reclaim(&mut self) {
        // Measured first: whatever has left the count by now has been dropped, or is in the list.
        let (heap, cap) = (
            self.shared.tally.sum(|counters| &counters.heap_bytes) + self.shared.timers.bytes(),
            self.shared.budget.cap(),
        );
        self.shared.epochs().reclaim();
        let Heap { peak, evicted_at_trim, .. } = &mut self.heap;
        *peak = heap.max(*peak);
        // What eviction frees may be of no use to the values that come in its place.
        let evicted = self.shared.tally.sum(|counters| &counters.evicted_heap_bytes);
        let freed = (*peak - heap).max(evicted.saturating_sub(*evicted_at_trim));
        if freed > TRIM_BYTES.max((*peak / 4).min(cap.map_or(u64::MAX, |cap| cap.scale() / 64))) {
            memory::trim_heap();
            (*peak, *evicted_at_trim) = (heap, evicted);
        }
        // No write is refused for the allocator's sake.
        if let Some(cap) =
            cap.filter(|cap| cap.bytes > 0 && (cap.eviction != Eviction::Never || self.shared.budget.spills()))
            && self.shared.budget.owns_process.load(Ordering::Relaxed)
        {
            self.measure_stranded(cap);
        }
    }

    /// Freed blocks that share their pages with live ones cannot be given back, and serve only the thread that has had them. So the
    /// store shrinks by as much, though never by more than it then has on the heap.
    fn measure_stranded(&mut self, cap: Cap) {
        if self.heap.measured_at.is_some_and(|at| at.elapsed() < TICK) {
            return;
        }
        let Ok(usage) = self.seat.batch(&self.shared).map(|mut batch| Usage::of(batch.parts().0)) else { return };
        let resident = if usage.heap > TRIM_BYTES { memory::resident_bytes().unwrap_or(0) } else { 0 };
        let stranded = resident.saturating_sub(usage.total() + cap.bytes / SPARE_SHARE + SPARE_BYTES);
        self.shared.budget.stranded_bytes.store(stranded.min(usage.heap), Ordering::Relaxed);
        self.heap.measured_at = Some(Instant::now());
    }
}
