use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use almandine_core::{Access, Batch, Busy, Database, Errand, Kind, Session, Transaction, Waiter, Wanted, Watches};

use crate::fixture::{self, check, get, insist, locked, names, put, set, spawn, value};

const KEY: &[u8] = b"the key!";

#[test]
fn a_watched_increment_and_a_plain_one_lose_no_update() {
    check(3, || {
        let (store, _driver) = fixture::store(1);
        let (mut watching, mut writing) = (store.session(), store.session());
        let increment = |locked: &mut Transaction| put(locked, KEY, value(locked, KEY).unwrap_or(0) + 1);
        set(&mut writing, KEY, 0);
        let writer = spawn(move || locked(&mut writing, KEY, Access::Write, increment));

        let (key, mut watches) = (store.key(Database::default(), KEY), Watches::default());
        insist(|| Ok(watching.batch()?.lock(key.hash(), Access::Read)?.watch(key, &mut watches))).unwrap();
        let seen = get(&mut watching, KEY).unwrap();
        let has_committed = insist(|| {
            let mut batch = watching.batch()?;
            let mut locked = batch.lock(key.hash(), Access::Write)?;
            Ok(locked.end_watches(&mut watches).then(|| put(&mut locked, KEY, seen + 1)).is_some())
        });
        writer.join().unwrap();
        assert_eq!(get(&mut watching, KEY), Some(1 + u64::from(has_committed)));
    });
}

#[test]
fn a_write_to_a_neighbour_aborts_no_watch() {
    check(2, || {
        let (store, _driver) = fixture::store(1);
        let [watched, neighbour] = names(&store, 0);
        let (mut watching, mut writing) = (store.session(), store.session());
        let writer = spawn(move || set(&mut writing, &neighbour, 1));
        let (key, mut watches) = (store.key(Database::default(), &watched), Watches::default());
        insist(|| Ok(watching.batch()?.lock(key.hash(), Access::Read)?.watch(key, &mut watches))).unwrap();
        assert!(insist(|| Ok(watching.batch()?.lock(key.hash(), Access::Read)?.end_watches(&mut watches))));
        writer.join().unwrap();
    });
}

/// A blocking pop of the key's number. loom need not see these atomics: they are read after the threads are joined.
#[derive(Clone, Default)]
struct Pop {
    taken: Arc<AtomicU64>,
    is_nudged: Arc<AtomicBool>,
}

impl Errand for Pop {
    fn nudge(&self) {
        self.is_nudged.store(true, Relaxed);
    }
}

impl Pop {
    fn attempt(&self, locked: &mut Transaction) -> bool {
        let Some(number) = value(locked, KEY) else { return false };
        self.taken.fetch_add(number, Relaxed);
        locked.delete(locked.key(Database::default(), KEY)).unwrap()
    }

    /// The waiter, unless it has found something at once.
    fn begin(&self, session: &mut Session) -> Option<Arc<Waiter>> {
        let key = session.store().key(Database::default(), KEY);
        insist(|| {
            let mut batch = session.batch()?;
            let mut locked = batch.lock(key.hash(), Access::Write)?;
            if locked.defer_to_waiters(key.hash()) {
                drop(locked);
                return serve(&mut batch).and(Err(Busy));
            }
            let (locks, wanted) =
                (vec![(key.hash(), Access::Write)], Wanted { kind: Kind::STRING, or_its_loss: false });
            let enlist = |locked: &Transaction| locked.enlist([key].into_iter(), locks, wanted, Box::new(self.clone()));
            Ok((!self.attempt(&mut locked)).then(|| enlist(&locked).unwrap()))
        })
    }

    /// What its session does when it gets round to it. Returns what the pop has taken.
    fn finish(&self, session: &mut Session, waiter: Option<Arc<Waiter>>) -> u64 {
        if let Some(waiter) = waiter {
            if self.is_nudged.load(Relaxed) {
                let mut batch = session.batch().unwrap();
                batch.lock_nothing().serve_queues_of(&waiter);
                serve(&mut batch).unwrap();
            }
            assert_eq!(session.store().withdraw(&waiter), self.taken.load(Relaxed) == 0);
        }
        self.taken.load(Relaxed)
    }
}

fn serve(batch: &mut Batch) -> Result<(), Busy> {
    batch
        .lock_nothing()
        .serve_waiters(|errand, mut locked| (errand as &dyn Any).downcast_ref::<Pop>().unwrap().attempt(&mut locked))
}

/// A writer that does not serve stands for one that could not get a waiter's latches.
fn push(session: &mut Session, serves: bool) {
    let hash = session.store().key(Database::default(), KEY).hash();
    insist(|| {
        let mut batch = session.batch()?;
        put(&mut batch.lock(hash, Access::Write)?, KEY, 7);
        let _ = serves.then(|| serve(&mut batch));
        Ok(())
    });
}

#[test]
fn a_wait_that_begins_beside_a_write_gets_its_value() {
    check(3, || {
        let (store, _driver) = fixture::store(1);
        let (mut waiting, mut writing, pop) = (store.session(), store.session(), Pop::default());
        let writer = spawn(move || push(&mut writing, true));
        let waiter = pop.begin(&mut waiting);
        writer.join().unwrap();
        assert_eq!((pop.finish(&mut waiting, waiter), get(&mut waiting, KEY)), (7, None));
    });
}

#[test]
fn a_newcomer_does_not_go_before_a_waiter() {
    check(3, || {
        let (store, _driver) = fixture::store(1);
        let (mut waiting, mut writing) = (store.session(), store.session());
        let (first, second) = (Pop::default(), Pop::default());
        let first_waiter = first.begin(&mut waiting);
        let writer = spawn(move || push(&mut writing, true));
        let second_waiter = second.begin(&mut waiting);
        writer.join().unwrap();
        assert_eq!([first.finish(&mut waiting, first_waiter), second.finish(&mut waiting, second_waiter)], [7, 0]);
    });
}

fn leave_beside_a_write(writer_serves: bool) {
    let (store, _driver) = fixture::store(1);
    let (mut waiting, mut writing) = (store.session(), store.session());
    let (first, second) = (Pop::default(), Pop::default());
    let (first_waiter, second_waiter) = (first.begin(&mut waiting), second.begin(&mut waiting));
    let writer = spawn(move || push(&mut writing, writer_serves));
    let has_left = store.withdraw(&first_waiter.unwrap());
    writer.join().unwrap();
    let taken = [first.taken.load(Relaxed), second.finish(&mut waiting, second_waiter)];
    assert_eq!(taken, if has_left { [0, 7] } else { [7, 0] });
}

#[test]
fn a_waiter_that_leaves_takes_nothing_with_it() {
    check(3, || leave_beside_a_write(true));
}

#[test]
fn a_waiter_that_leaves_passes_its_nudge_on() {
    check(3, || leave_beside_a_write(false));
}
