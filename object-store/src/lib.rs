//! A data folder that is written through to an S3-compatible bucket.
//!
//! [`Tiered`] is a device like the folder itself, so the store knows nothing of the bucket. A thread, the *mirror*, takes
//! what the folder has synced at one moment, uploads the bytes that are new, and then replaces the bucket's one manifest. So
//! the bucket always holds a folder that a loss of power could have left, and a recovery from it is like any other.
#![warn(missing_docs)]

mod address;
mod bucket;
mod device;
mod download;
mod excerpt;
mod ledger;
mod manifest;
mod marker;
mod mirror;
mod start;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use address::Address;
pub use device::Tiered;

/// Which tier must have a write before it counts as being on disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum CommitTier {
    /// The folder. The bucket follows about a second later.
    #[default]
    Local,
    /// The folder and the bucket.
    ObjectStore,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn random_id() -> u64 {
    getrandom::u64().unwrap_or_else(|_| fastrand::u64(..))
}
