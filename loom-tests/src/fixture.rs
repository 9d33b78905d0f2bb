//! Running a model, and a tiny store to run it on.

use std::cell::Cell;

use almandine_core::model::{Address, Driver};
use almandine_core::{Access, Busy, Database, Options, Session, Store, Transaction};
use loom::thread::{self, JoinHandle};

pub const PAGE_BYTES: usize = 128;

thread_local! {
    static SPAWNED_GOES_FIRST: Cell<bool> = const { Cell::new(false) };
}

/// Explores the runs with up to `preemptions` forced switches. `LOOM_MAX_PREEMPTIONS` overrides that.
///
/// loom's pruning misses some switches in a thread that runs first and only loads. So the search is made twice, with
/// each side going first once.
pub fn check(preemptions: usize, model: fn()) {
    for spawned_goes_first in [false, true] {
        SPAWNED_GOES_FIRST.set(spawned_goes_first);
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = builder.preemption_bound.or(Some(preemptions));
        builder.max_branches = 100_000;
        builder.check(move || spawn(model).join().unwrap());
    }
}

pub fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    // loom's default stacks are too small for a store.
    let handle = thread::Builder::new().stack_size(1 << 15).spawn(work).unwrap();
    if SPAWNED_GOES_FIRST.get() {
        thread::yield_now();
    }
    handle
}

/// Stands in for parking.
pub fn insist<T>(mut attempt: impl FnMut() -> Result<T, Busy>) -> T {
    loop {
        match attempt() {
            Ok(done) => return done,
            Err(Busy) => thread::yield_now(),
        }
    }
}

/// A store whose index starts with `buckets` and may double once.
pub fn store(buckets: usize) -> (Store, Driver) {
    let mut options = Options::default();
    (options.index_bytes, options.index_max_bytes) = (64 * buckets, Some(128 * buckets));
    options.page_bytes = PAGE_BYTES;
    Store::open_undriven(options, Address(0)).unwrap()
}

/// Names of eight bytes whose hashes have this lowest bit, which picks their bucket of two.
pub fn names<const N: usize>(store: &Store, bit: u64) -> [[u8; 8]; N] {
    let fits = |name: &[u8; 8]| store.key(Database::default(), name).hash().bits() % 2 == bit;
    let mut names = (0_u64..).map(u64::to_le_bytes).filter(fits);
    std::array::from_fn(|_| names.next().unwrap())
}

pub fn locked<T>(session: &mut Session, name: &[u8], access: Access, body: impl Fn(&mut Transaction) -> T) -> T {
    let hash = session.store().key(Database::default(), name).hash();
    insist(|| Ok(body(&mut session.batch()?.lock(hash, access)?)))
}

pub fn with_both<T>(
    session: &mut Session,
    names: [[u8; 8]; 2],
    access: Access,
    body: impl Fn(&mut Transaction) -> T,
) -> T {
    let keys = names.map(|name| (session.store().key(Database::default(), &name).hash(), access));
    insist(|| Ok(body(&mut session.batch()?.lock_many(&keys)?)))
}

pub fn value(locked: &Transaction, name: &[u8]) -> Option<u64> {
    let record = locked.read(locked.key(Database::default(), name)).unwrap();
    record.map(|record| u64::from_le_bytes(record.bytes().try_into().unwrap()))
}

pub fn put(locked: &mut Transaction, name: &[u8], value: u64) {
    locked.upsert(locked.key(Database::default(), name), &value.to_le_bytes(), None).unwrap();
}

pub fn get(session: &mut Session, name: &[u8]) -> Option<u64> {
    locked(session, name, Access::Read, |locked| value(locked, name))
}

pub fn set(session: &mut Session, name: &[u8], value: u64) {
    locked(session, name, Access::Write, |locked| put(locked, name, value));
}

pub fn delete(session: &mut Session, name: &[u8]) {
    assert!(locked(session, name, Access::Write, |locked| locked
        .delete(locked.key(Database::default(), name))
        .unwrap()));
}

pub fn statistics(session: &mut Session) -> almandine_core::Statistics {
    session.batch().unwrap().lock_nothing().statistics()
}

/// A first page with one live record and two dead ones, whose slots the session holds, and a second page.
pub fn wasteful() -> (Store, Driver, Session, [[u8; 8]; 4]) {
    let (store, driver) = store(2);
    let ([live, dead], [also_dead, last]) = (names(&store, 0), names(&store, 1));
    let mut session = store.session();
    [live, dead, also_dead, last].iter().for_each(|name| set(&mut session, name, 1));
    [dead, also_dead].iter().for_each(|name| delete(&mut session, name));
    (store, driver, session, [live, dead, also_dead, last])
}

pub fn compact(driver: &mut Driver) {
    while insist(|| driver.compact()) {}
    driver.reclaim();
}

/// A plain number that threads share. loom fails the model if two uses of it race.
#[derive(Default)]
pub struct Plain(loom::cell::Cell<u64>);

#[allow(unsafe_code)]
// SAFETY: loom runs one thread at a time, and reports what would be a race.
unsafe impl Sync for Plain {}

impl Plain {
    pub fn get(&self) -> u64 {
        self.0.get()
    }

    pub fn add(&self, amount: u64) {
        self.0.set(self.0.get() + amount);
    }
}
