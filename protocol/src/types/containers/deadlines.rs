//! When elements expire. Times are Unix milliseconds.

use super::{Direction, Elements, Ranked, changes};
use crate::types::{Change, Draft, Form, View};

/// The names of the elements that expire, in order of time. While there are none, this is a null pointer.
#[derive(Clone, Default)]
pub struct Deadlines(Option<Box<Ranked>>);

impl Deadlines {
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |times| size_of::<Ranked>() + times.heap_bytes())
    }

    #[inline]
    pub fn earliest(&self) -> Option<i64> {
        self.0.as_ref()?.first().map(|(_, time)| time)
    }

    /// Says whether the element had a deadline.
    #[inline]
    pub fn clear(&mut self, name: &[u8]) -> bool {
        let had_one = self.0.as_mut().is_some_and(|times| times.remove(name));
        self.0.take_if(|times| times.table().len() == 0);
        had_one
    }

    /// The latest, if there are as many as the collection's `len`.
    pub fn latest_of_all(&self, len: usize) -> Option<i64> {
        let times = self.0.as_ref().filter(|times| times.table().len() == len)?;
        times.range(0..len, Direction::Descending).next().map(|(_, time)| time)
    }

    /// Shows each name with its deadline, the earliest first.
    pub fn for_each(&self, visit: impl FnMut(&[u8], i64)) {
        if let Some(times) = &self.0 {
            times.for_each(visit);
        }
    }

    /// Forgets up to `most` deadlines before `now`, and has `remove` remove their elements.
    pub fn expire(&mut self, now: i64, most: usize, mut remove: impl FnMut(&[u8])) {
        let Some(times) = &mut self.0 else { return };
        for _ in 0..times.count_below(now).min(most) {
            times.remove_at(0, &mut remove);
        }
        self.0.take_if(|times| times.table().len() == 0);
    }
}

/// A collection whose elements can expire.
pub trait Expiring: Elements {
    /// The large form of a packed collection.
    fn unpack(bytes: &[u8]) -> Self;

    fn deadlines(&self) -> &Deadlines;

    fn deadlines_mut(&mut self) -> &mut Deadlines;
}

impl<T: Expiring> View<'_, T> {
    /// When an element expires, if it is there and does.
    pub fn deadline(self, name: &[u8]) -> Option<i64> {
        let Form::Large(large) = self else { return None };
        large.deadlines().0.as_ref()?.table().get(name).copied()
    }
}

impl<T: Expiring> Draft<'_, T> {
    /// The element must be there.
    pub fn set_deadline(&mut self, name: &[u8], time: i64) {
        debug_assert!(self.view().contains(name));
        self.log(|to| changes::set_deadline(to, name, time));
        self.enlarge(Change::Visible, T::unpack).deadlines_mut().0.get_or_insert_default().set(name, time);
    }

    /// Says whether the element had a deadline.
    pub fn clear_deadline(&mut self, name: &[u8]) -> bool {
        self.view().deadline(name).is_some() && {
            self.log(|to| changes::clear_deadline(to, name));
            self.enlarge(Change::Visible, T::unpack).deadlines_mut().clear(name)
        }
    }
}
