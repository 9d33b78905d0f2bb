//! The containers against naive models, and what the tests of the types that are built from them share.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{Direction, Elements, Expiring, Packed, Ranked, Table, packed};
use crate::types::View;
use crate::types::stored::Observed;
pub use crate::types::stored::Stored;

/// Runs a test with a few seeds, and prints each.
pub fn with_seeds(seeds: u64, test: impl Fn(&mut Rng)) {
    for seed in 0..seeds {
        println!("seed {seed}");
        test(&mut Rng::with_seed(seed));
    }
}

/// One of so many names: mostly short, some at the edges of a cell, and a few too long to pack.
pub fn name(random: &mut Rng, choices: usize) -> Vec<u8> {
    let number = random.usize(..choices);
    match number % 16 {
        _ if number == 0 => Vec::new(),
        _ if number % 200 == 199 => format!("{number:0300}").into(),
        0..4 => format!("{number:0width$}", width = 14 + number % 16).into(),
        4 => [format!("{number:015}").as_bytes(), &[0xec + (number / 16 % 20) as u8]].concat(),
        5 | 6 => format!("a name that spills: {number}").into(),
        _ => format!("n{number}").into(),
    }
}

/// The elements in order of name, each with what `more` says of it.
pub fn by_name<T: Elements, M>(view: View<'_, T>, more: impl Fn(&[u8]) -> M) -> BTreeMap<Vec<u8>, M> {
    view.elements().map(|(name, _)| (name.as_ref().to_vec(), more(name.as_ref()))).collect()
}

impl<T: Elements + Observed> Stored<T> {
    /// Checks that listing, scanning and drawing all show these names, which are in order.
    pub fn check_names(&self, expected: &[&Vec<u8>], random: &mut Rng) {
        let view = self.view();
        let own = |(name, _): (T::Name<'_>, T::Value<'_>)| name.as_ref().to_vec();
        assert_eq!((view.len(), view.exists()), (expected.len(), !expected.is_empty()));

        let (mut scanned, mut cursor) = (Vec::new(), None);
        while cursor != Some(0) {
            let (next, elements) = view.scan(cursor.unwrap_or(0), random.usize(1..50));
            scanned.extend(elements.map(own));
            cursor = Some(next);
        }
        for mut names in [scanned, view.elements().map(own).collect()] {
            names.sort();
            assert!(names.iter().eq(expected.iter().copied()));
        }
        for count in [0, 1, 2, expected.len() / 5, expected.len() / 2, usize::MAX] {
            let mut chosen = BTreeSet::new();
            view.sample(count, |element| assert!(chosen.insert(own(element))));
            assert_eq!(chosen.len(), count.min(expected.len()));
            chosen.extend(view.draws().take(3).map(own));
            assert!(chosen.iter().all(|name| expected.binary_search(&name).is_ok()));
        }
    }

    /// Removes these names, which are all that it has, and checks that a large form's memory follows.
    pub fn check_emptying(mut self, names: &[&Vec<u8>]) {
        self.rebuild_twin();
        for (done, name) in names.iter().enumerate() {
            let left = names.len() - done;
            let bytes = self.large().map_or(left * 16, |large| large.heap_bytes());
            assert!((left * 16..left * 500 + 4000).contains(&bytes), "{bytes} bytes for {left}");
            assert_eq!(self.edit(|draft| draft.remove(name)), (true, true));
        }
        assert!(!self.view().exists());
    }
}

impl<T: Expiring + Observed> Stored<T> {
    /// Sets, clears or passes a deadline, here and in a model of each element's value and deadline.
    pub fn play_with_deadlines<V>(&mut self, model: &mut Model<V>, name: &[u8], random: &mut Rng) {
        let time = random.i64(0..100);
        match (model.get_mut(name), random.u8(..20)) {
            (_, 0) => {
                // Which of several equal deadlines goes first must not depend on the layout.
                self.expire(time / 8, 1);
                self.check_twin();
                self.expire(time / 8, usize::MAX);
                model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= time / 8));
            }
            (Some((_, deadline)), 1..5) => {
                let had_one = deadline.take().is_some();
                assert_eq!(self.edit(|draft| draft.clear_deadline(name)), (had_one, had_one));
            }
            (Some((_, deadline)), _) => {
                *deadline = Some(time);
                assert!(self.edit(|draft| draft.set_deadline(name, time)).1);
            }
            (None, _) => {}
        }
    }

    pub fn check_deadlines<V>(&mut self, model: &Model<V>) {
        assert!(model.iter().all(|(name, (_, deadline))| self.view().deadline(name) == *deadline));
        let earliest = model.values().filter_map(|(_, deadline)| *deadline).min();
        assert_eq!(self.large().and_then(|large| large.next_expiry()), earliest);
    }
}

/// Each element's value and deadline.
pub type Model<V> = BTreeMap<Vec<u8>, (V, Option<i64>)>;

#[test]
fn a_packed_table_has_the_documented_bytes() {
    let mut bytes = Vec::new();
    packed::insert(&mut bytes, 0, b"name", b"xy");
    packed::insert(&mut bytes, 0, b"", b"z");
    assert_eq!(bytes, b"\x02\xae\xd5\x02\x00\x09\x00\x00z\x04namexy");
    assert_eq!(Packed::new(&bytes).find(b"name"), Some((1, &b"xy"[..])));
}

#[test]
fn a_ranked_table_agrees_with_a_sorted_list_as_it_grows_churns_and_empties() {
    with_seeds(2, |random| {
        let keys = random.choice([3, 1_000_000]).unwrap();
        let (mut ranked, mut by_name, mut sorted) = (Ranked::default(), BTreeMap::new(), BTreeSet::new());
        for (steps, percent_set) in [(30_000, 95), (30_000, 50), (40_000, 2)] {
            for step in 0..steps {
                let (mut name, key) = (name(random, 25_000), random.i64(-keys..keys));
                let is_set = random.u8(..100) < percent_set;
                if is_set {
                    ranked.set(&name, key);
                } else if percent_set < 50 && random.bool() && !sorted.is_empty() {
                    ranked.remove_at(0, |first| name = first.to_vec());
                    assert_eq!(sorted.first().map(|(_, first)| first), Some(&name));
                } else {
                    assert_eq!(ranked.remove(&name), by_name.contains_key(&name));
                }
                by_name.remove(&name).map(|old| sorted.remove(&(old, name.clone())));
                if is_set {
                    by_name.insert(name.clone(), key);
                    sorted.insert((key, name));
                }
                if step % 5000 == 0 {
                    ranked = ranked.clone();
                    check_ranked(&ranked, &sorted.iter().map(|(key, name)| (&name[..], *key)).collect::<Vec<_>>());
                }
            }
        }
        assert!(sorted.len() < 100, "the last phase leaves {}", sorted.len());
    });
}

fn check_ranked(ranked: &Ranked, sorted: &[(&[u8], i64)]) {
    ranked.check();
    assert!(ranked.heap_bytes() < 100 * sorted.len() + 2000, "{} for {}", ranked.heap_bytes(), sorted.len());
    assert!(ranked.range(0..sorted.len(), Direction::Ascending).eq(sorted.iter().copied()));
    assert!(ranked.range(0..sorted.len(), Direction::Descending).eq(sorted.iter().rev().copied()));
    for (rank, &(name, key)) in sorted.iter().enumerate().step_by(7) {
        assert_eq!(ranked.rank(name), Some((rank, key)));
        assert_eq!(ranked.count_below(key), sorted.partition_point(|&(_, other)| other < key));
    }
}

#[test]
fn a_walk_from_the_top_meets_every_element_that_stays() {
    with_seeds(10, |random| {
        let mut table = Table::<()>::default();
        let add = |table: &mut Table<()>, name: &[u8]| table.find(name).map_err(|at| table.insert(at, name, ())).ok();
        let mut unseen = BTreeSet::new();
        for _ in 0..3000 {
            let name = name(random, 4000);
            add(&mut table, &name);
            unseen.insert(name);
        }
        let (mut cursor, percent_added) = (table.span(), random.u8(..60));
        while cursor > 0 {
            cursor = cursor.min(table.span()) - 1;
            table.at(cursor).map(|(name, ())| unseen.remove(name));
            for _ in 0..3 {
                let name = name(random, 4000);
                if random.u8(..100) < percent_added {
                    add(&mut table, &name);
                } else if table.remove(&name) {
                    unseen.remove(&name);
                }
            }
        }
        assert_eq!(unseen, BTreeSet::new());
    });
}

#[test]
fn members_of_8_to_16_bytes_take_at_most_52_bytes_each() {
    let (mut ranked, mut random) = (Ranked::default(), Rng::with_seed(1));
    for number in 1..=130_000 {
        ranked.set(format!("{number:0width$}", width = 8 + number % 9).as_bytes(), random.i64(..));
        assert!(number < 20_000 || ranked.heap_bytes() <= 52 * number, "{} for {number}", ranked.heap_bytes());
    }
    ranked.check();
}
