//! The one door to atomics, locks and waiting, so that loom runs the shipped code.
//!
//! Statistics bypass it: no protocol depends on them, and each modelled atomic multiplies loom's work.

use std::sync::PoisonError;

#[cfg(loom)]
use loom as platform;
#[cfg(not(loom))]
use std as platform;

pub use platform::sync::MutexGuard;
pub use platform::sync::atomic::{
    AtomicBool, AtomicPtr, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering, fence,
};

/// Picks a size: the real one, or one small enough for loom to reach its edges.
pub const fn sized(real: usize, modelled: usize) -> usize {
    if cfg!(loom) { modelled } else { real }
}

/// A mutex that outlives a panic. Nothing in this crate leaves the data behind one half changed.
#[derive(Debug, Default)]
pub struct Mutex<T>(platform::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(platform::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Says whether a feature has ever been used, so that it costs one branch until then. It is raised under a key's latch
/// and looked at under it, which orders the two for that key.
#[derive(Default)]
pub struct Sticky(AtomicBool);

impl Sticky {
    #[inline]
    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub fn raise(&self) {
        if !self.is_raised() {
            self.0.store(true, Ordering::Relaxed);
        }
    }
}

/// A bounded wait for another thread: some spins, then some yields, then some sleeps.
pub struct Patience {
    spins: usize,
    yields: usize,
    sleeps: usize,
}

impl Patience {
    /// A few microseconds: enough for one operation on another core.
    pub const fn short() -> Self {
        Self { spins: sized(256, 0), yields: sized(4, 1), sleeps: 0 }
    }

    /// Some tens of microseconds: enough for a script on another core.
    pub const fn medium() -> Self {
        Self { spins: sized(256, 0), yields: sized(100, 1), sleeps: 0 }
    }

    /// About a second: enough for the longest batch on another core.
    pub const fn long() -> Self {
        Self { spins: sized(256, 0), yields: sized(100, 1), sleeps: sized(8000, 0) }
    }

    /// Waits a moment. False once the patience is used up.
    pub fn wait(&mut self) -> bool {
        if self.spins > 0 {
            self.spins -= 1;
            platform::hint::spin_loop();
        } else if self.yields > 0 {
            self.yields -= 1;
            platform::thread::yield_now();
        } else if self.sleeps > 0 {
            self.sleeps -= 1;
            sleep();
        } else {
            return false;
        }
        true
    }

    /// Waits a moment, asleep once the patience is used up. Never for a worker's hot path.
    pub fn wait_or_sleep(&mut self) {
        if !self.wait() {
            sleep();
        }
    }
}

fn sleep() {
    #[cfg(loom)]
    loom::thread::yield_now();
    #[cfg(not(loom))]
    std::thread::sleep(std::time::Duration::from_micros(50));
}
