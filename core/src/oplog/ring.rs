//! The ring through which all sessions' entries reach the one thread that writes them.
//!
//! A session takes its place with one fetch-and-add, fills it, and stores its first word last. The reader goes from entry
//! to entry, zeroing behind it, and stops at a first word that is still zero. Appending never waits, since it happens
//! under latches: an entry that finds no room keeps its place in the order, but leaves its bytes in a map.

use std::collections::BTreeMap;
use std::mem;

use crossbeam_utils::CachePadded;

use super::op::begin_entry;
use crate::Error;
use crate::epoch::Version;
use crate::log::WORD_BYTES;
use crate::memory::{Block, Word, prefetch};
use crate::sync::{AtomicU64, Mutex, Ordering, sized};

pub const RING_BYTES: usize = sized(16 << 20, 32);
const WORDS: usize = RING_BYTES / WORD_BYTES;

/// The ring is larger than a cache, and the release of a latch waits for the stores before it. So it is fetched this far ahead.
const AHEAD_WORDS: u64 = 64;

/// A place in the order of all entries since the store opened, in words.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub(crate) u64);

pub struct Ring {
    words: Block<Word>,
    /// Where the next entry goes. The latches under which it is raised order it.
    tail: CachePadded<AtomicU64>,
    /// The words before this are zero again. Raised by the reader (Release); loaded (Acquire) before they are filled.
    taken: CachePadded<AtomicU64>,
    spilled: Mutex<BTreeMap<u64, (Version, Vec<u8>)>>,
}

fn words_for(len: usize) -> u64 {
    1 + len.div_ceil(WORD_BYTES) as u64
}

/// How far an entry of so many bytes moves an offset on.
pub fn span_of(len: usize) -> u64 {
    words_for(len) * WORD_BYTES as u64
}

impl Ring {
    pub fn new() -> Result<Self, Error> {
        let (tail, taken) = (CachePadded::default(), CachePadded::default());
        Ok(Self { words: Block::dense(WORDS)?, tail, taken, spilled: Mutex::default() })
    }

    #[inline]
    fn word(&self, position: u64) -> &AtomicU64 {
        &self.words[position as usize % WORDS].atomic
    }

    /// The end of every entry that has been appended before this call.
    pub fn tail(&self) -> Position {
        Position(self.tail.load(Ordering::Relaxed))
    }

    pub fn taken(&self) -> Position {
        Position(self.taken.load(Ordering::Acquire))
    }

    /// About the bytes of the entries that have yet to be taken.
    pub fn waiting_bytes(&self) -> u64 {
        self.tail().0.saturating_sub(self.taken().0) * WORD_BYTES as u64
    }

    /// Makes an entry of `ops`, which it empties. Returns its end.
    #[inline]
    pub fn append(&self, version: Version, ops: &mut Vec<u8>) -> Position {
        let len = ops.len();
        let start = self.tail.fetch_add(words_for(len), Ordering::Relaxed);
        let end = start + words_for(len);
        if end > self.taken().0 + WORDS as u64 {
            self.spill(start, version, ops);
            return Position(end);
        }
        prefetch(self.word(end + AHEAD_WORDS));
        ops.extend_from_slice(&[0; WORD_BYTES - 1]);
        for (position, word) in (start + 1..).zip(ops.as_chunks().0) {
            self.word(position).store(u64::from_le_bytes(*word), Ordering::Relaxed);
        }
        self.word(start).store((len as u64) << 2 | u64::from(version.0) << 1 | 1, Ordering::Release);
        ops.clear();
        Position(end)
    }

    #[cold]
    fn spill(&self, start: u64, version: Version, ops: &mut Vec<u8>) {
        self.spilled.lock().insert(start, (version, mem::take(ops)));
    }

    /// Moves entries to `out`, in their stored form, until it has `full` bytes or the next is not complete. Those of
    /// version `old` are marked so. A long entry is only begun in `out`, and its operations are returned.
    ///
    /// One thread at a time may call this.
    pub fn take(&self, old: Version, out: &mut Vec<u8>, full: usize) -> Option<Vec<u8>> {
        let (mut next, mut long) = (self.taken().0, None);
        let tail = self.tail().0;
        while next < tail && out.len() < full && long.is_none() {
            let first = self.word(next).load(Ordering::Acquire);
            let len = if first == 0 {
                let Some((version, ops)) = self.spilled.lock().remove(&next) else { break };
                let len = ops.len();
                begin_entry(len, version == old, out);
                if len < full {
                    out.extend_from_slice(&ops)
                } else {
                    long = Some(ops)
                }
                len
            } else {
                let len = (first >> 2) as usize;
                begin_entry(len, Version(first & 2 != 0) == old, out);
                let out = if len < full { &mut *out } else { long.insert(Vec::with_capacity(len + WORD_BYTES)) };
                let end = out.len() + len;
                self.word(next).store(0, Ordering::Relaxed);
                for word in (next + 1..next + words_for(len)).map(|position| self.word(position)) {
                    out.extend_from_slice(&word.load(Ordering::Relaxed).to_le_bytes());
                    word.store(0, Ordering::Relaxed);
                }
                out.truncate(end);
                len
            };
            next += words_for(len);
        }
        self.taken.store(next, Ordering::Release);
        long
    }
}
