//! The store as an embedder uses it, with its own threads running.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use almandine_core::{Access, Cursor, Database, Error, MAX_LENGTH, Options, Session, Statistics, Store, UnixMillis};
use futures::FutureExt;
use futures::executor::block_on;

fn small_store() -> Store {
    let mut options = Options::default();
    (options.index_bytes, options.page_bytes) = (1024, 4096);
    Store::open(options).unwrap()
}

fn statistics(session: &mut Session) -> Statistics {
    block_on(session.retry(|batch| Ok(batch.lock_nothing().statistics())))
}

fn wait_for(session: &mut Session, condition: impl Fn(&Statistics) -> bool) {
    let began = Instant::now();
    while !condition(&statistics(session)) {
        assert!(began.elapsed() < Duration::from_secs(30), "{:?}", statistics(session));
        thread::sleep(Duration::from_millis(2));
    }
}

fn get(session: &mut Session, key: &[u8]) -> Option<Vec<u8>> {
    block_on(session.read(key, |record| record.bytes().to_vec())).unwrap()
}

fn after(millis: i64) -> Option<UnixMillis> {
    Some(UnixMillis(UnixMillis::now().0 + millis))
}

#[test]
fn a_sessions_futures_can_move_between_threads() {
    let mut session = small_store().session();
    let task = async move {
        session.upsert(b"key", b"value", None).await?;
        session.scan(Cursor::START, 1, |_| ()).await?;
        session.delete(b"key").await
    };
    assert_eq!(thread::spawn(move || block_on(task)).join().unwrap(), Ok(true));
}

#[test]
fn an_expired_key_is_gone_for_a_read_and_leaves_the_count() {
    let mut session = small_store().session();
    block_on(session.upsert(b"key", b"value", after(-1))).unwrap();
    assert_eq!(get(&mut session, b"key"), None);
    wait_for(&mut session, |now| (now.databases[0].keys, now.expired_keys) == (0, 1));
}

#[test]
fn keys_expire_with_no_access_at_their_latest_expiry() {
    let mut session = small_store().session();
    let hour = 3_600_000;
    for (name, expiries) in [("sooner", [after(hour), after(30)]), ("later", [after(10), after(150)])]
        .into_iter()
        .chain([("much later", [after(10), after(hour)]), ("never", [after(10), None])])
    {
        expiries.iter().for_each(|&expiry| block_on(session.upsert(name.as_bytes(), b"", expiry)).unwrap());
    }
    wait_for(&mut session, |now| now.databases[0].keys == 2);
    assert!(get(&mut session, b"much later").is_some() && get(&mut session, b"never").is_some());
}

#[test]
fn a_key_that_the_transaction_did_not_lock_is_refused() {
    let store = Store::open(Options::default()).unwrap();
    let locked = store.key(Database::default(), b"locked");
    let others: Vec<String> = (0..100).map(|number| number.to_string()).collect();
    block_on(store.session().transact(&[(locked, Access::Read)], |transaction| {
        assert_eq!(transaction.upsert(locked, b"", None), Err(Error::NotLocked));
        assert_eq!(transaction.clear_all(), Err(Error::NotLocked));
        let is_refused = |name: &&String| transaction.read(store.key(Database::default(), name.as_bytes())).is_err();
        // A few may share the locked key's bucket.
        assert!(others.iter().filter(is_refused).count() > 90);
        Ok(())
    }))
    .unwrap();
}

#[test]
fn a_value_beyond_the_limit_is_refused_and_the_old_one_kept() {
    let mut session = small_store().session();
    block_on(session.upsert(b"key", b"old", None)).unwrap();
    let too_long = vec![0; MAX_LENGTH + 1];
    assert_eq!(block_on(session.upsert(b"key", &too_long, None)), Err(Error::TooLong));
    assert_eq!(block_on(session.upsert(&too_long, b"", None)), Err(Error::TooLong));
    assert_eq!(block_on(session.modify(b"key", |entry| entry.append(&too_long[3..]))), Err(Error::TooLong));
    assert_eq!(get(&mut session, b"key").unwrap(), b"old");
}

#[test]
fn a_size_that_is_no_power_of_two_is_refused_by_name() {
    let mut options = Options::default();
    options.page_bytes = 5000;
    assert!(Store::open(options).err().unwrap().to_string().contains("the page size is 5000 bytes"));
}

#[test]
fn the_index_stops_at_its_largest_size_and_still_takes_keys() {
    let mut options = Options::default();
    (options.index_bytes, options.index_max_bytes) = (1024, Some(4096));
    let mut session = Store::open(options).unwrap().session();
    (0..5000_u32).for_each(|key| block_on(session.upsert(&key.to_be_bytes(), b"", None)).unwrap());
    wait_for(&mut session, |now| now.index_bytes == 4096);
    assert!((0..5000_u32).all(|key| get(&mut session, &key.to_be_bytes()).is_some()));
    assert_eq!(statistics(&mut session).index_bytes, 4096);
}

#[test]
fn a_long_wait_for_a_latch_parks_the_task_and_not_its_thread() {
    let store = small_store();
    let ((holding, held), (release, released)) = (mpsc::channel(), mpsc::channel());
    let mut holder = store.session();
    let holder = thread::spawn(move || {
        block_on(holder.modify(b"key", |entry| {
            holding.send(()).unwrap();
            let () = released.recv().unwrap();
            entry.set(b"written", None)
        }))
    });
    held.recv().unwrap();
    let mut session = store.session();
    let mut read = Box::pin(session.read(b"key", |record| record.bytes().to_vec()));
    assert_eq!((&mut read).now_or_never(), None);
    release.send(()).unwrap();
    assert_eq!(block_on(read), Ok(Some(b"written".to_vec())));
    holder.join().unwrap().unwrap();
}

#[test]
fn a_panic_in_a_closure_releases_the_key() {
    let store = small_store();
    let mut doomed = store.session();
    let panicking = thread::spawn(move || block_on(doomed.modify::<()>(b"key", |_| panic!("on purpose"))));
    assert!(panicking.join().is_err());
    assert!(store.session().upsert(b"key", b"", None).now_or_never().is_some());
}

/// A balance is a value's length, so every transfer resizes two records.
#[test]
fn transfers_keep_their_total_while_the_index_grows_and_the_log_is_compacted() {
    const ACCOUNTS: usize = 8;
    const START: usize = 1500;
    let store = small_store();
    let names: Vec<String> = (0..ACCOUNTS).map(|number| format!("account {number}")).collect();
    let accounts: Vec<_> = names.iter().map(|name| store.key(Database::default(), name.as_bytes())).collect();
    let mut session = store.session();
    names.iter().for_each(|name| block_on(session.upsert(name.as_bytes(), &[0; START], None)).unwrap());

    let done = AtomicBool::new(false);
    let transfer_and_audit = |seed| {
        let (mut session, mut random) = (store.session(), fastrand::Rng::with_seed(seed));
        let all: Vec<_> = accounts.iter().map(|&key| (key, Access::Read)).collect();
        while !done.load(Ordering::Relaxed) {
            let [from, to] = [(); 2].map(|()| accounts[random.usize(..ACCOUNTS)]);
            block_on(session.transact(&[(from, Access::Write), (to, Access::Write)], |transaction| {
                let balance = transaction.read(from)?.unwrap().bytes().len();
                let amount = random.usize(..=balance);
                transaction.modify(from)?.resize(balance - amount)?;
                transaction.modify(to)?.append(&vec![0; amount])
            }))
            .unwrap();
            let total = block_on(session.transact(&all, |transaction| {
                Ok(accounts.iter().map(|&key| transaction.read(key).unwrap().unwrap().bytes().len()).sum::<usize>())
            }));
            assert_eq!(total, Ok(ACCOUNTS * START));
        }
    };
    thread::scope(|scope| {
        for seed in 0..3 {
            scope.spawn(move || transfer_and_audit(seed));
        }
        let filler = scope.spawn(|| {
            (0..100_000_u32).for_each(|key| block_on(session.upsert(&key.to_be_bytes(), b"filler", None)).unwrap());
            (0..100_000_u32).for_each(|key| assert_eq!(block_on(session.delete(&key.to_be_bytes())), Ok(true)));
            wait_for(&mut session, |now| now.index_bytes > 1024 && now.log_bytes < 100_000);
        });
        let filled = filler.join();
        done.store(true, Ordering::Relaxed);
        filled.unwrap();
    });
}

#[test]
fn a_key_of_another_store_is_refused() {
    let (store, other) = (small_store(), small_store());
    let key = other.key(Database::default(), b"key");
    let written = block_on(store.session().transact(&[(key, Access::Write)], |locked| locked.upsert(key, b"", None)));
    assert_eq!(written, Err(Error::ForeignKey));
}

#[test]
fn the_keys_of_a_closed_session_still_count() {
    let store = small_store();
    (0..100_u8).for_each(|key| block_on(store.session().upsert(&[key], b"", None)).unwrap());
    assert_eq!(block_on(store.session().delete(&[0])), Ok(true));
    assert_eq!(statistics(&mut store.session()).databases[0].keys, 99);
}

#[test]
fn a_session_that_locks_everything_again_and_again_lets_others_in() {
    let (store, done) = (small_store(), AtomicBool::new(false));
    let hold = |session: &mut Session| {
        block_on(session.retry(|batch| batch.lock_everything().map(|_all| thread::sleep(Duration::from_millis(10)))));
    };
    let holds = std::sync::atomic::AtomicUsize::new(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut session = store.session();
            while !done.load(Ordering::Relaxed) {
                hold(&mut session);
                holds.fetch_add(1, Ordering::Relaxed);
            }
        });
        let mut session = store.session();
        for _ in 0..20 {
            thread::sleep(Duration::from_millis(7));
            get(&mut session, b"key");
        }
        done.store(true, Ordering::Relaxed);
    });
    assert!(holds.into_inner() < 200, "a read waits for about one hold, not for dozens");
}
