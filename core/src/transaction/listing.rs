//! Listing keys: a scan that shows names, and so can do with the heads of the records on disk.

use smallvec::SmallVec;

use super::Transaction;
use super::scan::Passed;
use crate::tier::{Depth, Head};
use crate::{Busy, Cursor, Database, Error, Kind, Record};

/// A call shows so many keys at most where some are on disk. Their reads are issued together.
const COLD_KEYS: usize = 1024;

/// A key, without its value.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Listed<'a> {
    pub name: &'a [u8],
    pub kind: Kind,
}

#[doc(hidden)]
impl Transaction<'_> {
    /// As [`scan`](Self::scan), for all keys. It is also `Busy` for the reads among the session's faults.
    pub fn list(
        &self,
        database: Database,
        start: Cursor,
        count: usize,
        mut visit: impl FnMut(Listed<'_>),
    ) -> Result<Result<Cursor, Error>, Busy> {
        if !self.scope.shared.budget.spills() {
            return self.scan(database, start, count, |record| visit(Listed::of(record))).map(Ok);
        }
        loop {
            if let Some(next) = self.list_what_is_read(database, start, count.min(COLD_KEYS), &mut visit)? {
                return Ok(next);
            }
            self.local.faults.borrow_mut().await_reads()?;
        }
    }

    /// `None` if the first keys have to be read.
    fn list_what_is_read(
        &self,
        database: Database,
        start: Cursor,
        count: usize,
        visit: &mut impl FnMut(Listed<'_>),
    ) -> Result<Option<Result<Cursor, Error>>, Busy> {
        let (scope, mut faults) = (self.scope, self.local.faults.borrow_mut());
        let (space, tier) = (scope.shared.spaces.of(database), scope.shared.tier());
        let (mut has_shown, mut is_collecting, mut failure) = (false, false, None);
        let next = self.walk(database, start, count, |cursor, hold| {
            let all = hold.all_cold(cursor.hash()).map(|(_, location)| (location, scope.tables.extents.at(location)));
            let mut cold: SmallVec<[_; 8]> = all.collect();
            let records = cold.len();
            cold.retain(|(_, extent)| extent.class.space == space);
            if is_collecting || !cold.iter().all(|(location, extent)| faults.has(*location, extent, Depth::Head)) {
                if has_shown || (is_collecting && faults.wants_enough()) {
                    return None;
                }
                is_collecting = true;
                let Passed { records: warm, shown } = self.show_records(space, hold, cursor, |_| ());
                let passed = Passed { records: records + warm, shown: shown + cold.len() };
                cold.into_iter().for_each(|(location, extent)| faults.want(tier, location, extent, Depth::Head));
                return Some(passed);
            }
            let mut passed = self.show_records(space, hold, cursor, |record| visit(Listed::of(record)));
            for (location, _) in cold {
                let fetched = faults.take(location).expect("it has been read");
                let Head { key, kind, end, .. } = fetched.head().map_err(|error| failure = Some(error)).ok()?;
                if !scope.clock.has_passed(end) {
                    visit(Listed { name: key, kind });
                }
                // One that has expired has cost a read all the same.
                passed.shown += 1;
            }
            has_shown |= passed.shown > 0;
            Some(Passed { records: records + passed.records, ..passed })
        })?;
        if has_shown {
            faults.note_progress();
        }
        Ok((!is_collecting).then(|| failure.map_or(Ok(next), Err)))
    }
}

impl<'a> Listed<'a> {
    fn of(record: Record<'a>) -> Self {
        Self { name: record.key(), kind: record.kind() }
    }
}
