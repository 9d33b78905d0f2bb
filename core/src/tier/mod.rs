//! The storage tier: records that are not worth their memory go to segment files, and come back when a transaction locks them.
//!
//! ```text
//!            spill: write, sync, compare           fetch: read, check, install
//! in memory ---------------------------> on disk -----------------------------> in memory, with a twin
//!     ^                                     ^-------------- drop ----------------------|  |
//!     |------------------------------------- any change -----------------------------------|
//! ```
//!
//! A record on disk costs the memory one cold entry in the index, which names its extent and its place there. The records with
//! twins are the read cache: they share the log and the hand with all others, and leave at no cost.
//!
//! Nothing on disk ever changes, and nothing is referred to before it has been synced. Each move takes place under the key's
//! latch for writing, after a look that the record is still the one that was copied. No move is a write: the operation log
//! and the watches never hear of one.

mod catalogue;
mod extent;
mod faults;
mod frame;
mod read;
mod readers;
mod segment;
mod spiller;
mod stowed;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::Thread;

pub(crate) use catalogue::{Catalogue, Listing};
pub use extent::Location;
pub(crate) use extent::{Extent, Extents};
pub use faults::Faults;
pub(crate) use frame::Head;
pub(crate) use read::{Depth, Loaded};
pub use read::{Fetched, Read};
use readers::Readers;
pub(crate) use segment::Segment;
pub use spiller::Spiller;
pub(crate) use stowed::{Stowed, read_names};

use crate::durable::{Collections, lock};
use crate::epoch::Regime;
use crate::store::Shared;
use crate::{Cap, Transaction};

/// The spiller frees a share of the cap at a time, within these bounds. It begins when there is room for only two such pages.
const PAGE_SHARE: u64 = 64;
const PAGE_BYTES: (u64, u64) = (1 << 10, 4 << 20);

fn page_bytes(cap: Cap) -> u64 {
    (cap.scale() / PAGE_SHARE).clamp(PAGE_BYTES.0, PAGE_BYTES.1)
}

fn is_due(cap: Cap, excess: i64) -> bool {
    excess > -2 * page_bytes(cap) as i64
}

/// What sessions, the spiller and checkpoints share.
pub struct Tier {
    collections: Arc<dyn Collections>,
    readers: Readers,
    /// Every segment that has a file, by number. One that nothing else holds is removed.
    pub(crate) segments: Mutex<BTreeMap<u64, Arc<Segment>>>,
    /// Held by a checkpoint from before its cut until it has listed the extents, and by whoever gives one up.
    pub(crate) listing: crate::sync::Mutex<()>,
    pub(crate) spiller: OnceLock<Thread>,
    spill_error: Mutex<Option<String>>,
    is_failing: AtomicBool,
    compaction_error: Mutex<Option<String>>,
    fetching_bytes: AtomicU64,
    reads: AtomicU64,
    failed_reads: AtomicU64,
    spilled_bytes: AtomicU64,
    compacted_bytes: AtomicU64,
}

impl Tier {
    /// Without threads, a read is made by whoever asks for it.
    pub fn new(collections: Arc<dyn Collections>, has_threads: bool) -> Arc<Self> {
        Arc::new(Self {
            collections,
            readers: Readers::new(has_threads),
            segments: Mutex::default(),
            listing: crate::sync::Mutex::default(),
            spiller: OnceLock::new(),
            spill_error: Mutex::default(),
            is_failing: false.into(),
            compaction_error: Mutex::default(),
            fetching_bytes: 0.into(),
            reads: 0.into(),
            failed_reads: 0.into(),
            spilled_bytes: 0.into(),
            compacted_bytes: 0.into(),
        })
    }

    /// Wakes the spiller, if a store that is `excess` beyond `cap` has work for it.
    pub(crate) fn wake_spiller_at(&self, cap: Cap, excess: i64) {
        self.spiller.get().filter(|_| is_due(cap, excess)).inspect(|spiller| spiller.unpark());
    }

    #[inline]
    pub(crate) fn is_failing(&self) -> bool {
        self.is_failing.load(Ordering::Relaxed)
    }

    pub(crate) fn spill_error(&self) -> Option<String> {
        lock(&self.spill_error).clone()
    }

    pub(crate) fn fetching_bytes(&self) -> u64 {
        self.fetching_bytes.load(Ordering::Relaxed)
    }

    /// The bytes of all segments, those of their records, and those of the live ones. Only segments with a live one count for
    /// the second.
    pub(crate) fn sizes(&self) -> [u64; 3] {
        lock(&self.segments).values().fold([0; 3], |[files, records, live], segment| {
            let own = segment.live_bytes();
            [files + segment.file_bytes(), records + if own > 0 { segment.record_bytes() } else { 0 }, live + own]
        })
    }
}

impl Shared {
    /// Turns the tier on, for good. Only whoever may change the regime calls it.
    pub fn begin_spilling(&self) {
        if !self.budget.spills() {
            self.epochs().change_regime(|regime| regime.with(Regime::SPILLS, true));
            self.budget.begin_spilling();
        }
    }

    /// Whether any key is in memory, so that waiting can make room.
    pub(crate) fn can_spill(&self) -> bool {
        self.warm_keys().keys > 0 || self.spaces.has_retired()
    }
}

/// The tier's figures. The totals are since the store opened.
#[derive(Debug, Clone, Default)]
pub struct Figures {
    /// The keys that are only on disk.
    pub cold_keys: u64,
    /// Those that are in memory too.
    pub cached_keys: u64,
    /// The segment files.
    pub segments: u64,
    /// Their size.
    pub disk_bytes: u64,
    /// About how much of that is live records.
    pub live_bytes: u64,
    /// Keys that have been brought into memory.
    pub fetched_keys: u64,
    /// Reads of the device for a key or its name.
    pub reads: u64,
    /// The keys that could not be read.
    pub failed_reads: u64,
    /// What has been written from memory.
    pub spilled_bytes: u64,
    /// What compaction has written.
    pub compacted_bytes: u64,
    /// Why nothing can be spilled, or compacted.
    pub error: Option<String>,
}

impl Transaction<'_> {
    /// `None` if the tier is off.
    #[doc(hidden)]
    pub fn tier_figures(&self) -> Option<Figures> {
        let shared = self.scope().shared;
        let tier = shared.tier.get().filter(|_| shared.budget.spills())?;
        let ([disk_bytes, _, live_bytes], total) = (tier.sizes(), |total: &AtomicU64| total.load(Ordering::Relaxed));
        let segments = lock(&tier.segments).len() as u64;
        Some(Figures {
            cold_keys: shared.tally.sum(|counters| &counters.cold),
            cached_keys: shared.tally.sum(|counters| &counters.twins),
            segments,
            disk_bytes,
            live_bytes,
            fetched_keys: shared.tally.sum(|counters| &counters.fetched),
            reads: total(&tier.reads),
            failed_reads: total(&tier.failed_reads),
            spilled_bytes: total(&tier.spilled_bytes),
            compacted_bytes: total(&tier.compacted_bytes),
            error: tier.spill_error().or_else(|| lock(&tier.compaction_error).clone()),
        })
    }
}
