//! Scan: the keys of one database, a few buckets at a time.

use super::Transaction;
use crate::database::Space;
use crate::epoch::{Phase, Regime};
use crate::index::Hold;
use crate::memory::prefetch;
use crate::store::Tables;
use crate::{Access, Busy, Cursor, Database, Record, record};

/// The work that any call may do, in empty buckets. It covers a whole index of the default first size.
const BASE_EFFORT: usize = 1 << 15;
/// Looking at a record costs about this many empty buckets.
const RECORD_EFFORT: usize = 16;
/// How many records of other databases a call may look at for each key that it is asked for.
const RECORDS_PER_KEY: usize = 10;

#[doc(hidden)]
impl Transaction<'_> {
    /// Shows `visit` about `count` records from `cursor` on, and returns where to go on: [`Cursor::START`] at the end. It
    /// passes over those on disk, which [`list`](Self::list) does not.
    ///
    /// A scan from start to end shows every key that exists throughout, once, however the index grows meanwhile. A call
    /// may show no key without being the last. It latches one bucket at a time, unless the transaction holds it
    /// already, and is `Busy` only if it has done nothing.
    pub fn scan(
        &self,
        database: Database,
        start: Cursor,
        count: usize,
        mut visit: impl FnMut(Record<'_>),
    ) -> Result<Cursor, Busy> {
        let space = self.scope.shared.spaces.of(database);
        self.walk(database, start, count, |cursor, hold| Some(self.show_records(space, hold, cursor, &mut visit)))
    }

    pub(super) fn show_records(
        &self,
        space: Space,
        hold: Hold<'_>,
        cursor: Cursor,
        mut visit: impl FnMut(Record<'_>),
    ) -> Passed {
        let (scope, mut passed) = (self.scope, Passed::default());
        for slot in
            hold.chains(cursor.hash()).flat_map(|(_, head)| record::records(&scope.tables.log, hold, Some(head)))
        {
            passed.records += 1;
            if slot.link().space() == space && !slot.is_spent(scope.clock) {
                visit(Record::new(slot, scope.clock));
                passed.shown += 1;
            }
        }
        passed
    }

    /// Gives `pass` the buckets from `start` on, until it has shown `count` keys. With `None`, it ends before that bucket.
    pub(super) fn walk(
        &self,
        database: Database,
        start: Cursor,
        count: usize,
        pass: impl FnMut(Cursor, Hold<'_>) -> Option<Passed>,
    ) -> Result<Cursor, Busy> {
        // What is seen with no latch may be a removal that the log has not been told of yet.
        let commits = self.scope.shared.epochs().regime().has(Regime::COMMITS);
        if self.count(database).keys == 0 && (!commits || self.locks.is_alone()) {
            return Ok(Cursor::START);
        }
        // A key that goes to the disk or comes back may move to any cell, past a look with no latch.
        let next = self.walk_buckets(start, count, !commits && !self.scope.shared.budget.spills(), pass);
        if commits {
            self.local.journal.need(self.scope.shared.oplog().ring.tail());
        }
        next
    }

    fn walk_buckets(
        &self,
        start: Cursor,
        count: usize,
        may_peek: bool,
        mut pass: impl FnMut(Cursor, Hold<'_>) -> Option<Passed>,
    ) -> Result<Cursor, Busy> {
        let (tables, phase) = (self.scope.tables, self.scope.pin.phase());
        let index = &tables.index;
        let mut effort = count.saturating_mul(RECORDS_PER_KEY * RECORD_EFFORT).saturating_add(BASE_EFFORT);
        let mut lookahead = Lookahead::new(tables, start);
        let (mut cursor, mut shown) = (start, 0);
        loop {
            let hash = cursor.hash();
            lookahead.advance(tables);
            // At rest, a bucket that holds a key throughout never looks empty.
            if may_peek && phase == Phase::Rest && index.looks_empty(hash) {
                cursor = index.after(cursor);
            } else {
                let latched;
                let hold = match self.locks.hold(index, hash) {
                    Some(hold) => hold,
                    None => {
                        latched = match index.latch(hash, Access::Read, phase) {
                            Ok(latched) => latched,
                            Err(Busy) if cursor == start => return Err(Busy),
                            Err(Busy) => return Ok(cursor),
                        };
                        latched.hold()
                    }
                };
                let Some(passed) = pass(cursor, hold) else { return Ok(cursor) };
                (effort, shown) = (effort.saturating_sub(passed.records * RECORD_EFFORT), shown + passed.shown);
                cursor = index.after(cursor);
            }
            effort = effort.saturating_sub(1);
            if cursor == Cursor::START || shown >= count || effort == 0 {
                return Ok(cursor);
            }
        }
    }
}

/// The records of a bucket, and how many of them a walk has shown.
#[derive(Default)]
pub(super) struct Passed {
    pub records: usize,
    pub shown: usize,
}

/// Two cursors ahead of a walk over the index: one fetches buckets, the other the records in them.
pub(crate) struct Lookahead {
    buckets: Cursor,
    records: Cursor,
}

impl Lookahead {
    const DISTANCE: usize = 3;

    pub fn new(tables: &Tables, start: Cursor) -> Self {
        let ahead = |cursor| (0..Self::DISTANCE).fold(cursor, |cursor, _| tables.index.after(cursor));
        let records = ahead(start);
        Self { buckets: ahead(records), records }
    }

    pub fn advance(&mut self, Tables { index, log, .. }: &Tables) {
        if !index.has_grown() {
            // The walk is then in order of address, which the processor follows by itself.
            return;
        }
        prefetch(index.prober()(self.buckets.hash()).pointer());
        index.peek_all(self.records.hash()).for_each(|head| prefetch(log.pointer_to(head)));
        (self.buckets, self.records) = (index.after(self.buckets), index.after(self.records));
    }
}
