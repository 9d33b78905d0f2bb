//! Unions, intersections and differences, of sorted sets and of sets. Results come in no particular order.

use std::iter;

use hashbrown::HashTable;

use super::SortedSet;
use crate::types::containers::hash_of;
use crate::types::set::{Member, Set};
use crate::types::{Draft, View};

/// An operand. In a set, every member has the score 1.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Set(View<'a, Set>),
    Sorted(View<'a, SortedSet>),
}

pub type Scored<'a> = (Member<'a>, f64);

impl<'a> Source<'a> {
    fn len(self) -> usize {
        match self {
            Self::Set(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    fn score(self, name: &[u8]) -> Option<f64> {
        match self {
            Self::Set(set) => set.get(name).map(|()| 1.0),
            Self::Sorted(set) => set.get(name),
        }
    }

    pub fn members(self) -> impl Iterator<Item = Scored<'a>> {
        let (mut plain, mut sorted) = match self {
            Self::Set(set) => (Some(set.members()), None),
            Self::Sorted(set) => (None, Some(set.elements())),
        };
        iter::from_fn(move || match &mut plain {
            Some(members) => members.next().map(|member| (member, 1.0)),
            None => sorted.as_mut()?.next().map(|(name, score)| (Member::Stored(name), score)),
        })
    }
}

/// An operand, and what its scores are multiplied by.
#[derive(Clone, Copy)]
pub struct Weighted<'a> {
    pub source: Source<'a>,
    pub weight: f64,
}

impl<'a> From<Source<'a>> for Weighted<'a> {
    fn from(source: Source<'a>) -> Self {
        Self { source, weight: 1.0 }
    }
}

/// How a member's scores become one.
#[derive(Debug, Clone, Copy, Default)]
pub enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
}

impl Aggregate {
    /// `next` may be NaN. The result never is.
    fn combine(self, so_far: f64, next: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(so_far + next),
            Self::Min if next < so_far => next,
            Self::Max if next > so_far => next,
            Self::Min | Self::Max => so_far,
        }
    }
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// Scores are combined from the smallest operand to the largest, as in Valkey. The order shows in how sums round.
fn smallest_first(operands: &mut [Weighted<'_>]) {
    operands.sort_by_key(|operand| operand.source.len());
}

pub fn union(mut operands: Vec<Weighted<'_>>, aggregate: Aggregate) -> Vec<Scored<'_>> {
    smallest_first(&mut operands);
    let largest = operands.last().map_or(0, |operand| operand.source.len());
    let (mut members, mut places) = (Vec::<Scored<'_>>::with_capacity(largest), HashTable::with_capacity(largest));
    for Weighted { source, weight } in operands {
        for (member, score) in source.members() {
            let (hash, score) = (hash_of(member.as_ref()), zero_if_nan(weight * score));
            let name_at = |place: &usize| members[*place].0.as_ref();
            if let Some(&place) = places.find(hash, |place| name_at(place) == member.as_ref()) {
                members[place].1 = aggregate.combine(members[place].1, score);
            } else {
                places.insert_unique(hash, members.len(), |place| hash_of(name_at(place)));
                members.push((member, score));
            }
        }
    }
    members
}

/// There must be an operand.
pub fn intersection(mut operands: Vec<Weighted<'_>>, aggregate: Aggregate) -> impl Iterator<Item = Scored<'_>> {
    smallest_first(&mut operands);
    let smallest = operands.remove(0);
    smallest.source.members().filter_map(move |(member, score)| {
        let score = operands.iter().try_fold(zero_if_nan(smallest.weight * score), |so_far, other| {
            Some(aggregate.combine(so_far, other.weight * other.source.score(member.as_ref())?))
        })?;
        Some((member, score))
    })
}

/// The members of the first operand, which there must be, that no other has. Weights have no effect.
pub fn difference(operands: Vec<Weighted<'_>>) -> Vec<Scored<'_>> {
    /// Copying a member costs about as much as so many lookups.
    const COPY_COST: usize = 3;
    let first = operands[0].source;
    let others: Vec<_> = operands[1..].iter().map(|other| other.source).filter(|other| other.len() > 0).collect();
    let without = |others: &[Source<'_>]| {
        first
            .members()
            .filter(|(member, _)| others.iter().all(|other| other.score(member.as_ref()).is_none()))
            .collect()
    };
    let merging_cost = first.len() + COPY_COST * others.iter().map(|other| other.len()).sum::<usize>();
    if first.len().saturating_mul(others.len()) <= merging_cost {
        return without(&others);
    }
    let merged: Draft<'_, Set> = others.iter().flat_map(|other| other.members()).map(|(member, _)| member).collect();
    without(&[Source::Set(merged.view())])
}
