//! What a store must not do for now: take writes of its own, and remove keys of its own accord.

use std::sync::atomic::{AtomicU8, Ordering};

use crate::Store;
use crate::store::Shared;

#[derive(Clone, Copy)]
pub enum Restraint {
    /// A log is being replayed. It alone says what has expired, and nobody else reads.
    Replaying = 1,
    /// The files take nothing, or have closed.
    Unwritable = 2,
    /// Only a primary's writes are taken.
    ReadOnly = 4,
    /// A primary says what expires and what is evicted. Readers do not see a key whose time has passed.
    Following = 8,
    /// The last checkpoint is to be where the stream ends.
    Closing = 16,
}

#[derive(Default)]
pub struct Restraints(AtomicU8);

impl Restraints {
    pub fn set(&self, restraint: Restraint, is_on: bool) {
        match is_on {
            true => self.0.fetch_or(restraint as u8, Ordering::AcqRel),
            false => self.0.fetch_and(!(restraint as u8), Ordering::AcqRel),
        };
    }

    #[inline]
    pub fn has(&self, any: &[Restraint]) -> bool {
        self.0.load(Ordering::Acquire) & any.iter().fold(0, |bits, &restraint| bits | restraint as u8) != 0
    }
}

impl Shared {
    /// Whether what has expired may be removed, and keys evicted.
    pub fn expires(&self) -> bool {
        !self.restraints.has(&[Restraint::Replaying, Restraint::Following, Restraint::Closing])
    }

    pub fn is_replaying(&self) -> bool {
        self.restraints.has(&[Restraint::Replaying])
    }
}

#[doc(hidden)]
impl Store {
    /// Whether only a primary's writes are taken. Whoever writes must ask inside its batch.
    #[inline]
    pub fn is_following(&self) -> bool {
        self.shared().restraints.has(&[Restraint::ReadOnly])
    }

    /// Returns once every batch that is running has ended. The caller must not be in one.
    pub fn drain(&self) {
        self.shared().epochs().synchronize();
    }

    /// Returns once the store makes no more entries of its own. The caller must not be in a batch.
    pub fn begin_following(&self) {
        // In this order, so that no writer meets a key that has expired and stays.
        for restraint in [Restraint::ReadOnly, Restraint::Following] {
            self.shared().restraints.set(restraint, true);
            self.drain();
        }
    }

    /// Takes writes again. If it `has_had_primary`, that is in a new history, and none of its writes may be on their way in.
    pub fn end_following(&self, has_had_primary: bool) {
        let shared = self.shared();
        shared
            .oplog
            .get()
            .filter(|_| has_had_primary)
            .inspect(|oplog| shared.backlog.rename(oplog.ring.tail(), crate::oplog::Place::forked));
        [Restraint::Following, Restraint::ReadOnly]
            .into_iter()
            .for_each(|restraint| shared.restraints.set(restraint, false));
    }
}
