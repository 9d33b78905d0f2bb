use std::sync::Arc;

use almandine_core::coding::Decoder;
use almandine_core::model::{Regime, Ring, Version, begin_log, read_entry};
use almandine_core::{Access, Database};
use loom::thread;

use crate::fixture::{self, check, insist, names, set, spawn, value};

/// Takes entries until there are `count`.
fn take(ring: &Ring, count: usize) -> Vec<Vec<u8>> {
    let mut entries = Vec::new();
    while entries.len() < count {
        let mut stored = Vec::new();
        assert_eq!(ring.take(Version::default(), &mut stored, usize::MAX), None);
        let mut stored = Decoder(&stored);
        if stored.is_empty() {
            thread::yield_now();
        }
        entries.extend(std::iter::from_fn(|| read_entry(&mut stored)).map(|(ops, _)| ops.to_vec()));
    }
    entries
}

/// The ring has four words, and the entries take seven. So they wrap around, or spill if the reader is late.
#[test]
fn entries_arrive_whole_once_and_in_each_sessions_order() {
    check(2, || {
        let ring = Arc::new(Ring::new().unwrap());
        let sessions = [vec![vec![1; 8], vec![2; 3]], vec![vec![3; 9]]].map(|entries| {
            let ring = Arc::clone(&ring);
            spawn(move || entries.into_iter().for_each(|mut ops| _ = ring.append(Version::default(), &mut ops)))
        });
        let mut entries = take(&ring, 3);
        sessions.into_iter().for_each(|session| session.join().unwrap());
        entries.sort_by_key(|ops| ops[0] == 3);
        assert_eq!(entries, [vec![1; 8], vec![2; 3], vec![3; 9]]);
        assert_eq!(ring.taken(), ring.tail());
    });
}

#[test]
fn writes_to_one_key_are_logged_in_the_order_in_which_they_happened() {
    check(3, || {
        let (store, _driver) = fixture::store(2);
        let [name] = names(&store, 0);
        let (oplog, mut first, mut second) = (begin_log(&store, Regime::default()), store.session(), store.session());
        let other = spawn(move || set(&mut second, &name, 2));
        set(&mut first, &name, 1);
        other.join().unwrap();
        let last = fixture::get(&mut first, &name).unwrap();
        assert!(take(&oplog.ring, 2)[1].ends_with(&last.to_le_bytes()));
    });
}

#[test]
fn a_reader_that_sees_a_write_is_told_to_wait_for_its_entry() {
    check(3, || {
        let (store, _driver) = fixture::store(2);
        let [name] = names(&store, 0);
        let (oplog, mut reading, mut writing) = (begin_log(&store, Regime::COMMITS), store.session(), store.session());
        let writer = spawn(move || set(&mut writing, &name, 1));
        let hash = store.key(Database::default(), &name).hash();
        let (seen, needed) = insist(|| {
            let mut batch = reading.batch()?;
            let seen = value(&batch.lock(hash, Access::Read)?, &name);
            Ok((seen, batch.take_needed()))
        });
        writer.join().unwrap();
        assert_eq!(needed == oplog.ring.tail(), seen.is_some());
    });
}
