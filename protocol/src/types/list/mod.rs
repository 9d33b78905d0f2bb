//! Lists. A packed one is a single [`block`], and a large one is many.

mod block;
mod changes;
mod large;

use std::ops::Range;

pub use large::List;

use super::{Change, Draft, Form, View};

/// The left end has index 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

impl End {
    /// The indexes of the `count` elements at this end of `len`.
    #[inline]
    fn indexes(self, count: usize, len: usize) -> Range<usize> {
        if self == Self::Left { 0..count } else { len - count..len }
    }
}

impl<'a> View<'a, List> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Packed(bytes) => block::len(bytes),
            Self::Large(list) => list.len(),
        }
    }

    #[inline]
    fn blocks(self, from: usize) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        let count = if let Self::Large(list) = self { list.block_count() } else { 1 };
        (from..count).map(move |number| match self {
            Self::Packed(bytes) => bytes,
            Self::Large(list) => list.block(number),
        })
    }

    /// The elements, from one end to the other.
    #[inline]
    pub fn walk(self, from: End) -> impl Iterator<Item = &'a [u8]> {
        let mut elements = self.blocks(0).flat_map(block::elements);
        std::iter::from_fn(move || if from == End::Left { elements.next() } else { elements.next_back() })
    }

    /// The elements from `index` on, which may be the length.
    pub fn elements_from(self, index: usize) -> impl Iterator<Item = &'a [u8]> {
        let (number, index) = match self {
            Self::Large(list) if list.block_count() > 0 => list.locate(index),
            _ => (0, index),
        };
        let mut blocks = self.blocks(number);
        block::elements_from(blocks.next().unwrap_or_default(), index).chain(blocks.flat_map(block::elements))
    }
}

impl Draft<'_, List> {
    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        self.log(|to| changes::push(to, end, element));
        let add = |bytes: &mut Vec<u8>| block::insert(bytes, end.indexes(0, block::len(bytes)).start, element);
        let list = match self.edit() {
            Form::Packed(bytes) if block::has_room(bytes, element) => return add(bytes),
            _ => self.enlarge(Change::Visible, List::unpack),
        };
        match list.outermost(end).filter(|&number| block::has_room(list.block(number), element)) {
            Some(_) if end == End::Left => list.prepend(element),
            Some(number) => list.change_block(number, add),
            None => {
                let mut bytes = Vec::new();
                add(&mut bytes);
                list.push_block(end, bytes);
            }
        }
    }

    /// Removes `count` elements, of which there must be as many.
    #[inline]
    pub fn discard(&mut self, end: End, mut count: usize) {
        if count == 0 {
            return;
        }
        self.log(|to| changes::discard(to, end, count));
        match self.edit() {
            Form::Packed(bytes) => block::remove(bytes, end.indexes(count, block::len(bytes))),
            Form::Large(list) => {
                while let Some(number) = list.outermost(end).filter(|_| count > 0) {
                    let some = count.min(block::len(list.block(number)));
                    match end {
                        _ if some == block::len(list.block(number)) => list.change_block(number, Vec::clear),
                        End::Left => list.skip(some),
                        End::Right => list.truncate(some),
                    }
                    count -= some;
                }
            }
        }
    }

    /// Puts `element` at `index`, in place of the `replaced` elements there: none or one. The list must not be empty.
    pub fn splice(&mut self, index: usize, replaced: usize, element: &[u8]) {
        self.log(|to| changes::splice(to, index, replaced, element));
        let splice = |bytes: &mut Vec<u8>, index| {
            block::remove(bytes, index..index + replaced);
            block::insert(bytes, index, element);
        };
        let list = match self.edit() {
            Form::Packed(bytes) if block::has_room(bytes, element) => return splice(bytes, index),
            _ => self.enlarge(Change::Visible, List::unpack),
        };
        let (number, index) = list.locate(index);
        list.change_block(number, |bytes| splice(bytes, index));
    }

    /// Removes up to `most` elements that equal `unwanted`, nearest to `end` first. Returns how many it has removed.
    pub fn remove_equal(&mut self, end: End, unwanted: &[u8], most: usize) -> usize {
        let removed = self.purge(end, unwanted, most);
        if removed > 0 {
            self.log(|to| changes::remove_equal(to, end, unwanted, removed));
        }
        removed
    }

    fn purge(&mut self, end: End, unwanted: &[u8], most: usize) -> usize {
        let purge = |bytes: &mut Vec<u8>, most: usize| {
            let len = block::len(bytes);
            let places = View::<List>::Packed(bytes).walk(end).enumerate().filter(|&(_, element)| element == unwanted);
            let places: Vec<usize> = places.map(|(place, _)| place).take(most).collect();
            for (removed, place) in places.iter().enumerate() {
                let index = if end == End::Left { place - removed } else { len - 1 - place };
                block::remove(bytes, index..index + 1);
            }
            places.len()
        };
        if most == 0 || !self.view().walk(end).any(|element| element == unwanted) {
            return 0;
        }
        let list = match self.edit() {
            Form::Packed(bytes) => return purge(bytes, most),
            Form::Large(list) => list,
        };
        // The blocks come off and go back on, which numbers them and joins the small ones.
        let (mut passed, mut removed) = (Vec::new(), 0);
        while let Some(number) = list.outermost(end).filter(|_| removed < most) {
            let mut bytes = list.take_block(number);
            removed += purge(&mut bytes, most - removed);
            passed.push(bytes);
        }
        passed.into_iter().rev().for_each(|bytes| list.push_block(end, bytes));
        removed
    }
}

#[cfg(test)]
mod tests;
