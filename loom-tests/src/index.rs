use std::collections::BTreeSet;
use std::sync::Arc;

use almandine_core::model::{Address, Driver, Index, PackedAddress, Phase};
use almandine_core::{Access, Cursor, Database, KeyHash, Session, Store};

use crate::fixture::{self, check, get, insist, names, set, spawn, statistics};

fn address(number: u64) -> PackedAddress {
    Address(8 * number).pack()
}

/// Inserts under the latch for reading, which keeps out only a split.
fn insert(index: &Index, hash: u64, number: u64) -> bool {
    let latched = index.latch(KeyHash::chosen(hash), Access::Read, Phase::Rest).unwrap();
    latched.hold().publish(KeyHash::chosen(hash), None, address(number)).unwrap()
}

fn chains(index: &Index) -> Vec<(u64, PackedAddress)> {
    let latched = index.latch(KeyHash::chosen(0), Access::Read, Phase::Rest).unwrap();
    let mut chains: Vec<_> =
        latched.hold().chains(KeyHash::chosen(0)).map(|(hash, head)| (hash.bits(), head)).collect();
    chains.sort_by_key(|&(hash, _)| hash);
    chains
}

/// Two threads insert into a bucket that already has `others` entries.
fn race(others: u64, hashes: [u64; 2]) -> (Arc<Index>, [bool; 2]) {
    let index = Arc::new(Index::new(64, None, 29).unwrap());
    (0..others).for_each(|other| assert!(insert(&index, 100 + other, 100 + other)));
    let rival = spawn({
        let index = Arc::clone(&index);
        move || insert(&index, hashes[1], 2)
    });
    let won = [insert(&index, hashes[0], 1), rival.join().unwrap()];
    (index, won)
}

fn one_tag(others: u64) {
    let (index, won) = race(others, [7, 7]);
    assert_ne!(won[0], won[1]);
    let chains = chains(&index);
    assert_eq!(chains[0], (7, address(if won[0] { 1 } else { 2 })));
    assert_eq!(chains.len() as u64, others + 1);
}

#[test]
fn of_two_inserts_of_one_tag_one_wins() {
    check(3, || one_tag(0));
}

#[test]
fn of_two_inserts_of_one_tag_one_wins_across_an_overflow() {
    check(3, || one_tag(1));
}

#[test]
fn two_inserts_into_a_full_bucket_share_one_overflow_bucket() {
    check(3, || {
        let (index, won) = race(2, [7, 8]);
        assert_eq!(won, [true, true]);
        assert_eq!(chains(&index)[..2], [(7, address(1)), (8, address(2))]);
        assert_eq!(index.overflow_bytes(), 64);
    });
}

/// One crowded bucket, with keys for both halves, and a further name for the half that moves.
fn crowded() -> (Store, Driver, Session, [[u8; 8]; 4]) {
    let (store, driver) = fixture::store(1);
    let ([stays, also_stays], [moves, new]) = (names(&store, 0), names(&store, 1));
    let mut session = store.session();
    [moves, stays, also_stays].iter().for_each(|name| set(&mut session, name, 1));
    (store, driver, session, [moves, stays, also_stays, new])
}

fn grow(driver: &mut Driver) {
    while insist(|| driver.grow()) {}
}

#[test]
fn an_insert_during_growth_is_found_afterwards() {
    check(3, || {
        let (store, mut driver, mut session, names) = crowded();
        let mut inserting = store.session();
        let inserter = spawn(move || set(&mut inserting, &names[3], 1));
        grow(&mut driver);
        inserter.join().unwrap();
        assert_eq!(statistics(&mut session).index_bytes, 128);
        assert_eq!(names.map(|name| get(&mut session, &name)), [Some(1); 4]);
    });
}

#[test]
fn a_transaction_during_growth_holds_the_buckets_of_its_keys() {
    check(2, || {
        let (store, mut driver, mut session, names) = crowded();
        let mut writing = store.session();
        let writer = spawn(move || {
            let keys = [0, 1].map(|which| (store.key(Database::default(), &names[which]).hash(), Access::Write));
            insist(|| {
                let mut batch = writing.batch()?;
                let mut locked = batch.lock_many(&keys)?;
                names[..2].iter().for_each(|name| fixture::put(&mut locked, name, 2));
                Ok(())
            });
        });
        grow(&mut driver);
        writer.join().unwrap();
        assert_eq!(names.map(|name| get(&mut session, &name)), [Some(2), Some(2), Some(1), None]);
    });
}

#[test]
fn a_scan_during_growth_shows_each_key_once() {
    check(2, || {
        let (_store, mut driver, mut session, names) = crowded();
        let scanner = spawn(move || {
            let (mut seen, mut cursor) = (BTreeSet::new(), Cursor::START);
            loop {
                cursor = insist(|| {
                    let visit = |record: almandine_core::Record| assert!(seen.insert(record.key().to_vec()));
                    session.batch()?.lock_nothing().scan(Database::default(), cursor, 1, visit)
                });
                if cursor == Cursor::START {
                    return seen;
                }
            }
        });
        grow(&mut driver);
        assert_eq!(scanner.join().unwrap(), names[..3].iter().map(|name| name.to_vec()).collect());
    });
}

#[test]
fn a_scan_does_not_take_a_bucket_for_empty_while_its_entries_move() {
    check(3, || {
        let (store, _driver) = fixture::store(1);
        let [first, kept, overflowing] = names(&store, 0);
        let (mut writing, mut scanning) = (store.session(), store.session());
        [first, kept].iter().for_each(|name| set(&mut writing, name, 1));
        fixture::delete(&mut writing, &first);
        let writer = spawn(move || {
            [first, overflowing].iter().for_each(|name| set(&mut writing, name, 1));
            [first, overflowing].iter().for_each(|name| fixture::delete(&mut writing, name));
        });
        let mut is_seen = false;
        insist(|| {
            let visit = |record: almandine_core::Record| is_seen |= record.key() == kept;
            scanning.batch()?.lock_nothing().scan(Database::default(), Cursor::START, 100, visit)
        });
        assert!(is_seen);
        writer.join().unwrap();
    });
}
