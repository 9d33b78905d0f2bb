use almandine_core::{Access, Database, KeyHash, Session, Transaction};

use crate::checkpoint::Saved;
use crate::fixture::{self, check, get, insist, names, put, set, spawn, value, with_both};

fn hash(locked: &Transaction, name: &[u8]) -> KeyHash {
    locked.key(Database::default(), name).hash()
}

/// Begins with `first` locked, and writes there before it comes to `second`.
fn add_to_both(session: &mut Session, first: [u8; 8], second: [u8; 8], amount: u64) {
    insist(|| {
        let mut batch = session.batch()?;
        let mut locked = batch.lock_nothing();
        for name in [first, second] {
            let hash = hash(&locked, &name);
            if name == first {
                locked.lock_roaming(&[(hash, Access::Write)])?;
            } else {
                insist(|| locked.extend(hash));
            }
            let sum = value(&locked, &name).unwrap_or(0) + amount;
            locked.lend(|mut part| put(&mut part, &name, sum));
        }
        Ok(())
    });
}

#[test]
fn two_that_roam_in_opposite_orders_both_end() {
    check(2, || {
        let (store, _driver) = fixture::store(2);
        let ([low], [high]) = (names(&store, 0), names(&store, 1));
        let (mut own, mut other) = (store.session(), store.session());
        let rival = spawn(move || add_to_both(&mut other, high, low, 1));
        add_to_both(&mut own, low, high, 2);
        rival.join().unwrap();
        assert_eq!([low, high].map(|name| get(&mut own, &name)), [Some(3); 2]);
    });
}

#[test]
fn one_that_roams_against_the_order_of_latches_is_atomic() {
    check(2, || {
        let (store, _driver) = fixture::store(2);
        let ([low], [high]) = (names(&store, 0), names(&store, 1));
        let (mut own, mut other) = (store.session(), store.session());
        let roamer = spawn(move || add_to_both(&mut other, high, low, 1));
        let seen =
            with_both(&mut own, [low, high], Access::Read, |locked| [low, high].map(|name| value(locked, &name)));
        roamer.join().unwrap();
        assert_eq!(seen[0], seen[1]);
    });
}

/// Without the licence, the roamer would begin in the old version, and come to a key that the new one has written.
#[test]
fn one_that_roams_is_wholly_in_one_version() {
    check(1, || {
        let (store, _driver) = fixture::store(2);
        let ([low], [high]) = (names(&store, 0), names(&store, 1));
        let (mut first, mut second) = (store.session(), store.session());
        set(&mut first, &high, 0);
        let roamer = spawn(move || add_to_both(&mut first, low, high, 1));
        let writer = spawn(move || set(&mut second, &high, 10));
        let saved = Saved::take(&store);
        [roamer, writer].into_iter().for_each(|thread| thread.join().unwrap());
        assert!(
            matches!((saved.get(&low), saved.get(&high)), (None, Some(0 | 10)) | (Some(1), Some(1 | 10 | 11))),
            "{saved:?}"
        );
    });
}

#[test]
fn the_gate_stays_open_past_a_pin_that_lingers() {
    check(3, || {
        let (store, _driver) = fixture::store(2);
        let ([low], [high]) = (names(&store, 0), names(&store, 1));
        let (mut own, mut other) = (store.session(), store.session());
        let roamer = spawn(move || {
            insist(|| {
                let mut batch = other.batch()?;
                let mut locked = batch.lock_nothing();
                locked.lock_roaming(&[(hash(&locked, &low), Access::Write)])?;
                put(&mut locked, &low, 1);
                locked.linger();
                insist(|| locked.extend_to_everything());
                put(&mut locked, &high, 1);
                Ok(())
            })
        });
        let keys = insist(|| Ok(own.batch()?.lock_everything()?.count(Database::default()).keys));
        roamer.join().unwrap();
        assert_ne!(keys, 1);
    });
}
