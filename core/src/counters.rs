//! Counts of keys and bytes. Each session keeps its own, so no two threads write one cache line.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use crate::database::Space;
use crate::sync::Mutex;

/// A number with one writer at a time: its session, or whoever has closed the gate.
#[derive(Default)]
pub struct Counter(AtomicI64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: i64) {
        self.0.store(self.0.load(Ordering::Relaxed) + amount, Ordering::Release);
    }

    fn reset(&self) {
        self.0.store(0, Ordering::Relaxed);
    }
}

/// What one session has added, less what it has taken away. Only a sum over all sessions has a meaning.
#[repr(align(128))]
pub struct Counters {
    pub spaces: [SpaceCounters; Space::COUNT],
    /// The slots that have been taken from the log's tail. Only the session itself looks at this.
    pub new_bytes: Counter,
    pub dead_bytes: Counter,
    pub heap_bytes: Counter,
    /// Objects that have an element with an expiry.
    pub perishable: Counter,
    /// The keys that are only on disk, and those of them that have an expiry. Their spaces count them too.
    pub cold: Counter,
    pub cold_expiring: Counter,
    /// The records in memory that are on disk as well.
    pub twins: Counter,
    /// Writes to a key.
    pub changes: Counter,
    pub expired: Counter,
    pub evicted: Counter,
    pub evicted_heap_bytes: Counter,
    pub fetched: Counter,
    pub reused_slots: Counter,
    pub compacted_pages: Counter,
}

#[derive(Default)]
pub struct SpaceCounters {
    pub added: Counter,
    pub removed: Counter,
    pub expiring: Counter,
}

impl Counters {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            spaces: std::array::from_fn(|_| SpaceCounters::default()),
            new_bytes: Counter::default(),
            dead_bytes: Counter::default(),
            heap_bytes: Counter::default(),
            perishable: Counter::default(),
            cold: Counter::default(),
            cold_expiring: Counter::default(),
            twins: Counter::default(),
            changes: Counter::default(),
            expired: Counter::default(),
            evicted: Counter::default(),
            evicted_heap_bytes: Counter::default(),
            fetched: Counter::default(),
            reused_slots: Counter::default(),
            compacted_pages: Counter::default(),
        })
    }

    /// The bytes of records and on the heap that this session has added, less those that it has removed.
    #[inline]
    pub fn held(&self) -> i64 {
        let own = |counter: &Counter| counter.0.load(Ordering::Relaxed);
        own(&self.new_bytes) - own(&self.dead_bytes) + own(&self.heap_bytes)
    }

    /// Those that describe what the store holds now.
    fn of_contents(&self) -> impl Iterator<Item = &Counter> {
        let keys = self.spaces.iter().flat_map(|space| [&space.added, &space.removed, &space.expiring]);
        keys.chain([&self.new_bytes, &self.dead_bytes, &self.heap_bytes, &self.perishable]).chain([
            &self.cold,
            &self.cold_expiring,
            &self.twins,
        ])
    }

    fn all(&self) -> impl Iterator<Item = &Counter> {
        self.of_contents().chain([
            &self.changes,
            &self.expired,
            &self.evicted,
            &self.evicted_heap_bytes,
            &self.fetched,
            &self.reused_slots,
            &self.compacted_pages,
        ])
    }
}

/// Every session's counters. The first holds what closed sessions have counted, and is written under the lock.
pub struct Tally(Mutex<Vec<Arc<Counters>>>);

impl Tally {
    pub fn new() -> Self {
        Self(Mutex::new(vec![Counters::new()]))
    }

    pub fn register(&self) -> Arc<Counters> {
        let counters = Counters::new();
        self.0.lock().push(Arc::clone(&counters));
        counters
    }

    pub fn unregister(&self, closed: &Arc<Counters>) {
        let mut all = self.0.lock();
        all[0].all().zip(closed.all()).for_each(|(total, counter)| total.add(counter.0.load(Ordering::Relaxed)));
        all.retain(|counters| !Arc::ptr_eq(counters, closed));
    }

    /// Exact behind the gate. Elsewhere it may catch other threads between two steps.
    pub fn sum(&self, pick: impl Fn(&Counters) -> &Counter) -> u64 {
        let sum: i64 = self.0.lock().iter().map(|counters| pick(counters).0.load(Ordering::Acquire)).sum();
        sum.max(0) as u64
    }

    /// Removals are read first, and one that is seen brings its addition with it. So the count may be too high while
    /// others write, but it never misses a key that is there throughout.
    pub fn keys_in(&self, space: Space) -> KeyCounts {
        let removed = self.sum(|counters| &counters.spaces[space.number()].removed);
        let added = self.sum(|counters| &counters.spaces[space.number()].added);
        let expiring = self.sum(|counters| &counters.spaces[space.number()].expiring);
        KeyCounts { keys: added.saturating_sub(removed), expiring }
    }

    /// Zeroes all that describes the contents. Only behind the gate.
    pub fn forget_contents(&self) {
        self.0.lock().iter().flat_map(|counters| counters.of_contents()).for_each(Counter::reset);
    }
}

/// The keys of one database. An expired key counts until it is next used or its timer fires.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyCounts {
    /// All keys.
    pub keys: u64,
    /// The keys that have an expiry.
    pub expiring: u64,
}

/// A store's figures, read while it runs: they need not be of one instant.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// The keys of each database, by its number.
    pub databases: Vec<KeyCounts>,
    /// The index's main buckets.
    pub index_bytes: u64,
    /// The index's overflow buckets in use.
    pub overflow_bytes: u64,
    /// The log, from its first page to its tail.
    pub log_bytes: u64,
    /// The part of the log that awaits reuse or compaction.
    pub dead_bytes: u64,
    /// Keys and values too large for the log, and large collections.
    pub heap_bytes: u64,
    /// The timers that await an expiry.
    pub timer_bytes: u64,
    /// Keys removed because their time had passed, since the store opened.
    pub expired_keys: u64,
    /// Keys removed to stay under a memory cap, since the store opened.
    pub evicted_keys: u64,
    /// Records written into the slot of a dead one, since the store opened.
    pub reused_slots: u64,
    /// Pages emptied and given back, since the store opened.
    pub compacted_pages: u64,
}
