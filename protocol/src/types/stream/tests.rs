//! Streams against sorted maps.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::group::Pending;
use super::*;

type Fields = Vec<Vec<u8>>;

fn id(number: u64) -> Id {
    Id { millis: number / 4 * 100, sequence: number % 4 * 50 }
}

fn owned(entry: Entry<'_>) -> (Id, Fields) {
    (entry.id, entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect())
}

fn push(draft: &mut Draft<'_, Stream>, id: Id, fields: &Fields) {
    let fields: Vec<&[u8]> = fields.iter().map(Vec::as_slice).collect();
    draft.edit_entries(Change::Visible, |entries| entries.push(id, &fields));
}

fn trim(draft: &mut Draft<'_, Stream>, keep: Keep, rough_limit: Option<usize>) -> usize {
    draft.edit_entries(Change::Visible, |entries| entries.trim(Trim { keep, rough_limit }))
}

fn heap_bytes(draft: &Draft<'_, Stream>) -> usize {
    match draft.view() {
        Form::Packed(_) => 0,
        Form::Large(stream) => stream.heap_bytes(),
    }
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
        let (mut draft, mut model, mut top) = (Draft::<Stream>::default(), BTreeMap::<Id, Fields>::new(), 0);
        for _ in 0..[10, 40, 1500][round % 3] {
            let (low, high) = (id(rng.u64(..top + 3)), id(rng.u64(..top + 3)));
            match rng.usize(..100) {
                0..60 => {
                    top += rng.u64(1..3);
                    push(&mut draft, id(top), model.entry(id(top)).or_insert(random_fields(&mut rng)));
                }
                60..85 => {
                    let is_removed = draft.edit_entries(Change::Visible, |entries| entries.remove(low));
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
    let mut draft = Draft::<Stream>::default();
    let fields = vec![b"a name that is shared".to_vec(), vec![b'x'; 20]];
    (1..=20_000).for_each(|number| push(&mut draft, id(number), &fields));
    assert!((20_000 * 20..20_000 * 30).contains(&heap_bytes(&draft)));

    draft.edit_entries(Change::Visible, |entries| {
        (1..=20_000).filter(|number| number % 10 != 0).for_each(|number| assert!(entries.remove(id(number))));
        let held: usize = entries.older.values().map(|block| block.body.capacity()).sum();
        assert!((entries.older_bytes..=3 * entries.older_bytes).contains(&held));
    });
    assert!((2000 * 20..2000 * 50).contains(&heap_bytes(&draft)));
    assert_eq!(trim(&mut draft, Keep::Newest(0), None), 2000);
    assert_eq!(heap_bytes(&draft), 0);
}

#[test]
fn the_packed_bytes_are_as_documented() {
    let mut draft = Draft::<Stream>::default();
    push(&mut draft, Id { millis: 7, sequence: 1 }, &vec![b"f".to_vec(), b"v".to_vec()]);
    push(&mut draft, Id { millis: 9, sequence: 0 }, &vec![b"g".to_vec(), b"w".to_vec()]);
    let words = |words: &[u64]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let body = b"\x02\x01f\x04\x00\x01\x01v\x09\x02\x00\x01g\x01w".to_vec();
    let expected = [body, words(&[1, 7, 0, 9]), vec![2, 2, 46, 0], words(&[0, 9, 0, 0, 2])].concat();
    assert!(matches!(draft.view(), Form::Packed(bytes) if bytes == expected));
}

#[test]
fn an_entry_may_come_before_a_block_that_has_been_emptied() {
    let (mut draft, fields) = (Draft::<Stream>::default(), vec![vec![], vec![]]);
    [10, 20].into_iter().for_each(|number| push(&mut draft, id(number), &fields));
    draft.edit_entries(Change::Visible, |entries| entries.remove(id(20)));
    assert_eq!((trim(&mut draft, Keep::From(id(15)), None), draft.view().log().block_count()), (1, 1));
    draft.edit_entries(Change::Visible, |entries| entries.set_history(History::default()));
    push(&mut draft, id(5), &fields);
    assert!(draft.view().log().after(Id::ZERO).map(owned).eq([(id(5), fields)]));
}

#[test]
fn a_group_agrees_with_one_list_of_pending_entries() {
    let mut rng = Rng::with_seed(2);
    let mut draft = Draft::<Stream>::default();
    let ids: Vec<Id> = (1..400).filter(|number| number % 7 != 0).map(id).collect();
    ids.iter().for_each(|&id| push(&mut draft, id, &vec![vec![], vec![]]));
    let bare_bytes = heap_bytes(&draft);
    assert!(draft.create_group(b"g", Group::default()) && !draft.create_group(b"g", Group::default()));

    let mut model = BTreeMap::<Id, Pending>::new();
    for now in 0..10_000 {
        let (name, target, most) = ([rng.u8(..4)], id(rng.u64(..410)), rng.usize(1..9));
        let pending = |deliveries| Pending { owner: name.into(), delivered_at: now, deliveries };
        let step = |group: &mut Group, log: Log<'_>| {
            group.see(&name, now);
            match rng.usize(..50) {
                0 => assert_eq!(group.remove_consumer(&name), model.extract_if(.., |_, p| *p.owner == name).count()),
                1 => group.last_id = target,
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
        draft.edit_group(b"g", step).unwrap();
        let group_bytes = heap_bytes(&draft) - bare_bytes;
        assert!((model.len() * 64..model.len() * 200 + 2000).contains(&group_bytes));
    }
    assert!(draft.destroy_group(b"g") && !draft.destroy_group(b"g"));
    assert_eq!(heap_bytes(&draft), bare_bytes);
}
