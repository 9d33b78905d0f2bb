//! Reading one record from disk, with no latch and on any thread.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::frame::{Fault, Head, Source};
use super::segment::{Window, widened};
use super::{Extent, Location, Tier};
use crate::coding::Decoder;
use crate::durable::about;
use crate::{Error, Object};

/// A longer record is checked and built on a thread of its own, where it holds up no session.
const RING_BYTES: u64 = 128 << 10;

/// A [`Head`] as it is on disk.
type HeadBytes = smallvec::SmallVec<[u8; 64]>;

/// How much of a record is read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    Head,
    Whole,
}

/// A value that has been read.
pub enum Loaded {
    Bytes(Vec<u8>),
    Object(Arc<dyn Object>),
}

/// A record that is wanted. It counts against the cap until it is dropped, and keeps its segment's file meanwhile.
pub struct Read {
    tier: Arc<Tier>,
    pub(super) location: Location,
    pub(super) extent: Arc<Extent>,
    pub(super) depth: Depth,
    /// It begins with the record, and has all that is wanted of it.
    range: Range<u64>,
}

impl Drop for Read {
    fn drop(&mut self) {
        self.tier.fetching_bytes.fetch_sub(self.len(), Ordering::Relaxed);
    }
}

impl Read {
    pub(super) fn new(tier: &Arc<Tier>, location: Location, extent: Arc<Extent>, depth: Depth) -> Self {
        let layout = &extent.layout;
        let (start, is_all) = (layout.range.start + location.offset(), depth == Depth::Whole && layout.records == 1);
        let range = start..if is_all { layout.range.end } else { layout.range.end.min(start + layout.longest) };
        tier.fetching_bytes.fetch_add(range.end - range.start, Ordering::Relaxed);
        Self { tier: Arc::clone(tier), location, extent, depth, range }
    }

    pub(super) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// The file to read, with a number that no other has, and the bytes. `None` if the read is not for a session's ring.
    pub fn place(&self) -> Option<(u64, BorrowedFd<'_>, Range<u64>)> {
        let segment = &self.extent.segment;
        let (descriptor, unit) = segment.file.descriptor().filter(|_| self.len() <= RING_BYTES)?;
        Some((segment.id, descriptor, widened(self.range.clone(), unit)))
    }

    /// Ends the read with all the bytes of its [`place`](Self::place), which begin at `offset`.
    pub fn finish(self, offset: u64, bytes: &[u8]) -> Fetched {
        self.tier.reads.fetch_add(1, Ordering::Relaxed);
        let outcome = self.load(Source::Given(offset, bytes));
        self.end(outcome)
    }

    /// Makes the read on this thread.
    pub fn run(self) -> Fetched {
        let mut window = Window::default();
        let outcome = self.load(Source::File(&mut window));
        self.tier.reads.fetch_add(window.reads, Ordering::Relaxed);
        self.end(outcome)
    }

    /// Makes the read on another thread, which then calls `done`.
    pub fn spawn(self, done: impl FnOnce(Fetched) + Send + 'static) {
        Arc::clone(&self.tier).readers.run(Box::new(move || done(self.run())));
    }

    fn load(&self, mut source: Source<'_>) -> Result<(HeadBytes, Option<Loaded>), Fault> {
        let (segment, range) = (&*self.extent.segment, self.range.clone());
        let first = source.frame(segment, range.clone())?;
        let (Head { kind, is_object, .. }, rest) = Head::read(first.payload)?;
        let head = HeadBytes::from_slice(&first.payload[..first.payload.len() - rest.len()]);
        if self.depth == Depth::Head {
            return Ok((head, None));
        }
        let mut value = match is_object {
            true => Loaded::Object(self.tier.collections.blank(kind).ok_or(Fault::Damaged)?),
            false => Loaded::Bytes(Vec::with_capacity(if first.has_more { self.len() as usize } else { rest.len() })),
        };
        let mut next = first.has_more.then_some(first.end);
        value.extend(rest)?;
        while let Some(start) = next {
            let frame = source.frame(segment, start..range.end)?;
            value.extend(frame.payload)?;
            next = frame.has_more.then_some(frame.end);
        }
        Ok((head, Some(value)))
    }

    fn end(self, outcome: Result<(HeadBytes, Option<Loaded>), Fault>) -> Fetched {
        let (name, offset) = (self.extent.segment.name, self.range.start);
        let is_damaged = matches!(outcome, Err(Fault::Damaged));
        let (head, value) = match outcome {
            Ok((head, value)) => (Ok(head), value),
            Err(fault) => {
                let reason = match fault {
                    Fault::Damaged => format!("the record at byte {offset} of {name} is damaged"),
                    Fault::Unreadable(error) => about("read", name, &error),
                };
                // A client that keeps asking must not fill the log.
                let before = self.tier.failed_reads.fetch_add(1, Ordering::Relaxed);
                if (before + 1).is_power_of_two() {
                    tracing::error!(failed_reads = before + 1, "{reason}");
                }
                (Err(Error::Unreadable(reason)), None)
            }
        };
        Fetched { read: self, head, value, is_damaged }
    }
}

impl Loaded {
    fn extend(&mut self, part: &[u8]) -> Result<(), Fault> {
        match self {
            Self::Bytes(bytes) => bytes.extend_from_slice(part),
            Self::Object(object) => {
                let (object, mut from) = (Arc::get_mut(object).expect("it is new"), Decoder(part));
                while !from.is_empty() {
                    let changes = from.bytes()?;
                    panic::catch_unwind(AssertUnwindSafe(|| object.rebuild(changes))).map_err(|_| Fault::Damaged)??;
                }
            }
        }
        Ok(())
    }
}

/// How a [`Read`] has ended.
pub struct Fetched {
    pub(super) read: Read,
    head: Result<HeadBytes, Error>,
    value: Option<Loaded>,
    /// Whether it has failed, and would again.
    pub(super) is_damaged: bool,
}

impl Fetched {
    pub(crate) fn head(&self) -> Result<Head<'_>, Error> {
        Ok(Head::read(self.head.as_ref().map_err(Error::clone)?).expect("it has been read before").0)
    }

    pub(crate) fn take_value(&mut self) -> Option<Loaded> {
        self.value.take()
    }

    pub(crate) fn failed(self, error: Error) -> Self {
        Self { head: Err(error), ..self }
    }
}
