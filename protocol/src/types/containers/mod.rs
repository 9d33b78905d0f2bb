//! The parts that hashes, sets and sorted sets are built from.
//!
//! All three are elements with distinct names. A small collection is a [`Packed`] table, and a large one a [`Table`]. A
//! [`Ranked`] table also keeps its elements in order, which serves both sorted sets and [`Deadlines`].

mod buckets;
pub(super) mod changes;
mod deadlines;
mod elements;
mod index;
mod order;
pub mod packed;
mod ranked;
mod slots;
mod table;
#[cfg(test)]
pub mod tests;

use std::ops::Range;

pub use deadlines::{Deadlines, Expiring};
pub use elements::{Element, Elements, Journalled};
pub use packed::Packed;
pub use ranked::Ranked;
pub use slots::Payload;
pub use table::{Table, hash_of};

/// An element's place in a [`Table`]. So a table holds fewer than 2³² elements.
type Position = u32;

/// The end from which elements are taken in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    /// Up to `count` of `ranks`, after passing over `offset` of them from this direction's end.
    #[inline]
    pub fn within(self, ranks: Range<usize>, offset: usize, count: usize) -> Range<usize> {
        let offset = offset.min(ranks.len());
        let count = count.min(ranks.len() - offset);
        let start = if self == Self::Ascending { ranks.start + offset } else { ranks.end - offset - count };
        start..start + count
    }

    /// Takes the next of `items` from this direction's end.
    #[inline]
    pub fn next<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        if self == Self::Ascending { items.next() } else { items.next_back() }
    }
}
