//! What hashes, sets and sorted sets all do alike: listing, scanning, and choosing by chance.

use std::collections::HashSet;

use super::{Packed, changes, packed};
use crate::types::{Change, Collection, Draft, Form, View};

/// A collection of elements with distinct names. Each has a position below the collection's span.
pub trait Elements: Collection {
    type Name<'a>: AsRef<[u8]>;
    type Value<'a>;

    fn len(view: View<'_, Self>) -> usize;

    /// At most a little more than the length.
    fn span(view: View<'_, Self>) -> usize;

    fn at(view: View<'_, Self>, position: usize) -> Option<Element<'_, Self>>;

    fn get<'a>(view: View<'a, Self>, name: &[u8]) -> Option<Self::Value<'a>>;

    /// Only for [`Draft::remove`], which journals it.
    fn remove(draft: &mut Draft<'_, Self>, name: &[u8], _: Journalled) -> bool;
}

/// Says that the caller journals a change. No command can make one.
pub struct Journalled(());

pub type Element<'a, T> = (<T as Elements>::Name<'a>, <T as Elements>::Value<'a>);

impl<'a, T: Elements> View<'a, T> {
    #[inline]
    pub fn len(self) -> usize {
        T::len(self)
    }

    /// A field's value, or a member's score.
    #[inline]
    pub fn get(self, name: &[u8]) -> Option<T::Value<'a>> {
        T::get(self, name)
    }

    #[inline]
    pub fn contains(self, name: &[u8]) -> bool {
        self.get(name).is_some()
    }

    /// All elements, by position.
    pub fn elements(self) -> impl Iterator<Item = Element<'a, T>> {
        (0..T::span(self)).filter_map(move |position| T::at(self, position))
    }

    /// One step of a walk that starts and ends with cursor 0: the next cursor, and at most `count` elements, or all of a
    /// packed collection. The cursor is the position below which elements are still to come.
    pub fn scan(self, cursor: u64, count: usize) -> (u64, impl Iterator<Item = Element<'a, T>>) {
        let span = T::span(self);
        let positions = match self {
            Form::Packed(_) => 0..span,
            Form::Large(_) => {
                let end = if cursor == 0 { span } else { cursor.min(span as u64) as usize };
                end.saturating_sub(count)..end
            }
        };
        (positions.start as u64, positions.filter_map(move |position| T::at(self, position)))
    }

    /// Elements drawn evenly and independently, without end unless there are none.
    pub fn draws(self) -> impl Iterator<Item = Element<'a, T>> {
        self.random_positions().filter_map(move |position| T::at(self, position))
    }

    fn random_positions(self) -> impl Iterator<Item = usize> {
        let (span, exists, mut random) = (T::span(self), self.exists(), fastrand::Rng::new());
        std::iter::from_fn(move || exists.then(|| random.usize(..span)))
    }

    /// Shows `chosen` so many distinct elements, drawn evenly, or all if there are no more.
    pub fn sample(self, count: usize, mut chosen: impl FnMut(Element<'a, T>)) {
        /// A draw costs about as much as passing over so many elements.
        const DRAW_COST: usize = 4;
        let (mut wanted, mut left) = (count.min(self.len()), self.len());
        if wanted == 1 {
            return self.draws().take(1).for_each(chosen);
        }
        if wanted * DRAW_COST < left {
            let mut seen = HashSet::with_capacity(wanted);
            let fresh = self.random_positions().filter(|&position| seen.insert(position));
            return fresh.filter_map(|position| T::at(self, position)).take(wanted).for_each(chosen);
        }
        let mut random = fastrand::Rng::new();
        for element in self.elements() {
            if random.usize(..left) < wanted {
                chosen(element);
                wanted -= 1;
            }
            left -= 1;
        }
    }
}

impl<T: Elements> Draft<'_, T> {
    /// Says whether the element was there.
    #[inline]
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let was_there = T::remove(self, name, Journalled(()));
        if was_there {
            self.log(|to| changes::remove(to, name));
        }
        was_there
    }

    /// As `remove`, for a collection whose packed form is a packed table. `from_large` does it for the large form.
    #[inline]
    pub(in crate::types) fn remove_from_table(&mut self, name: &[u8], from_large: impl FnOnce(&mut T) -> bool) -> bool {
        let was_there = match self.large_mut() {
            Form::Large(large) => from_large(large),
            Form::Packed(bytes) => {
                let found = Packed::new(bytes).find(name).map(|(index, _)| index);
                found.inspect(|&index| packed::remove(self.packed_mut(), index)).is_some()
            }
        };
        self.note(if was_there { Change::Visible } else { Change::None });
        was_there
    }

    /// The large form to change, or the packed one to look at. Any change is for the caller to note.
    #[inline]
    pub(in crate::types) fn large_mut(&mut self) -> Form<&[u8], &mut T> {
        if let Form::Large(_) = self.view() {
            return Form::Large(self.enlarge(Change::None, |_| unreachable!("it is large")));
        }
        let Form::Packed(bytes) = self.view() else { unreachable!("it is packed") };
        Form::Packed(bytes)
    }

    /// The bytes of a collection that is known to be packed, to be changed visibly.
    #[inline]
    pub(in crate::types) fn packed_mut(&mut self) -> &mut Vec<u8> {
        let Form::Packed(bytes) = self.edit() else { unreachable!("it is packed") };
        bytes
    }
}
