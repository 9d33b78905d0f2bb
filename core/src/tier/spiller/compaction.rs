//! Getting the disk back: the live records of the most wasteful segment are written again, and expired ones are removed.
//!
//! A segment's file goes once nothing holds it: no extent, no read, and no checkpoint that is kept.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Spiller;
use crate::durable::{about, lock};
use crate::expiry::postponed;
use crate::tier::extent::{SPAN_BYTES, UNIT_BYTES};
use crate::tier::frame::{Fault, Source};
use crate::tier::{Extent, Head, Location, Segment};
use crate::{Access, Batch, UnixMillis};

/// Compaction runs while so much of the records is dead, in percent. At the second figure nothing else is written.
const DEAD_PERCENT: u64 = 30;
const PRESSING_PERCENT: u64 = 35;

/// A segment with less dead is not worth it.
const WORTHWHILE_PERCENT: u64 = 20;

/// A segment that keeps some records, since they cannot be read, is left alone for this long.
const REST: Duration = Duration::from_secs(60);

/// One turn reads about so much.
const TURN_BYTES: u64 = 4 << 20;

/// One turn searches so many extents for expired records.
const EXPIRING_EXTENTS: usize = 16;

/// An extent is searched about so many times between the ends of its first and last records, at intervals within these bounds.
const SEARCHES: i64 = 8;
const SEARCH_MILLIS: (i64, i64) = (100, 60_000);

/// How much compaction is needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    None,
    Due,
    Pressing,
}

fn dead_percent(record_bytes: u64, live_bytes: u64) -> u64 {
    record_bytes.saturating_sub(live_bytes) * 100 / record_bytes.max(1)
}

impl Spiller {
    /// One turn of compaction, if one is due.
    pub(super) fn compact(&mut self, now: Instant) -> Result<Urgency, String> {
        let [_, records, live] = self.tier.sizes();
        let is_notable = records.saturating_sub(live) > self.output.segment_bytes();
        let dead = if is_notable { dead_percent(records, live) } else { 0 };
        if self.victim.is_none() && dead >= DEAD_PERCENT {
            self.resting.retain(|_, until| now < *until);
            self.victim = self.most_wasteful().map(|segment| (segment, 0));
        }
        let Some((segment, mut passed)) = self.victim.clone() else { return Ok(Urgency::None) };

        let (mut read_bytes, mut is_over) = (0, false);
        while read_bytes < TURN_BYTES && !self.page.is_crowded() && !is_over {
            let next = lock(&segment.extents).get(passed).cloned();
            if let Some(extent) = next.as_ref().and_then(|extent| extent.upgrade()).filter(|extent| !extent.is_dead()) {
                // What it reads ahead may be where the disk fails.
                let searched =
                    self.search(&extent, Some(segment.file_bytes())).or_else(|_| self.search(&extent, Some(0)));
                searched.err().inspect(|error| tracing::warn!("compaction passes over some records: {error}"));
                read_bytes += extent.layout.range.end - extent.layout.range.start;
            }
            (passed, is_over) = (passed + 1, next.is_none());
        }
        if !self.page.is_empty() {
            let bytes = self.put_page(false)?;
            self.tier.compacted_bytes.fetch_add(bytes, Ordering::Relaxed);
        }
        if is_over {
            self.resting.insert(segment.name.number, now + REST);
        }
        self.victim = (!is_over).then_some((segment, passed));
        Ok(if dead >= PRESSING_PERCENT { Urgency::Pressing } else { Urgency::Due })
    }

    fn most_wasteful(&self) -> Option<Arc<Segment>> {
        let dead = |segment: &Arc<Segment>| dead_percent(segment.record_bytes(), segment.live_bytes());
        let is_fit = |segment: &&Arc<Segment>| {
            segment.live_bytes() > 0
                && !self.output.is_open(segment)
                && segment.file.is_near()
                && !self.resting.contains_key(&segment.name.number)
        };
        let segments = lock(&self.tier.segments);
        segments
            .values()
            .filter(is_fit)
            .max_by_key(|segment| dead(segment))
            .filter(|segment| dead(segment) >= WORTHWHILE_PERCENT)
            .cloned()
    }

    /// Removes some of the records whose time has passed. False if there is none.
    pub(super) fn expire(&mut self) -> bool {
        let (extents, now) = (self.extents(), UnixMillis::now());
        let due =
            std::iter::from_fn(|| extents.take_due(now)).take(EXPIRING_EXTENTS).filter(|extent| !extent.is_dead());
        due.fold(false, |_, extent| {
            let (earliest, latest) = extent.layout.ends.expect("only such an extent is due");
            let interval = (latest.0.saturating_sub(earliest.0) / SEARCHES).clamp(SEARCH_MILLIS.0, SEARCH_MILLIS.1);
            // One that cannot be read now is tried again.
            let next = extent
                .segment
                .file
                .is_near()
                .then(|| self.search(&extent, None).ok())
                .flatten()
                .unwrap_or(Some(UnixMillis(now.0 + 1000)));
            next.inspect(|&next| extents.put_off(&extent, next.max(UnixMillis(now.0 + interval))));
            true
        })
    }

    /// Removes an extent's expired records, and returns the earliest end that is still to come. With `ahead`, it also
    /// adds the other live ones to the page, and reads on towards that offset.
    fn search(&mut self, extent: &Arc<Extent>, ahead: Option<u64>) -> Result<Option<UnixMillis>, String> {
        let (segment, layout) = (&*extent.segment, &extent.layout);
        let range = layout.range.start..if layout.records == 1 {
            layout.range.start + layout.longest
        } else {
            layout.range.end
        };
        let moves = ahead.is_some();
        let bytes = match self.window.bytes(segment, range.clone(), ahead.unwrap_or(0)).map_err(Fault::from) {
            Ok(bytes) => bytes,
            Err(Fault::Damaged) if ahead.is_none_or(|ahead| ahead == 0) => return Ok(None),
            Err(Fault::Damaged) => return Err(format!("{} is cut short", segment.name)),
            Err(Fault::Unreadable(error)) => return Err(about("read", segment.name, &error)),
        };

        let (hasher, mut found) = (&self.session.store().shared().hasher, Vec::new());
        let (mut source, mut offset) = (Source::Given(range.start, bytes), range.start);
        while offset < range.end.min(range.start + SPAN_BYTES) {
            // After damage, the next record may begin at any unit.
            let mut next = offset + 1;
            if let Ok(frame) = source.frame(segment, offset..range.end) {
                let payload = &bytes[(frame.end - range.start) as usize - frame.payload.len()..][..frame.payload.len()];
                let (location, more) =
                    (Location::new(extent.number, offset - range.start), frame.has_more.then_some(frame.end));
                found.extend(
                    Head::read(payload).map(|(head, _)| (hasher.hash(head.key), head, location, payload, more)),
                );
                next = frame.end;
            }
            offset = next.next_multiple_of(UNIT_BYTES as u64);
        }

        let now = UnixMillis::now();
        let mut next_end = found.iter().filter_map(|(_, head, ..)| head.end).filter(|&end| end >= now).min();
        found.retain(|(_, head, ..)| moves || head.end.is_some_and(|end| end < now));
        for mut found in found.chunks(Batch::PREFETCH_KEYS) {
            self.session.insist(|batch| {
                if !batch.tables().extents.contains(extent) {
                    return Ok(());
                }
                batch.tables().prefetch_buckets(found.iter().map(|&(hash, ..)| hash));
                let mut locked = batch.lock_nothing();
                while let Some(&(hash, head, location, payload, more)) = found.first() {
                    locked.latch(hash, Access::Write)?;
                    let mut chain = locked.chain(hash).expect("it is latched");
                    match chain.has_cold(location) {
                        true if chain.scope().shared.expires() && chain.scope().clock.has_passed(head.end) => {
                            chain.expire_cold(location, extent, head.key)
                        }
                        true if !moves => {
                            next_end = next_end.into_iter().chain(head.end.map(|end| postponed(end, now))).min()
                        }
                        true => self.page.add_cold(hash, (location, extent), payload, more),
                        false if moves => {
                            chain.seek(extent.class.space, head.key);
                            chain.part_from(location);
                        }
                        _ => {}
                    }
                    found = &found[1..];
                }
                Ok(())
            });
        }
        Ok(next_end)
    }
}
