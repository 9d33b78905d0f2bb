//! Revivification: dead slots, binned by size, waiting for a new record.
//!
//! A slot comes here after its record has left its chain under the bucket's latch. Every reader of a record holds that
//! latch, so the slot can be reused at once. Each session keeps a few slots of each size, and trades handfuls with a
//! depot, which is how the slots that the driver frees reach the workers.

use std::mem;

use super::{Address, Log, SizeClass};
use crate::sync::{Mutex, Ordering, sized};

const HANDFUL: usize = sized(64, 1);

/// The slots that no session holds.
pub struct Depot(Box<[Bin]>);

#[derive(Default)]
struct Bin {
    slots: Mutex<Vec<Address>>,
    /// A hint that spares an insert the lock when there is nothing to take.
    stocked: std::sync::atomic::AtomicBool,
}

impl Bin {
    fn change(&self, change: impl FnOnce(&mut Vec<Address>)) {
        let mut slots = self.slots.lock();
        change(&mut slots);
        self.stocked.store(!slots.is_empty(), Ordering::Relaxed);
    }
}

impl Depot {
    pub fn new(classes: usize) -> Self {
        Self((0..classes).map(|_| Bin::default()).collect())
    }

    /// Forgets the slots below `boundary`, and gives back the memory that listed them.
    pub fn discard_below(&self, boundary: Address) {
        for bin in self.0.iter().filter(|bin| bin.stocked.load(Ordering::Relaxed)) {
            // The list can be long, so it is filtered outside the lock.
            let mut kept = Vec::new();
            bin.change(|slots| mem::swap(slots, &mut kept));
            kept.retain(|&address| address >= boundary);
            kept.shrink_to_fit();
            bin.change(|slots| {
                kept.append(slots);
                *slots = kept;
            });
        }
    }
}

/// The slots that one session holds. Those that have become read-only, or belong to a log that has been replaced, lie
/// below the boundary and are dropped when they come up.
pub struct FreeSlots(Box<[Vec<Address>]>);

impl FreeSlots {
    pub fn new() -> Self {
        Self(vec![Vec::new(); SizeClass::COUNT].into())
    }

    pub fn put(&mut self, log: &Log, class: SizeClass, address: Address) {
        let bin = &mut self.0[usize::from(class.0)];
        bin.push(address);
        if bin.len() >= 2 * HANDFUL {
            log.depot.0[usize::from(class.0)].change(|slots| slots.extend(bin.drain(..HANDFUL)));
        }
    }

    /// A mutable slot above `floor`, so that the chain which it joins stays in descending order.
    #[inline(always)]
    pub fn take(&mut self, log: &Log, class: SizeClass, floor: Option<Address>) -> Option<Address> {
        let (bin, shared) = (&mut self.0[usize::from(class.0)], &log.depot.0[usize::from(class.0)]);
        if bin.is_empty() && shared.stocked.load(Ordering::Relaxed) {
            std::hint::cold_path();
            shared.change(|slots| bin.extend(slots.drain(slots.len().saturating_sub(HANDFUL)..)));
        }
        while bin.pop_if(|address| !log.is_mutable(*address)).is_some() {}
        bin.pop_if(|address| Some(*address) > floor)
    }

    /// Hands every slot to the depot.
    pub fn share(&mut self, log: &Log) {
        for (bin, shared) in self.0.iter_mut().zip(&log.depot.0).filter(|(bin, _)| !bin.is_empty()) {
            shared.change(|slots| slots.append(bin));
        }
    }
}
