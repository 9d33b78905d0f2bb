//! A sorted set's changes, as they are stored.
//!
//! | Code | Operands | Change |
//! |---|---|---|
//! | 1 | name: bytes, score: the word of an `f64`'s bits | Gives a member a score. It keeps its deadline |
//! | 2 to 4 | | Removal and deadlines, as `containers::changes` has them |
//! | 16 | rank, count: numbers | Removes so many members, from this rank up. The lowest has rank 0 |

use std::ops::Range;

use almandine_core::coding::{Decoder, Encoder, Malformed};

use super::{Rule, SortedSet, score};
use crate::types::Draft;
use crate::types::containers::changes as common;
pub use crate::types::containers::changes::clear_deadline;
use crate::types::parts::Parts;
use crate::types::{Elements, View};

const REMOVE_RANKS: u8 = 16;

#[inline]
pub fn put(to: &mut Vec<u8>, name: &[u8], score: f64) {
    common::put(to, name);
    to.put_word(score.to_bits() as i64);
}

pub fn remove_range(to: &mut Vec<u8>, ranks: &Range<usize>) {
    to.push(REMOVE_RANKS);
    to.put_number(ranks.start as u64);
    to.put_number(ranks.len() as u64);
}

#[inline]
fn take_score(from: &mut Decoder<'_>) -> Result<f64, Malformed> {
    Some(f64::from_bits(from.word()? as u64)).filter(|score| !score.is_nan()).ok_or(Malformed)
}

pub fn replay(set: &mut Draft<'_, SortedSet>, mut from: Decoder<'_>) -> Result<(), Malformed> {
    while let Ok(code) = from.byte() {
        match code {
            common::PUT => common::replay_puts(set, &mut from, take_score, |set, name, score| {
                let deadline = set.view().deadline(name);
                set.add(name, score, Rule::default());
                deadline.into_iter().for_each(|time| set.set_deadline(name, time));
            })?,
            REMOVE_RANKS => {
                let start = from.size()?;
                let end = start.checked_add(from.size()?).filter(|&end| end <= set.view().len()).ok_or(Malformed)?;
                set.remove_range(start..end);
            }
            _ => common::replay_expiring(set, code, &mut from)?,
        }
    }
    Ok(())
}

/// In order, so that a replay keeps to one edge of the tree.
pub fn describe(set: &SortedSet, parts: &mut Parts<'_>) {
    set.members.for_each(|name, key| put(parts.room(), name, score::from_key(key)));
    common::describe_deadlines(&set.deadlines, parts);
}

pub fn describe_in_order(set: &SortedSet, parts: &mut Parts<'_>) {
    let view = View::Large(set);
    (0..SortedSet::span(view))
        .filter_map(|position| SortedSet::at(view, position))
        .for_each(|(name, score)| put(parts.room(), name, score));
    common::describe_deadlines(&set.deadlines, parts);
}
