//! Gathering a whole new data set beside the old one, which clients go on reading.
//!
//! It goes into the *shadows*: a second set of databases in the same index and log. So it is under the same cap and spills like
//! any other keys, and taking the old one's place is an exchange of spaces.

use std::iter;
use std::sync::atomic::Ordering;

use super::replay::Replayer;
use super::{Durability, Unreplayable, lock};
use crate::epoch::Regime;
use crate::{Access, Annex, Busy, Database, Error, Key, Store, Transaction};

/// A store has one at a time, and only while it follows. Dropping it gives up what it has gathered.
pub struct Staging(Replayer<'static>);

impl Staging {
    /// For about so many keys. `Busy` while too many emptied databases await their sweep.
    pub fn begin(durability: &Durability, keys: u64) -> Result<Self, Busy> {
        /// A primary's word is not taken for more than this.
        const TRUSTED_KEYS: u64 = 1 << 28;
        let store = &durability.0.store;
        // No log, checkpoint or client knows of the shadows, so not even a store that has closed holds them up.
        let exemptions = [Regime::COMMITS, Regime::OBSERVED, Regime::PAUSES]
            .into_iter()
            .fold(Regime::LOGS, |all, part| all.with(part, true));
        let mut session = store.session().exempt_from(exemptions);
        // The index grows by itself if it cannot be sized now.
        let _ = session.batch()?.lock_everything()?.make_room(keys.min(TRUSTED_KEYS));
        let has_opened = store.shared().spaces.open_shadows();
        Database::all().filter(|_| has_opened).for_each(|database| store.shared().note_empty(database.shadow()));
        has_opened.then(|| Self(Replayer::on(session, &durability.0.collections, Some(Annex::default())))).ok_or(Busy)
    }

    fn store(&self) -> &Store {
        self.0.session.store()
    }

    /// `Busy` while the storage tier is behind.
    pub fn find_room(&mut self) -> Result<Result<(), Error>, Busy> {
        let has_room = !self.store().is_capped() || self.0.session.batch()?.lock_nothing().find_room()?;
        Ok(if has_room { Ok(()) } else { Err(Error::Full) })
    }

    /// Adds the operations of a snapshot.
    pub fn apply(&mut self, ops: &[u8]) -> Result<(), Unreplayable> {
        self.0.apply(iter::once(ops))
    }

    /// Lets `write` work on what is to be this key.
    pub fn with_key<T>(
        &mut self,
        database: Database,
        name: &[u8],
        write: impl FnOnce(Transaction<'_>, Key<'_>) -> T,
    ) -> T {
        let (key, mut write) = (self.store().key(database.shadow(), name), Some(write));
        self.0.session.insist(|batch| {
            let mut transaction = batch.lock_nothing();
            transaction.set_repeating(true);
            transaction.lock(key.hash(), Access::Write)?;
            Ok(write.take().expect("an attempt that gets its lock is the last")(transaction, key))
        })
    }

    /// Replaces what it has of the annex.
    pub fn set_annex(&mut self, annex: Annex) {
        self.0.staged = Some(annex);
    }

    /// Exchanges all databases with their shadows. No checkpoint may be running.
    pub(super) fn publish(mut self) {
        let annex = self.0.staged.take().unwrap_or_default();
        self.0.session.insist(|batch| {
            let mut everything = batch.lock_everything()?;
            let shared = everything.scope().shared;
            everything.stir_databases(|_| true, |database| Some(database.shadow()));
            Database::all().for_each(|database| shared.spaces.swap(database, database.shadow()));
            *lock(&shared.annex) = Annex::clone(&annex);
            shared.annex_version.fetch_add(1, Ordering::Relaxed);
            everything.local.counters.changes.add(1);
            Ok(())
        });
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let shared = self.store().shared();
        shared.spaces.close_shadows(|space| shared.tally.keys_in(space).keys == 0);
        shared.wake_driver();
    }
}
