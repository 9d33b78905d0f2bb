//! Scan: the keys of one database, a few buckets at a time.

use super::{Locks, Transaction};
use crate::epoch::{Phase, Regime};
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
    /// Shows `visit` about `count` keys from `cursor` on, and returns where to go on: [`Cursor::START`] at the end.
    ///
    /// A scan from start to end shows every key that exists throughout, once, however the index grows meanwhile. A call
    /// may show no key without being the last. It latches one bucket at a time, unless the transaction holds it
    /// already, and is `Busy` only if it has done nothing.
    pub fn scan(
        &self,
        database: Database,
        start: Cursor,
        count: usize,
        visit: impl FnMut(Record<'_>),
    ) -> Result<Cursor, Busy> {
        // What is seen with no latch may be a removal that the log has not been told of yet.
        let commits = self.scope.shared.epochs().regime().has(Regime::COMMITS);
        if self.count(database).keys == 0 && (!commits || matches!(self.locks, Locks::Everything(_))) {
            return Ok(Cursor::START);
        }
        let next = self.walk(database, start, count, !commits, visit);
        if commits {
            self.local.journal.need(self.scope.shared.oplog().ring.tail());
        }
        next
    }

    fn walk(
        &self,
        database: Database,
        start: Cursor,
        count: usize,
        may_peek: bool,
        mut visit: impl FnMut(Record<'_>),
    ) -> Result<Cursor, Busy> {
        let scope = self.scope;
        let (Tables { index, log, .. }, phase) = (scope.tables, scope.pin.phase());
        let space = scope.shared.spaces.of(database);
        let mut effort = count.saturating_mul(RECORDS_PER_KEY * RECORD_EFFORT).saturating_add(BASE_EFFORT);
        let mut lookahead = Lookahead::new(scope.tables, start);
        let (mut cursor, mut shown) = (start, 0);
        loop {
            let hash = cursor.hash();
            lookahead.advance(scope.tables);
            // At rest, a bucket that holds a key throughout never looks empty.
            if may_peek && phase == Phase::Rest && index.peek_all(hash).next().is_none() {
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
                for slot in hold.chains(hash).flat_map(|(_, head)| record::records(log, hold, Some(head))) {
                    effort = effort.saturating_sub(RECORD_EFFORT);
                    if slot.link().space() == space && !slot.is_spent(scope.clock) {
                        visit(Record::new(slot, scope.clock));
                        shown += 1;
                    }
                }
                cursor = index.after(cursor);
            }
            effort = effort.saturating_sub(1);
            if cursor == Cursor::START || shown >= count || effort == 0 {
                return Ok(cursor);
            }
        }
    }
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
