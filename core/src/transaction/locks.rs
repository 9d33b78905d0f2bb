//! Taking and releasing a transaction's latches. A session reuses one `Transaction` for a run of them, since making and
//! moving one costs as much as a lookup.

use std::collections::BTreeMap;

use super::Transaction;
use crate::epoch::{Gate, Licence, Regime};
use crate::index::{Hold, HoldMut, Index, Latched};
use crate::record::{self, UPKEEP_ELEMENTS};
use crate::{Access, Batch, Busy, KeyHash, UnixMillis};

/// What a transaction has locked.
pub enum Locks<'a> {
    Nothing,
    /// With the hash that it was taken for.
    One(Latched<'a>, KeyHash),
    /// In order of bucket number.
    Many(Vec<Latched<'a>>),
    Everything(Gate<'a>),
    /// By bucket number, each for writing. More may follow.
    Roaming(Box<(BTreeMap<usize, Latched<'a>>, Licence<'a>)>),
    /// Those of the transaction that this one is a part of, which is borrowed exclusively meanwhile.
    Lent(&'a Locks<'a>),
}

impl Locks<'_> {
    /// Whether the gate is closed.
    pub fn is_alone(&self) -> bool {
        match self {
            Self::Lent(lender) => lender.is_alone(),
            _ => matches!(self, Self::Everything(_)),
        }
    }

    #[inline(always)]
    pub fn hold<'s>(&'s self, index: &'s Index, hash: KeyHash) -> Option<Hold<'s>> {
        match self {
            Self::One(latched, own) if *own == hash => Some(latched.hold()),
            _ => self.search(index, hash),
        }
    }

    fn search<'s>(&'s self, index: &'s Index, hash: KeyHash) -> Option<Hold<'s>> {
        match self {
            Self::One(latched, _) => (latched.number() == index.bucket_number(hash)).then(|| latched.hold()),
            Self::Many(all) => Some(all[position(all, index, hash)?].hold()),
            Self::Everything(gate) => Some(index.hold_behind(gate, hash)),
            Self::Roaming(roaming) => roaming.0.get(&index.bucket_number(hash)).map(Latched::hold),
            Self::Lent(lender) => lender.hold(index, hash),
            Self::Nothing => None,
        }
    }

    #[inline(always)]
    pub fn hold_mut<'s>(&'s mut self, index: &'s Index, hash: KeyHash) -> Option<HoldMut<'s>> {
        match self {
            Self::One(latched, own) => {
                let is_held = *own == hash || latched.number() == index.bucket_number(hash);
                latched.hold_mut().filter(|_| is_held)
            }
            _ => self.search_mut(index, hash),
        }
    }

    /// Only for `hold_mut`, whose borrow stands for these locks too.
    fn search_mut<'s>(&'s self, index: &'s Index, hash: KeyHash) -> Option<HoldMut<'s>> {
        match self {
            Self::One(latched, _) => latched.hold_lent().filter(|_| latched.number() == index.bucket_number(hash)),
            Self::Many(all) => all[position(all, index, hash)?].hold_lent(),
            Self::Everything(gate) => Some(index.hold_mut_behind(gate, hash)),
            Self::Roaming(roaming) => roaming.0.get(&index.bucket_number(hash))?.hold_lent(),
            Self::Lent(lender) => lender.search_mut(index, hash),
            Self::Nothing => None,
        }
    }
}

fn position(all: &[Latched<'_>], index: &Index, hash: KeyHash) -> Option<usize> {
    all.binary_search_by_key(&index.bucket_number(hash), Latched::number).ok()
}

/// Each way of locking first releases what was held, and holds nothing after `Busy`. It brings its keys in from the disk, or
/// is `Busy` with the reads that this takes among the session's [faults](crate::tier::Faults). It removes the expired elements of
/// its keys, and time stands still from there on, so no reader need look at an element's expiry.
#[doc(hidden)]
impl Transaction<'_> {
    /// Locks one key.
    #[inline(always)]
    pub fn lock(&mut self, hash: KeyHash, access: Access) -> Result<(), Busy> {
        self.latch(hash, access)?;
        self.settle(&[(hash, access)])
    }

    /// Locks several keys. A key may come twice.
    pub fn lock_many(&mut self, keys: &[(KeyHash, Access)]) -> Result<(), Busy> {
        self.latch_all(keys)?;
        self.settle(keys)
    }

    /// Locks the whole store, so that every other session waits. An object that is not among `keys` must be
    /// [`reach`](Self::reach)ed before it is read.
    pub fn lock_everything(&mut self, keys: &[(KeyHash, Access)]) -> Result<(), Busy> {
        self.release();
        self.locks = Locks::Everything(self.scope.pin.close_gate()?);
        self.local.faults.get_mut().reached_bytes = 0;
        self.enter();
        self.settle(keys)
    }

    /// Releases all, and removes the expired records that reads have come across. Their timers see to any that are latched
    /// just now.
    #[inline(always)]
    pub fn unlock(&mut self) {
        self.release();
        if !self.local.untidy.get_mut().is_empty() {
            self.tidy_after_reads();
        }
    }

    /// Starts loading the buckets and records of keys that are about to be locked.
    pub fn prefetch(&self, keys: &[(KeyHash, Access)]) {
        keys.chunks(Batch::PREFETCH_KEYS)
            .for_each(|chunk| self.scope.tables.prefetch(chunk.iter().map(|&(hash, _)| hash)));
    }

    /// Readies a key that was not locked by name. False if the locks do not allow reading it.
    pub fn reach(&mut self, hash: KeyHash) -> bool {
        self.locks.hold(&self.scope.tables.index, hash).is_some()
            && self.warm_now(hash)
            && (!self.scope.shared.has_perishables.is_raised() || self.remove_expired_elements(hash))
    }

    /// False if it has some, and is not locked for writing.
    fn remove_expired_elements(&mut self, hash: KeyHash) -> bool {
        !self.has_expired_elements(hash) || self.chain(hash).map(|chain| chain.tidy(usize::MAX)).is_ok()
    }
}

impl Transaction<'_> {
    /// Once the latches are taken: what holds from here to the transaction's end.
    #[inline(always)]
    pub(super) fn enter(&mut self) {
        self.scope.clock.catch_up();
        self.local.regime = self.scope.shared.epochs().regime().with(self.local.exemptions, false);
    }

    #[inline(always)]
    pub(super) fn release(&mut self) {
        if !self.local.journal.is_empty() {
            self.close_journal();
        }
        match self.locks {
            Locks::Nothing => {}
            Locks::One(..) => self.locks = Locks::Nothing,
            _ => self.release_several(),
        }
        // A transaction from `another` may have cleared the store.
        self.scope.tables = self.scope.shared.tables.get(self.scope.pin);
    }

    #[inline(never)]
    fn release_several(&mut self) {
        self.locks = Locks::Nothing;
    }

    /// As `lock`, for upkeep: expired elements may still be there.
    #[inline(always)]
    pub(crate) fn latch(&mut self, hash: KeyHash, access: Access) -> Result<(), Busy> {
        self.release();
        let latched = self.scope.tables.index.latch(hash, access, self.scope.pin.phase())?;
        // What this replaces holds nothing, which the compiler cannot know across the atomics.
        std::mem::forget(std::mem::replace(&mut self.locks, Locks::One(latched, hash)));
        self.enter();
        Ok(())
    }

    fn latch_all(&mut self, keys: &[(KeyHash, Access)]) -> Result<(), Busy> {
        self.release();
        self.locks = Locks::Many(self.scope.tables.index.latch_all(keys, self.scope.pin.phase())?);
        self.enter();
        Ok(())
    }

    /// As `latch` for writing, for upkeep that is not tried again, and so must leave no claim to keep readers away.
    pub(crate) fn latch_if_free(&mut self, hash: KeyHash) -> Result<(), Busy> {
        self.release();
        self.locks = Locks::One(self.scope.tables.index.latch_if_free(hash, Access::Write).ok_or(Busy)?, hash);
        self.enter();
        Ok(())
    }

    /// Removes a chain's garbage, and returns its earliest expiry.
    pub(crate) fn tidy(&mut self, hash: KeyHash) -> Result<Option<UnixMillis>, Busy> {
        self.latch_if_free(hash)?;
        let earliest = self.chain(hash).expect("the chain is latched").tidy(UPKEEP_ELEMENTS);
        self.release();
        Ok(earliest)
    }

    #[cold]
    fn tidy_after_reads(&mut self) {
        while let Some(hash) = self.local.untidy.get_mut().pop() {
            let _ = self.tidy(hash);
        }
    }

    fn has_expired_elements(&self, hash: KeyHash) -> bool {
        let hold = self.locks.hold(&self.scope.tables.index, hash);
        hold.is_some_and(|hold| record::has_expired_elements(self.scope, hold, hash))
    }

    #[inline(always)]
    pub(super) fn settle(&mut self, keys: &[(KeyHash, Access)]) -> Result<(), Busy> {
        let is_simple = !self.scope.shared.has_perishables.is_raised() & !self.local.regime.is_witnessed();
        if is_simple { Ok(()) } else { self.settle_in_general(keys) }
    }

    #[inline(never)]
    fn settle_in_general(&mut self, keys: &[(KeyHash, Access)]) -> Result<(), Busy> {
        if !self.ready(keys)? {
            match keys {
                &[(hash, _)] => self.latch(hash, Access::Write)?,
                _ => self.latch_all(&keys.iter().map(|&(hash, _)| (hash, Access::Write)).collect::<Vec<_>>())?,
            }
            self.ready(keys)?;
        }
        if self.local.regime.is_witnessed() { self.heed_regime(keys) } else { Ok(()) }
    }

    /// False if that takes a latch for writing on a key that has one for reading.
    #[inline]
    fn ready(&mut self, keys: &[(KeyHash, Access)]) -> Result<bool, Busy> {
        Ok((!self.local.regime.has(Regime::SPILLS) || self.warm(keys)?)
            && (!self.scope.shared.has_perishables.is_raised()
                || keys.iter().all(|&(hash, _)| self.remove_expired_elements(hash))))
    }
}
