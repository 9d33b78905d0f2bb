use std::collections::VecDeque;

use super::*;
use crate::types::Collection;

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
        let (mut list, mut model) = (Draft::<List>::default(), VecDeque::<Vec<u8>>::new());
        let pushes = rng.u8(35..75);
        for step in 0..2000 {
            let (end, element, len) = (rng.choice([End::Left, End::Right]).unwrap(), element(&mut rng), model.len());
            match rng.u8(..100) {
                ticket if ticket < pushes || len == 0 => {
                    list.push(end, &element);
                    model.insert(end.indexes(0, len).start, element);
                }
                85..95 => {
                    let replaced = rng.usize(..2);
                    let index = rng.usize(..=len - replaced);
                    list.splice(index, replaced, &element);
                    model.drain(index..index + replaced);
                    model.insert(index, element);
                }
                95..98 => {
                    let most = rng.choice([1, 2, 5, usize::MAX]).unwrap();
                    let mut places: Vec<usize> = (0..len).filter(|&at| model[at] == element).collect();
                    places = places[end.indexes(most.min(places.len()), places.len())].to_vec();
                    places.iter().rev().for_each(|&at| drop(model.remove(at)));
                    assert_eq!(list.remove_equal(end, &element, most), places.len(), "seed {seed}");
                }
                _ => {
                    let count = len.min(if rng.u8(..60) == 0 { 200 } else { 1 });
                    list.discard(end, count);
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
