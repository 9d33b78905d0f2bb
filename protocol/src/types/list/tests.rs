use std::collections::VecDeque;

use super::*;
use crate::types::Collection;
use crate::types::stored::{Observed, Stored};

impl Observed for List {
    fn observe(view: View<'_, Self>) -> impl PartialEq + std::fmt::Debug {
        (view.len(), view.walk(End::Left).collect::<Vec<_>>())
    }
}

fn element(rng: &mut fastrand::Rng) -> Vec<u8> {
    let len = match rng.u8(..100) {
        0 => rng.usize(2000..5000),
        1..4 => rng.usize(253..258),
        _ => rng.usize(..3),
    };
    vec![rng.choice([0, 1, 255]).unwrap(); len]
}

#[test]
fn a_list_agrees_with_a_deque() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut list, mut model) = (Stored::<List>::new(), VecDeque::<Vec<u8>>::new());
        let pushes = rng.u8(35..75);
        for step in 0..2000 {
            let (end, element, len) = (rng.choice([End::Left, End::Right]).unwrap(), element(&mut rng), model.len());
            match rng.u8(..100) {
                ticket if ticket < pushes || len == 0 => {
                    list.edit(|list| list.push(end, &element));
                    model.insert(end.indexes(0, len).start, element);
                }
                85..95 => {
                    let replaced = rng.usize(..2);
                    let index = rng.usize(..=len - replaced);
                    list.edit(|list| list.splice(index, replaced, &element));
                    model.drain(index..index + replaced);
                    model.insert(index, element);
                }
                95..98 => {
                    let most = rng.choice([1, 2, 5, usize::MAX]).unwrap();
                    let mut places: Vec<usize> = (0..len).filter(|&at| model[at] == element).collect();
                    places = places[end.indexes(most.min(places.len()), places.len())].to_vec();
                    places.iter().rev().for_each(|&at| drop(model.remove(at)));
                    assert_eq!(list.edit(|list| list.remove_equal(end, &element, most)).0, places.len(), "seed {seed}");
                }
                _ => {
                    let count = len.min(if rng.u8(..60) == 0 { 200 } else { 1 });
                    list.edit(|list| list.discard(end, count));
                    model.drain(end.indexes(count, len));
                }
            }
            let view = list.view();
            assert_eq!((view.len(), view.exists()), (model.len(), !model.is_empty()), "seed {seed}");
            let index = rng.usize(..=model.len());
            assert!(view.elements_from(index).take(3).eq(model.range(index..).take(3)), "seed {seed}");
            if step % 50 == 0 {
                assert!(view.walk(End::Left).eq(&model) && view.walk(End::Right).eq(model.iter().rev()), "seed {seed}");
            }
        }
    }
}

#[test]
fn memory_follows_the_elements() {
    let mut list = Draft::<List>::default();
    let bytes = |list: &Draft<List>| if let Form::Large(list) = list.view() { list.heap_bytes() } else { 0 };
    (0..100_000_u64).for_each(|number| list.push(End::Left, &u64::from(number % 100 == 0).to_le_bytes()));
    assert!((1_000_000..1_100_000).contains(&bytes(&list)), "{}", bytes(&list));
    assert_eq!(list.remove_equal(End::Right, &[0; 8], usize::MAX), 99_000);
    assert!((10_000..15_000).contains(&bytes(&list)), "{}", bytes(&list));
    list.discard(End::Left, 999);
    assert!(bytes(&list) < 3000, "{}", bytes(&list));
}

#[test]
fn changes_have_the_documented_bytes() {
    let mut list = Stored::<List>::new();
    assert!(list.refuses(b"\x05\0\x01a"));
    list.edit(|list| {
        list.push(End::Right, &[0; 3000]);
        list.push(End::Left, b"a");
        list.discard(End::Right, 1);
        list.push(End::Right, b"bc");
        [b"x", b"y", b"x"].into_iter().for_each(|element| list.splice(1, 0, element));
        list.splice(0, 1, b"");
        list.remove_equal(End::Left, b"x", 9);
        list.remove_equal(End::Right, b"y", 1);
        list.discard(End::Left, 1);
    });
    let rest =
        b"\x01\x01a\x04\x01\x02\x02bc\x05\x01\x01x\x05\x01\x01y\x05\x01\x01x\x06\0\0\x07\x02\x01x\x08\x01\x01y\x03\x01";
    assert_eq!(list.journal, [&b"\x02\xb8\x17"[..], &[0; 3000], rest].concat());
    assert_eq!(list.description(), b"\x02\x02bc");
    for nonsense in [&b"\0"[..], b"\x09", b"\x03\x02", b"\x05\x02\0", b"\x06\x01\0", b"\x07\x01\0", b"\x01\x02a"] {
        assert!(list.refuses(nonsense), "{nonsense:?}");
    }
}
