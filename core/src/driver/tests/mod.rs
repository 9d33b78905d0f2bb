//! The store against a naive model, with the driver stepped by hand so that a seed fixes the whole run.

mod objects;

use std::collections::BTreeMap;

use super::{Driver, Progress};
use crate::database::Space;
use crate::log::{Address, PackedAddress};
use crate::{Access, Cursor, Database, Entry, Kind, Options, Session, Statistics, Store, Transaction, UnixMillis};

const PAGE_BYTES: usize = 4096;

type Value = (Kind, Vec<u8>, Option<UnixMillis>);
type Model = [BTreeMap<Vec<u8>, Value>; Database::COUNT];

fn open(start: u64) -> (Session, Driver) {
    let options = Options { index_bytes: 64, page_bytes: PAGE_BYTES, ..Options::default() };
    let (store, driver) = Store::open_undriven(options, Address(start)).unwrap();
    (store.session(), driver)
}

fn alone<T>(session: &mut Session, body: impl FnOnce(&mut Transaction<'_>) -> T) -> T {
    body(&mut session.batch().unwrap().lock_everything().unwrap())
}

fn modify<T>(session: &mut Session, database: Database, name: &[u8], body: impl FnOnce(&mut Entry<'_>) -> T) -> T {
    let mut batch = session.batch().unwrap();
    let key = batch.key(database, name);
    body(&mut batch.lock(key.hash(), Access::Write).unwrap().modify(key).unwrap())
}

fn statistics(session: &mut Session) -> Statistics {
    alone(session, |all| all.statistics())
}

fn settle(driver: &mut Driver) {
    while driver.step() != Progress::Idle {}
}

fn contents(session: &mut Session, database: Database) -> BTreeMap<Vec<u8>, Value> {
    let (mut found, mut cursor) = (BTreeMap::new(), Cursor::START);
    loop {
        let visit = |record: crate::Record<'_>| {
            let value = (record.kind(), record.bytes().to_vec(), record.expiry());
            assert!(found.insert(record.key().to_vec(), value).is_none());
        };
        cursor = session.batch().unwrap().lock_nothing().scan(database, cursor, 7, visit).unwrap();
        if cursor == Cursor::START {
            return found;
        }
    }
}

fn random_length(random: &mut fastrand::Rng) -> usize {
    match random.u8(..20) {
        0 => random.usize(..3 * PAGE_BYTES),
        1 | 2 => random.usize(PAGE_BYTES / 2 - 60..PAGE_BYTES / 2),
        3..8 => random.usize(..300),
        _ => random.usize(..20),
    }
}

fn random_change(random: &mut fastrand::Rng, entry: &mut Entry<'_>, old: Option<Value>) -> Option<Value> {
    let bytes = vec![random.u8(1..); random_length(random)];
    let expiry = random.bool().then(|| UnixMillis(i64::MAX - random.i64(0..1000)));
    match random.u8(..10) {
        0..4 => {
            let kind = Kind(random.u8(..));
            entry.set_kind(kind, &bytes, expiry, None).unwrap();
            Some((kind, bytes, expiry))
        }
        4 | 5 if entry.get().is_some_and(|record| !record.is_string()) => {
            assert_eq!(entry.resize(bytes.len()).err(), Some(crate::Error::WrongType));
            assert_eq!(entry.append(&bytes), Err(crate::Error::WrongType));
            old
        }
        4 => {
            let mut value = old.unwrap_or_default();
            value.1.resize(bytes.len(), 0);
            assert_eq!(entry.resize(bytes.len()).unwrap(), value.1);
            Some(value)
        }
        5 => {
            let mut value = old.unwrap_or_default();
            value.1.extend(&bytes);
            assert_eq!(entry.append(&bytes), Ok(value.1.len()));
            Some(value)
        }
        6 => {
            assert_eq!(entry.set_expiry(expiry), Ok(old.is_some()));
            old.map(|(kind, bytes, _)| (kind, bytes, expiry))
        }
        7 => {
            entry.set(&bytes, Some(UnixMillis(1))).unwrap();
            None
        }
        _ => {
            assert_eq!(entry.remove().unwrap(), old.is_some());
            None
        }
    }
}

fn random_run(seed: u64, start: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut session, mut driver) = open(start);
    let mut model = Model::default();
    let mut lent = Vec::new();
    for step in 0..30_000 {
        let [database, other] = [(); 2].map(|()| Database::new(random.usize(..3)).unwrap());
        let number = random.usize(..400);
        let name =
            format!("{number:0width$}", width = if number.is_multiple_of(40) { 1000 + number } else { 1 }).into_bytes();
        match random.u16(..10_000) {
            0..3 => {
                alone(&mut session, |all| all.clear(database)).unwrap();
                model[database.number()].clear();
            }
            3 if seed % 2 == 1 => {
                alone(&mut session, |all| all.clear_all()).unwrap();
                model = Model::default();
            }
            4..20 => {
                alone(&mut session, |all| all.swap(database, other)).unwrap();
                model.swap(database.number(), other.number());
            }
            20..300 => _ = driver.step(),
            300..1000 => {
                // Values that are shared, with another key or with a reply, must not change under their other owner.
                let Some(value) = model[database.number()].get(&name).cloned() else { continue };
                let (owned, bytes) = modify(&mut session, database, &name, |entry| {
                    entry.get().map(|record| (record.to_owned_value(), record.to_bytes())).unwrap()
                });
                modify(&mut session, other, &name, |entry| entry.set_owned(owned, value.2)).unwrap();
                lent.push((bytes, value.1.clone()));
                model[other.number()].insert(name, value);
            }
            _ => {
                let old = model[database.number()].remove(&name);
                let new = modify(&mut session, database, &name, |entry| {
                    let found = entry.get().map(|record| (record.kind(), record.bytes().to_vec(), record.expiry()));
                    assert_eq!(found, old, "seed {seed}, step {step}");
                    random_change(&mut random, entry, old)
                });
                model[database.number()].extend(new.map(|value| (name, value)));
            }
        }
    }
    assert!(lent.iter().all(|(bytes, expected)| bytes == expected), "seed {seed}");
    for (database, expected) in Database::all().zip(&model) {
        assert!(contents(&mut session, database) == *expected, "seed {seed}");
    }

    // Emptying it key by key must bring every counter back to nothing, and the log down to its last pages.
    for (database, keys) in Database::all().zip(&model) {
        keys.keys().for_each(|name| assert!(modify(&mut session, database, name, |entry| entry.remove().unwrap())));
    }
    std::thread::sleep(2 * crate::expiry::TICK);
    settle(&mut driver);
    let end = statistics(&mut session);
    assert!(end.databases.iter().all(|counts| *counts == Default::default()), "seed {seed}: {end:?}");
    assert!(end.compacted_pages > 0 && end.reused_slots > 0, "seed {seed}: {end:?}");
    assert_eq!((end.heap_bytes, end.overflow_bytes), (0, 0), "seed {seed}");
    assert!(end.dead_bytes <= end.log_bytes && end.log_bytes <= 5 * PAGE_BYTES as u64, "seed {seed}: {end:?}");
}

#[test]
fn the_store_agrees_with_a_map_through_growth_compaction_and_clearing() {
    (0..8).for_each(|seed| random_run(seed, 0));
}

#[test]
fn addresses_may_outgrow_the_bits_that_the_index_keeps() {
    (8..12).for_each(|seed| random_run(seed, 3 * PackedAddress::SPAN_BYTES - 20 * PAGE_BYTES as u64));
}

#[test]
fn a_database_can_be_cleared_more_often_than_there_are_spaces() {
    let (mut session, mut driver) = open(0);
    let [kept, cleared] = [0, 1].map(|number| Database::new(number).unwrap());
    modify(&mut session, kept, b"key", |entry| entry.set(b"kept", None)).unwrap();
    for round in 0..3 * Space::COUNT {
        assert!(modify(&mut session, cleared, b"key", |entry| entry.get().is_none()));
        modify(&mut session, cleared, b"key", |entry| entry.set(&[0; PAGE_BYTES], None)).unwrap();
        alone(&mut session, |all| all.clear(cleared)).unwrap();
        assert_eq!(alone(&mut session, |all| all.count(cleared)).keys, 0);
        if round == 2 * Space::COUNT {
            settle(&mut driver);
        }
    }
    settle(&mut driver);
    assert_eq!(statistics(&mut session).heap_bytes, 0);
    assert_eq!(contents(&mut session, kept).len(), 1);
}

#[test]
fn the_timers_of_deleted_keys_are_dropped_and_the_others_kept() {
    let (mut session, mut driver) = open(0);
    let set = |session: &mut Session, name: &[u8]| {
        modify(session, Database::default(), name, |entry| entry.set(b"", Some(UnixMillis(i64::MAX)))).unwrap();
    };
    set(&mut session, b"kept");
    for _ in 0..100_000 {
        set(&mut session, b"deleted");
        modify(&mut session, Database::default(), b"deleted", |entry| entry.remove().unwrap());
    }
    settle(&mut driver);
    assert_eq!(driver.wheel.len(), 1);
}

#[test]
fn sessions_fire_timers_when_the_driver_falls_behind() {
    let (mut session, mut driver) = open(0);
    let set = |session: &mut Session, number: u32, expiry| {
        let name = number.to_be_bytes();
        modify(session, Database::default(), &name, |entry| entry.set(b"", Some(expiry))).unwrap();
    };
    for number in 0..100_000 {
        set(&mut session, number, UnixMillis(1));
        while driver.grow().unwrap() {}
    }
    driver.shared.timers.turn(&mut driver.wheel, UnixMillis(UnixMillis::now().0 + 100));
    (100_000..101_000).for_each(|number| set(&mut session, number, UnixMillis(i64::MAX)));
    assert!(statistics(&mut session).expired_keys >= 2000);
}

#[test]
fn a_batch_with_an_old_clock_does_not_revive_a_key_that_has_been_seen_expired() {
    let (mut late, _driver) = open(0);
    let mut early = late.store().session();
    let mut old_batch = early.batch().unwrap();
    let key = old_batch.key(Database::default(), b"key");
    let expiry = old_batch.now();
    old_batch.lock(key.hash(), Access::Write).unwrap().upsert(key, b"", Some(expiry)).unwrap();

    while UnixMillis::now() <= expiry {}
    let mut new_batch = late.batch().unwrap();
    assert!(new_batch.lock(key.hash(), Access::Read).unwrap().read(key).unwrap().is_none());
    assert_eq!(old_batch.lock(key.hash(), Access::Write).unwrap().modify(key).unwrap().set_expiry(None), Ok(false));
}

#[test]
fn a_key_whose_expiry_keeps_coming_closer_ends_up_with_one_timer() {
    let (mut session, mut driver) = open(0);
    let start = UnixMillis::now().0;
    for expiry in (start + 60_000..start + 61_000).rev() {
        modify(&mut session, Database::default(), b"key", |entry| entry.set(b"", Some(UnixMillis(expiry)))).unwrap();
    }
    // A jump of the wheel makes them all due together, though the key has not expired.
    driver.shared.timers.turn(&mut driver.wheel, UnixMillis(start + 10_000_000));
    settle(&mut driver);
    assert_eq!(driver.shared.timers.len(), 1);
}

#[test]
fn a_transaction_sees_the_store_that_another_has_cleared() {
    let (mut session, _driver) = open(0);
    modify(&mut session, Database::default(), b"key", |entry| entry.set(b"", None)).unwrap();
    let mut batch = session.batch().unwrap();
    let (key, mut outer) = (batch.key(Database::default(), b"key"), batch.lock_nothing());
    let mut inner = outer.another();
    inner.lock_everything(&[]).unwrap();
    inner.clear_all().unwrap();
    drop(inner);
    outer.lock(key.hash(), Access::Read).unwrap();
    assert!(outer.read(key).unwrap().is_none());
}

#[test]
fn clearing_faster_than_the_driver_frees_piles_nothing_up() {
    let (mut session, _driver) = open(0);
    for _ in 0..100 {
        for database in Database::all() {
            assert!(modify(&mut session, database, b"key", |entry| entry.get().is_none()));
            modify(&mut session, database, b"key", |entry| entry.set(b"", None)).unwrap();
        }
        alone(&mut session, |all| all.clear_all()).unwrap();
        assert!(statistics(&mut session).databases.iter().all(|counts| counts.keys == 0));
    }
    assert_eq!(alone(&mut session, |all| all.scope().pin.retired_count()), 4);
}
