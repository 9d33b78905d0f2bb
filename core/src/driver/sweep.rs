//! A pass over the whole index that empties retired spaces and sets every timer afresh.

use super::{Driver, SLICE};
use crate::database::Space;
use crate::expiry::Timer;
use crate::transaction::Lookahead;
use crate::{Access, Busy, Cursor};

/// Fewer stale timers than this are not worth a sweep.
const TOLERATED_TIMERS: u64 = 1 << 16;

pub struct Sweep {
    cursor: Cursor,
    /// The spaces that were retired before the sweep began.
    spaces: Vec<Space>,
    /// Whether the wheel was emptied when the sweep began.
    sets_timers: bool,
}

impl Driver {
    /// One slice of a sweep. False if none is due.
    pub fn sweep(&mut self) -> Result<bool, Busy> {
        if self.sweep.is_none() {
            self.sweep = self.begin_sweep()?;
        }
        let Some(sweep) = &mut self.sweep else { return Ok(false) };
        let mut batch = self.seat.batch(&self.shared)?;
        let mut lookahead = Lookahead::new(batch.tables(), sweep.cursor);
        for _ in 0..SLICE {
            lookahead.advance(batch.tables());
            let mut locked = batch.lock_nothing();
            locked.latch(sweep.cursor.hash(), Access::Write)?;
            let tidied = locked.tidy_bucket(sweep.cursor.hash(), |hash, deadline| {
                if sweep.sets_timers {
                    self.wheel.insert(Timer { deadline, hash });
                }
            });
            tidied.expect("the bucket is latched");
            sweep.cursor = locked.scope().tables.index.after(sweep.cursor);
            if sweep.cursor == Cursor::START {
                self.shared.spaces.recycle(std::mem::take(&mut sweep.spaces));
                self.sweep = None;
                break;
            }
        }
        Ok(true)
    }

    fn begin_sweep(&mut self) -> Result<Option<Sweep>, Busy> {
        let buckets = self.seat.batch(&self.shared)?.tables().index.bucket_count() as u64;
        let (spaces, tally) = (&self.shared.spaces, &self.shared.tally);
        // A sweep costs a visit to each bucket, so it waits until there is a stale timer for each.
        // Under a cap they must not crowd out the keys.
        let affordable = self.shared.budget.cap().map_or(u64::MAX, |cap| cap.scale() / 32 / size_of::<Timer>() as u64);
        let tolerated = (TOLERATED_TIMERS + buckets).min(affordable.max(buckets / 8));
        let surplus = (self.shared.timers.len() as u64).saturating_sub(tolerated);
        let sets_timers = surplus > 0
            && surplus > 2 * (self.shared.warm_keys().expiring + tally.sum(|counters| &counters.perishable));
        if sets_timers {
            self.shared.timers.forget(&mut self.wheel);
        }
        let spaces = spaces.take_unswept();
        Ok((sets_timers || !spaces.is_empty()).then_some(Sweep { cursor: Cursor::START, spaces, sets_timers }))
    }
}
