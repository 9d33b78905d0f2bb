//! Wall-clock time, as expiries use it.

use std::time::{SystemTime, UNIX_EPOCH};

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
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_secs() as i64 * 1000 + i64::from(elapsed.subsec_millis()))
    }
}

/// One reading of the clock, which holds for a whole batch.
#[derive(Debug, Clone, Copy)]
pub struct Clock {
    pub now: UnixMillis,
    /// The low bits of the time in seconds, as a record's header keeps its last use.
    pub stamp: u32,
}

impl Clock {
    pub const STAMP_BITS: u32 = 24;
    const STAMP_MASK: u32 = (1 << Self::STAMP_BITS) - 1;

    pub fn read() -> Self {
        let now = UnixMillis::now();
        Self { now, stamp: (now.0 / 1000) as u32 & Self::STAMP_MASK }
    }

    /// A key lives through the millisecond of its expiry.
    #[inline]
    pub fn has_passed(&self, expiry: Option<UnixMillis>) -> bool {
        expiry.is_some_and(|expiry| expiry < self.now)
    }

    /// Seconds since `stamp`, which wraps after 194 days.
    pub fn seconds_since(&self, stamp: u32) -> u32 {
        /// Another thread's batch may have read the clock later than this one.
        const AHEAD_SECONDS: u32 = 3600;
        let seconds = self.stamp.wrapping_sub(stamp) & Self::STAMP_MASK;
        if seconds > Self::STAMP_MASK - AHEAD_SECONDS { 0 } else { seconds }
    }
}
