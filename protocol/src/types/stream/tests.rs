//! Streams against sorted maps.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::group::Pending;
use super::*;
use crate::types::stored::{Observed, Stored};
use crate::types::{Form, View};

type Fields = Vec<Vec<u8>>;

fn id(number: u64) -> Id {
    Id { millis: number / 4 * 100, sequence: number % 4 * 50 }
}

fn owned(entry: Entry<'_>) -> (Id, Fields) {
    (entry.id, entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect())
}

impl Observed for Stream {
    fn observe(view: View<'_, Self>) -> impl PartialEq + std::fmt::Debug {
        let log = view.log();
        let mut heads = Vec::new();
        let mut next = log.block_at(Id::MAX);
        while let Some(Block { head, .. }) = next {
            heads.push((head.base, head.top, head.len, head.added, head.node_bytes));
            next = head.base.previous().and_then(|before| log.block_at(before));
        }
        let entries: Vec<_> = log.after(Id::ZERO).map(|entry| (entry.id, entry.fields().collect::<Vec<_>>())).collect();
        assert_eq!(entries.len(), log.len);
        (log.history, heads, entries, view.groups())
    }
}

fn push(stream: &mut Stored<Stream>, id: Id, fields: &Fields) {
    let fields: Vec<&[u8]> = fields.iter().map(Vec::as_slice).collect();
    stream.edit(|draft| draft.add(id, &fields, None));
}

fn trim(stream: &mut Stored<Stream>, keep: Keep, rough_limit: Option<usize>) -> usize {
    stream.edit(|draft| draft.trim(Trim { keep, rough_limit })).0
}

fn delete(stream: &mut Stored<Stream>, id: Id) -> bool {
    stream.edit(|draft| draft.delete(&[id])).0 == 1
}

fn heap_bytes(stream: &Stored<Stream>) -> usize {
    stream.large().map_or(0, Stream::heap_bytes)
}

fn random_fields(rng: &mut Rng) -> Fields {
    let names = rng.choice([&["a"][..], &["a"], &["a", "b"], &["a", "b"], &["b", "a"], &[""]]).unwrap();
    let mut value = || vec![rng.u8(..); if rng.usize(..300) == 0 { 5000 } else { rng.choice([0, 3, 9, 130]).unwrap() }];
    names.iter().flat_map(|name| [name.as_bytes().to_vec(), value()]).collect()
}

#[test]
fn entries_agree_with_a_sorted_map() {
    let mut rng = Rng::with_seed(1);
    let mut forms = [0, 0];
    for round in 0..120 {
        let (mut draft, mut model, mut top) = (Stored::<Stream>::new(), BTreeMap::<Id, Fields>::new(), 0);
        for _ in 0..[10, 40, 1500][round % 3] {
            let (low, high) = (id(rng.u64(..top + 3)), id(rng.u64(..top + 3)));
            match rng.usize(..100) {
                0..60 => {
                    top += rng.u64(1..3);
                    push(&mut draft, id(top), model.entry(id(top)).or_insert(random_fields(&mut rng)));
                }
                60..85 => {
                    let is_removed = delete(&mut draft, low);
                    assert_eq!(is_removed, model.remove(&low).is_some());
                }
                85 => {
                    let len = rng.usize(..model.len() + 2);
                    let (keep, excess) = match rng.bool() {
                        true => (Keep::Newest(len), model.len().saturating_sub(len)),
                        false => (Keep::From(low), model.range(..low).count()),
                    };
                    let limit = rng.choice([None, None, Some(30), Some(usize::MAX)]).unwrap();
                    let removed = trim(&mut draft, keep, limit);
                    let most = excess.min(limit.unwrap_or(excess));
                    assert!(removed == most || (limit.is_some() && removed < most && most - removed <= 100));
                    (0..removed).for_each(|_| drop(model.pop_first()));
                }
                _ => {
                    let log = draft.view().log();
                    let expected = model.range(low..).take_while(|(id, _)| **id <= high);
                    let expected: Vec<_> = expected.map(|(id, fields)| (*id, fields.clone())).collect();
                    assert!(log.range(low..=high).map(owned).eq(expected.iter().cloned()));
                    assert!(log.reverse_range(low..=high).map(owned).eq(expected.into_iter().rev()));
                    assert_eq!(log.get(low).map(|entry| owned(entry).1).as_ref(), model.get(&low));
                    assert_eq!(
                        log.after(low).next().map(|entry| entry.id).as_ref(),
                        model.keys().find(|&&id| id > low)
                    );
                }
            }
            let log = draft.view().log();
            assert_eq!((log.len, log.history.last_id), (model.len(), id(top)));
            let ends = [log.first(), log.last()].map(|end| end.map(|entry| entry.id));
            assert_eq!(ends, [model.keys().next().copied(), model.keys().next_back().copied()]);
        }
        assert!(draft.view().exists());
        forms[usize::from(matches!(draft.view(), Form::Large(_)))] += 1;
    }
    assert!(forms.iter().all(|&count| count > 10), "{forms:?}");
}

#[test]
fn memory_is_counted_and_given_back() {
    let mut draft = Stored::<Stream>::new();
    let fields = vec![b"a name that is shared".to_vec(), vec![b'x'; 20]];
    (1..=20_000).for_each(|number| push(&mut draft, id(number), &fields));
    assert!((20_000 * 20..20_000 * 30).contains(&heap_bytes(&draft)));

    (1..=20_000).filter(|number| number % 10 != 0).for_each(|number| assert!(delete(&mut draft, id(number))));
    let entries = &draft.large().unwrap().entries;
    let held: usize = entries.older.values().map(|block| block.body.capacity()).sum();
    assert!((entries.older_bytes..=3 * entries.older_bytes).contains(&held));
    assert!((2000 * 20..2000 * 50).contains(&heap_bytes(&draft)));
    assert_eq!(trim(&mut draft, Keep::Newest(0), None), 2000);
    assert_eq!(heap_bytes(&draft), 0);
}

#[test]
fn the_packed_bytes_are_as_documented() {
    let mut draft = Stored::<Stream>::new();
    push(&mut draft, Id { millis: 7, sequence: 1 }, &vec![b"f".to_vec(), b"v".to_vec()]);
    push(&mut draft, Id { millis: 9, sequence: 0 }, &vec![b"g".to_vec(), b"w".to_vec()]);
    let words = |words: &[u64]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let body = b"\x02\x01f\x04\x00\x01\x01v\x09\x02\x00\x01g\x01w".to_vec();
    let expected = [body, words(&[1, 7, 0, 9]), vec![2, 2, 46, 0], words(&[0, 9, 0, 0, 2])].concat();
    assert!(matches!(draft.view(), Form::Packed(bytes) if bytes == expected));
}

#[test]
fn an_entry_may_come_before_a_block_that_has_been_emptied() {
    let (mut draft, fields) = (Stored::<Stream>::new(), vec![vec![], vec![]]);
    [10, 20].into_iter().for_each(|number| push(&mut draft, id(number), &fields));
    delete(&mut draft, id(20));
    assert_eq!((trim(&mut draft, Keep::From(id(15)), None), draft.view().log().block_count()), (1, 1));
    draft.edit(|draft| draft.set_history(History::default()));
    push(&mut draft, id(5), &fields);
    assert!(draft.view().log().after(Id::ZERO).map(owned).eq([(id(5), fields)]));
}

#[test]
fn a_group_agrees_with_one_list_of_pending_entries() {
    let mut rng = Rng::with_seed(2);
    let mut draft = Stored::<Stream>::new();
    let ids: Vec<Id> = (1..400).filter(|number| number % 7 != 0).map(id).collect();
    ids.iter().for_each(|&id| push(&mut draft, id, &vec![vec![], vec![]]));
    let bare_bytes = heap_bytes(&draft);
    assert_eq!([(); 2].map(|()| draft.edit(|draft| draft.create_group(b"g", Id::ZERO, None)).0), [true, false]);

    let mut model = BTreeMap::<Id, Pending>::new();
    for now in 0..10_000 {
        let (name, target, most) = ([rng.u8(..4)], id(rng.u64(..410)), rng.usize(1..9));
        let pending = |deliveries| Pending { owner: name.into(), delivered_at: now, deliveries };
        let step = |group: &mut GroupDraft<'_>, log: Log<'_>| {
            group.see(&name, now);
            match rng.usize(..50) {
                0 => assert_eq!(group.remove_consumer(&name), model.extract_if(.., |_, p| *p.owner == name).count()),
                1 => group.set_progress(target, None),
                2..15 => {
                    let next: Vec<Id> = ids.iter().copied().filter(|&id| id > group.last_id).take(most).collect();
                    assert_eq!(group.deliver(&log, &name, most, true, now), next.len());
                    model.extend(next.into_iter().map(|id| (id, pending(1))));
                }
                15..20 => {
                    let own = model.iter_mut().filter(|(id, old)| **id > target && *old.owner == name).take(most);
                    let own = own.map(|(id, old)| {
                        *old = pending(old.deliveries + 1);
                        *id
                    });
                    assert_eq!(group.redeliver(&log, &name, target, most, now), own.collect::<Vec<_>>());
                }
                20..35 => assert_eq!(group.acknowledge(target), model.remove(&target).is_some()),
                _ => {
                    let (min_idle, is_forced) = (rng.i64(0..200), rng.bool());
                    let claim =
                        Claim { now, min_idle, delivered_at: now, deliveries: Some(9), is_delivery: true, is_forced };
                    let is_due = model.get(&target).map_or(is_forced, |old| now - old.delivered_at >= min_idle);
                    let is_claimed = is_due && ids.contains(&target);
                    assert_eq!(group.claim(&log, &name, target, &claim) == Claimed::Yes, is_claimed);
                    model.extend(is_claimed.then(|| (target, pending(9))));
                }
            }
            assert_eq!(*group.pending(), model);
            for (name, consumer) in group.consumers() {
                let own =
                    model.iter().filter(|(_, pending)| pending.owner == *name).map(|(id, pending)| (*id, pending));
                assert!(group.pending_in(Id::ZERO..=Id::MAX, Some(consumer)).eq(own));
            }
        };
        draft.edit(|draft| draft.edit_group(b"g", step).unwrap());
        let group_bytes = heap_bytes(&draft) - bare_bytes;
        assert!((model.len() * 64..model.len() * 200 + 2000).contains(&group_bytes));
    }
    assert!(draft.edit(|draft| draft.destroy_group(b"g") && !draft.destroy_group(b"g")).0);
    assert_eq!(heap_bytes(&draft), bare_bytes);
}

/// Short streams of large entries, so that blocks are often emptied, and pending entries often lose theirs.
#[test]
fn the_twin_follows_entries_history_and_groups_together() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..200 {
        let mut stream = Stored::<Stream>::new();
        for now in 0..300 {
            let log = stream.view().log();
            let (history, last) = (log.history, log.last().map_or(Id::ZERO, |entry| entry.id));
            let near = Id { millis: history.last_id.millis.saturating_sub(rng.u64(..4)), sequence: rng.u64(..2) };
            let keep = if rng.bool() { Keep::Newest(rng.usize(..6)) } else { Keep::From(near) };
            let trim = Trim { keep, rough_limit: rng.choice([None, None, Some(2)]).unwrap() };
            let (name, consumer, value) = ([rng.u8(..2)], [rng.u8(..3)], vec![0; rng.choice([1, 1500]).unwrap()]);
            stream.edit(|draft| match rng.u8(..20) {
                choice @ 0..6 => {
                    let id = NewId::From(history.last_id.millis + rng.u64(..2)).after(history.last_id).unwrap();
                    draft.add(id, &[&name, &value], (choice == 0).then_some(trim));
                }
                6..9 => _ = draft.delete(&[near, last]),
                9 | 10 => _ = draft.trim(trim),
                11 => draft.set_history(History { last_id: near.max(last), entries_added: rng.u64(..), ..history }),
                12 => _ = draft.create_group(&name, near, rng.bool().then_some(now)),
                13 if rng.bool() => _ = draft.destroy_group(&name),
                _ => {
                    draft.edit_group(&name, |group, log| {
                        group.create_consumer(&[9], now);
                        group.see(&consumer, now);
                        let (is_delivery, is_forced) = (rng.bool(), rng.bool());
                        let claim =
                            Claim { now, min_idle: 0, delivered_at: 1, deliveries: None, is_delivery, is_forced };
                        group.claim(&log, &consumer, near, &claim);
                        group.deliver(&log, &consumer, rng.usize(..3), rng.bool(), now);
                        group.redeliver(&log, &consumer, near, rng.usize(..2), now);
                    });
                }
            });
        }
        stream.rebuild_twin();
    }
}

#[test]
fn changes_have_the_documented_bytes() {
    let (mut stream, at) = (Stored::<Stream>::new(), |millis| Id { millis, sequence: 1 });
    assert!(stream.refuses(b"\x03\0\0"));
    stream.edit(|draft| {
        [7, 8, 9].into_iter().for_each(|millis| draft.add(at(millis), &[b"f", b"v"], None));
        draft.create_group(b"g", at(7), Some(1));
        draft.edit_group(b"g", |group, log| {
            group.see(b"c", 50);
            group.deliver(&log, b"c", 2, true, 60);
            group.acknowledge(at(9));
            group.create_consumer(b"d", 70);
            group.remove_consumer(b"d");
        });
        draft.delete(&[at(8), at(99)]);
        draft.trim(Trim { keep: Keep::Newest(1), rough_limit: None });
        draft.set_history(History { last_id: at(300), max_deleted_id: at(8), entries_added: 4 });
        draft.create_group(b"h", Id::ZERO, None);
        draft.destroy_group(b"h");
    });
    let journal: [&[u8]; 5] = [
        b"\x01\x07\x01\x02\x01f\x01v\x01\x08\x01\x02\x01f\x01v\x01\x09\x01\x02\x01f\x01v",
        b"\x06\x01g\x09\x07\x01\x01\x01\x07\x01g\x0a\x01c\x32\0\x09\x09\x01\x01\x03\x0a\x01c\x32\x01\x3c",
        b"\x0c\x08\x01\x3c\x01\x0c\x09\x01\x3c\x01\x0d\x09\x01\x0a\x01d\x46\0\x0b\x01d",
        b"\x02\x08\x01\x03\x01\0\x04\xac\x02\x01\x08\x01\x04",
        b"\x06\x01h\x09\0\0\0\x08\x01h",
    ];
    assert_eq!(stream.journal, journal.concat());
    let description: [&[u8]; 2] = [
        b"\x05\x07\x01\x09\x01\x03\x33\x08\x02\x01f\x04\x02\x01\x01v\x04\xac\x02\x01\x08\x01\x04",
        b"\x06\x01g\x09\x09\x01\x01\x03\x0a\x01c\x32\x01\x3c\x0c\x08\x01\x3c\x01",
    ];
    assert_eq!(stream.description(), description.concat());
    let nonsense: [&[u8]; 9] = [
        b"\x0e",
        b"\x01\x09\x02\x02\0\0",
        b"\x02\x08\x01",
        b"\x03\x02\0",
        b"\x04\0\0\0\0\0",
        b"\x06\x01g",
        b"\x07\x01h",
        b"\x0d\x08\x01",
        b"\x07\x01g\x0c\x08\x01\0\0",
    ];
    assert_eq!(nonsense.map(|changes| stream.refuses(changes)), [true; 9]);
}
