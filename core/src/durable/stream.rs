//! The operation log as a stream for replicas.
//!
//! A replica appends its primary's entries to its own ring, byte for byte. So both have the same offsets, and a replica keeps
//! its files, feeds replicas of its own and takes over by the same means as a primary.

use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver};

use super::keeper::Job;
use super::{Done, Durability, HistoryId, Parcel, Place, Position, Retention, Staging, Tap};
use crate::Store;
use crate::oplog::Backlog;

/// Under a cap, the backlog keeps this share of it at most, and a slow replica takes this one or so many bytes.
const KEPT_SHARE: u64 = 16;
const LAG_SHARE: u64 = 4;
const LEAST_LAG_BYTES: u64 = 16 << 20;

impl Durability {
    /// The store that it keeps.
    pub fn store(&self) -> &Store {
        &self.0.store
    }

    fn backlog(&self) -> &std::sync::Arc<Backlog> {
        &self.0.store.shared().backlog
    }

    fn tail(&self) -> Position {
        self.0.store.shared().oplog.get().map(|oplog| oplog.ring.tail()).unwrap_or_default()
    }

    /// The end of all writes so far, if there is a stream.
    pub fn place(&self) -> Option<Place> {
        self.backlog().is_on().then(|| self.backlog().place_at(self.tail()))?
    }

    /// As `place`, at less cost.
    pub fn offset(&self) -> Option<u64> {
        self.backlog().is_on().then(|| self.backlog().offset_at(self.tail()))?
    }

    /// The offset up to which the stream is on disk here, if there is a log.
    pub fn synced_offset(&self) -> Option<u64> {
        let has_log = self.0.has_file_log.load(Ordering::Acquire);
        has_log.then(|| self.backlog().offset_at(self.0.store.shared().oplog().committed()))?
    }

    /// The first offset that a replica could go on from, and the memory that this takes.
    pub fn backlog_extent(&self) -> Option<(u64, u64)> {
        self.backlog().start().map(|start| (start, self.backlog().memory()))
    }

    /// Says how much of the stream may stay in memory. It is to be called again when the cap has changed.
    pub fn retain(&self, Retention { kept_bytes, lag_bytes }: Retention) {
        let kept_bytes = kept_bytes.min(self.cap_bytes() / KEPT_SHARE);
        self.backlog().retain(Retention { kept_bytes, lag_bytes: self.allowed_lag(lag_bytes) });
    }

    fn cap_bytes(&self) -> u64 {
        self.0.store.shared().budget.cap().map(|cap| cap.bytes).filter(|&bytes| bytes > 0).unwrap_or(u64::MAX)
    }

    /// How much of so many bytes another server may take here by being behind.
    pub fn allowed_lag(&self, bytes: u64) -> u64 {
        bytes.min((self.cap_bytes() / LAG_SHARE).max(LEAST_LAG_BYTES))
    }

    /// Has all writes so far go to the taps without delay.
    pub fn hurry(&self) {
        self.0.store.shared().oplog.get().inspect(|oplog| oplog.wake_writer());
    }

    /// The rest of the stream for whoever has come so far in that history, and the same place by our name for it. `None` if this
    /// store has not been there, or not lately.
    pub fn tap_from(&self, id: HistoryId, offset: u64) -> Option<(Tap, Place)> {
        self.backlog().is_on().then(|| self.backlog().tap_from(id, offset, self.tail()))?
    }

    /// Asks for all of the data, and if it `goes_on`, for the stream from there. That begins the stream if there is none.
    pub fn ship(&self, goes_on: bool) -> Parcel {
        let (parcel, slot) = Parcel::new(self.clone(), goes_on);
        self.order(Job::Ship(slot));
        parcel
    }

    /// Asks for the stream from some moment on, and begins it if there is none.
    pub fn tap(&self) -> Receiver<Result<Tap, String>> {
        let (sender, receiver) = mpsc::channel();
        self.order(Job::Tap(sender));
        receiver
    }

    /// Asks for the stream to end, unless it is in use by then.
    pub fn end_stream(&self) {
        self.order(Job::EndStream);
    }

    /// Takes a primary's name for the place where this store is, which follows it.
    pub fn rename_place(&self, place: &Place) {
        self.backlog().rename(self.tail(), |_| place.clone());
    }

    /// Replaces all of the data of a store that follows, at one moment. From then on it is at `place`, or in a new history.
    /// With nothing `staged`, the data stays, and only its history and its log end.
    pub fn adopt(&self, staged: Option<Staging>, place: Option<Place>, done: Done) {
        self.order(Job::Adopt(staged.map(Box::new), place, done));
    }

    fn order(&self, job: Job) {
        let mut job = Some(job);
        self.request(|control| control.jobs.extend(job.take_if(|_| !control.is_closed)));
        job.into_iter().for_each(Job::refuse);
    }
}
