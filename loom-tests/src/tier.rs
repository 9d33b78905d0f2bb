use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use almandine_core::coding::Decoder;
use almandine_core::durable::{Collections, Device, File, Mode, Unreplayable};
use almandine_core::model::{Body, Driver, Op, Regime, Sink, Spiller, Tier, Walk, begin_spilling};
use almandine_core::tier::{Faults, Figures};
use almandine_core::{Access, Cap, Cursor, Database, Entry, Kind, Listed, Object, Session, Store};

use crate::fixture::{self, check, compact, delete, get, insist, names, set, spawn, value};

/// A disk that never fails, and a file on it. Nothing in a file changes once it can be read, so loom need not see it.
#[derive(Default)]
struct Memory(Mutex<Vec<u8>>);

impl Device for Memory {
    fn name(&self) -> String {
        "memory".into()
    }

    fn lock(&self) -> io::Result<()> {
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn open(&self, _: &str, _: Mode) -> io::Result<Box<dyn File>> {
        Ok(Box::<Self>::default())
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

impl File for Memory {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().unwrap().len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        io::Read::read_exact(&mut &self.0.lock().unwrap()[offset as usize..], buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.lock().unwrap().splice(offset as usize.., bytes.iter().copied());
        Ok(())
    }

    fn reserve(&self, _: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Collections for Memory {
    fn edit(&self, _: &mut Entry<'_>, _: Kind, _: &[u8]) -> Result<(), Unreplayable> {
        Err(Unreplayable::Malformed)
    }

    fn blank(&self, _: Kind) -> Option<Arc<dyn Object>> {
        None
    }
}

/// No record fits under it.
const TIGHT: Cap = Cap { bytes: 0, data_bytes: 1, eviction: almandine_core::Eviction::Never };

/// A store whose keys have the value 1, and are still in memory. Each page goes to a segment of its own.
fn spilling<const N: usize>() -> (Store, Driver, Spiller, Session, [[u8; 8]; N]) {
    let (store, driver) = fixture::store(2);
    begin_spilling(&store, Tier::new(Arc::<Memory>::default(), false));
    let (spiller, mut session) = (Spiller::new(&store, Arc::<Memory>::default(), 1, Some(1)), store.session());
    let keys = names(&store, 0);
    keys.iter().for_each(|name| set(&mut session, name, 1));
    store.set_cap(TIGHT);
    (store, driver, spiller, session, keys)
}

fn figures(session: &mut Session) -> Figures {
    session.batch().unwrap().lock_nothing().tier_figures().unwrap()
}

fn spill_all(spiller: &mut Spiller, session: &mut Session, keys: u64) {
    while figures(session).cold_keys < keys {
        spiller.step(Instant::now());
    }
}

/// As a session does it: the read is made with no latch and no pin, and the key is then locked again.
fn get_patiently(session: &mut Session, name: &[u8]) -> Option<u64> {
    let (hash, mut faults) = (session.store().key(Database::default(), name).hash(), Faults::patient());
    insist(|| {
        faults.take_reads().into_iter().for_each(|read| faults.deliver(read.run()));
        let mut batch = session.batch()?;
        batch.swap_faults(&mut faults);
        let seen = batch.lock(hash, Access::Read).map(|locked| value(&locked, name));
        batch.swap_faults(&mut faults);
        seen
    })
}

/// The reader has the record's bytes in hand while its key goes to disk and its page is given back.
#[test]
fn a_page_is_evicted_under_a_reader() {
    check(2, || {
        let (store, mut driver, mut spiller, mut session, [name, .., last]) = spilling::<4>();
        let mut reading = store.session();
        let reader = spawn(move || assert_eq!(get(&mut reading, &name), Some(1)));
        spiller.step(Instant::now());
        compact(&mut driver);
        reader.join().unwrap();
        spill_all(&mut spiller, &mut session, 4);
        compact(&mut driver);
        let statistics = fixture::statistics(&mut session);
        assert!(statistics.compacted_pages > 0 && statistics.databases[0].keys == 4);
        assert_eq!([name, last].map(|name| get(&mut session, &name)), [Some(1); 2]);
    });
}

#[test]
fn a_write_between_the_copy_and_its_publication_is_kept() {
    check(3, || {
        let (store, _driver, mut spiller, mut session, [name]) = spilling();
        let mut writing = store.session();
        let writer = spawn(move || set(&mut writing, &name, 2));
        spiller.step(Instant::now());
        writer.join().unwrap();
        assert_eq!((get(&mut session, &name), fixture::statistics(&mut session).databases[0].keys), (Some(2), 1));
    });
}

/// By the time that the read has ended, the key may have another value in a place with the same number.
#[test]
fn a_read_from_disk_never_brings_an_old_value_back() {
    check(2, || {
        let (store, _driver, mut spiller, mut session, [name]) = spilling();
        spill_all(&mut spiller, &mut session, 1);
        let mut reading = store.session();
        let reader = spawn(move || assert!(matches!(get_patiently(&mut reading, &name), Some(1 | 2))));
        set(&mut session, &name, 2);
        store.set_cap(Cap::default());
        spiller.step(Instant::now());
        store.set_cap(TIGHT);
        spiller.step(Instant::now());
        reader.join().unwrap();
        assert_eq!((get(&mut session, &name), fixture::statistics(&mut session).databases[0].keys), (Some(2), 1));
    });
}

/// `during` uses the one live key of a segment that is being compacted, and returns the value that it leaves.
fn compaction_against(during: fn(&mut Session, &[u8]) -> Option<u64>) {
    let (store, _driver, mut spiller, mut session, [name, dead, later]) = spilling();
    delete(&mut session, &later);
    spill_all(&mut spiller, &mut session, 2);
    set(&mut session, &later, 1);
    spill_all(&mut spiller, &mut session, 3);
    store.set_cap(Cap::default());
    delete(&mut session, &dead);
    assert_eq!(figures(&mut session).segments, 2);
    let mut using = store.session();
    let user = spawn(move || during(&mut using, &name));
    spiller.step(Instant::now());
    let left = user.join().unwrap();
    spiller.step(Instant::now());
    let Figures { segments, compacted_bytes, cold_keys, cached_keys, .. } = figures(&mut session);
    assert!(segments == cold_keys + cached_keys && (segments == 1 || compacted_bytes > 0), "the old segment has gone");
    assert_eq!((get(&mut session, &name), fixture::statistics(&mut session).databases[0].keys), (left, 2));
}

#[test]
fn a_segment_is_compacted_under_a_reader() {
    check(2, || compaction_against(|session, name| Some(get_patiently(session, name).unwrap())));
}

#[test]
fn a_segment_is_compacted_under_a_writer() {
    check(2, || compaction_against(|session, name| (set(session, name, 2), Some(2)).1));
}

/// Counts a checkpoint's keys, in either form.
#[derive(Default)]
struct Saved(usize);

impl Sink for Saved {
    fn write(&mut self, parts: &[&[u8]]) {
        let ops = parts.concat();
        let mut ops = Decoder(&ops);
        while !ops.is_empty() {
            assert!(matches!(Op::read(&mut ops).unwrap().body, Body::Put(_) | Body::Cold(..)));
            self.0 += 1;
        }
    }
}

fn assert_saved_once(store: &Store) {
    let (mut walk, mut saved) = (Walk::begin(store, Regime::default()), Saved::default());
    while walk.step(&mut saved) {}
    assert_eq!(saved.0, 1);
}

#[test]
fn a_checkpoint_saves_a_key_once_while_it_goes_to_disk() {
    check(1, || {
        let (store, _driver, mut spiller, _session, [_]) = spilling();
        let spiller = spawn(move || _ = spiller.step(Instant::now()));
        assert_saved_once(&store);
        spiller.join().unwrap();
    });
}

#[test]
fn a_checkpoint_saves_a_key_once_while_it_comes_from_disk() {
    check(2, || {
        let (store, _driver, mut spiller, mut session, [name]) = spilling();
        spill_all(&mut spiller, &mut session, 1);
        let writer = spawn(move || set(&mut session, &name, 2));
        assert_saved_once(&store);
        writer.join().unwrap();
    });
}

/// The key's cold entry takes a later cell of its bucket than its chain has had.
#[test]
fn a_listing_finds_a_key_that_is_on_its_way_to_disk() {
    check(2, || {
        let (store, _driver, mut spiller, _session, [name]) = spilling();
        let mut listing = store.session();
        let spiller = spawn(move || _ = spiller.step(Instant::now()));
        let (mut cursor, mut seen) = (Some(Cursor::START), Vec::new());
        while let Some(start) = cursor {
            let mut visit = |key: Listed<'_>| seen.push(key.name.to_vec());
            let next =
                insist(|| listing.batch()?.lock_nothing().list(Database::default(), start, 10, &mut visit)).unwrap();
            cursor = Some(next).filter(|&next| next != Cursor::START);
        }
        spiller.join().unwrap();
        assert_eq!(seen, [name]);
    });
}
