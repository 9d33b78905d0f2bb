//! Wall-clock time, as expiries use it.

use std::cell::Cell;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use crossbeam_utils::CachePadded;

/// Milliseconds since the start of 1970, UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixMillis(pub i64);

impl UnixMillis {
    /// The system's clock.
    pub fn now() -> Self {
        if cfg!(loom) {
            // A model must take the same path on every run.
            return Self(1_000_000);
        }
        #[cfg(feature = "simulation")]
        if let Some(now) = crate::simulation::TIME.get() {
            return now;
        }
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_secs() as i64 * 1000 + i64::from(elapsed.subsec_millis()))
    }
}

/// The latest time by which any session has found a key expired.
///
/// A batch reads the clock once, so it may lag behind another. If it then took a key for live which the other has
/// reported gone, it could bring that key back. So each transaction first catches up with this. It is raised under the
/// expired key's latch, which orders it before every later transaction on that key.
#[derive(Default)]
pub struct Watermark(CachePadded<AtomicI64>);

/// No batch lasts this long. A watermark further ahead means that the system's clock has been set back.
const LONGEST_LAG_MILLIS: i64 = 10_000;

/// One reading of the clock, which holds for a batch, and stands still during each transaction.
pub struct Clock<'a> {
    now: Cell<UnixMillis>,
    /// The low bits of the time in seconds, as a record's header keeps its last use.
    pub stamp: u32,
    /// Whether a use also adds to a record's heat.
    pub counts_uses: bool,
    /// Whether a read is a use.
    pub is_touching: Cell<bool>,
    /// Whether another server says what has expired.
    pub is_repeating: Cell<bool>,
    watermark: &'a AtomicI64,
}

impl<'a> Clock<'a> {
    pub const STAMP_BITS: u32 = 24;
    const STAMP_MASK: u32 = (1 << Self::STAMP_BITS) - 1;

    #[inline]
    pub fn at(now: UnixMillis, watermark: &'a Watermark, counts_uses: bool) -> Self {
        Self {
            now: Cell::new(now),
            stamp: (now.0 / 1000) as u32 & Self::STAMP_MASK,
            counts_uses,
            is_touching: Cell::new(true),
            is_repeating: Cell::new(false),
            watermark: &watermark.0,
        }
    }

    #[inline]
    pub fn now(&self) -> UnixMillis {
        self.now.get()
    }

    /// Called once a transaction has its latches.
    #[inline]
    pub fn catch_up(&self) {
        let watermark = self.watermark.load(Ordering::Relaxed);
        if (1..LONGEST_LAG_MILLIS).contains(&(watermark - self.now().0)) {
            self.now.set(UnixMillis(watermark));
        }
    }

    /// For a key that is latched later: time moves on only if somebody may have found that it has expired.
    pub fn catch_up_past(&self, deadline: UnixMillis) {
        if (self.now().0..self.watermark.load(Ordering::Relaxed)).contains(&deadline.0) {
            self.catch_up();
        }
    }

    /// A key lives through the millisecond of its expiry.
    #[inline]
    pub fn has_passed(&self, expiry: Option<UnixMillis>) -> bool {
        expiry
            .filter(|&expiry| expiry < self.now() && !self.is_repeating.get())
            .inspect(|_| self.raise_watermark())
            .is_some()
    }

    fn raise_watermark(&self) {
        let now = self.now().0;
        let raised = |watermark: i64| (!(0..LONGEST_LAG_MILLIS).contains(&(watermark - now))).then_some(now);
        let _ = self.watermark.fetch_update(Ordering::Relaxed, Ordering::Relaxed, raised);
    }

    /// The stamp of so many seconds ago, or of 97 days ago if that is later, which leaves as long until it wraps.
    pub fn stamp_before(&self, seconds: u64) -> u32 {
        self.stamp.wrapping_sub(seconds.min((Self::STAMP_MASK / 2).into()) as u32) & Self::STAMP_MASK
    }

    /// Seconds since `stamp`, which wraps after 194 days.
    pub fn seconds_since(&self, stamp: u32) -> u32 {
        /// Another thread's batch may have read the clock later than this one.
        const AHEAD_SECONDS: u32 = 3600;
        let seconds = self.stamp.wrapping_sub(stamp) & Self::STAMP_MASK;
        if seconds > Self::STAMP_MASK - AHEAD_SECONDS { 0 } else { seconds }
    }
}
