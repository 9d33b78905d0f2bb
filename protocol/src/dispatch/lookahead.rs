//! Prefetching into collections: the element that each request of a group is about, a step at a time for all of them.
//!
//! A lookup in a large collection is a chain of cache misses, each of which waits for the last. Side by side they overlap.

use almandine_core::Record;

use super::view_of;
use crate::resp::{parse_double, parse_integer};
use crate::types::{Aim, Collection, Form};

/// Which part of its collection a request is about.
#[derive(Debug, Clone, Copy)]
pub enum Target {
    /// The element that argument 2 names.
    Found,
    /// That element, and its place in the order.
    Ranked,
    /// The element that the last argument names, which gets the score before that.
    Scored,
    /// The element whose index is argument 2.
    Indexed,
    /// The first element.
    First,
    /// The last element.
    Last,
}

/// How to prefetch for a command.
#[derive(Debug, Clone, Copy)]
pub struct Lookahead {
    pub target: Target,
    /// Takes step number so-and-so, and says whether there is another.
    pub step: fn(Record<'_>, usize, &mut Aim<'_>) -> bool,
}

impl Lookahead {
    pub const fn of<T: Collection>(target: Target) -> Self {
        Self {
            target,
            step: |record, step, aim| matches!(view_of::<T>(Some(record)), Ok(Form::Large(large)) if large.prefetch(step, aim)),
        }
    }

    /// The arguments may be wrong in any way.
    #[inline]
    pub fn aim<'a>(&self, arguments: &[&'a [u8]]) -> Aim<'a> {
        let second = arguments.get(2).copied().unwrap_or_default();
        let blank = Aim::at(second);
        match (self.target, arguments) {
            (Target::Scored, [_, _, .., score, name]) => {
                Aim { name, score: parse_double(score), is_ranked: true, ..blank }
            }
            (Target::Found | Target::Scored, _) => blank,
            (Target::Ranked, _) => Aim { is_ranked: true, ..blank },
            (Target::Indexed, _) => Aim { index: parse_integer(second).or(Some(0)), ..blank },
            (Target::First, _) => Aim { index: Some(0), ..blank },
            (Target::Last, _) => Aim { index: Some(-1), ..blank },
        }
    }
}
