//! What can go wrong.

use std::fmt;

/// Why the store refused an operation. But for `NotCommitted`, the key that it named is as it was.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The operating system gave no more memory.
    OutOfMemory,
    /// A key or a value is longer than [`MAX_LENGTH`](crate::MAX_LENGTH).
    TooLong,
    /// The transaction did not lock what the operation needs.
    NotLocked,
    /// The key was made by another store.
    ForeignKey,
    /// The store cannot open, for this reason.
    CannotOpen(String),
    /// The key is on disk, and cannot be read for this reason.
    Unreadable(String),
    /// The key holds a collection, and the operation is for strings.
    WrongType,
    /// The store is at its memory cap, and may evict nothing.
    Full,
    /// The store takes no writes: its disk has failed, it has been closed, or it is a replica.
    ReadOnly,
    /// The operation has been done, but the log has failed: what it wrote or read may not be on disk.
    NotCommitted,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfMemory => f.write_str("the operating system has no more memory for the store"),
            Self::TooLong => f.write_str("a key or a value may be 512 MB at most"),
            Self::NotLocked => f.write_str("the transaction did not lock what this operation needs"),
            Self::ForeignKey => f.write_str("the key was made by another store"),
            Self::CannotOpen(reason) => write!(f, "cannot open the store: {reason}"),
            Self::WrongType => f.write_str("the key holds a collection, not a string"),
            Self::Full => f.write_str("the store is at its memory cap, and may evict nothing"),
            Self::ReadOnly => {
                f.write_str("the store takes no writes: its disk has failed, it has been closed, or it is a replica")
            }
            Self::NotCommitted => f.write_str("the operation log has failed, so this may not be on disk"),
            Self::Unreadable(reason) => write!(f, "cannot read a key from disk: {reason}"),
        }
    }
}

impl std::error::Error for Error {}

/// Another thread holds what is needed, for longer than is worth spinning.
///
/// Drop the [`Batch`](crate::Batch), await [`Store::pause`](crate::Store::pause), and try again.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Busy;

impl fmt::Display for Busy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("another thread holds the latch")
    }
}

impl std::error::Error for Busy {}
