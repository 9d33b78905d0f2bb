//! The one door to files, so that tests can put a disk that fails and forgets behind it.

mod folder;
mod nowhere;

use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::os::fd::BorrowedFd;

pub use folder::Folder;
pub use nowhere::Nowhere;

/// A read or a write whose bytes, offset and length are all multiples of this may bypass the system's cache.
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

    /// The store has recovered from the folder, and has mended what a crash had left. So a tier behind it may follow it now.
    fn note_recovery(&self) {}

    /// How the tier behind the folder stands, if there is one.
    fn remote(&self) -> Option<Remote> {
        None
    }
}

/// A tier that a folder is written through to. The totals are since it was opened.
#[derive(Debug, Clone)]
pub struct Remote {
    /// Whether a recovery from it would find all that the folder has synced.
    pub is_current: bool,
    /// What has been synced, and it does not have yet.
    pub pending_bytes: u64,
    /// The segments that only it has.
    pub remote_segments: u64,
    /// What has been sent to it.
    pub uploaded_bytes: u64,
    /// The reads that have gone to it.
    pub reads: u64,
    /// Why it cannot be used just now.
    pub error: Option<String>,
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

    /// False while its bytes are only in a tier behind the folder, where a read may take very long.
    fn is_near(&self) -> bool {
        true
    }

    /// For reads that an executor issues itself, if the file is a local one. Their offsets, lengths and memory must be multiples of
    /// the number, which divides [`SECTOR_BYTES`].
    fn descriptor(&self) -> Option<(BorrowedFd<'_>, usize)> {
        None
    }

    /// Writes all of `bytes`. After a failure, any part of them may have been written.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Sets room aside for later writes, if the disk can do that. The length stays.
    fn reserve(&self, range: Range<u64>) -> io::Result<()>;

    /// Cuts the file, and gives back the room that was reserved beyond.
    fn truncate(&self, len: u64) -> io::Result<()>;

    /// Makes the bytes and the length last.
    fn sync(&self) -> io::Result<()>;
}

/// Zeroed bytes that start a sector in memory, and stay where they are when this moves.
#[derive(Debug, Default)]
pub struct Aligned {
    memory: Vec<u8>,
    start: usize,
}

impl Aligned {
    /// So many bytes.
    pub fn new(len: usize) -> Self {
        let mut memory = vec![0; len + SECTOR_BYTES];
        let start = memory.as_ptr().addr().wrapping_neg() % SECTOR_BYTES;
        memory.truncate(start + len);
        Self { memory, start }
    }

    /// Keeps only the first `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.memory.truncate(self.start + len);
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..]
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..]
    }
}
