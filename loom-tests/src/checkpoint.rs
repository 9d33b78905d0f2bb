use std::collections::BTreeMap;

use almandine_core::coding::Decoder;
use almandine_core::model::{Body, Op, Regime, Sink, Version, Walk, begin_log, read_entry};
use almandine_core::{Access, Store};

use crate::fixture::{self, check, compact, delete, get, locked, names, put, set, spawn, value, wasteful, with_both};

/// What a checkpoint holds.
#[derive(Debug, Default, PartialEq)]
pub struct Saved(BTreeMap<Vec<u8>, u64>);

impl Saved {
    pub fn take(store: &Store) -> Self {
        let (mut walk, mut saved) = (Walk::begin(store, Regime::default()), Self::default());
        while walk.step(&mut saved) {}
        saved
    }

    pub fn get(&self, name: &[u8]) -> Option<u64> {
        self.0.get(name).copied()
    }
}

fn puts(ops: &[u8]) -> Vec<(Vec<u8>, u64)> {
    let (mut ops, mut puts) = (Decoder(ops), Vec::new());
    while !ops.is_empty() {
        let Op { subject, body: Body::Put(value) } = Op::read(&mut ops).unwrap() else { panic!("not a put") };
        puts.push((subject.key.to_vec(), u64::from_le_bytes(value.try_into().unwrap())));
    }
    puts
}

impl Sink for Saved {
    fn write(&mut self, parts: &[&[u8]]) {
        for (name, value) in puts(&parts.concat()) {
            assert_eq!(self.0.insert(name, value), None, "a key is saved once");
        }
    }
}

#[test]
fn a_transaction_is_wholly_before_or_after_the_version_switch() {
    check(3, || {
        let (store, _driver) = fixture::store(2);
        let ([changed], [added]) = (names(&store, 0), names(&store, 1));
        let mut session = store.session();
        set(&mut session, &changed, 1);
        let writer = spawn(move || {
            with_both(&mut session, [changed, added], Access::Write, |locked| {
                [changed, added].iter().for_each(|name| put(locked, name, 2));
            });
        });
        let saved = Saved::take(&store);
        writer.join().unwrap();
        assert!(matches!([saved.get(&changed), saved.get(&added)], [Some(1), None] | [Some(2), Some(2)]), "{saved:?}");
    });
}

/// One batch stays pinned in the old version, and takes a latch after a transaction of the new one.
#[test]
fn a_checkpoint_never_holds_an_effect_without_its_cause() {
    check(1, || {
        let (store, _driver) = fixture::store(2);
        let ([cause], [effect]) = (names(&store, 0), names(&store, 1));
        let (mut first, mut second) = (store.session(), store.session());
        [cause, effect].iter().for_each(|name| set(&mut first, name, 1));
        let causing = spawn(move || set(&mut first, &cause, 2));
        let copying = spawn(move || {
            with_both(&mut second, [cause, effect], Access::Write, |locked| {
                put(locked, &effect, value(locked, &cause).unwrap());
            });
        });
        let saved = Saved::take(&store);
        [causing, copying].into_iter().for_each(|thread| thread.join().unwrap());
        assert!(saved.get(&effect).unwrap() <= saved.get(&cause).unwrap(), "{saved:?}");
    });
}

#[test]
fn a_slot_that_changes_hands_is_saved_as_it_was_at_the_cut() {
    check(2, || {
        let (store, _driver) = fixture::store(2);
        let ([old], [new]) = (names(&store, 0), names(&store, 1));
        let mut session = store.session();
        set(&mut session, &old, 1);
        let writer = spawn(move || {
            delete(&mut session, &old);
            set(&mut session, &new, 2);
            set(&mut session, &old, 3);
        });
        let saved = Saved::take(&store);
        writer.join().unwrap();
        let states = [[Some(1), None], [None, None], [None, Some(2)], [Some(3), Some(2)]];
        assert!(states.contains(&[saved.get(&old), saved.get(&new)]), "{saved:?}");
    });
}

#[test]
fn a_record_that_compaction_moves_is_saved_once() {
    check(2, || {
        let (store, mut driver, _session, [live, .., last]) = wasteful();
        let compactor = spawn(move || compact(&mut driver));
        let saved = Saved::take(&store);
        compactor.join().unwrap();
        assert_eq!(saved, Saved([(live.to_vec(), 1), (last.to_vec(), 1)].into()));
    });
}

#[test]
fn an_entry_is_marked_old_exactly_if_the_checkpoint_holds_it() {
    check(3, || {
        let (store, _driver) = fixture::store(2);
        let [name] = names(&store, 0);
        let mut session = store.session();
        set(&mut session, &name, 1);
        let oplog = begin_log(&store, Regime::default());
        let writer = spawn(move || {
            locked(&mut session, &name, Access::Write, |locked| put(locked, &name, 2));
            get(&mut session, &name)
        });
        let saved = Saved::take(&store);
        assert_eq!(writer.join().unwrap(), Some(2));

        let mut entries = Vec::new();
        oplog.ring.take(Version::default(), &mut entries, usize::MAX);
        let (ops, is_old) = read_entry(&mut Decoder(&entries)).unwrap();
        assert_eq!(puts(ops), [(name.to_vec(), 2)]);
        assert_eq!(saved.get(&name), Some(if is_old { 2 } else { 1 }));
    });
}
