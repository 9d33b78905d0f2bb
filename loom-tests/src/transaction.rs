use almandine_core::{Access, Session};

use crate::fixture::{self, check, get, insist, names, put, set, spawn, value, with_both};

#[test]
fn keys_named_in_opposite_orders_are_read_and_written_together() {
    check(3, || {
        let (store, _driver) = fixture::store(2);
        let ([a], [b]) = (names(&store, 0), names(&store, 1));
        let (mut reading, mut writing) = (store.session(), store.session());
        let reader = spawn(move || {
            with_both(&mut reading, [b, a], Access::Read, |locked| [b, a].map(|name| value(locked, &name)))
        });
        with_both(&mut writing, [a, b], Access::Write, |locked| [a, b].iter().for_each(|name| put(locked, name, 1)));
        assert!(matches!(reader.join().unwrap(), [None, None] | [Some(1), Some(1)]));
    });
}

#[test]
fn writers_that_name_their_keys_in_opposite_orders_both_finish_and_lose_no_update() {
    check(3, || {
        let (store, _driver) = fixture::store(2);
        let ([a], [b]) = (names(&store, 0), names(&store, 1));
        let increment = |session: &mut Session, names: [[u8; 8]; 2]| {
            with_both(session, names, Access::Write, |locked| {
                names.iter().for_each(|name| put(locked, name, value(locked, name).unwrap_or(0) + 1));
            });
        };
        let (mut first, mut second) = (store.session(), store.session());
        let other = spawn(move || increment(&mut second, [b, a]));
        increment(&mut first, [a, b]);
        other.join().unwrap();
        assert_eq!([get(&mut first, &a), get(&mut first, &b)], [Some(2), Some(2)]);
    });
}

#[test]
fn clearing_the_store_comes_wholly_before_or_after_a_write() {
    check(2, || {
        let (store, mut driver) = fixture::store(2);
        let [old, new] = names(&store, 0);
        let (mut clearing, mut writing) = (store.session(), store.session());
        set(&mut writing, &old, 1);
        let writer = spawn(move || set(&mut writing, &new, 2));
        insist(|| clear(&mut clearing));
        driver.reclaim();
        writer.join().unwrap();
        assert_eq!(get(&mut clearing, &old), None);
        let counted = fixture::statistics(&mut clearing).databases[0].keys;
        assert_eq!(counted, get(&mut clearing, &new).iter().count() as u64);
    });
}

fn clear(session: &mut Session) -> Result<(), almandine_core::Busy> {
    session.batch()?.lock_everything().map(|mut everything| everything.clear_all().unwrap())
}
