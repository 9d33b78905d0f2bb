//! What operators see of commands: their counts and times, the slow and the large ones, and MONITOR's feed.
//!
//! Reading the clock twice would add a fifth to a GET. So a command that takes constant time is timed only now and then, unless its
//! request is large or the settings ask for more.

mod feed;
mod latency;
mod logs;
mod secrets;
mod tally;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub use feed::Monitors;
pub use latency::Spikes;
pub use logs::{CommandLog, Logged};
pub use tally::{Figures, Tallies};

use crate::Monitoring;

/// A request of this size may be slow, whatever its command.
const LARGE_REQUEST_BYTES: u64 = 64 << 10;

/// With a lower threshold than this for slow commands, each is timed.
const EXACT_MICROS: u64 = 1000;

#[derive(Default)]
pub struct Recorder {
    pub slow: CommandLog,
    pub large_requests: CommandLog,
    pub large_replies: CommandLog,
    pub spikes: Spikes,
    pub monitors: Monitors,
    has_histograms: AtomicBool,
    /// Each command of a group that has so many bytes is timed.
    exact_bytes: AtomicU64,
}

impl Recorder {
    pub fn configure(&self, settings: Monitoring) {
        self.logs().into_iter().zip(settings.logs).for_each(|(log, (threshold, len))| log.configure(threshold, len));
        self.spikes.configure(settings.latency_millis);
        self.has_histograms.store(settings.has_histograms, Ordering::Relaxed);
        let bytes = self.large_requests.threshold().min(LARGE_REQUEST_BYTES);
        self.exact_bytes.store(if self.slow.threshold() < EXACT_MICROS { 0 } else { bytes }, Ordering::Relaxed);
    }

    pub fn logs(&self) -> [&CommandLog; 3] {
        [&self.slow, &self.large_requests, &self.large_replies]
    }

    pub fn has_histograms(&self) -> bool {
        self.has_histograms.load(Ordering::Relaxed)
    }

    /// Whether each one of some requests, which have so many bytes together, is to be looked at.
    #[inline]
    pub fn looks_at_all(&self, request_bytes: usize) -> bool {
        (request_bytes as u64 >= self.exact_bytes.load(Ordering::Relaxed)) | self.monitors.are_listening()
    }
}
