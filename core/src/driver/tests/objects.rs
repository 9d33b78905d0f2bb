//! Objects and ETags, through sharing, compaction and the expiry of elements.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{modify, open, settle, statistics};
use crate::{Access, Database, Entry, Kind, Object, Record, Session, UnixMillis};

const KIND: Kind = Kind(1);
const NEVER: i64 = i64::MAX;

/// Elements that are nothing but their expiries.
#[derive(Clone, Default)]
struct Deadlines(Vec<i64>, Option<Arc<AtomicBool>>);

impl Object for Deadlines {
    fn heap_bytes(&self) -> usize {
        8 * self.0.len()
    }

    fn duplicate(&self) -> Arc<dyn Object> {
        Arc::new(self.clone())
    }

    fn describe(&self, _: &mut dyn FnMut(&[u8])) {
        unreachable!("these stores are not saved")
    }

    fn next_expiry(&self) -> Option<UnixMillis> {
        self.0.iter().copied().filter(|&time| time != NEVER).min().map(UnixMillis)
    }

    fn last_expiry(&self) -> Option<UnixMillis> {
        self.0.iter().copied().max().filter(|&time| time != NEVER).map(UnixMillis)
    }

    fn expire(&mut self, now: UnixMillis, most: usize) {
        self.0.extract_if(.., |time| *time < now.0).take(most).for_each(drop);
    }
}

impl Drop for Deadlines {
    fn drop(&mut self) {
        self.1.as_ref().inspect(|is_dropped| is_dropped.store(true, Ordering::Relaxed));
    }
}

fn elements(record: Record<'_>) -> Vec<i64> {
    record.object().map_or(Vec::new(), |object| (object as &dyn Any).downcast_ref::<Deadlines>().unwrap().0.clone())
}

fn push(entry: &mut Entry<'_>, time: i64) {
    if entry.get().is_none_or(|record| record.object().is_none()) {
        return entry.set_object(KIND, Arc::new(Deadlines(vec![time], None)), None, None).unwrap();
    }
    entry.change_object(|object| (object as &mut dyn Any).downcast_mut::<Deadlines>().unwrap().0.push(time)).unwrap();
    entry.object_changed(None).unwrap();
}

/// Under a latch for reading, which is not enough to remove what has expired.
fn read(session: &mut Session, name: &[u8]) -> Option<(Vec<i64>, Vec<u8>, u64)> {
    let mut batch = session.batch().unwrap();
    let key = batch.key(Database::default(), name);
    let locked = batch.lock(key.hash(), Access::Read).unwrap();
    locked.read(key).unwrap().map(|record| (elements(record), record.bytes().to_vec(), record.etag()))
}

#[test]
fn objects_and_tags_agree_with_a_map() {
    for seed in 0..4 {
        let (mut random, (mut session, mut driver)) = (fastrand::Rng::with_seed(seed), open(0));
        let mut model: BTreeMap<Vec<u8>, (Vec<i64>, Vec<u8>, u64)> = BTreeMap::new();
        for step in 0..40_000 {
            let [name, other] = [(); 2].map(|()| random.u32(..300).to_string().into_bytes());
            assert_eq!(read(&mut session, &name), model.get(&name).cloned(), "seed {seed}, step {step}");
            let (mut times, mut bytes, mut etag) = model.get(&name).cloned().unwrap_or_default();
            etag += u64::from(etag > 0);
            let source =
                modify(&mut session, Database::default(), &other, |entry| entry.get().map(Record::to_owned_value));
            let exists = modify(&mut session, Database::default(), &name, |entry| {
                match (random.u8(..10), source) {
                    (0, _) => {
                        entry.remove().unwrap();
                        return false;
                    }
                    (1, Some(source)) => {
                        entry.set_owned(source, None).unwrap();
                        (times, bytes) = (model[&other].0.clone(), model[&other].1.clone());
                        etag = etag.max(model[&other].2);
                    }
                    (2 | 3, _) => {
                        etag = if random.bool() { random.u64(..100) } else { etag };
                        (times, bytes) = (Vec::new(), vec![7; super::random_length(&mut random)]);
                        entry.tag_writes(etag);
                        entry.set(&bytes, random.bool().then_some(UnixMillis(NEVER))).unwrap();
                    }
                    (4, _) if times.is_empty() => {
                        bytes.resize(super::random_length(&mut random), 0);
                        entry.resize(bytes.len()).unwrap();
                    }
                    _ => {
                        let time = random.choice([1, NEVER - 1, NEVER]).unwrap();
                        push(entry, time);
                        bytes.clear();
                        times.extend(Some(time).filter(|&time| time > 1));
                        return !times.is_empty();
                    }
                }
                true
            });
            model.remove(&name);
            model.extend(exists.then_some((name, (times, bytes, etag))));
            if step % 30 == 0 {
                driver.step();
            }
        }
        for name in (0..300).map(|number| number.to_string()) {
            modify(&mut session, Database::default(), name.as_bytes(), |entry| entry.remove().unwrap());
        }
        let end = statistics(&mut session);
        assert!(end.compacted_pages > 0 && end.heap_bytes == 0 && end.databases[0] == Default::default(), "{end:?}");
        assert_eq!(driver.shared.tally.sum(|counters| &counters.perishable), 0);
    }
}

#[test]
fn elements_expire_though_nobody_asks_for_them() {
    let (mut session, mut driver) = open(0);
    for (name, times) in [(&b"emptied"[..], [1, 2]), (b"thinned", [NEVER, 1])] {
        modify(&mut session, Database::default(), name, |entry| times.into_iter().for_each(|time| push(entry, time)));
    }
    driver.shared.timers.turn(&mut driver.wheel, UnixMillis(UnixMillis::now().0 + 100));
    settle(&mut driver);
    let end = statistics(&mut session);
    assert_eq!((end.databases[0].keys, end.heap_bytes), (1, 8));
}

#[test]
fn a_huge_object_is_dropped_by_the_driver() {
    let (mut session, mut driver) = open(0);
    for (len, is_deferred) in [(10, false), (100_000, true)] {
        let is_dropped = Arc::new(AtomicBool::new(false));
        modify(&mut session, Database::default(), b"key", |entry| {
            entry
                .set_object(KIND, Arc::new(Deadlines(vec![NEVER; len], Some(Arc::clone(&is_dropped)))), None, None)
                .unwrap();
            entry.remove().unwrap();
        });
        assert_eq!(is_dropped.load(Ordering::Relaxed), !is_deferred);
        driver.step();
        assert!(is_dropped.load(Ordering::Relaxed));
    }
}

#[test]
fn upkeep_takes_expired_elements_a_slice_at_a_time_and_a_wholly_expired_object_at_once() {
    let (mut session, mut driver) = open(0);
    let is_dropped = Arc::new(AtomicBool::new(false));
    let objects = [
        Deadlines([vec![NEVER], vec![1; 100_000]].concat(), None),
        Deadlines(vec![1; 100_000], Some(Arc::clone(&is_dropped))),
    ];
    for (name, object) in [b"most", b"all!"].into_iter().zip(objects) {
        modify(&mut session, Database::default(), name, |entry| {
            entry.set_object(KIND, Arc::new(object), None, None).unwrap()
        });
    }
    assert_eq!(super::contents(&mut session, Database::default()).len(), 1);
    assert!(read(&mut session, b"all!").is_none() && !is_dropped.load(Ordering::Relaxed));
    driver.shared.timers.turn(&mut driver.wheel, UnixMillis(UnixMillis::now().0 + 100));
    driver.seat.batch(&driver.shared).unwrap().fire_timers(10);
    assert_eq!(statistics(&mut session).heap_bytes, 8 * (100_001 - crate::record::UPKEEP_ELEMENTS as u64));
    assert_eq!(read(&mut session, b"most").unwrap().0, [NEVER]);
}
