//! The objects of extensions.
//!
//! A stored change is the type's name and the extension's own change, as two strings. An object that comes from a file stays as its
//! changes until a command asks for it. So a server keeps it whole even without the extension, and no recovery runs foreign code.

use std::any::Any;
use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Mutex, OnceLock};

use almandine_core::coding::{Decoder, Encoder, Malformed};

use super::parts::Parts;
use super::{Aim, Change, Collection, Draft, Form, Type, View};
use crate::hub::lock;

/// A type of value that an extension defines. It is logged, saved, spilled, copied and expired like any other.
///
/// An object changes only by *changes*: bytes in a language of the type's own. Files keep them, so a later version of the type must
/// still read them. Only `apply` may panic: the other methods also run on the threads that write the files, where a panic
/// ends the process.
pub trait ObjectType: Clone + Default + Send + Sync + 'static {
    /// What TYPE replies, and how files name the type. No other may have it.
    const NAME: &'static str;

    /// Makes a change. The outcome must depend on nothing but the object and the change: not on the time, and not on chance.
    fn apply(&mut self, change: &[u8]);

    /// Gives `change`, one at a time, the changes that make this object of the default one.
    fn describe(&self, change: &mut dyn FnMut(&[u8]));

    /// Whether nothing is left, so that the key is removed.
    fn is_empty(&self) -> bool;

    /// About how much memory it owns, in constant time.
    fn heap_bytes(&self) -> usize;
}

trait Erased: Any + Send + Sync {
    fn duplicate(&self) -> Box<dyn Erased>;
    fn describe(&self, change: &mut dyn FnMut(&[u8]));
}

impl<T: ObjectType> Erased for T {
    fn duplicate(&self) -> Box<dyn Erased> {
        Box::new(self.clone())
    }

    fn describe(&self, change: &mut dyn FnMut(&[u8])) {
        ObjectType::describe(self, change);
    }
}

#[derive(Default)]
pub struct Custom {
    name: Box<str>,
    /// The changes as strings, until `object` is made of them under this lock.
    stored: Mutex<Vec<u8>>,
    object: OnceLock<Box<dyn Erased>>,
    /// As of the last change. 0 is void.
    bytes: usize,
}

/// The key holds another extension's type.
pub struct OtherType;

impl Custom {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn object<T: ObjectType>(&self) -> Result<&T, OtherType> {
        if *self.name != *T::NAME {
            return Err(OtherType);
        }
        if self.object.get().is_none() {
            let mut stored = lock(&self.stored);
            self.object.get_or_init(|| {
                let (mut object, mut changes) = (T::default(), Decoder(&stored));
                while let Ok(change) = changes.bytes() {
                    object.apply(change);
                }
                Box::new(object)
            });
            *stored = Vec::new();
        }
        self.object.get().and_then(|object| (&**object as &dyn Any).downcast_ref()).ok_or(OtherType)
    }
}

impl Clone for Custom {
    fn clone(&self) -> Self {
        let stored = lock(&self.stored);
        let object = self.object.get().map_or_else(OnceLock::new, |object| object.duplicate().into());
        Self { name: self.name.clone(), stored: Mutex::new(stored.clone()), object, bytes: self.bytes }
    }
}

impl<'a> View<'a, Custom> {
    pub fn custom(self) -> Option<&'a Custom> {
        if let Form::Large(custom) = self { Some(custom) } else { None }
    }
}

/// How a change has ended.
pub enum Applied {
    Whole,
    /// The object is as the panic has left it, and the journal does not say how.
    Panicked(Box<dyn Any + Send>),
}

impl Draft<'_, Custom> {
    pub fn apply<T: ObjectType>(&mut self, change: &[u8]) -> Result<Applied, OtherType> {
        match panic::catch_unwind(AssertUnwindSafe(|| {
            self.view().custom().map(|custom| custom.object::<T>().map(drop))
        })) {
            Ok(checked) => checked.transpose()?,
            Err(panic) => return Ok(Applied::Panicked(panic)),
        };
        let custom = self.enlarge(Change::Visible, |_| Custom { name: T::NAME.into(), ..Custom::default() });
        custom.object::<T>()?;
        let object = custom.object.get_mut().and_then(|object| (&mut **object as &mut dyn Any).downcast_mut::<T>());
        let object = object.expect("it has just been made");
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| object.apply(change)));
        custom.bytes = if object.is_empty() { 0 } else { 1 + size_of::<T>() + object.heap_bytes() };
        if let Err(panic) = outcome {
            return Ok(Applied::Panicked(panic));
        }
        self.log(|to| put(to, T::NAME, change));
        Ok(Applied::Whole)
    }
}

fn put(to: &mut Vec<u8>, name: &str, change: &[u8]) {
    to.put_bytes(name.as_bytes());
    to.put_bytes(change);
}

/// With the name alone in place of a change, so that an object with none is stored too.
const NO_CHANGE: &str = "";

impl Collection for Custom {
    const TYPE: Type = Type::Custom;

    fn is_void(&self) -> bool {
        self.bytes == 0
    }

    fn heap_bytes(&self) -> usize {
        self.bytes
    }

    fn replay(draft: &mut Draft<'_, Self>, changes: &[u8]) -> Result<(), Malformed> {
        let (custom, mut from) = (draft.enlarge(Change::Visible, |_| Self::default()), Decoder(changes));
        let mut stored = mem::take(&mut *lock(&custom.stored));
        if let Some(object) = custom.object.take() {
            object.describe(&mut |change| stored.put_bytes(change));
        }
        let mut read = || {
            while !from.is_empty() {
                let (name, change) = (from.bytes()?, from.bytes()?);
                let own = str::from_utf8(if name.is_empty() { change } else { name }).map_err(|_| Malformed)?;
                if custom.name.is_empty() {
                    custom.name = own.into();
                }
                (*custom.name == *own).then_some(()).ok_or(Malformed)?;
                if !name.is_empty() {
                    stored.put_bytes(change);
                }
            }
            Ok(())
        };
        let outcome = read();
        (custom.bytes, custom.stored) = (1 + stored.capacity(), Mutex::new(stored));
        outcome
    }

    fn describe(&self, part: &mut dyn FnMut(&[u8])) {
        Parts::of(part, |parts| {
            put(parts.room(), NO_CHANGE, self.name.as_bytes());
            let mut write = |change: &[u8]| put(parts.room(), &self.name, change);
            let stored = lock(&self.stored);
            let mut changes = Decoder(&stored);
            match self.object.get() {
                Some(object) => object.describe(&mut write),
                None => std::iter::from_fn(|| changes.bytes().ok()).for_each(write),
            }
        });
    }

    fn prefetch(&self, _: usize, _: &mut Aim<'_>) -> bool {
        false
    }
}
