//! Transactions: read, upsert, modify, delete and scan, on keys that are latched from start to end.
//!
//! A transaction takes all its latches before it begins, or none, and holds them until it is dropped. So its
//! operations are atomic together, and cannot fail for want of a latch halfway. There is no rollback.

mod annex;
mod cold;
mod entry;
mod interest;
mod listing;
mod locks;
mod regime;
mod replication;
mod roaming;
mod room;
mod scan;
mod whole;

pub use annex::Annex;
pub use entry::Entry;
pub use listing::Listed;
use locks::Locks;
pub(crate) use scan::Lookahead;
use smallvec::SmallVec;

use crate::batch::Scope;
use crate::epoch::Regime;
use crate::interest::{Name, Stir};
use crate::oplog::{Code, Subject};
use crate::record::{self, ChainMut, Slot, Trailer, UPKEEP_ELEMENTS, Written};
use crate::session::Local;
use crate::{Database, Error, Key, KeyHash, Kind, Record, UnixMillis};

/// Atomic access to the keys that were locked for it, by [`Session::transact`](crate::Session::transact).
pub struct Transaction<'a> {
    scope: Scope<'a>,
    pub(crate) local: &'a mut Local,
    locks: Locks<'a>,
}

impl<'a> Transaction<'a> {
    #[inline]
    pub(crate) fn new(scope: Scope<'a>, local: &'a mut Local) -> Self {
        scope.clock.catch_up();
        Self { scope, local, locks: Locks::Nothing }
    }

    /// A transaction that has no key, in the same batch. This one lets go of its own, and sees what the other has done
    /// once it locks or unlocks again.
    #[doc(hidden)]
    #[inline]
    pub fn another(&mut self) -> Transaction<'_> {
        self.unlock();
        Transaction::new(self.scope, self.local)
    }

    /// The time by which this transaction judges expiries. It stands still.
    #[inline]
    pub fn now(&self) -> UnixMillis {
        self.scope.clock.now()
    }

    /// Hashes a key.
    #[inline]
    pub fn key<'k>(&self, database: Database, bytes: &'k [u8]) -> Key<'k> {
        self.scope.shared.hasher.key(database, bytes)
    }

    #[inline(always)]
    fn find(&self, key: Key<'_>) -> Result<Option<Slot<'_>>, Error> {
        let Scope { shared, tables, clock, .. } = self.scope;
        shared.hasher.check(key)?;
        let hold = self.locks.hold(&tables.index, key.hash()).ok_or(Error::NotLocked)?;
        let slot = record::find(&tables.log, hold, key.hash(), shared.spaces.of(key.database()), key.bytes());
        if slot.is_some_and(|slot| clock.has_passed(slot.expiry())) && !shared.is_replaying() {
            self.local.untidy.borrow_mut().push(key.hash());
            return Ok(None);
        }
        if slot.is_none() {
            self.check_warm(key)?;
        }
        Ok(slot)
    }

    /// The key's record, unless it is absent or has expired.
    #[inline(always)]
    pub fn read(&self, key: Key<'_>) -> Result<Option<Record<'_>>, Error> {
        let clock = self.scope.clock;
        Ok(self.find(key)?.inspect(|slot| slot.note_read(clock)).map(|slot| Record::new(slot, clock)))
    }

    /// As [`read`](Self::read), but it does not count as a use of the key.
    #[inline]
    pub fn peek(&self, key: Key<'_>) -> Result<Option<Record<'_>>, Error> {
        Ok(self.find(key)?.map(|slot| Record::new(slot, self.scope.clock)))
    }

    /// Makes the key a string with this value and this expiry, whatever it was.
    #[inline(always)]
    pub fn upsert(&mut self, key: Key<'_>, value: &[u8], expiry: Option<UnixMillis>) -> Result<(), Error> {
        if expiry.is_none() && self.overwrite(key, value)? {
            Ok(())
        } else {
            self.upsert_in_general(key, value, expiry)
        }
    }

    /// Gives a plain string a value that fits in its place. False if nothing has been done.
    #[inline(always)]
    pub(crate) fn overwrite(&mut self, key: Key<'_>, value: &[u8]) -> Result<bool, Error> {
        let Scope { shared, tables, .. } = self.scope;
        shared.hasher.check(key)?;
        let hold = self.locks.hold_mut(&tables.index, key.hash()).ok_or(Error::NotLocked)?;
        let regime = self.local.regime;
        let is_simple = !regime.is_witnessed()
            || (!regime.has(Regime::CUTS.with(Regime::OBSERVED, true)) && self.local.journal.lent.is_none());
        if is_simple && record::overwrite(self.scope, hold, key, value) {
            self.local.counters.changes.add(1);
            if regime.has(Regime::LOGS) {
                self.log_overwrite(key, value);
            }
            shared.interests.stir(Name::of(key), Some(Kind::STRING), Stir::All, &mut self.local.due);
            return Ok(true);
        }
        Ok(false)
    }

    #[inline(never)]
    fn log_overwrite(&mut self, key: Key<'_>, value: &[u8]) {
        let ops = self.local.journal.for_write(self.local.regime, Some(key.hash()));
        Subject::bare(key.database(), key.bytes()).write(Code::Put, value, ops);
    }

    #[inline(never)]
    fn upsert_in_general(&mut self, key: Key<'_>, value: &[u8], expiry: Option<UnixMillis>) -> Result<(), Error> {
        self.discard_damaged(key);
        self.modify(key)?.set(value, expiry)
    }

    /// Adds a key in the way that [`ChainMut::start`] can, at less cost than an [`Entry`]. False if nothing has been done.
    #[inline(always)]
    pub(crate) fn start(&mut self, key: Key<'_>, kind: Kind, value: &[u8], trailer: Trailer) -> Result<bool, Error> {
        let space = self.scope.shared.spaces.of(key.database());
        let mut chain = self.chain(key.hash())?;
        let has_started = chain.start(space, key.bytes(), kind, value, trailer)?;
        if has_started {
            chain.record(key.database(), key.bytes(), Written::Whole);
            chain.announce(key.database());
        }
        Ok(has_started)
    }

    /// The key, to be read and changed.
    #[inline(always)]
    pub fn modify<'e>(&'e mut self, key: Key<'e>) -> Result<Entry<'e>, Error> {
        self.scope.shared.hasher.check(key)?;
        self.check_warm(key)?;
        let space = self.scope.shared.spaces.of(key.database());
        Ok(Entry::new(self.chain(key.hash())?, space, key))
    }

    /// Gives `to` the value and the expiry of `from`. A large value is shared until either changes. False if `from` is absent.
    #[doc(hidden)]
    pub fn duplicate(&mut self, from: Key<'_>, to: Key<'_>) -> Result<bool, Error> {
        let Some(source) = self.peek(from)? else { return Ok(false) };
        let (value, expiry) = (source.to_owned_value(), source.expiry());
        self.modify(to)?.set_copy(from, value, expiry).map(|()| true)
    }

    /// Removes the key. False if it was absent.
    #[inline]
    pub fn delete(&mut self, key: Key<'_>) -> Result<bool, Error> {
        let was_damaged = self.discard_damaged(key);
        Ok(self.modify(key)?.remove()? | was_damaged)
    }

    #[inline(always)]
    pub(crate) fn chain(&mut self, hash: KeyHash) -> Result<ChainMut<'_>, Error> {
        let hold = self.locks.hold_mut(&self.scope.tables.index, hash).ok_or(Error::NotLocked)?;
        Ok(ChainMut::open(self.scope, self.local, hold, hash))
    }

    /// Tidies every chain in the bucket of `hash`, and reports each that still has an expiry.
    pub(crate) fn tidy_bucket(
        &mut self,
        hash: KeyHash,
        mut expiring: impl FnMut(KeyHash, UnixMillis),
    ) -> Result<(), Error> {
        let hold = self.locks.hold(&self.scope.tables.index, hash).ok_or(Error::NotLocked)?;
        let chains: SmallVec<[KeyHash; 16]> = hold.chains(hash).map(|(chain, _)| chain).collect();
        for chain in chains {
            if let Some(deadline) = self.chain(chain)?.tidy(UPKEEP_ELEMENTS) {
                expiring(chain, deadline);
            }
        }
        if self.local.regime.has(Regime::SPILLS) {
            self.remove_retired_cold(hash)?;
        }
        Ok(())
    }

    pub(crate) fn scope(&self) -> Scope<'a> {
        self.scope
    }
}
