//! The one door to files, so that tests can put a disk that fails and forgets behind it.

mod folder;

use std::io;
use std::ops::Range;

pub use folder::Folder;

/// A write whose bytes, offset and length are all multiples of this may bypass the system's cache.
pub const SECTOR_BYTES: usize = 4096;

/// A folder of files.
///
/// After a crash, each change to its names since the last [`sync`](Self::sync) may or may not have happened. A
/// change that has failed may have happened too.
pub trait Device: Send + Sync + 'static {
    /// What to call the folder in a message.
    fn name(&self) -> String;

    /// Keeps every other process from locking the folder, until the device is dropped. `WouldBlock` if one has.
    fn lock(&self) -> io::Result<()>;

    /// The names of the files.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Opens a file.
    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>>;

    /// Gives a file another name, in one step. It stays open to those who have it open.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes the names last.
    fn sync(&self) -> io::Result<()>;
}

/// What a file is opened for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Reading only.
    Read,
    /// Reading and writing.
    Change,
    /// As `Change`, for a file that must not exist yet.
    Create,
}

/// An open file.
///
/// After a crash, each 512 bytes that have been written since the last [`sync`](Self::sync) are old or new. After a failed
/// `sync` that holds for good, whatever later ones say.
pub trait File: Send + Sync {
    /// The length.
    fn size(&self) -> io::Result<u64>;

    /// Fills all of `buffer`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes all of `bytes`. After a failure, any part of them may have been written.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Sets room aside for later writes, if the disk can do that. The length stays.
    fn reserve(&self, range: Range<u64>) -> io::Result<()>;

    /// Cuts the file, and gives back the room that was reserved beyond.
    fn truncate(&self, len: u64) -> io::Result<()>;

    /// Makes the bytes and the length last.
    fn sync(&self) -> io::Result<()>;
}
