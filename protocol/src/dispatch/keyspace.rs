//! The store as a command sees it: strings and collections, with their types checked.

use std::any::Any;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use almandine_core::coding::Malformed;
use almandine_core::{Entry, Error, Key, Kind, Object, Record, Transaction, UnixMillis};

use super::CommandError;
use crate::types::{Change, Collection, Draft, Form, Type, View};
use crate::worker::Workplace;

/// A worker keeps each of its buffers for collections up to this size.
const KEPT_BYTES: usize = 64 << 10;

/// The command's [`Transaction`], with reads counted as hits and misses.
pub struct Keyspace<'a> {
    pub(crate) transaction: Transaction<'a>,
    pub(crate) place: &'a Workplace,
}

impl Keyspace<'_> {
    /// The key's record, of any type. It counts as a use of the key, and as a hit or a miss.
    #[inline(always)]
    pub fn read(&self, key: Key<'_>) -> Result<Option<Record<'_>>, Error> {
        self.transaction.read(key).inspect(|record| self.looked_up(key, record.is_some()))
    }

    #[inline(always)]
    fn looked_up(&self, key: Key<'_>, is_there: bool) {
        self.place.counts.looked_up(is_there);
        if !is_there {
            self.transaction.note_unchanged(key, false);
        }
    }

    /// As `read`, but it leaves the key's idle time alone.
    #[inline]
    pub(crate) fn inspect(&self, key: Key<'_>) -> Result<Option<Record<'_>>, Error> {
        self.transaction.peek(key).inspect(|record| self.looked_up(key, record.is_some()))
    }

    /// As `read`, for a key that must be a string if it exists.
    #[inline(always)]
    pub fn read_string(&self, key: Key<'_>) -> Result<Option<Record<'_>>, CommandError> {
        of_kind(Kind::STRING, self.read(key)?)
    }

    /// As `read`, for a key that must be this collection if it exists.
    #[inline(always)]
    pub(crate) fn view<T: Collection>(&self, key: Key<'_>) -> Result<View<'_, T>, CommandError> {
        view_of(self.read(key)?)
    }

    /// Lets `change` work on a key that must be this collection if it exists, and stores what it makes of it, even if
    /// it then fails. The key keeps its expiry, and goes if the collection ends up void.
    #[inline]
    pub(crate) fn edit<T: Collection, R>(
        &mut self,
        key: Key<'_>,
        change: impl FnOnce(&mut Draft<'_, T>) -> Result<R, CommandError>,
    ) -> Result<R, CommandError> {
        let is_logged = self.transaction.is_logged();
        let mut entry = self.transaction.modify(key)?;
        let record = of_kind(kind_of(T::TYPE), entry.get())?;
        // A new key is logged whole.
        let mut journal = (is_logged && record.is_some()).then(|| self.place.journal.take());
        let (result, buffer) = edit_entry(&mut entry, self.place.packing.take(), journal.as_mut(), change)?;
        if buffer.capacity() <= KEPT_BYTES {
            self.place.packing.set(buffer);
        }
        if let Some(mut journal) = journal.filter(|journal| journal.capacity() <= KEPT_BYTES) {
            journal.clear();
            self.place.journal.set(journal);
        }
        result
    }

    /// Makes the key this collection, with no expiry, whatever it was. A void one removes the key.
    pub(crate) fn replace<T: Collection>(&mut self, key: Key<'_>, draft: Draft<'static, T>) -> Result<(), Error> {
        Edited::from(draft).store(&mut self.transaction.modify(key)?, None, None).map(drop)
    }
}

/// Passes on an absent record, or one of this kind.
#[inline]
pub fn of_kind(kind: Kind, record: Option<Record<'_>>) -> Result<Option<Record<'_>>, CommandError> {
    if record.is_some_and(|record| record.kind() != kind) { Err(CommandError::WRONG_TYPE) } else { Ok(record) }
}

impl<'a> Deref for Keyspace<'a> {
    type Target = Transaction<'a>;

    #[inline]
    fn deref(&self) -> &Transaction<'a> {
        &self.transaction
    }
}

impl DerefMut for Keyspace<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.transaction
    }
}

#[inline]
pub const fn kind_of(of: Type) -> Kind {
    Kind(of as u8)
}

/// The record as this collection, which it must be if it exists.
#[inline(always)]
pub fn view_of<T: Collection>(record: Option<Record<'_>>) -> Result<View<'_, T>, CommandError> {
    let Some(record) = of_kind(kind_of(T::TYPE), record)? else { return Ok(Form::Packed(&[])) };
    Ok(record.object().map_or(Form::Packed(record.bytes()), |object| {
        let Large(large) = (object as &dyn Any).downcast_ref().expect("the kind says what the object is");
        Form::Large(large)
    }))
}

/// Lets `change` work on a key that is absent or this collection, and stores what it makes of it. `buffer` is only for its
/// memory, and comes back.
#[inline(always)]
pub(super) fn edit_entry<T: Collection, R>(
    entry: &mut Entry<'_>,
    buffer: Vec<u8>,
    mut journal: Option<&mut Vec<u8>>,
    change: impl FnOnce(&mut Draft<'_, T>) -> R,
) -> Result<(R, Vec<u8>), Error> {
    let record = entry.get();
    let expiry = record.and_then(Record::expiry);
    let (result, edited) = match record {
        Some(record) if record.object().is_some() => entry.change_object(|object| {
            let Large(large) = (object as &mut dyn Any).downcast_mut().expect("the kind says what the object is");
            work(Form::Large(large), buffer, journal.as_deref_mut(), change)
        })?,
        _ => work(Form::Packed(record.map_or(&[], Record::bytes)), buffer, journal.as_deref_mut(), change),
    };
    match edited.change {
        Change::None => return Ok((result, edited.buffer)),
        Change::Quiet => entry.hush(),
        Change::Visible => {}
    }
    Ok((result, edited.store(entry, expiry, journal.map(|journal| &journal[..]))?))
}

#[inline(always)]
fn work<'a, T: Collection, R>(
    form: Form<&'a [u8], &'a mut T>,
    buffer: Vec<u8>,
    journal: Option<&'a mut Vec<u8>>,
    change: impl FnOnce(&mut Draft<'_, T>) -> R,
) -> (R, Edited<T>) {
    let mut draft = Draft::lent(form, buffer, journal);
    (change(&mut draft), Edited::from(draft))
}

/// A finished draft.
struct Edited<T> {
    change: Change,
    exists: bool,
    buffer: Vec<u8>,
    /// `None` if the key's own object has been changed.
    form: Option<Form<(), Box<T>>>,
}

impl<T: Collection> From<Draft<'_, T>> for Edited<T> {
    #[inline]
    fn from(draft: Draft<'_, T>) -> Self {
        let (change, exists) = (draft.change(), draft.view().exists());
        let (buffer, form) = draft.finish();
        Self { change, exists, buffer, form }
    }
}

impl<T: Collection> Edited<T> {
    /// Returns the buffer.
    #[inline(always)]
    fn store(
        self,
        entry: &mut Entry<'_>,
        expiry: Option<UnixMillis>,
        changes: Option<&[u8]>,
    ) -> Result<Vec<u8>, Error> {
        match self.form {
            _ if !self.exists => entry.remove().map(drop)?,
            None => entry.object_changed(changes)?,
            Some(Form::Packed(())) => entry.set_kind(kind_of(T::TYPE), &self.buffer, expiry, changes)?,
            Some(Form::Large(large)) => entry.set_object(kind_of(T::TYPE), Arc::new(Large(*large)), expiry, changes)?,
        }
        Ok(self.buffer)
    }
}

/// A large collection, as the store holds it.
pub(super) struct Large<T>(pub T);

impl<T: Collection> Object for Large<T> {
    fn heap_bytes(&self) -> usize {
        size_of::<T>() + self.0.heap_bytes()
    }

    fn duplicate(&self) -> Arc<dyn Object> {
        Arc::new(Self(self.0.clone()))
    }

    fn describe(&self, part: &mut dyn FnMut(&[u8])) {
        self.0.describe(part);
    }

    fn describe_in_order(&self, part: &mut dyn FnMut(&[u8])) {
        self.0.describe_in_order(part);
    }

    fn rebuild(&mut self, changes: &[u8]) -> Result<(), Malformed> {
        T::replay(&mut Draft::lent(Form::Large(&mut self.0), Vec::new(), None), changes)
    }

    fn next_expiry(&self) -> Option<UnixMillis> {
        self.0.next_expiry().map(UnixMillis)
    }

    fn last_expiry(&self) -> Option<UnixMillis> {
        self.0.last_expiry().map(UnixMillis)
    }

    fn expire(&mut self, now: UnixMillis, most: usize) {
        self.0.expire(now.0, most);
    }
}
