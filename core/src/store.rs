//! The store: what all sessions share, and the threads that look after it.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use crate::cap::Budget;
use crate::checkpoint::Cut;
use crate::counters::Tally;
use crate::database::{Space, Spaces};
use crate::driver::Background;
use crate::epoch::{Epochs, Protected};
use crate::expiry::Timers;
use crate::index::Index;
use crate::interest::Interests;
use crate::key::Hasher;
use crate::log::{Address, Log};
use crate::oplog::{Backlog, Oplog};
use crate::parking::Parking;
use crate::restraints::Restraints;
use crate::slots::Census;
use crate::sync::{Mutex, Sticky};
use crate::tier::{Extents, Tier};
use crate::time::Watermark;
use crate::{Annex, Database, Error, Key, KeyCounts, Observer, Options, Session, Statistics, Transaction, record};

/// The index, and the log and the extents that it leads into. Clearing the store replaces them all.
pub struct Tables {
    pub index: Index,
    pub log: Log,
    pub extents: Arc<Extents>,
}

impl Tables {
    pub fn new(options: &Options, start: Address) -> Result<Self, Error> {
        let index = Index::new(options.index_bytes, options.index_max_bytes, options.index_resize_percent)?;
        Ok(Self { index, log: Log::new(options.page_bytes, start)?, extents: Arc::default() })
    }

    /// Whether they have never had a record.
    pub fn are_new(&self) -> bool {
        self.log.bytes() == 0 && self.extents.is_empty()
    }
}

impl Drop for Tables {
    fn drop(&mut self) {
        record::release_heap(&mut self.log);
    }
}

pub struct Shared {
    pub options: Options,
    pub hasher: Hasher,
    pub tables: Protected<Tables>,
    pub spaces: Spaces,
    pub tally: Tally,
    /// In a cluster.
    pub census: OnceLock<Census>,
    pub budget: Budget,
    pub timers: Timers,
    pub parking: Parking,
    pub watermark: Watermark,
    pub interests: Interests,
    /// Whether any object has ever had an element with an expiry.
    pub has_perishables: Sticky,
    pub driver: OnceLock<Thread>,
    /// That of the running checkpoint.
    pub cut: Mutex<Option<Arc<Cut>>>,
    /// Made before the first regime that logs.
    pub oplog: OnceLock<Oplog>,
    /// Made before the first regime that spills.
    pub tier: OnceLock<Arc<Tier>>,
    pub backlog: Arc<Backlog>,
    pub restraints: Restraints,
    pub observer: OnceLock<Arc<dyn Observer>>,
    /// Changed only behind the gate, which orders that before whoever looks at the version.
    pub annex: std::sync::Mutex<Annex>,
    pub annex_version: AtomicU64,
}

impl Shared {
    /// In all databases.
    pub fn keys(&self) -> KeyCounts {
        self.keys_in(Database::all().map(|database| self.spaces.of(database)))
    }

    fn keys_in(&self, spaces: impl Iterator<Item = Space>) -> KeyCounts {
        spaces.map(|space| self.tally.keys_in(space)).fold(KeyCounts::default(), |all, one| KeyCounts {
            keys: all.keys + one.keys,
            expiring: all.expiring + one.expiring,
        })
    }

    /// The keys in memory, those of shadows too. It may be too low while a database that has been emptied awaits its sweep.
    pub fn warm_keys(&self) -> KeyCounts {
        let (KeyCounts { keys, expiring }, tally) = (self.keys_in(self.spaces.in_use()), &self.tally);
        KeyCounts {
            keys: keys.saturating_sub(tally.sum(|counters| &counters.cold)),
            expiring: expiring.saturating_sub(tally.sum(|counters| &counters.cold_expiring)),
        }
    }

    /// A key has come or gone, and has not only moved.
    #[inline(always)]
    pub fn note_key(&self, space: Space, name: &[u8], is_there: bool) {
        if let Some(census) = self.census.get() {
            census.note(space, name, is_there);
        }
    }

    /// All keys of a database have gone at once.
    pub fn note_empty(&self, database: Database) {
        self.census.get().inspect(|census| census.reset(self.spaces.of(database)));
    }

    /// The log starts at `start`.
    pub fn new(options: Options, start: Address) -> Result<Arc<Self>, Error> {
        options.check()?;
        Ok(Arc::new(Self {
            hasher: Hasher::new(options.hash_seed)?,
            tables: Protected::new(Tables::new(&options, start)?),
            spaces: Spaces::new(),
            tally: Tally::new(),
            census: OnceLock::new(),
            budget: Budget::default(),
            timers: Timers::default(),
            parking: Parking::default(),
            watermark: Watermark::default(),
            interests: Interests::new(),
            has_perishables: Sticky::default(),
            driver: OnceLock::new(),
            cut: Mutex::default(),
            oplog: OnceLock::new(),
            tier: OnceLock::new(),
            backlog: Arc::default(),
            restraints: Restraints::default(),
            observer: OnceLock::new(),
            annex: Default::default(),
            annex_version: AtomicU64::new(0),
            options,
        }))
    }

    /// For when much memory has been retired, which should not wait for the driver's next tick.
    pub fn wake_driver(&self) {
        self.driver.get().inspect(|driver| driver.unpark());
    }

    #[inline]
    pub fn oplog(&self) -> &Oplog {
        self.oplog.get().expect("the regime logs")
    }

    pub fn tier(&self) -> &Arc<Tier> {
        self.tier.get().expect("the regime spills")
    }

    #[inline]
    pub fn epochs(&self) -> &Epochs {
        self.tables.epochs()
    }
}

/// A handle to a store in memory. Clones share it; it closes when the last handle and the last session are dropped.
#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
    /// `None` where a test or a model runs the driver by hand.
    _background: Option<Arc<Background>>,
}

impl Store {
    /// Opens an empty store, and starts the two threads that look after it. Under `--cfg loom` it starts none.
    pub fn open(options: Options) -> Result<Self, Error> {
        let shared = Shared::new(options, Address(0))?;
        let background = (!cfg!(loom)).then(|| Background::start(&shared)).transpose()?;
        Ok(Self { shared, _background: background.map(Arc::new) })
    }

    /// Opens a store with no threads, whose log starts at `start`, and returns its driver with it.
    #[cfg(any(test, loom, feature = "simulation"))]
    #[doc(hidden)]
    pub fn open_undriven(options: Options, start: Address) -> Result<(Self, crate::driver::Driver), Error> {
        let shared = Shared::new(options, start)?;
        let driver = crate::driver::Driver::new(Arc::clone(&shared));
        Ok((Self { shared, _background: None }, driver))
    }

    #[inline]
    pub(crate) fn shared(&self) -> &Shared {
        &self.shared
    }

    /// Opens a session.
    pub fn session(&self) -> Session {
        Session::new(self.clone())
    }

    /// Hashes a key.
    #[inline]
    pub fn key<'k>(&self, database: Database, bytes: &'k [u8]) -> Key<'k> {
        self.shared.hasher.key(database, bytes)
    }

    /// In all databases, with any that have expired and are still there.
    #[doc(hidden)]
    pub fn key_count(&self) -> u64 {
        self.shared.keys().keys
    }

    /// Parks the task for a moment after a [`Busy`](crate::Busy), and leaves its thread to other tasks.
    #[doc(hidden)]
    pub async fn pause(&self) {
        #[cfg(loom)]
        loom::thread::yield_now();
        #[cfg(not(loom))]
        self.shared.parking.pause().await;
    }
}

impl Transaction<'_> {
    /// The store's figures. They need no lock.
    pub fn statistics(&self) -> Statistics {
        let scope = self.scope();
        let (Tables { index, log, .. }, Shared { tally, timers, .. }) = (scope.tables, scope.shared);
        Statistics {
            databases: Database::all().map(|database| self.count(database)).collect(),
            index_bytes: index.main_bytes() as u64,
            overflow_bytes: index.overflow_bytes() as u64,
            log_bytes: log.bytes(),
            dead_bytes: tally.sum(|counters| &counters.dead_bytes),
            heap_bytes: tally.sum(|counters| &counters.heap_bytes),
            timer_bytes: timers.bytes(),
            expired_keys: tally.sum(|counters| &counters.expired),
            evicted_keys: tally.sum(|counters| &counters.evicted),
            reused_slots: tally.sum(|counters| &counters.reused_slots),
            compacted_pages: tally.sum(|counters| &counters.compacted_pages),
        }
    }
}
