//! The spiller: the one thread that writes segments. It moves records out of memory, compacts, and removes what has expired.
//!
//! It does one page at a time, so writers that outrun the disk wait for it at the cap, and so do those that outrun compaction.

mod compaction;
mod output;
mod page;
mod spill;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use compaction::Urgency;
use output::Output;
use page::Page;

use super::segment::Window;
use super::{Extents, Segment, Tier};
use crate::device::Device;
use crate::driver::Progress;
use crate::durable::{about, lock};
use crate::{Session, Store};

/// After a failure, a task rests this long.
const RETRY_DELAY: Duration = Duration::from_millis(200);

/// Does all the writing of a store's tier, a step at a time.
pub struct Spiller {
    session: Session,
    tier: Arc<Tier>,
    output: Output,
    page: Page,
    window: Window,
    /// The segment that is being compacted, and how many of its extents have been passed.
    victim: Option<(Arc<Segment>, usize)>,
    /// The segments that have been, by number, and until when they are not again.
    resting: BTreeMap<u64, Instant>,
    first_number: u64,
    spill_at: Option<Instant>,
    compact_at: Option<Instant>,
    remove_at: Option<Instant>,
}

impl Spiller {
    /// Its first segment gets `first_number`, and none gets much larger than `segment_bytes`.
    pub fn new(store: &Store, device: Arc<dyn Device>, first_number: u64, segment_bytes: Option<u64>) -> Self {
        let tier = Arc::clone(store.shared().tier());
        Self {
            session: store.session(),
            output: Output::new(Arc::clone(&tier), device, first_number, segment_bytes.unwrap_or(u64::MAX)),
            tier,
            page: Page::default(),
            window: Window::default(),
            victim: None,
            resting: BTreeMap::new(),
            first_number,
            spill_at: None,
            compact_at: None,
            remove_at: None,
        }
    }

    /// Gives each task one turn, as if at `now`.
    pub fn step(&mut self, now: Instant) -> Progress {
        // Whatever is moved during a checkpoint has to be saved first.
        if self.session.store().shared().cut.lock().as_ref().is_some_and(|cut| cut.is_behind()) {
            return Progress::Blocked;
        }
        let is_time = |at: Option<Instant>| at.is_none_or(|at| now >= at);
        let has_expired = self.expire();
        let urgency = if is_time(self.compact_at) { self.try_to_compact(now) } else { Urgency::None };
        let spilled = self.try_to_spill(now, is_time(self.spill_at) && urgency < Urgency::Pressing);
        self.sweep();
        if is_time(self.remove_at) && !self.remove_segments(|segment| Arc::strong_count(segment) == 1) {
            self.remove_at = Some(now + 25 * RETRY_DELAY);
        }
        if has_expired || urgency > Urgency::None { Progress::Worked } else { spilled }
    }

    /// Brings the memory under the cap if it can, for a recovery. The checkpoint's extents have all their records only once it
    /// `has_loaded`, and its files stay even then.
    pub(crate) fn make_room(&mut self, has_loaded: bool) {
        let (now, first) = (Instant::now(), self.first_number);
        while self.spill_at.is_none_or(|at| now >= at) && self.try_to_spill(now, true) == Progress::Worked {
            if has_loaded {
                self.sweep();
                self.remove_segments(|segment| segment.name.number >= first && Arc::strong_count(segment) == 1);
            }
        }
    }

    /// Removes the segments that it has made, after a recovery that has not ended.
    pub(crate) fn abandon(mut self) {
        let first = self.first_number;
        self.remove_segments(|segment| segment.name.number >= first);
    }

    fn try_to_spill(&mut self, now: Instant, may_write: bool) -> Progress {
        let outcome = self.spill(may_write);
        self.page.clear();
        if may_write {
            let error = outcome.as_ref().err();
            self.spill_at = error.map(|_| now + RETRY_DELAY);
            let before = std::mem::replace(&mut *lock(&self.tier.spill_error), error.cloned());
            self.tier.is_failing.store(error.is_some(), Ordering::Relaxed);
            match (before, error) {
                (None, Some(error)) => {
                    tracing::error!("writes are refused at maxmemory until keys can go to disk: {error}")
                }
                (Some(_), None) => tracing::info!("the storage tier no longer stands in the way of writes"),
                _ => {}
            }
        }
        outcome.unwrap_or(Progress::Idle)
    }

    fn try_to_compact(&mut self, now: Instant) -> Urgency {
        let outcome = self.compact(now);
        self.page.clear();
        let error = outcome.as_ref().err();
        self.compact_at = error.map(|_| now + RETRY_DELAY);
        if let (None, Some(error)) = (std::mem::replace(&mut *lock(&self.tier.compaction_error), error.cloned()), error)
        {
            tracing::error!("the storage tier cannot be compacted: {error}");
        }
        outcome.unwrap_or(Urgency::None)
    }

    fn extents(&mut self) -> Arc<Extents> {
        self.session.insist(|batch| Ok(Arc::clone(&batch.tables().extents)))
    }

    fn sweep(&mut self) {
        let extents = self.extents();
        if extents.needs_sweep() {
            let _listing = self.tier.listing.lock();
            extents.sweep();
        }
        self.output.close_if_dead();
    }

    /// Removes the files of the segments that `is_unneeded` picks. False if one of them stays.
    pub(crate) fn remove_segments(&mut self, is_unneeded: impl Fn(&Arc<Segment>) -> bool) -> bool {
        let unneeded: Vec<_> =
            lock(&self.tier.segments).values().filter(|segment| is_unneeded(segment)).cloned().collect();
        unneeded.into_iter().fold(true, |are_gone, segment| {
            match self.output.device.remove(&segment.name.to_string()) {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    tracing::warn!("{}", about("remove", segment.name, &error));
                    false
                }
                _ => are_gone & lock(&self.tier.segments).remove(&segment.name.number).is_some(),
            }
        })
    }
}
