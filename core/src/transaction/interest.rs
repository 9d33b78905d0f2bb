//! Watching keys and waiting for them, which begins under their latches.

use std::sync::Arc;

use super::Transaction;
use crate::interest::{Name, Stir};
use crate::record::{self, Slot};
use crate::{Access, Database, Errand, Error, Key, KeyHash, Kind, Waiter, Wanted, Watches};

#[doc(hidden)]
impl Transaction<'_> {
    fn check_locked(&self, hash: KeyHash) -> Result<(), Error> {
        self.locks.hold(&self.scope.tables.index, hash).map(drop).ok_or(Error::NotLocked)
    }

    /// Begins to watch a key, which need not exist.
    pub fn watch(&self, key: Key<'_>, watches: &mut Watches) -> Result<(), Error> {
        watches.add(&self.scope.shared.interests, Name::of(key), self.find(key)?.and_then(Slot::deadline));
        Ok(())
    }

    /// Ends all watches, whose keys must be locked. True if none has been written, and nothing in them has expired.
    #[inline]
    pub fn end_watches(&self, watches: &mut Watches) -> bool {
        debug_assert!(watches.hashes().all(|hash| self.check_locked(hash).is_ok()));
        watches.is_empty() || {
            let (is_written, deadline) = watches.end(&self.scope.shared.interests);
            !is_written && !self.scope.clock.has_passed(deadline)
        }
    }

    /// Puts `errand` last in the queues of `keys`. Each time that it runs, it gets `locks`, which must cover them.
    pub fn enlist<'k>(
        &self,
        keys: impl Iterator<Item = Key<'k>>,
        locks: Vec<(KeyHash, Access)>,
        wanted: Wanted,
        errand: Box<dyn Errand>,
    ) -> Result<Arc<Waiter>, Error> {
        let names = keys.map(|key| self.check_locked(key.hash()).map(|()| Name::of(key))).collect::<Result<_, _>>()?;
        Ok(self.scope.shared.interests.enlist(names, locks, wanted, errand))
    }

    /// Whether a waiter is due on the key, so that no other writer must go first. The batch is then to serve it.
    #[inline]
    pub fn defer_to_waiters(&mut self, hash: KeyHash) -> bool {
        self.scope.shared.interests.may_have_due(hash) && self.defer_in_any_database(hash)
    }

    #[cold]
    fn defer_in_any_database(&mut self, hash: KeyHash) -> bool {
        let mut names = Database::all().map(|database| Name { hash, database });
        let due = names.find(|&name| self.scope.shared.interests.first_due(name).is_some());
        self.local.due.extend(due);
        due.is_some()
    }

    /// Has the key's waiters run again, though it has had no write that they would be told of.
    pub fn wake_waiters(&mut self, key: Key<'_>) -> Result<(), Error> {
        self.locks.hold_mut(&self.scope.tables.index, key.hash()).ok_or(Error::NotLocked)?;
        let holds = self.kind_by_hash(Name::of(key));
        self.scope.shared.interests.stir(Name::of(key), holds, Stir::Waiters, &mut self.local.due);
        Ok(())
    }

    fn kind_by_hash(&self, Name { hash, database }: Name) -> Option<Kind> {
        let hold = self.locks.hold(&self.scope.tables.index, hash).expect("the key is locked");
        let space = self.scope.shared.spaces.of(database);
        let mut cold = hold.cold(hash).map(|location| self.scope.tables.extents.at(location).class);
        let warm = record::find_by_hash(self.scope, hold, hash, space).map(|slot| slot.link().kind());
        warm.or_else(|| cold.find(|class| class.space == space).map(|class| class.kind))
    }

    /// Before whole databases change, with a lock on everything. Each that `changes` gets the keys of the one that `source`
    /// names for it, or none. That concerns a name which is a key before or after.
    pub(crate) fn stir_databases(
        &mut self,
        changes: impl Fn(Database) -> bool,
        source: impl Fn(Database) -> Option<Database>,
    ) {
        let interests = &self.scope.shared.interests;
        for name in interests.names().into_iter().filter(|name| changes(name.database)) {
            let holds = source(name.database).and_then(|database| self.kind_by_hash(Name { database, ..name }));
            if holds.or_else(|| self.kind_by_hash(name)).is_some() {
                interests.stir(name, holds, Stir::All, &mut self.local.due);
            }
        }
    }
}
