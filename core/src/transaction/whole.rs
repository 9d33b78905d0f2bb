//! Operations on whole databases. Those that change one need a lock on everything.

use super::Transaction;
use crate::batch::Scope;
use crate::epoch::Regime;
use crate::oplog::Code;
use crate::store::Tables;
use crate::{Cursor, Database, Error, KeyCounts};

/// Tables take megabytes however little they hold. With so many things for the driver to free, small ones are emptied
/// where they are.
const BACKLOG: usize = 4;
const SMALL_BYTES: u64 = 4 << 20;

#[doc(hidden)]
impl Transaction<'_> {
    pub(crate) fn check_alone(&self) -> Result<(), Error> {
        if self.locks.is_alone() { Ok(()) } else { Err(Error::NotLocked) }
    }

    /// The number of keys in a database, in constant time.
    ///
    /// It is exact with a lock on everything. Otherwise it may be too high while other sessions write.
    pub fn count(&self, database: Database) -> KeyCounts {
        let shared = self.scope.shared;
        shared.tally.keys_in(shared.spaces.of(database))
    }

    /// Sizes an index that has never had an entry for about so many keys, and leaves any other alone.
    pub(crate) fn make_room(&mut self, keys: u64) -> Result<(), Error> {
        self.check_alone()?;
        let Scope { shared, tables, .. } = self.scope;
        if tables.are_new() { tables.index.make_room(keys, shared.budget.most_index_bytes()) } else { Ok(()) }
    }

    /// Exchanges the keys of two databases, in constant time. Needs a lock on everything.
    pub fn swap(&mut self, first: Database, second: Database) -> Result<(), Error> {
        self.check_alone()?;
        if first != second {
            self.record_sweeping(Code::Swap, first, Some(second), 1);
            let other = |database| Some(if database == first { second } else { first });
            self.stir_databases(|database| [first, second].contains(&database), other);
        }
        self.scope.shared.spaces.swap(first, second);
        Ok(())
    }

    /// Removes every key of a database. Their memory comes back in the background. Needs a lock on everything.
    pub fn clear(&mut self, database: Database) -> Result<(), Error> {
        self.check_alone()?;
        let is_empty = |database| self.count(database).keys == 0;
        if is_empty(database) {
            return Ok(());
        }
        if Database::all().all(|other| other == database || is_empty(other)) {
            return self.clear_all();
        }
        self.record_sweeping(Code::Clear, database, None, self.count(database).keys);
        self.stir_databases(|other| other == database, |_| None);
        self.renew(vec![database])
    }

    fn renew(&mut self, mut databases: Vec<Database>) -> Result<(), Error> {
        let shared = self.scope.shared;
        databases.retain(|&database| {
            let is_empty = self.count(database).keys == 0 || shared.spaces.renew(database);
            if is_empty {
                shared.note_empty(database);
            }
            !is_empty
        });
        if databases.is_empty() { Ok(()) } else { self.empty_now(&databases) }
    }

    /// For when databases are being cleared faster than the driver follows, so that the caller must do the work.
    fn empty_now(&mut self, databases: &[Database]) -> Result<(), Error> {
        let spaces = &self.scope.shared.spaces;
        let set_retired =
            |retired| databases.iter().for_each(|&database| spaces.set_retired(spaces.of(database), retired));
        set_retired(true);
        let mut cursor = Cursor::START;
        loop {
            self.tidy_bucket(cursor.hash(), |_, _| ())?;
            cursor = self.scope.tables.index.after(cursor);
            if cursor == Cursor::START {
                set_retired(false);
                databases.iter().for_each(|&database| self.scope.shared.note_empty(database));
                return Ok(());
            }
        }
    }

    /// Removes every key of every database. Their memory comes back in the background. Needs a lock on everything.
    pub fn clear_all(&mut self) -> Result<(), Error> {
        self.check_alone()?;
        if self.scope.tables.are_new() {
            return Ok(());
        }
        let (shared, pin) = (self.scope.shared, self.scope.pin);
        let Tables { index, log, .. } = self.scope.tables;
        let is_small = log.bytes() + index.main_bytes() as u64 <= SMALL_BYTES && pin.retired_count() >= BACKLOG;
        // A running checkpoint needs the old log.
        let keeps_tables = is_small || self.local.regime.has(Regime::CUTS);
        // The new log starts above the old one, so every address that a session still remembers is out of its reach.
        let tables = (!keeps_tables).then(|| Tables::new(&shared.options, log.tail())).transpose()?;
        self.record_sweeping(Code::ClearAll, Database::default(), None, shared.keys().keys);
        self.stir_databases(|_| true, |_| None);
        let Some(tables) = tables else {
            let all: Vec<Database> = Database::all().collect();
            return if is_small { self.empty_now(&all) } else { self.renew(all) };
        };
        shared.tables.replace(pin, tables);
        self.scope.tables = shared.tables.get(pin);
        shared.tally.forget_contents();
        Database::all().for_each(|database| shared.note_empty(database));
        shared.wake_driver();
        Ok(())
    }
}
