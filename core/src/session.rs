//! One thread's or task's way into the store.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;

use crate::cap::Account;
use crate::checkpoint::Cut;
use crate::counters::Counters;
use crate::epoch::{Participant, Regime};
use crate::expiry::Timer;
use crate::interest::Name;
use crate::log::FreeSlots;
use crate::observer::Notebook;
use crate::oplog::{Journal, Position};
use crate::restraints::Restraint;
use crate::store::Shared;
use crate::sync::Patience;
use crate::tier::Faults;
use crate::{Access, Batch, Busy, Cursor, Database, Entry, Error, KeyHash, Record, Store, Transaction, UnixMillis};

/// What a session keeps to itself, so that its operations write to nothing shared but their buckets and records.
pub struct Local {
    pub counters: Arc<Counters>,
    pub account: Account,
    pub free: FreeSlots,
    /// Armed during this batch.
    pub timers: Vec<Timer>,
    /// Chains in which a read has met an expired record.
    pub untidy: RefCell<Vec<KeyHash>>,
    /// Keys whose waiters this session is to serve.
    pub due: VecDeque<Name>,
    /// That of the running transaction.
    pub regime: Regime,
    /// The parts of any regime that do not go for this session.
    pub exemptions: Regime,
    pub journal: Journal,
    /// The running checkpoint's cut, once this batch has needed it, and the records that the batch has saved for it.
    pub cut: Option<Arc<Cut>>,
    pub saved: Vec<u8>,
    pub faults: RefCell<Faults>,
    pub notebook: Notebook,
}

/// A place among those who may enter the store: a session's, or the driver's.
pub struct Seat {
    participant: Participant,
    local: Local,
}

impl Seat {
    pub fn new(shared: &Shared) -> Self {
        let counters = shared.tally.register();
        let local = Local {
            counters,
            account: Account::default(),
            free: FreeSlots::new(),
            timers: Vec::new(),
            untidy: RefCell::default(),
            due: VecDeque::new(),
            regime: Regime::default(),
            exemptions: Regime::default(),
            journal: Journal::default(),
            cut: None,
            saved: Vec::new(),
            faults: RefCell::default(),
            notebook: Notebook::default(),
        };
        Self { participant: shared.epochs().register(), local }
    }

    #[inline]
    pub fn batch<'a>(&'a mut self, shared: &'a Shared) -> Result<Batch<'a>, Busy> {
        let pin = shared.epochs().pin(&mut self.participant)?;
        Ok(Batch::new(shared, &mut self.local, pin, UnixMillis::now()))
    }
}

/// Reads and writes a [`Store`]. It takes some 30 KB, so have one for each thread or long-lived task.
///
/// Each async method is one atomic step. It finishes at once unless another thread holds its key for long, and the
/// closure that it takes runs at most once, with the key latched: keep it short.
///
/// In a store that a server has opened, it keeps to that server's settings. A write may evict keys, or wait for the disk. With
/// `appendfsync always`, a method returns once what it has written or seen is on disk. The thread itself reads a key that
/// has gone to the storage tier.
pub struct Session {
    store: Store,
    seat: Seat,
    database: Database,
}

impl Session {
    pub(crate) fn new(store: Store) -> Self {
        Self { seat: Seat::new(store.shared()), store, database: Database::default() }
    }

    pub(crate) fn exempt_from(mut self, parts: Regime) -> Self {
        self.seat.local.exemptions = parts;
        self
    }

    /// The store that this session is on.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Chooses the database of the async methods. At first it is number 0.
    pub fn select(&mut self, database: Database) {
        self.database = database;
    }

    /// Enters the store for a run of operations. `Busy` while another session has locked everything.
    #[doc(hidden)]
    #[inline]
    pub fn batch(&mut self) -> Result<Batch<'_>, Busy> {
        self.seat.batch(self.store.shared())
    }

    /// As `batch`, for work that another batch has handed over at `now`.
    #[doc(hidden)]
    #[inline]
    pub fn batch_at(&mut self, now: UnixMillis) -> Result<Batch<'_>, Busy> {
        let (shared, Seat { participant, local }) = (self.store.shared(), &mut self.seat);
        Ok(Batch::new(shared, local, shared.epochs().pin(participant)?, now))
    }

    /// Calls `attempt` in a new batch until it is not `Busy`, and parks in between.
    #[doc(hidden)]
    pub async fn retry<T>(&mut self, mut attempt: impl FnMut(&mut Batch<'_>) -> Result<T, Busy>) -> T {
        loop {
            if let Ok(result) = self.batch().and_then(|mut batch| attempt(&mut batch)) {
                return result;
            }
            self.store.pause().await;
        }
    }

    /// As `retry`, for a thread that may sleep.
    pub(crate) fn insist<T>(&mut self, mut attempt: impl FnMut(&mut Batch<'_>) -> Result<T, Busy>) -> T {
        let mut patience = Patience::short();
        loop {
            match self.batch().and_then(|mut batch| attempt(&mut batch)) {
                Ok(result) => return result,
                Err(Busy) => patience.wait_or_sleep(),
            }
        }
    }

    /// Locks the keys and runs `action`, which may need memory if it `grows` anything.
    #[inline]
    async fn step<T>(
        &mut self,
        keys: &[(KeyHash, Access)],
        grows: bool,
        action: impl FnOnce(&mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (mut action, writes) = (Some(action), keys.iter().any(|&(_, access)| access == Access::Write));
        let attempt = |batch: &mut Batch<'_>| {
            let (shared, mut transaction) = (batch.shared, batch.lock_nothing());
            let result = if writes && shared.restraints.has(&[Restraint::Unwritable, Restraint::ReadOnly]) {
                Err(Error::ReadOnly)
            } else if writes && grows && shared.budget.cap().is_some() && !transaction.find_room()? {
                Err(Error::Full)
            } else {
                if let &[(hash, access)] = keys {
                    transaction.lock(hash, access)?;
                } else {
                    transaction.prefetch(keys);
                    transaction.lock_many(keys)?;
                }
                action.take().expect("an attempt that gets its locks is the last")(&mut transaction)
            };
            drop(transaction);
            Ok((result, batch.take_needed()))
        };
        let (result, needed) = self.retry(attempt).await;
        self.await_log(needed).await?;
        result
    }

    async fn await_log(&mut self, needed: Position) -> Result<(), Error> {
        if needed == Position::default() {
            return Ok(());
        }
        let oplog = self.store.shared().oplog();
        poll_fn(|context| oplog.poll_commit(needed, context.waker())).await.map_err(|_| Error::NotCommitted)
    }

    /// Shows the key's record to `reader`. `None` if the key is absent or has expired. A collection is refused.
    pub async fn read<T>(&mut self, key: &[u8], reader: impl FnOnce(Record<'_>) -> T) -> Result<Option<T>, Error> {
        let key = self.store.key(self.database, key);
        let read = |locked: &mut Transaction<'_>| match locked.read(key)? {
            Some(record) if !record.is_string() => Err(Error::WrongType),
            record => Ok(record.map(reader)),
        };
        self.step(&[(key.hash(), Access::Read)], false, read).await
    }

    /// Makes the key a string with this value and this expiry, whatever it was.
    pub async fn upsert(&mut self, key: &[u8], value: &[u8], expiry: Option<UnixMillis>) -> Result<(), Error> {
        self.modify(key, |entry| entry.set(value, expiry)).await
    }

    /// Lets `updater` read and change the key, present or not.
    pub async fn modify<T>(
        &mut self,
        key: &[u8],
        updater: impl FnOnce(&mut Entry<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let key = self.store.key(self.database, key);
        self.step(&[(key.hash(), Access::Write)], true, |locked| updater(&mut locked.modify(key)?)).await
    }

    /// Removes the key. False if it was absent.
    pub async fn delete(&mut self, key: &[u8]) -> Result<bool, Error> {
        let key = self.store.key(self.database, key);
        self.step(&[(key.hash(), Access::Write)], false, |locked| locked.delete(key)).await
    }

    /// Shows `visit` about `count` keys from `cursor` on, and returns where to go on: [`Cursor::START`] at the end.
    ///
    /// A scan from start to end shows every key that exists throughout, once. A call may show none and not be the last.
    pub async fn scan(
        &mut self,
        cursor: Cursor,
        count: usize,
        mut visit: impl FnMut(Record<'_>),
    ) -> Result<Cursor, Error> {
        let database = self.database;
        if !self.store.shared().budget.spills() {
            let scan = |batch: &mut Batch<'_>| {
                let next = batch.lock_nothing().scan(database, cursor, count, &mut visit)?;
                Ok((next, batch.take_needed()))
            };
            let (next, needed) = self.retry(scan).await;
            return self.await_log(needed).await.map(|()| next);
        }
        let mut names = Vec::new();
        let list = |batch: &mut Batch<'_>| {
            batch.lock_nothing().list(database, cursor, count, |listed| names.push(listed.name.to_vec()))
        };
        let next = self.retry(list).await?;
        for name in &names {
            let key = self.store.key(database, name);
            self.step(&[(key.hash(), Access::Read)], false, |locked| Ok(locked.peek(key)?.map(&mut visit))).await?;
        }
        Ok(next)
    }

    /// Locks several keys, made by [`Store::key`], and runs `body` on them atomically.
    pub async fn transact<T>(
        &mut self,
        keys: &[(crate::Key<'_>, Access)],
        body: impl FnOnce(&mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let wanted: Vec<(KeyHash, Access)> = keys.iter().map(|&(key, access)| (key.hash(), access)).collect();
        self.step(&wanted, true, body).await
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let shared = self.store.shared();
        shared.epochs().unregister(&self.seat.participant);
        shared.tally.unregister(&self.seat.local.counters);
    }
}
