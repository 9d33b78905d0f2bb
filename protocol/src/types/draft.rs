//! A collection that is being changed.

use std::marker::PhantomData;

use super::{Form, View};

/// What has been done to a collection, in ascending order of who must know.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    None,
    /// Bookkeeping, such as a consumer group's. It is stored, but aborts no WATCH and wakes no blocked client.
    Quiet,
    Visible,
}

enum State<'a, T> {
    /// Packed, and not yet copied into the buffer.
    Lent(&'a [u8]),
    /// Packed, in the buffer.
    Buffered,
    Borrowed(&'a mut T),
    /// Boxed, so that a draft is small enough to stay in registers.
    Owned(Box<T>),
}

/// A collection to change: one that a key has lent, or by default an empty one of its own.
///
/// A large one changes in place. A packed one is copied on its first change, and the copy is stored afterwards.
///
/// Only the types reach the collection itself. Each of their methods that changes it says so to [`log`](Self::log).
pub struct Draft<'a, T> {
    state: State<'a, T>,
    buffer: Vec<u8>,
    change: Change,
    journal: Option<&'a mut Vec<u8>>,
    /// Makes `'a` invariant, so that a lent draft cannot be overwritten, past its journal, with one that owns itself.
    lender: PhantomData<fn(&'a ()) -> &'a ()>,
}

impl<T> Default for Draft<'static, T> {
    fn default() -> Self {
        Self { state: State::Buffered, buffer: Vec::new(), change: Change::None, journal: None, lender: PhantomData }
    }
}

impl<'a, T> Draft<'a, T> {
    /// `buffer` is only for its memory. Each change appends its record to `journal`.
    #[inline]
    pub fn lent(form: Form<&'a [u8], &'a mut T>, buffer: Vec<u8>, journal: Option<&'a mut Vec<u8>>) -> Self {
        let state = match form {
            Form::Packed(bytes) => State::Lent(bytes),
            Form::Large(large) => State::Borrowed(large),
        };
        Self { state, buffer, change: Change::None, journal, lender: PhantomData }
    }

    #[inline]
    pub fn view(&self) -> View<'_, T> {
        match &self.state {
            State::Lent(bytes) => Form::Packed(bytes),
            State::Buffered => Form::Packed(&self.buffer),
            State::Borrowed(large) => Form::Large(large),
            State::Owned(large) => Form::Large(large),
        }
    }

    /// Has `write` append the record of a change, if there is a journal.
    #[inline(always)]
    pub(super) fn log(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        if let Some(journal) = &mut self.journal {
            write(journal);
        }
    }

    /// The collection, to be changed. A packed one that ends up empty must end up with no bytes.
    #[inline]
    pub(super) fn edit(&mut self) -> Form<&mut Vec<u8>, &mut T> {
        self.edit_as(Change::Visible)
    }

    /// As `edit`, for a lesser change. With `Change::None`, the caller [`note`](Self::note)s any change that it makes.
    #[inline]
    pub(super) fn edit_as(&mut self, change: Change) -> Form<&mut Vec<u8>, &mut T> {
        self.edit_with_journal(change).0
    }

    /// As `edit_as`, for a change that is journalled as it goes.
    #[inline]
    pub(super) fn edit_with_journal(&mut self, change: Change) -> (Form<&mut Vec<u8>, &mut T>, Option<&mut Vec<u8>>) {
        self.note(change);
        if let State::Lent(bytes) = self.state {
            self.buffer.clear();
            self.buffer.extend_from_slice(bytes);
            self.state = State::Buffered;
        }
        let form = match &mut self.state {
            State::Lent(_) | State::Buffered => Form::Packed(&mut self.buffer),
            State::Borrowed(large) => Form::Large(&mut **large),
            State::Owned(large) => Form::Large(&mut **large),
        };
        (form, self.journal.as_deref_mut())
    }

    #[inline]
    pub(super) fn note(&mut self, change: Change) {
        self.change = self.change.max(change);
    }

    /// The large form, which `unpack` makes if the collection is packed. As `edit_as`, otherwise.
    #[inline]
    pub(super) fn enlarge(&mut self, change: Change, unpack: impl FnOnce(&[u8]) -> T) -> &mut T {
        self.note(change);
        if let Form::Packed(bytes) = self.view() {
            self.state = State::Owned(Box::new(unpack(bytes)));
        }
        match &mut self.state {
            State::Borrowed(large) => large,
            State::Owned(large) => large,
            State::Lent(_) | State::Buffered => unreachable!("it has just been unpacked"),
        }
    }

    #[inline]
    pub fn change(&self) -> Change {
        self.change
    }

    /// Ends the draft. Returns the buffer, and what is to be stored unless that is still the lender's: the buffer's bytes,
    /// or a new large form.
    #[inline]
    pub fn finish(self) -> (Vec<u8>, Option<Form<(), Box<T>>>) {
        let form = match self.state {
            State::Lent(_) | State::Borrowed(_) => None,
            State::Buffered => Some(Form::Packed(())),
            State::Owned(large) => Some(Form::Large(large)),
        };
        (self.buffer, form)
    }
}
