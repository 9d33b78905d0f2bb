//! Writing the operation log: from the ring to the backlog and a file, and on to the disk for many clients at once.
//!
//! A write that fails is tried again with the same bytes. A sync that fails cannot be, since the system may have dropped
//! what it held. The log is then *broken*, and only a new checkpoint, with a log of its own, mends it.

mod file;

use std::time::{Duration, Instant};

use bytes::Bytes;
pub use file::LogFile;
use file::{Failure, LEAST_ROOM_BYTES, Stage};

use super::Fsync;
use super::format::BlockKind;
use crate::Store;
use crate::coding::Encoder;
use crate::epoch::Version;
use crate::oplog::{Oplog, Position, RING_BYTES};
use crate::store::Shared;
use crate::sync::Patience;

const BLOCK_BYTES: usize = 1 << 20;

/// Sessions may get this far ahead of the file, if it has the room.
const BACKLOG_BYTES: u64 = RING_BYTES as u64 * 3 / 4;

/// `everysec` syncs this long after a write, which leaves the sync time to end within the second.
const SYNC_DELAY: Duration = Duration::from_millis(800);

/// If no block has followed a sync for this long, an empty one says that it has happened.
const WITNESS_DELAY: Duration = Duration::from_millis(100);

pub struct Scribe {
    store: Store,
    /// `None` while the log is off or broken.
    log: Option<LogFile>,
    /// Whether a checkpoint on disk leads to the log. Until then, nothing in it counts as committed.
    is_based: bool,
    /// The version that was current when the file was begun.
    old: Version,
    pub fsync: Fsync,
    /// The entries before this are in the file.
    written: Position,
    payload: Vec<u8>,
    /// An entry that takes several blocks, and how much of it is in them.
    long: Option<(Bytes, usize)>,
    /// The generation of the last place that the file has been told of.
    noted: u64,
    /// All that has been written since the store opened.
    total_bytes: u64,
    /// What is wrong now.
    pub failure: Option<Failure>,
}

/// Replaces `payload` by the next entries of the ring, and gives those to the replicas too. Returns the operations of a long one.
fn take(shared: &Shared, old: Version, payload: &mut Vec<u8>) -> Option<Bytes> {
    let ring = &shared.oplog().ring;
    payload.clear();
    let long = ring.take(old, payload, BLOCK_BYTES).map(Bytes::from);
    if shared.backlog.is_on() && !payload.is_empty() {
        shared.backlog.push(ring.taken(), payload, long.as_ref());
    }
    long
}

impl Scribe {
    pub fn new(store: Store) -> Self {
        let (old, written) = Default::default();
        let (fsync, payload) = (Fsync::EverySecond, Vec::new());
        Self {
            store,
            log: None,
            is_based: false,
            old,
            fsync,
            written,
            payload,
            long: None,
            noted: 0,
            total_bytes: 0,
            failure: None,
        }
    }

    fn oplog(&self) -> &Oplog {
        self.store.shared().oplog()
    }

    /// The id of the log, if another can follow it.
    pub fn sound_log(&self) -> Option<u64> {
        self.log.as_ref().filter(|_| self.is_based).map(LogFile::id)
    }

    /// Whether there is a log, and no checkpoint leads to it yet.
    pub fn is_unbased(&self) -> bool {
        self.log.is_some() && !self.is_based
    }

    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    /// Writes what is in the ring, and syncs if that is due.
    pub fn step(&mut self, now: Instant) {
        let Some(log) = &self.log else { return self.discard() };
        let is_due = |since: Option<Instant>, delay: Duration| since.is_some_and(|since| now >= since + delay);
        let syncs = self.fsync == Fsync::Always
            || (self.fsync == Fsync::EverySecond && is_due(log.unsynced_since, SYNC_DELAY))
            || self.oplog().is_awaited();
        let witnesses = is_due(log.unwitnessed_since, WITNESS_DELAY);
        let _ = self.attempt(|scribe| {
            let reserved = scribe.flush(now)?;
            if syncs {
                scribe.sync(now)?;
            }
            if witnesses {
                scribe.witness(now)?;
            }
            reserved
        });
    }

    /// Notes how `work` has gone.
    fn attempt(&mut self, work: impl FnOnce(&mut Self) -> Result<(), Failure>) -> Result<(), Failure> {
        let outcome = work(self);
        match &outcome {
            Err(failure) => self.fail(failure.clone()),
            Ok(()) if self.is_based && self.failure.take().is_some() => self.oplog().set_failing(false),
            Ok(()) => {}
        }
        outcome
    }

    fn fail(&mut self, failure: Failure) {
        if failure.stage == Stage::Sync {
            self.log = None;
        }
        self.oplog().set_failing(failure.stage != Stage::Reserve);
        self.failure = Some(failure);
    }

    /// Gives up the log, for want of a checkpoint that leads to it.
    pub fn abandon(&mut self, message: String) {
        self.fail(Failure { stage: Stage::Sync, message });
    }

    /// With no file, entries go to replicas alone. The next checkpoint will hold what they have done.
    pub fn discard(&mut self) {
        let shared = self.store.shared();
        let Some(oplog @ Oplog { ring, .. }) = shared.oplog.get() else { return };
        let (until, mut patience) = (ring.tail(), Patience::short());
        while ring.taken() < until {
            take(shared, self.old, &mut self.payload);
            if self.payload.is_empty() {
                patience.wait_or_sleep();
            }
            if self.failure.is_none() {
                oplog.admit(Some(BACKLOG_BYTES as usize));
            }
        }
        (self.long, self.written) = (None, ring.taken());
    }

    /// Writes every entry that has been appended so far. The inner result says whether there is room for more.
    fn flush(&mut self, now: Instant) -> Result<Result<(), Failure>, Failure> {
        let oplog = self.store.shared().oplog();
        let (until, mut patience) = (oplog.ring.tail(), Patience::short());
        let log = self.log.as_mut().expect("the caller has seen the log");
        loop {
            let reserved = log.reserve(self.total_bytes.clamp(LEAST_ROOM_BYTES, BACKLOG_BYTES));
            log.write(self.fsync == Fsync::Always)?;
            if self.long.is_none() {
                self.written = oplog.ring.taken();
            }
            if reserved.is_ok() && self.failure.is_none() {
                oplog.admit(Some((log.room() * 3 / 4).min(BACKLOG_BYTES) as usize));
            }
            if self.written >= until {
                return Ok(reserved);
            }
            let end = log.writer.end();
            if let Some((ops, done)) = &mut self.long {
                let part = &ops[*done..ops.len().min(*done + BLOCK_BYTES)];
                log.push(BlockKind::More, part, now);
                *done += part.len();
                self.long.take_if(|(ops, done)| *done == ops.len());
            } else {
                let start = oplog.ring.taken();
                self.long = take(self.store.shared(), self.old, &mut self.payload).map(|ops| (ops, 0));
                if self.payload.is_empty() {
                    // A session has taken its place, and is filling it.
                    patience.wait_or_sleep();
                } else {
                    // Only now: a history gets its name before its first entry.
                    if let Some(place) = self.store.shared().backlog.news_at(start, &mut self.noted) {
                        log.push(BlockKind::Place, &place.encode(), now);
                    }
                    log.push(BlockKind::Entries, &self.payload, now);
                }
            }
            self.total_bytes += log.writer.end() - end;
        }
    }

    /// Only after a write that has left nothing.
    fn sync(&mut self, now: Instant) -> Result<(), Failure> {
        let log = self.log.as_mut().expect("the caller has seen the log");
        if log.unsynced_since.take().is_some() {
            log.file.sync().map_err(|error| Failure::new(Stage::Sync, log.name, &error))?;
            (log.synced, log.unwitnessed_since) = (log.writer.end(), Some(now));
        }
        if self.is_based {
            self.oplog().commit(self.written);
        }
        Ok(())
    }

    fn witness(&mut self, now: Instant) -> Result<(), Failure> {
        let Some(log) = self.log.as_mut().filter(|log| log.unwitnessed_since.is_some()) else { return Ok(()) };
        log.push(BlockKind::Entries, &[], now);
        log.write(false)
    }

    /// Puts every entry so far on disk, and then this block if there is one.
    fn commit_with(&mut self, block: Option<(BlockKind, &[u8])>) -> Result<(), Failure> {
        if self.log.is_none() {
            return Err(self.failure.clone().expect("a log that is wanted is open, or has failed"));
        }
        let now = Instant::now();
        let commit = |scribe: &mut Self| {
            scribe.flush(now).map(drop)?;
            if let Some(((kind, payload), log)) = block.zip(scribe.log.as_mut()) {
                log.push(kind, payload, now);
                // A block that may or may not be there cannot be followed by others.
                log.write(false).map_err(|failure| Failure { stage: Stage::Sync, ..failure })?;
            }
            scribe.sync(now)
        };
        commit(self).inspect_err(|failure| self.fail(failure.clone()))
    }

    /// Goes on in `next`, which is to follow the present log if that is sound. The version must not be changing.
    pub fn switch_to(&mut self, next: LogFile, follows: bool) -> Result<(), Failure> {
        if follows {
            let mut seal = Vec::new();
            [next.name.number, next.id()].into_iter().for_each(|word| seal.put_word(word as i64));
            self.commit_with(Some((BlockKind::End, &seal)))?;
            self.release_room();
        } else {
            self.discard();
            self.oplog().set_failing(self.failure.is_some());
        }
        self.noted = 0;
        (self.log, self.is_based, self.old) = (Some(next), follows, self.store.shared().epochs().regime().version());
        Ok(())
    }

    fn release_room(&self) {
        // Room that stays reserved does no harm, and goes with the file.
        self.log.as_ref().inspect(|log| _ = log.file.truncate(log.writer.end()));
    }

    /// Takes up the log that a recovery has ended in.
    pub fn resume(&mut self, log: LogFile) {
        (self.log, self.is_based) = (Some(log), true);
    }

    /// The log's checkpoint is on disk.
    pub fn base(&mut self) -> Result<(), Failure> {
        self.commit_with(Some((BlockKind::Based, &[])))?;
        self.is_based = true;
        self.step(Instant::now());
        Ok(())
    }

    /// Puts every entry so far on disk.
    pub fn commit(&mut self) -> Result<(), Failure> {
        self.commit_with(None)
    }

    /// Ends the log, after the last transaction that was logged. Says whether all of it is on disk.
    pub fn close(&mut self) -> Result<(), Failure> {
        let outcome = self.commit();
        if outcome.is_ok() && self.witness(Instant::now()).is_ok() {
            self.release_room();
        }
        (self.log, self.failure) = (None, None);
        // Nothing that is still missing will ever be committed.
        self.oplog().set_failing(true);
        self.discard();
        outcome
    }
}
