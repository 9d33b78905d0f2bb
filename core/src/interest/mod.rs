//! The keys that someone is interested in: the version table of those that are watched, and the queues of those that
//! are waited for.
//!
//! A key is here only while someone is, under its whole hash, so a write to another key never disturbs it. Interest is
//! taken under the key's latch and a write stirs it under the latch, so each write comes wholly before or after.

mod waiter;
mod watch;

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasherDefault, Hash, Hasher};

use crossbeam_utils::CachePadded;
use waiter::Queue;
pub use waiter::{Errand, Waiter, Wanted};
pub use watch::Watches;

use crate::sync::{AtomicU64, Mutex, Ordering, Sticky, sized};
use crate::{Database, Key, KeyHash, Kind};

const SHARDS: usize = sized(256, 2);
const SLOTS: usize = sized(16, 1) * SHARDS;

/// In a slot of the filter.
const ONE_DUE: i64 = 1 << 32;

/// A key in one database. Two keys with one seeded 64-bit hash would cost a needless abort or wake-up, and no more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub hash: KeyHash,
    pub database: Database,
}

impl Name {
    #[inline]
    pub fn of(key: Key<'_>) -> Self {
        Self { hash: key.hash(), database: key.database() }
    }

    /// From bits that a hash map does not use.
    #[inline]
    fn slot(self) -> usize {
        (self.hash.0 >> 40) as usize % SLOTS
    }
}

impl Hash for Name {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.hash.0 ^ self.database.number() as u64);
    }
}

#[derive(Default)]
struct AlreadyHashed(u64);

impl Hasher for AlreadyHashed {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0 = u64::from_ne_bytes(bytes.try_into().expect("a name is hashed as one word"));
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

type ByName<T> = HashMap<Name, T, BuildHasherDefault<AlreadyHashed>>;

/// Gives back the room that a burst has left behind.
#[inline]
fn trim<T>(map: &mut ByName<T>) {
    if map.capacity() > 64.max(4 * map.len()) {
        map.shrink_to(2 * map.len());
    }
}

#[derive(Default)]
struct Interest {
    /// Moves on with each write.
    version: u64,
    watchers: usize,
    waiters: Queue,
}

/// Whom a change concerns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stir {
    Waiters,
    All,
}

pub struct Interests {
    are_used: Sticky,
    /// How many names each slot has, and in the upper half how many of them may have a waiter due. So a write to any
    /// other key takes no lock. Changed under the lock of the slot's shard. A key's latch orders that before a load that
    /// must see it.
    filter: Box<[AtomicU64]>,
    shards: Box<[CachePadded<Mutex<ByName<Interest>>>]>,
    /// The order in which waiters have come.
    tickets: CachePadded<AtomicU64>,
}

impl Interests {
    pub fn new() -> Self {
        Self {
            are_used: Sticky::default(),
            filter: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            shards: (0..SHARDS).map(|_| CachePadded::default()).collect(),
            tickets: CachePadded::default(),
        }
    }

    #[inline]
    pub fn are_used(&self) -> bool {
        self.are_used.is_raised()
    }

    #[inline]
    fn may_have(&self, name: Name) -> bool {
        self.are_used() && self.filter[name.slot()].load(Ordering::Relaxed) != 0
    }

    /// Whether a key with this hash may have a waiter due, in any database.
    #[inline]
    pub fn may_have_due(&self, hash: KeyHash) -> bool {
        let name = Name { hash, database: Database::default() };
        self.are_used() && self.filter[name.slot()].load(Ordering::Relaxed) >= ONE_DUE as u64
    }

    fn count(&self, name: Name, change: i64) {
        let count = &self.filter[name.slot()];
        count.store(count.load(Ordering::Relaxed).wrapping_add_signed(change), Ordering::Relaxed);
    }

    /// Lets `join` add a watcher or a waiter. Only under the key's latch.
    fn join<T>(&self, name: Name, join: impl FnOnce(&mut Interest) -> T) -> T {
        self.are_used.raise();
        let mut shard = self.shards[name.slot() % SHARDS].lock();
        join(shard.entry(name).or_insert_with(|| {
            self.count(name, 1);
            Interest::default()
        }))
    }

    /// Lets `visit` work on the name's interest, if there is any, and forgets it if nobody is left.
    fn visit<T>(&self, name: Name, visit: impl FnOnce(&mut Interest) -> T) -> Option<T> {
        let mut shard = self.shards[name.slot() % SHARDS].lock();
        let interest = shard.get_mut(&name)?;
        let was_due = interest.waiters.may_have_due();
        let result = visit(interest);
        if was_due != interest.waiters.may_have_due() {
            self.count(name, if was_due { -ONE_DUE } else { ONE_DUE });
        }
        if interest.watchers == 0 && interest.waiters.is_empty() {
            shard.remove(&name);
            self.count(name, -1);
            trim(&mut shard);
        }
        Some(result)
    }

    /// Notes a change, under the key's latch for writing. If that makes a waiter due, the key joins `due`.
    #[inline]
    pub fn stir(&self, name: Name, holds: Option<Kind>, whom: Stir, due: &mut VecDeque<Name>) {
        if self.may_have(name) {
            self.stir_present(name, holds, whom, due);
        }
    }

    #[inline(never)]
    fn stir_present(&self, name: Name, holds: Option<Kind>, whom: Stir, due: &mut VecDeque<Name>) {
        let has_waiters = self.visit(name, |interest| {
            interest.version += u64::from(whom == Stir::All);
            interest.waiters.restart(holds)
        });
        if has_waiters == Some(true) && due.back() != Some(&name) {
            due.push_back(name);
        }
    }

    pub fn names(&self) -> Vec<Name> {
        let mut names = Vec::new();
        for shard in self.shards.iter().take_while(|_| self.are_used()) {
            names.extend(shard.lock().keys());
        }
        names
    }
}
