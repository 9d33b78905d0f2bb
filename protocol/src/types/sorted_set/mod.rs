//! Sorted sets: members in order of score, and then of name. A score is never NaN, and -0 is kept as 0.
//!
//! The packed form is a packed table in that order. A payload is a little-endian score: an `i16` or an `i32` if that
//! holds it exactly, and otherwise an `f64`. Every range is first turned into a range of ranks.

pub mod algebra;
mod changes;
mod score;
#[cfg(test)]
mod tests;
mod write;

use std::iter;
use std::ops::{Bound, Range, RangeBounds};

use almandine_core::coding::{Decoder, Malformed};
pub use write::{Added, Rule};

pub use super::containers::Direction;
use super::containers::{Deadlines, Elements, Expiring, Journalled, Packed, Ranked};
use super::parts::Parts;
use super::{Aim, Collection, Draft, Form, Type, View};

#[derive(Clone, Default)]
pub struct SortedSet {
    members: Ranked,
    deadlines: Deadlines,
}

impl Collection for SortedSet {
    const TYPE: Type = Type::SortedSet;

    #[inline]
    fn is_void(&self) -> bool {
        self.members.table().len() == 0
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.members.heap_bytes() + self.deadlines.heap_bytes()
    }

    #[inline]
    fn next_expiry(&self) -> Option<i64> {
        self.deadlines.earliest()
    }

    fn last_expiry(&self) -> Option<i64> {
        self.deadlines.latest_of_all(self.members.table().len())
    }

    fn expire(&mut self, now: i64, most: usize) {
        self.deadlines.expire(now, most, |name| _ = self.members.remove(name));
    }

    fn replay(draft: &mut Draft<'_, Self>, changes: &[u8]) -> Result<(), Malformed> {
        changes::replay(draft, Decoder(changes))
    }

    fn describe(&self, part: &mut dyn FnMut(&[u8])) {
        Parts::of(part, |parts| changes::describe(self, parts));
    }

    fn describe_in_order(&self, part: &mut dyn FnMut(&[u8])) {
        Parts::of(part, |parts| changes::describe_in_order(self, parts));
    }

    #[inline]
    fn prefetch(&self, step: usize, aim: &mut Aim<'_>) -> bool {
        self.members.prefetch(step, aim, aim.score.map(score::to_key))
    }
}

impl Elements for SortedSet {
    type Name<'a> = &'a [u8];
    type Value<'a> = f64;

    #[inline]
    fn len(view: View<'_, Self>) -> usize {
        match view {
            Form::Packed(bytes) => Packed::new(bytes).len(),
            Form::Large(set) => set.members.table().len(),
        }
    }

    fn span(view: View<'_, Self>) -> usize {
        if let Form::Large(set) = view { set.members.table().span() } else { view.len() }
    }

    #[inline]
    fn at(view: View<'_, Self>, position: usize) -> Option<(&[u8], f64)> {
        match view {
            Form::Packed(bytes) => Some(decoded(Packed::new(bytes).get(position))),
            Form::Large(set) => set.members.table().at(position).map(|(name, &key)| (name, score::from_key(key))),
        }
    }

    #[inline]
    fn get<'a>(view: View<'a, Self>, name: &[u8]) -> Option<Self::Value<'a>> {
        match view {
            Form::Packed(bytes) => Packed::new(bytes).find(name).map(|(_, payload)| score::decode(payload)),
            Form::Large(set) => set.members.table().get(name).map(|&key| score::from_key(key)),
        }
    }

    #[inline]
    fn remove(draft: &mut Draft<'_, Self>, name: &[u8], _: Journalled) -> bool {
        draft.remove_from_table(name, |set| {
            set.deadlines.clear(name);
            set.members.remove(name)
        })
    }
}

impl Expiring for SortedSet {
    fn unpack(bytes: &[u8]) -> Self {
        let mut set = Self::default();
        for (name, score) in Packed::new(bytes).iter().map(decoded) {
            set.members.set(name, score::to_key(score));
        }
        set
    }

    fn deadlines(&self) -> &Deadlines {
        &self.deadlines
    }

    fn deadlines_mut(&mut self) -> &mut Deadlines {
        &mut self.deadlines
    }
}

#[inline]
fn decoded<'a>((name, payload): (&'a [u8], &[u8])) -> (&'a [u8], f64) {
    (name, score::decode(payload))
}

/// A place between names.
#[derive(Debug, Clone, Copy)]
pub enum Cut<'a> {
    Start,
    Before(&'a [u8]),
    After(&'a [u8]),
    End,
}

/// `get` gives a member's score.
impl<'a> View<'a, SortedSet> {
    /// A member's rank, counted from the lowest, and its score.
    pub fn rank(self, name: &[u8]) -> Option<(usize, f64)> {
        match self {
            Form::Packed(bytes) => Packed::new(bytes).find(name).map(|(rank, payload)| (rank, score::decode(payload))),
            Form::Large(set) => set.members.rank(name).map(|(rank, key)| (rank, score::from_key(key))),
        }
    }

    /// The ranks of the members with these scores. Neither bound may be NaN.
    pub fn ranks_of_scores(self, scores: impl RangeBounds<f64>) -> Range<usize> {
        let rank = |bound: Bound<&f64>, is_start: bool| match bound {
            Bound::Included(&score) => self.count_below(score::to_key(score) + i64::from(!is_start)),
            Bound::Excluded(&score) => self.count_below(score::to_key(score) + i64::from(is_start)),
            Bound::Unbounded if is_start => 0,
            Bound::Unbounded => self.len(),
        };
        let start = rank(scores.start_bound(), true);
        start..rank(scores.end_bound(), false).max(start)
    }

    fn count_below(self, key: i64) -> usize {
        match self {
            Form::Packed(bytes) => {
                Packed::new(bytes).partition_point(|_, payload| score::to_key(score::decode(payload)) < key)
            }
            Form::Large(set) => set.members.count_below(key),
        }
    }

    /// The ranks of the members between two cuts. They mean something only if all scores are equal.
    pub fn ranks_of_names(self, from: Cut<'_>, to: Cut<'_>) -> Range<usize> {
        let [start, end] = [from, to].map(|cut| {
            let is_before = |name: &[u8]| match cut {
                Cut::Start => false,
                Cut::Before(bound) => name < bound,
                Cut::After(bound) => name <= bound,
                Cut::End => true,
            };
            match self {
                Form::Packed(bytes) => Packed::new(bytes).partition_point(|name, _| is_before(name)),
                Form::Large(set) => set.members.partition_by_name(is_before),
            }
        });
        start..end.max(start)
    }

    /// The names and the scores of the members of these ranks, all of which must exist.
    pub fn range(self, ranks: Range<usize>, direction: Direction) -> impl Iterator<Item = (&'a [u8], f64)> {
        let mut members = match self {
            Form::Packed(bytes) => Form::Packed((Packed::new(bytes), ranks)),
            Form::Large(set) => Form::Large(set.members.range(ranks, direction)),
        };
        iter::from_fn(move || match &mut members {
            Form::Packed((table, ranks)) => direction.next(ranks).map(|rank| decoded(table.get(rank))),
            Form::Large(members) => members.next().map(|(name, key)| (name, score::from_key(key))),
        })
    }
}
