//! A file of records, which is only ever added to.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use super::Extent;
use crate::device::{Aligned, File, SECTOR_BYTES};
use crate::durable::format::{Name, Role};

/// A window reads so far ahead at most.
const WINDOW_BYTES: u64 = 1 << 20;

pub struct Segment {
    pub name: Name,
    /// Random. Its records' checksums cover it.
    pub id: u64,
    pub file: Box<dyn File>,
    pub(super) file_bytes: AtomicU64,
    /// The file without its padding, as far as that is known.
    pub(super) record_bytes: AtomicU64,
    pub(super) live_bytes: AtomicU64,
    /// In the file's order.
    pub(super) extents: Mutex<Vec<Weak<Extent>>>,
}

impl Segment {
    /// The file has so many `bytes`.
    pub fn new(number: u64, id: u64, file: Box<dyn File>, bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            name: Name::new(Role::Segment, number),
            id,
            file,
            file_bytes: bytes.into(),
            record_bytes: bytes.into(),
            live_bytes: 0.into(),
            extents: Mutex::default(),
        })
    }

    pub fn file_bytes(&self) -> u64 {
        self.file_bytes.load(Ordering::Relaxed)
    }

    pub(super) fn record_bytes(&self) -> u64 {
        self.record_bytes.load(Ordering::Relaxed)
    }

    /// Each live record counts as the mean of its extent.
    pub fn live_bytes(&self) -> u64 {
        self.live_bytes.load(Ordering::Relaxed)
    }
}

/// The whole units that `range` is in.
pub fn widened(range: Range<u64>, unit: usize) -> Range<u64> {
    range.start & !(unit as u64 - 1)..(range.end + unit as u64 - 1) & !(unit as u64 - 1)
}

/// A part of a segment, in memory.
#[derive(Default)]
pub struct Window {
    bytes: Aligned,
    /// The segment's id, and the offset.
    place: (u64, u64),
    pub reads: u64,
}

impl Window {
    /// The bytes of `range`. If they have to be read, so are more of those before `ahead`.
    pub fn bytes(&mut self, segment: &Segment, range: Range<u64>, ahead: u64) -> io::Result<&[u8]> {
        let (id, offset) = self.place;
        if id != segment.id || range.start < offset || range.end > offset + self.bytes.len() as u64 {
            let sectors = widened(range.start..range.end.max(ahead.min(range.start + WINDOW_BYTES)), SECTOR_BYTES);
            self.bytes = Aligned::default();
            let mut bytes = Aligned::new((sectors.end - sectors.start) as usize);
            self.reads += 1;
            segment.file.read(sectors.start, &mut bytes)?;
            (self.bytes, self.place) = (bytes, (segment.id, sectors.start));
        }
        Ok(&self.bytes[(range.start - self.place.1) as usize..(range.end - self.place.1) as usize])
    }
}
