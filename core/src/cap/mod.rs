//! The memory cap: how much the store uses, how much it may, and which keys go when that is too much.
//!
//! A session asks for room before a write that may need some. It looks at the whole store's figures only once it has grown
//! by its allowance, or the clock has moved on. It then evicts for itself, so writers cannot outrun eviction. The driver
//! evicts whatever is left over. With the storage tier nothing is evicted: the spiller makes the room, and writers wait for it.

mod ghosts;
mod hand;

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};

pub use hand::{Hand, TURN_BUCKETS, Victim};

use crate::batch::Scope;
use crate::epoch::Regime;
use crate::oplog::RING_BYTES;
use crate::store::Tables;
use crate::sync::Mutex;
use crate::{Store, Transaction, UnixMillis};

/// Which keys are evicted first.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// Those that have not been used again, and then those not used lately.
    LeastRecent,
    /// Those that have been used least.
    LeastFrequent,
    Random,
    /// Those whose expiry is nearest.
    SoonestExpiry,
}

impl Order {
    fn goes_by_use(self) -> bool {
        matches!(self, Self::LeastRecent | Self::LeastFrequent)
    }
}

/// What makes room.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Eviction {
    /// Nothing: writes are refused.
    #[default]
    Never,
    AnyKey(Order),
    /// Only keys with an expiry go.
    Expiring(Order),
}

#[doc(hidden)]
impl Eviction {
    pub fn order(self) -> Option<Order> {
        match self {
            Self::Never => None,
            Self::AnyKey(order) | Self::Expiring(order) => Some(order),
        }
    }
}

/// A limit on memory.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cap {
    /// 0 is no limit.
    pub bytes: u64,
    /// A limit on the records and the heap alone, or 0.
    pub data_bytes: u64,
    pub eviction: Eviction,
}

impl Cap {
    /// The lower of the limits, of which shares are taken. 0 if there is none.
    pub(crate) fn scale(self) -> u64 {
        [self.bytes, self.data_bytes].into_iter().filter(|&bytes| bytes > 0).min().unwrap_or(0)
    }
}

/// The cap, and what all sessions share to keep it.
#[derive(Default)]
pub struct Budget {
    cap: Mutex<Cap>,
    is_capped: AtomicBool,
    counts_uses: AtomicBool,
    spills: AtomicBool,
    outside_bytes: AtomicI64,
    ghost_bytes: AtomicU64,
    pub owns_process: AtomicBool,
    /// Set by the driver.
    pub stranded_bytes: AtomicU64,
    pub hand: Mutex<Hand>,
}

impl Budget {
    /// Whether the policy goes by use, with a cap or not.
    #[inline]
    pub fn counts_uses(&self) -> bool {
        self.counts_uses.load(Ordering::Relaxed) | self.spills()
    }

    /// Whether the storage tier makes the room.
    #[inline]
    pub fn spills(&self) -> bool {
        self.spills.load(Ordering::Relaxed)
    }

    /// No key leaves the index for the disk, so one that fills the cap would leave no room to read them in.
    pub fn most_index_bytes(&self) -> u64 {
        self.cap().filter(|cap| cap.bytes > 0 && self.spills()).map_or(u64::MAX, |cap| cap.bytes / 4 * 3)
    }

    pub fn begin_spilling(&self) {
        self.spills.store(true, Ordering::Relaxed);
    }

    #[inline]
    fn outside_bytes(&self) -> u64 {
        self.outside_bytes.load(Ordering::Relaxed).max(0) as u64
    }

    /// The cap, if there is one.
    pub fn cap(&self) -> Option<Cap> {
        self.is_capped.load(Ordering::Relaxed).then(|| *self.cap.lock()).filter(|cap| cap.scale() > 0)
    }
}

/// So much of the index's emptied overflow buckets is let pass.
const SPARE_INDEX_BYTES: usize = 4 << 20;

/// One session's share in keeping the cap.
#[derive(Default)]
pub struct Account {
    /// The cap that it has last seen.
    pub cap: Cap,
    /// When it last found room, and what it held then.
    pub checked_at: Option<UnixMillis>,
    pub held: i64,
    /// How far it may grow before it looks again.
    pub allowance: u64,
    /// What it has yet to evict.
    pub debt: i64,
    /// Room for a victim's key.
    pub name: Vec<u8>,
}

/// Where the memory is, in bytes.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    /// With its overflow buckets, the notes on evicted keys, and the extents on disk.
    pub index: u64,
    /// The live records in the log.
    pub records: u64,
    pub heap: u64,
    pub timers: u64,
    /// What has been [charged](Store::charge), and the records on their way from the disk.
    pub outside: u64,
    /// The operation log's ring, and what is kept of it for replicas.
    pub ring: u64,
    /// The part of the log that awaits reuse or compaction. It is not in use.
    pub dead: u64,
    /// What the index keeps of overflow buckets, and the allocator of freed values, as far as that takes the process too far beyond
    /// the cap. It is not in use either, but keys make way for it.
    pub stranded: u64,
}

#[doc(hidden)]
impl Usage {
    pub(crate) fn of(Scope { shared, tables: Tables { index, log, extents }, .. }: Scope<'_>) -> Self {
        let (budget, dead) = (&shared.budget, shared.tally.sum(|counters| &counters.dead_bytes));
        Self {
            index: (index.main_bytes() + index.overflow_bytes()) as u64
                + budget.ghost_bytes.load(Ordering::Relaxed)
                + extents.bytes(),
            records: log.bytes().saturating_sub(dead),
            heap: shared.tally.sum(|counters| &counters.heap_bytes),
            timers: shared.timers.bytes(),
            outside: budget.outside_bytes() + shared.tier.get().map_or(0, |tier| tier.fetching_bytes()),
            ring: if shared.epochs().regime().has(Regime::LOGS) {
                RING_BYTES as u64 + shared.backlog.memory()
            } else {
                0
            },
            dead,
            stranded: budget.stranded_bytes.load(Ordering::Relaxed)
                + index.spare_bytes().saturating_sub(SPARE_INDEX_BYTES) as u64,
        }
    }

    /// All that is in use.
    pub fn total(&self) -> u64 {
        self.index + self.records + self.heap + self.timers + self.outside + self.ring
    }

    /// What counts against a cap of so many bytes. The ring must not crowd the keys out of a small one, and no eviction shrinks it.
    pub fn counted(&self, cap: u64) -> u64 {
        self.total() - if cap == 0 { 0 } else { self.ring.saturating_sub(cap / 8) }
    }

    /// How far the memory is beyond `cap`, which must have a limit. Negative if there is room.
    pub(crate) fn excess(&self, cap: Cap) -> i64 {
        let limited =
            [(self.counted(cap.bytes) + self.stranded, cap.bytes), (self.records + self.heap, cap.data_bytes)];
        let excesses = limited.into_iter().filter(|&(_, most)| most > 0).map(|(used, most)| used as i64 - most as i64);
        excesses.max().expect("the cap has a limit")
    }

    /// As `excess`, for the storage tier. It leaves the keys a 16th of the cap whatever else fills it, or each would be written by
    /// itself.
    pub(crate) fn spillable_excess(&self, cap: Cap) -> i64 {
        self.excess(cap).min((self.records + self.heap) as i64 - (cap.scale() / 16) as i64)
    }

    /// How far the log's dead space takes the memory beyond `cap`.
    pub(crate) fn dead_beyond(&self, cap: Cap) -> u64 {
        self.dead.min(self.dead.saturating_add_signed(self.excess(cap)))
    }
}

#[doc(hidden)]
impl Store {
    /// Limits the memory. If the store is above the limit, it comes down in the background.
    pub fn set_cap(&self, cap: Cap) {
        let budget = &self.shared().budget;
        let mut current = budget.cap.lock();
        if std::mem::replace(&mut *current, cap).eviction != cap.eviction || cap.scale() == 0 {
            budget.hand.lock().forget_evicted();
            budget.ghost_bytes.store(0, Ordering::Relaxed);
        }
        budget.stranded_bytes.store(0, Ordering::Relaxed);
        budget.is_capped.store(cap.scale() > 0, Ordering::Relaxed);
        budget.counts_uses.store(cap.eviction.order().is_some_and(Order::goes_by_use), Ordering::Relaxed);
        self.shared().wake_driver();
        self.shared().tier.get().inspect(|tier| tier.wake_spiller_at(cap, 0));
    }

    /// Says that the process has no other job, so that its resident memory tells what the allocator has stranded.
    pub fn own_process(&self) {
        self.shared().budget.owns_process.store(true, Ordering::Relaxed);
    }

    /// Whether writes that may need memory are to ask for [room](Transaction::find_room) first.
    #[inline]
    pub fn is_capped(&self) -> bool {
        self.shared().budget.is_capped.load(Ordering::Relaxed)
    }

    /// Counts memory outside the store against the cap, or with a negative number, no longer.
    pub fn charge(&self, bytes: i64) {
        self.shared().budget.outside_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    /// The sum of all charges.
    #[inline]
    pub fn charged(&self) -> u64 {
        self.shared().budget.outside_bytes()
    }
}

#[doc(hidden)]
impl Transaction<'_> {
    /// Where the memory is. It needs no lock.
    pub fn usage(&self) -> Usage {
        Usage::of(self.scope())
    }
}
