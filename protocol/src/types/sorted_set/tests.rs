use std::ops::{Bound, RangeBounds};

use fastrand::Rng;

use super::{Added, Cut, Direction, Rule, SortedSet};
use crate::types::containers::tests::{Model, Stored, by_name, name, with_seeds};
use crate::types::stored::Observed;
use crate::types::{Draft, Form, View};

impl Observed for SortedSet {
    fn observe(view: View<'_, Self>) -> impl PartialEq + std::fmt::Debug {
        by_name(view, move |name| (view.rank(name), view.deadline(name)))
    }
}

fn score(random: &mut Rng) -> f64 {
    const EDGES: [f64; 9] = [-0.0, 32767.0, 32768.0, -32769.0, 2147483648.0, 5e-324, -1e300, f64::MAX, f64::INFINITY];
    let size = if random.u8(..4) == 0 { random.choice(EDGES).unwrap() } else { f64::from(random.u8(..12)) / 2.0 };
    if random.bool() { size } else { -size }
}

fn in_order(model: &Model<f64>) -> Vec<(&[u8], f64)> {
    let mut members: Vec<_> = model.iter().map(|(name, &(score, _))| (&name[..], score)).collect();
    members.sort_by(|a, b| a.1.partial_cmp(&b.1).unwrap());
    members
}

fn add(set: &mut Stored<SortedSet>, model: &mut Model<f64>, name: &[u8], random: &mut Rng) {
    let [only_new, only_existing, only_greater, only_less, increments] = [(); 5].map(|()| random.u8(..6) == 0);
    let (rule, score) = (Rule { only_new, only_existing, only_greater, only_less, increments }, score(random));
    let before = model.get(name).copied();
    let new = before.filter(|_| increments).map_or(score, |(old, _)| old + score);
    let expected = match before {
        None if only_existing => Added::Refused,
        None => Added::New(new),
        Some(_) if only_new => Added::Refused,
        Some(_) if new.is_nan() => Added::NotANumber,
        Some((old, _)) if (only_greater && new <= old) || (only_less && new >= old) => Added::Refused,
        Some((old, _)) if old == new => Added::Unchanged(new),
        Some(_) => Added::Changed(new),
    };
    if !matches!(expected, Added::Refused | Added::NotANumber) {
        model.insert(name.to_vec(), (new, before.filter(|_| increments).and_then(|(_, deadline)| deadline)));
    }
    assert_eq!(set.edit(|draft| draft.add(name, score, rule)), (expected, model.get(name).copied() != before));
}

fn check_order(set: &Stored<SortedSet>, model: &Model<f64>, random: &mut Rng) {
    let (view, members) = (set.view(), in_order(model));
    for (rank, &(name, score)) in members.iter().enumerate() {
        assert_eq!((view.rank(name), view.get(name)), (Some((rank, score)), Some(score)));
    }
    for _ in 0..10 {
        let [min, max] = [(); 2].map(|()| {
            [Bound::Included(score(random)), Bound::Excluded(score(random)), Bound::Unbounded][random.usize(..3)]
        });
        let expected = || members.iter().copied().filter(|(_, score)| (min, max).contains(score));
        let ranks = view.ranks_of_scores((min, max));
        assert!(view.range(ranks.clone(), Direction::Ascending).eq(expected()));
        assert!(view.range(ranks, Direction::Descending).eq(expected().rev()));
    }
}

#[test]
fn a_sorted_set_agrees_with_a_map() {
    for (choices, has_deadlines) in [(5, false), (100, false), (190, false), (20, true), (2500, true)] {
        with_seeds(2, |random| {
            let (mut set, mut model) = (Stored::<SortedSet>::new(), Model::new());
            for step in 0..8000 {
                let name = name(random, choices);
                match random.u16(..1000) {
                    0..3 => {
                        let start = random.usize(..=model.len());
                        let ranks = start..model.len().min(start + random.usize(..choices / 10 + 5));
                        let names: Vec<_> = in_order(&model)[ranks.clone()].iter().map(|it| it.0.to_vec()).collect();
                        model.retain(|name, _| !names.contains(name));
                        assert_eq!(set.edit(|draft| draft.remove_range(ranks)).1, !names.is_empty());
                    }
                    3..150 => {
                        let was_there = model.remove(&name).is_some();
                        assert_eq!(set.edit(|draft| draft.remove(&name)), (was_there, was_there));
                    }
                    150..300 if has_deadlines => set.play_with_deadlines(&mut model, &name, random),
                    _ => add(&mut set, &mut model, &name, random),
                }
                if step % 400 == 0 {
                    check_order(&set, &model, random);
                    set.check_names(&model.keys().collect::<Vec<_>>(), random);
                    set.check_deadlines(&model);
                }
            }
            assert_eq!(set.large().is_some(), has_deadlines || choices > 128);
            set.check_emptying(&model.keys().collect::<Vec<_>>());
        });
    }
}

#[test]
fn cuts_find_names_among_equal_scores() {
    for len in [50, 500] {
        let draft: Draft<'_, SortedSet> = (0..len).map(|number| (format!("{number:03}"), 1.0)).collect();
        let view = draft.view();
        assert_eq!(view.ranks_of_names(Cut::Start, Cut::End), 0..len);
        assert_eq!(view.ranks_of_names(Cut::Before(b"010"), Cut::After(b"020")), 10..21);
        assert_eq!(view.ranks_of_names(Cut::After(b"010"), Cut::Before(b"020")), 11..20);
        assert!(view.ranks_of_names(Cut::End, Cut::Before(b"020")).is_empty());
    }
}

#[test]
fn packed_scores_have_the_documented_bytes() {
    let draft: Draft<'_, SortedSet> = [("c", 65536.0), ("b", 0.5), ("a", -2.0)].into_iter().collect();
    let Form::Packed(bytes) = draft.view() else { panic!("three members are packed") };
    assert_eq!(bytes[10..], *b"\x01a\xfe\xff\x01b\0\0\0\0\0\0\xe0\x3f\x01c\0\0\x01\0");
}

#[test]
fn changes_have_the_documented_bytes() {
    let (mut set, plain) = (Stored::<SortedSet>::new(), Rule::default());
    set.edit(|set| {
        [b"a", b"b", b"c"].into_iter().for_each(|name| _ = set.add(name, 1.0, plain));
        [b"a", b"b"].into_iter().for_each(|name| set.set_deadline(name, 7));
        set.add(b"a", 1.0, Rule { increments: true, ..plain });
        set.add(b"b", 1.0, plain);
        set.remove_range(1..2);
    });
    let journal: [&[u8]; 3] = [
        b"\x01\x01a\0\0\0\0\0\0\xf0\x3f\x01\x01b\0\0\0\0\0\0\xf0\x3f\x01\x01c\0\0\0\0\0\0\xf0\x3f",
        b"\x03\x01a\x07\0\0\0\0\0\0\0\x03\x01b\x07\0\0\0\0\0\0\0",
        b"\x01\x01a\0\0\0\0\0\0\0\x40\x04\x01b\x10\x01\x01",
    ];
    assert_eq!(set.journal, journal.concat());
    assert_eq!(
        set.description(),
        b"\x01\x01b\0\0\0\0\0\0\xf0\x3f\x01\x01a\0\0\0\0\0\0\0\x40\x03\x01a\x07\0\0\0\0\0\0\0"
    );
    for nonsense in [&b"\x11"[..], b"\x01\x01a\0\0\0\0\0\0\xf8\x7f", b"\x02\x01c", b"\x10\x01\x02"] {
        assert!(set.refuses(nonsense), "{nonsense:?}");
    }
}
