//! Transactions that find out their keys as they go, and the parts that they are made of.

use smallvec::SmallVec;

use super::{Locks, Transaction};
use crate::epoch::Regime;
use crate::record::{self, Slot};
use crate::session::Local;
use crate::{Access, Busy, KeyHash};

#[doc(hidden)]
impl Transaction<'_> {
    /// Locks keys for writing, as the one transaction that may [`extend`](Self::extend) its locks.
    pub fn lock_roaming(&mut self, keys: &[(KeyHash, Access)]) -> Result<(), Busy> {
        self.release();
        self.give_way()?;
        let licence = self.scope.shared.epochs().licence()?;
        let keys: SmallVec<[_; 16]> = keys.iter().map(|&(hash, _)| (hash, Access::Write)).collect();
        let latches = self.scope.tables.index.latch_all(&keys, self.scope.pin.phase())?;
        let by_number = latches.into_iter().map(|latched| (latched.number(), latched)).collect();
        self.locks = Locks::Roaming(Box::new((by_number, licence)));
        self.enter();
        self.settle(&keys)
    }

    /// Adds a key to the locks, if they may grow, and readies it. After `Busy` it still has all that it had, and whoever is in its
    /// way does not wait for it. So it waits for nothing else: not for the log, a checkpoint or room.
    pub fn extend(&mut self, hash: KeyHash) -> Result<(), Busy> {
        let (shared, tables) = (self.scope.shared, self.scope.tables);
        if let Locks::Roaming(roaming) = &mut self.locks
            && !roaming.0.contains_key(&tables.index.bucket_number(hash))
        {
            let latched = tables.index.latch(hash, Access::Write, self.scope.pin.phase())?;
            roaming.0.insert(latched.number(), latched);
            self.look_for_observer();
        }
        let Some(hold) = self.locks.hold(&tables.index, hash) else { return Ok(()) };
        let deadlines = record::records(&tables.log, hold, hold.head(hash)).filter_map(Slot::deadline);
        deadlines.for_each(|deadline| self.scope.clock.catch_up_past(deadline));
        self.reach(hash);
        if self.local.regime.has(Regime::COMMITS) {
            self.local.journal.need(shared.oplog().needed_for(hash));
        }
        Ok(())
    }

    /// As `extend`, for the whole store.
    pub fn extend_to_everything(&mut self) -> Result<(), Busy> {
        if matches!(self.locks, Locks::Roaming(_)) {
            self.locks = Locks::Everything(self.scope.pin.close_gate()?);
            self.look_for_observer();
            self.local.faults.get_mut().reached_bytes = 0;
            if self.local.regime.has(Regime::COMMITS) {
                self.local.journal.need(self.scope.shared.oplog().ring.tail());
            }
        }
        Ok(())
    }

    /// One may have come since the transaction began, and have read the keys that it has only now locked.
    fn look_for_observer(&mut self) {
        let is_observed = self.scope.shared.epochs().regime().has(Regime::OBSERVED);
        self.local.regime = self.local.regime.with(Regime::OBSERVED, is_observed);
    }

    /// Before a transaction that may [`linger`](Self::linger) locks anything. `Busy` while the gate waits for those that do.
    #[inline]
    pub fn give_way(&self) -> Result<(), Busy> {
        if self.scope.shared.epochs().is_gate_claimed() { Err(Busy) } else { Ok(()) }
    }

    /// Before the thread turns to other work, with this transaction unfinished.
    pub fn linger(&self) {
        self.scope.pin.linger();
    }

    /// Runs a part of this transaction, which has its locks and must take none.
    pub fn lend<T>(&mut self, part: impl FnOnce(Transaction<'_>) -> T) -> T {
        let result = part(Transaction { scope: self.scope, local: self.local, locks: Locks::Lent(&self.locks) });
        self.scope.tables = self.scope.shared.tables.get(self.scope.pin);
        result
    }

    /// Says whether reads count as uses of their keys, for the rest of the batch. Returns whether they did.
    #[inline]
    pub fn set_touching(&self, is_touching: bool) -> bool {
        self.scope.clock.is_touching.replace(is_touching)
    }

    /// What the session has added to the store, less what it has freed. Only a difference means anything.
    pub fn grown_bytes(&self) -> i64 {
        self.local.counters.held()
    }

    /// What waits for the transaction's end: its entry for the log, its timers and the like.
    pub fn pending_bytes(&self) -> usize {
        let Local { journal, timers, due, untidy, .. } = &*self.local;
        journal.len() + 16 * (timers.len() + due.len() + untidy.borrow().len())
    }
}
