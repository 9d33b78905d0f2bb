//! What is kept on disk, and when.

use std::time::Duration;

/// When the operation log is synced.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Fsync {
    /// Before any reply that shows a write.
    Always,
    /// Within a second of a write.
    #[default]
    EverySecond,
    /// When the system sees fit, or a client asks.
    Never,
}

/// The default keeps nothing on disk unless it is asked to.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Policy {
    /// A checkpoint is due once one of these times has passed since the last, with that many changes.
    pub save_points: Vec<(Duration, u64)>,
    /// Whether there is an operation log.
    pub log: Option<Fsync>,
    /// Whether writes are refused after a checkpoint has failed, if there are save points.
    pub stops_writes: bool,
    /// A checkpoint is due once the log is this share of the last one, in percent. 0 is never.
    pub log_growth_percent: u64,
    /// And at least so long.
    pub log_min_bytes: u64,
    /// How many checkpoints stay besides the newest, with their logs.
    pub older_checkpoints: usize,
    /// Whether records go to segments when the memory is full. It counts at the start only, as does the next.
    pub spills: bool,
    /// The size at which a segment ends at the latest. `None` leaves that to the size of the data.
    pub segment_bytes: Option<u64>,
}

impl Policy {
    pub(super) fn writes_files(&self) -> bool {
        self.log.is_some() || !self.save_points.is_empty()
    }

    pub(super) fn is_save_due(&self, elapsed: Duration, changes: u64) -> bool {
        self.save_points.iter().any(|&(time, least)| elapsed >= time && changes >= least.max(1))
    }

    pub(super) fn is_log_large(&self, log_bytes: u64, checkpoint_bytes: u64) -> bool {
        let share = checkpoint_bytes.saturating_mul(self.log_growth_percent) / 100;
        self.log.is_some() && self.log_growth_percent > 0 && log_bytes > share.max(self.log_min_bytes)
    }
}
