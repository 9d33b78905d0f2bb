//! What durability tells those who ask.

use std::fmt;
use std::time::{Duration, Instant};

use crate::UnixMillis;

/// Why a store cannot start from its folder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    /// What is wrong.
    pub message: String,
    /// What the user can do about it.
    pub help: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

/// What clients may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// Anything.
    Open,
    /// Nothing with keys: the store does not have all its data yet.
    Loading,
    /// Read, since writes could not be kept.
    ReadOnly,
}

/// Who has asked for a checkpoint.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Purposes {
    /// Someone who wants the data saved.
    pub save: bool,
    /// Someone who wants the log begun or cut.
    pub rewrite: bool,
}

/// A recovery's progress.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Loading {
    pub began: UnixMillis,
    pub read_bytes: u64,
    pub total_bytes: u64,
}

/// How things stand.
#[derive(Debug, Clone)]
pub struct Status {
    /// Until the store has all its data.
    pub loading: Option<Loading>,
    /// The checkpoint that is running, and since when.
    pub running: Option<(Purposes, Instant)>,
    /// The one that is to follow.
    pub requested: Option<Purposes>,
    /// When the last checkpoint was complete, or else when the store opened.
    pub saved_at: UnixMillis,
    /// How long the last attempt at one took.
    pub save_took: Option<Duration>,
    /// Why it failed.
    pub save_error: Option<String>,
    /// Checkpoints since the store opened.
    pub saves: u64,
    /// Writes that the last one lacks.
    pub changes: u64,
    /// The size of its file.
    pub checkpoint_bytes: u64,
    /// Whether the policy has a log.
    pub has_log: bool,
    /// The size of the logs that follow the last checkpoint.
    pub log_bytes: u64,
    /// Why the log cannot be written.
    pub log_error: Option<String>,
}
