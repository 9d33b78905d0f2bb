//! A short run of transactions that share one pin and one reading of the clock.

use crate::epoch::{Pin, Regime};
use crate::session::Local;
use crate::store::{Shared, Tables};
use crate::time::Clock;
use crate::{Access, Busy, Database, Key, KeyHash, Transaction, UnixMillis};

/// The store as one pin sees it.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub shared: &'a Shared,
    pub tables: &'a Tables,
    pub pin: &'a Pin<'a>,
    pub clock: &'a Clock<'a>,
}

/// A session's stay in the store, for some dozens of operations.
///
/// Keep it short, and never hold it across an await or while waiting for another thread: the store's upkeep, and
/// anyone who locks everything, waits for it to end. When a method returns [`Busy`], drop the batch before waiting.
#[doc(hidden)]
pub struct Batch<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) local: &'a mut Local,
    pin: Pin<'a>,
    clock: Clock<'a>,
    /// Not `Send`, so that a task which must be `Send` cannot hold it across an await.
    _on_this_thread: std::marker::PhantomData<*const ()>,
}

impl<'a> Batch<'a> {
    /// The most keys whose buckets and records are worth having on their way at one time.
    pub const PREFETCH_KEYS: usize = 64;

    #[inline]
    pub(crate) fn new(shared: &'a Shared, local: &'a mut Local, pin: Pin<'a>, now: UnixMillis) -> Self {
        Self {
            shared,
            local,
            pin,
            clock: Clock::at(now, &shared.watermark, shared.budget.counts_uses()),
            _on_this_thread: std::marker::PhantomData,
        }
    }

    #[inline]
    pub(crate) fn parts(&mut self) -> (Scope<'_>, &mut Local) {
        let (shared, pin) = (self.shared, &self.pin);
        (Scope { shared, tables: shared.tables.get(pin), pin, clock: &self.clock }, self.local)
    }

    #[inline]
    pub(crate) fn tables(&self) -> &Tables {
        self.shared.tables.get(&self.pin)
    }

    /// When the batch began, or a little later.
    #[inline]
    pub fn now(&self) -> UnixMillis {
        self.clock.now()
    }

    /// Hashes a key.
    #[inline]
    pub fn key<'k>(&self, database: Database, bytes: &'k [u8]) -> Key<'k> {
        self.shared.hasher.key(database, bytes)
    }

    /// Starts loading the buckets of these keys, then their records, so that the cache misses overlap. Only the first
    /// [`PREFETCH_KEYS`](Self::PREFETCH_KEYS) are looked at.
    #[inline]
    pub fn prefetch(&self, hashes: impl Iterator<Item = KeyHash>) {
        if self.local.regime.has(Regime::COMMITS) {
            return self.prefetch_with_last_writes(hashes);
        }
        self.tables().prefetch(hashes);
    }

    #[inline(never)]
    fn prefetch_with_last_writes(&self, hashes: impl Iterator<Item = KeyHash>) {
        let oplog = self.shared.oplog();
        self.tables().prefetch(hashes.inspect(|&hash| oplog.prefetch(hash)));
    }

    /// Begins a transaction that has no key. It can scan, and lock.
    #[inline]
    pub fn lock_nothing(&mut self) -> Transaction<'_> {
        let (scope, local) = self.parts();
        Transaction::new(scope, local)
    }

    /// Begins a transaction on one key.
    #[inline(always)]
    pub fn lock(&mut self, hash: KeyHash, access: Access) -> Result<Transaction<'_>, Busy> {
        let mut transaction = self.lock_nothing();
        transaction.lock(hash, access)?;
        Ok(transaction)
    }

    /// Begins a transaction on several keys, which it prefetches. A key may come twice.
    pub fn lock_many(&mut self, keys: &[(KeyHash, Access)]) -> Result<Transaction<'_>, Busy> {
        let mut transaction = self.lock_nothing();
        transaction.prefetch(keys);
        transaction.lock_many(keys)?;
        Ok(transaction)
    }

    /// Begins a transaction on the whole store.
    pub fn lock_everything(&mut self) -> Result<Transaction<'_>, Busy> {
        let mut transaction = self.lock_nothing();
        transaction.lock_everything(&[])?;
        Ok(transaction)
    }
}

impl Drop for Batch<'_> {
    #[inline]
    fn drop(&mut self) {
        self.lock_nothing().unlock();
        self.local.notebook.close();
        if !self.local.timers.is_empty() {
            self.hand_over_timers();
        }
        if !self.local.due.is_empty() {
            self.hand_over_waiters();
        }
        if self.local.cut.is_some() {
            self.leave_cut();
        }
        if self.local.regime.has(Regime::SPILLS) {
            self.local.faults.get_mut().end_batch();
        }
    }
}
