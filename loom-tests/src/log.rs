use std::sync::Arc;

use almandine_core::model::{Address, Log};

use crate::fixture::{self, PAGE_BYTES, check, compact, delete, get, names, set, spawn, statistics, wasteful};

#[test]
fn slots_taken_across_a_page_end_are_apart_and_in_memory() {
    check(3, || {
        let log = Arc::new(Log::new(PAGE_BYTES, Address(0)).unwrap());
        let first = (log.allocate(64).unwrap(), 64);
        // 56 bytes are left: room for one of the small slots, and not for the large one.
        let threads = [32, 32, 64].map(|bytes| {
            let log = Arc::clone(&log);
            spawn(move || {
                let address = log.allocate(bytes).unwrap();
                assert!(log.words_from(address).len() * 8 >= bytes, "the slot is inside a page");
                (address, bytes)
            })
        });
        let mut slots = [&[first][..], &threads.map(|thread| thread.join().unwrap())].concat();
        slots.sort();
        assert!(slots.windows(2).all(|pair| pair[0].0.plus(pair[0].1) <= pair[1].0), "{slots:?}");
        assert_eq!(log.tail(), slots[3].0.plus(slots[3].1));
    });
}

#[test]
fn a_reader_never_sees_its_slot_reused() {
    check(4, || {
        let (store, _driver) = fixture::store(2);
        let ([old], [new]) = (names(&store, 0), names(&store, 1));
        let (mut reading, mut writing) = (store.session(), store.session());
        set(&mut writing, &old, 1);
        let reader = spawn(move || get(&mut reading, &old));
        delete(&mut writing, &old);
        set(&mut writing, &new, 2);
        assert!(matches!(reader.join().unwrap(), None | Some(1)));
        assert_eq!(statistics(&mut writing).reused_slots, 1);
    });
}

#[test]
fn a_page_is_freed_only_after_its_readers() {
    check(3, || {
        let (store, mut driver, mut session, [live, ..]) = wasteful();
        let reader = spawn(move || get(&mut session, &live));
        compact(&mut driver);
        assert_eq!(reader.join().unwrap(), Some(1));
        assert_eq!(statistics(&mut store.session()).compacted_pages, 1);
    });
}

#[test]
fn compaction_loses_no_update_and_revives_no_deleted_key() {
    check(2, || {
        let (store, mut driver, mut session, [live, ..]) = wasteful();
        let writer = spawn(move || {
            set(&mut session, &live, 2);
            assert_eq!(get(&mut session, &live), Some(2));
            delete(&mut session, &live);
        });
        compact(&mut driver);
        writer.join().unwrap();
        assert_eq!(get(&mut store.session(), &live), None);
    });
}

#[test]
fn a_slot_is_not_reused_in_a_page_that_is_being_emptied() {
    check(3, || {
        let (store, mut driver, mut session, [live, dead, ..]) = wasteful();
        let writer = spawn(move || set(&mut session, &dead, 2));
        compact(&mut driver);
        writer.join().unwrap();
        assert_eq!([live, dead].map(|name| get(&mut store.session(), &name)), [Some(1), Some(2)]);
    });
}
