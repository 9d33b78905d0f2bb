//! The operation log, as far as it is in memory.
//!
//! A transaction notes what it does in its session's [`Journal`], and appends that to the [`Ring`] as one entry before it
//! lets go of its latches. So the ring's order is one in which the transactions could have run, and any part of it from
//! the start holds whole transactions and all that they have seen.

mod backlog;
mod history;
mod journal;
mod op;
mod ring;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Poll, Waker};
use std::thread::Thread;

pub use backlog::{Backlog, Retention, Run, Runs, Tap};
pub use history::{HistoryId, Place};
pub use journal::{Journal, Lent};
pub use op::{Body, Code, Op, Subject, begin_entry, read_entry, write_annex, write_cold};
pub use ring::{Position, RING_BYTES, Ring, span_of};

use crate::log::WORD_BYTES;
use crate::memory::{Block, Word, prefetch};
use crate::sync::sized;
use crate::{Error, KeyHash};

/// Keys that share a place here wait for each other's writes to reach the disk.
const LAST_WRITES: usize = sized(1 << 18, 1);

/// The log cannot be written just now, so what was waited for may or may not be on disk.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NotCommitted;

/// What sessions share with the thread that writes the log.
pub struct Oplog {
    pub ring: Ring,
    /// A session whose last entry ends beyond this waits before it writes again.
    admitted: AtomicU64,
    /// Every entry before this is on disk.
    committed: AtomicU64,
    /// While replies wait for the disk: the end of the last entry about the keys with each hash. Raised and loaded under
    /// the key's latch.
    last_writes: Block<Word>,
    /// As `last_writes`, for every key at once. Raised behind the gate.
    last_sweeping_write: AtomicU64,
    waits: Mutex<Waits>,
    pub writer: OnceLock<Thread>,
}

#[derive(Default)]
struct Waits {
    wakers: Vec<(Position, Waker)>,
    is_failing: bool,
}

impl Oplog {
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            ring: Ring::new()?,
            admitted: u64::MAX.into(),
            committed: 0.into(),
            last_writes: Block::dense(LAST_WRITES)?,
            last_sweeping_write: 0.into(),
            waits: Mutex::default(),
            writer: OnceLock::new(),
        })
    }

    fn waits(&self) -> MutexGuard<'_, Waits> {
        self.waits.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn wake_writer(&self) {
        self.writer.get().inspect(|writer| writer.unpark());
    }

    #[inline]
    pub fn admits(&self, end: Position) -> bool {
        end.0 <= self.admitted.load(Ordering::Relaxed)
    }

    /// Lets sessions get about `bytes` ahead of what has been taken from the ring, or any distance.
    pub fn admit(&self, bytes: Option<usize>) {
        let end = bytes.map_or(u64::MAX, |bytes| self.ring.taken().0 + (bytes / WORD_BYTES) as u64);
        self.admitted.store(end, Ordering::Relaxed);
    }

    #[cfg_attr(loom, expect(clippy::modulo_one, reason = "the models have one place"))]
    fn last_write(&self, hash: KeyHash) -> &crate::sync::AtomicU64 {
        &self.last_writes[(hash.0 >> 32) as usize % LAST_WRITES].atomic
    }

    /// Starts loading what [`needed_for`](Self::needed_for) will read.
    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(self.last_write(hash));
    }

    /// `None` is every key.
    pub fn note_write(&self, hash: Option<KeyHash>, end: Position) {
        match hash {
            Some(hash) => self.last_write(hash).fetch_max(end.0, Ordering::Relaxed),
            None => self.last_sweeping_write.fetch_max(end.0, Ordering::Relaxed),
        };
    }

    /// What must be on disk before anyone may be shown the key.
    pub fn needed_for(&self, hash: KeyHash) -> Position {
        Position(self.last_write(hash).load(Ordering::Relaxed).max(self.last_sweeping_write.load(Ordering::Relaxed)))
    }

    #[inline]
    pub fn committed(&self) -> Position {
        Position(self.committed.load(Ordering::Acquire))
    }

    /// Asks for the log to be on disk up to `position`. Each call that is pending wakes `waker` once.
    pub fn poll_commit(&self, position: Position, waker: &Waker) -> Poll<Result<(), NotCommitted>> {
        let mut waits = self.waits();
        if position <= self.committed() {
            return Poll::Ready(Ok(()));
        }
        if waits.is_failing {
            return Poll::Ready(Err(NotCommitted));
        }
        if !waits.wakers.last().is_some_and(|(at, last)| *at == position && last.will_wake(waker)) {
            waits.wakers.push((position, waker.clone()));
        }
        drop(waits);
        self.wake_writer();
        Poll::Pending
    }

    /// Whether anyone waits for a commit.
    pub fn is_awaited(&self) -> bool {
        !self.waits().wakers.is_empty()
    }

    pub fn commit(&self, position: Position) {
        let mut waits = self.waits();
        self.committed.fetch_max(position.0, Ordering::Release);
        let served: Vec<(Position, Waker)> = waits.wakers.extract_if(.., |(at, _)| *at <= position).collect();
        drop(waits);
        served.into_iter().for_each(|(_, waker)| waker.wake());
    }

    /// While it is failing, nobody waits for a commit.
    pub fn set_failing(&self, is_failing: bool) {
        let mut waits = self.waits();
        waits.is_failing = is_failing;
        let refused = if is_failing { std::mem::take(&mut waits.wakers) } else { Vec::new() };
        drop(waits);
        refused.into_iter().for_each(|(_, waker)| waker.wake());
    }
}
