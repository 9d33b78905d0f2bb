//! Extents: runs of records in a segment that are alike. What the store must know of a record without reading it is kept once
//! for its extent, so that the record's own entry in the index needs only its location.

use std::collections::BTreeSet;
use std::num::NonZeroU64;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::Segment;
use crate::database::Space;
use crate::durable::lock;
use crate::log::PackedAddress;
use crate::sync::{AtomicU32, Mutex, Ordering};
use crate::{Kind, UnixMillis};

/// A record starts at a multiple of this, within so many bytes of its extent's start.
pub const UNIT_BYTES: usize = 8;
pub const SPAN_BYTES: u64 = (UNIT_BYTES as u64) << PLACE_BITS;
const PLACE_BITS: u32 = 13;

/// An extent's number is below this.
const NUMBERS: usize = 1 << (PackedAddress::BITS - PLACE_BITS);

/// About what an extent takes in memory, with its places in the lists.
const EXTENT_BYTES: u64 = size_of::<Extent>() as u64 + 48;

/// Where a record is on disk: the number of its extent, which is not 0, and its place there.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location(NonZeroU64);

impl Location {
    pub(crate) fn new(number: u32, offset: u64) -> Self {
        debug_assert!(offset < SPAN_BYTES && offset.is_multiple_of(UNIT_BYTES as u64));
        Self::from_bits(u64::from(number) << PLACE_BITS | (offset / UNIT_BYTES as u64)).expect("no extent has number 0")
    }

    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits).filter(|_| bits <= PackedAddress::MASK).map(Self)
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0.get()
    }

    pub(super) fn number(self) -> usize {
        (self.bits() >> PLACE_BITS) as usize
    }

    pub(crate) fn offset(self) -> u64 {
        self.bits() * UNIT_BYTES as u64 % SPAN_BYTES
    }
}

/// What the records of an extent have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Class {
    pub space: Space,
    pub kind: Kind,
    pub has_expiry: bool,
}

/// Where an extent's records are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layout {
    pub range: Range<u64>,
    pub records: u32,
    /// No record's first frame is longer. Only a record that has an extent to itself has more frames.
    pub longest: u64,
    /// The earliest and the latest end of its records' lives, if they have one.
    pub ends: Option<(UnixMillis, UnixMillis)>,
}

pub struct Extent {
    pub number: u32,
    pub segment: Arc<Segment>,
    pub class: Class,
    pub layout: Layout,
    /// The cold entries and the twins that lead here. Changed under their keys' latches.
    live: AtomicU32,
}

impl Extent {
    /// The mean of its records.
    pub fn record_bytes(&self) -> u64 {
        (self.layout.range.end - self.layout.range.start) / u64::from(self.layout.records)
    }

    pub fn is_dead(&self) -> bool {
        self.live.load(Ordering::Acquire) == 0
    }

    pub fn retain(&self) {
        self.live.fetch_add(1, Ordering::Relaxed);
        self.segment.live_bytes.fetch_add(self.record_bytes(), Ordering::Relaxed);
    }
}

impl Drop for Extent {
    /// Only clearing the store drops one that has live records.
    fn drop(&mut self) {
        let live = u64::from(self.live.load(Ordering::Relaxed));
        self.segment.live_bytes.fetch_sub(live * self.record_bytes(), Ordering::Relaxed);
    }
}

#[derive(Default)]
struct Table {
    by_number: Vec<Option<Arc<Extent>>>,
    /// May also have numbers that have been taken since.
    unused: Vec<u32>,
    /// When each extent is next to be searched for records whose time has passed.
    due: BTreeSet<(UnixMillis, u32)>,
}

/// The extents that an index leads to. Only the spiller and a recovery add and remove them.
#[derive(Default)]
pub struct Extents {
    table: RwLock<Table>,
    len: AtomicU64,
    /// Those that may have no live record.
    emptied: Mutex<Vec<u32>>,
}

impl Extents {
    fn table(&self) -> RwLockReadGuard<'_, Table> {
        self.table.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn table_mut(&self) -> RwLockWriteGuard<'_, Table> {
        self.table.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_empty(&self) -> bool {
        self.bytes() == 0
    }

    /// The memory that they take.
    pub fn bytes(&self) -> u64 {
        self.len.load(Ordering::Relaxed) * EXTENT_BYTES
    }

    fn numbered(&self, number: usize) -> Option<Arc<Extent>> {
        self.table().by_number.get(number)?.clone()
    }

    /// The extent that has a record at `location`, if there can be one.
    pub fn find(&self, location: Location) -> Option<Arc<Extent>> {
        self.numbered(location.number())
            .filter(|extent| extent.layout.range.start + location.offset() < extent.layout.range.end)
    }

    /// The extent of a location that is in use under a latch which the caller has.
    pub fn at(&self, location: Location) -> Arc<Extent> {
        self.numbered(location.number()).expect("an extent outlasts its live records")
    }

    pub fn contains(&self, extent: &Arc<Extent>) -> bool {
        self.numbered(extent.number as usize).is_some_and(|own| Arc::ptr_eq(&own, extent))
    }

    pub fn all(&self) -> Vec<Arc<Extent>> {
        self.table().by_number.iter().flatten().cloned().collect()
    }

    /// Adds an extent that has no live record yet, under `number` or any. It goes at the next [`sweep`](Self::sweep) unless it
    /// has one by then. `None` if the number is taken, or all are.
    pub fn add(
        &self,
        number: Option<u32>,
        segment: &Arc<Segment>,
        class: Class,
        layout: Layout,
    ) -> Option<Arc<Extent>> {
        let live = AtomicU32::new(0);
        let mut table = self.table_mut();
        let Table { by_number, unused, due } = &mut *table;
        let mut reused = std::iter::from_fn(|| unused.pop()).filter(|&number| by_number[number as usize].is_none());
        let number = number.or_else(|| reused.next()).unwrap_or(by_number.len().max(1) as u32);
        if !(1..NUMBERS).contains(&(number as usize)) || by_number.get(number as usize).is_some_and(Option::is_some) {
            return None;
        }
        unused.extend(by_number.len().max(1) as u32..number);
        by_number.resize(by_number.len().max(number as usize + 1), None);
        due.extend(layout.ends.map(|(earliest, _)| (earliest, number)));
        let extent = Arc::new(Extent { number, segment: Arc::clone(segment), class, layout, live });
        by_number[number as usize] = Some(Arc::clone(&extent));
        drop(table);
        lock(&segment.extents).push(Arc::downgrade(&extent));
        self.emptied.lock().push(number);
        self.len.fetch_add(1, Ordering::Relaxed);
        Some(extent)
    }

    /// Undoes one [`Extent::retain`].
    pub fn release(&self, extent: &Extent) {
        extent.segment.live_bytes.fetch_sub(extent.record_bytes(), Ordering::Relaxed);
        if extent.live.fetch_sub(1, Ordering::Release) == 1 {
            self.emptied.lock().push(extent.number);
        }
    }

    pub fn needs_sweep(&self) -> bool {
        !self.emptied.lock().is_empty()
    }

    /// Gives up the extents that have no live record. Only under [`Tier::listing`](super::Tier::listing).
    pub fn sweep(&self) {
        let emptied = std::mem::take(&mut *self.emptied.lock());
        for number in emptied {
            if let Some(extent) = self.numbered(number as usize).filter(|extent| extent.is_dead()) {
                let mut table = self.table_mut();
                table.by_number[number as usize] = None;
                table.unused.push(number);
                // One that has been put off since stays in the list until its time.
                extent.layout.ends.inspect(|&(earliest, _)| _ = table.due.remove(&(earliest, number)));
                self.len.fetch_sub(1, Ordering::Relaxed);
            }
        }
    }

    /// An extent that may have a record whose time has passed by `now`.
    pub fn take_due(&self, now: UnixMillis) -> Option<Arc<Extent>> {
        while self.table().due.first().is_some_and(|&(at, _)| at < now) {
            let (_, number) = self.table_mut().due.pop_first()?;
            if let Some(extent) = self.numbered(number as usize).filter(|extent| extent.layout.ends.is_some()) {
                return Some(extent);
            }
        }
        None
    }

    pub fn put_off(&self, extent: &Extent, until: UnixMillis) {
        self.table_mut().due.insert((until, extent.number));
    }
}
