//! The data types. Each is a data structure that knows nothing of RESP or the store.
//!
//! A small collection is *packed*: a string of bytes, which lies inside its record. One that outgrows that becomes
//! *large*: a structure on the heap. No bytes at all are the packed form of an absent key. A type gives its operations
//! as methods of [`View`] and [`Draft`], so that no command needs to know the form.
//!
//! Each collection has a language of *changes*, in its `changes` module, which the log and checkpoints store. A change
//! is an outcome: it depends on neither the form, a hash seed, the clock nor chance. A code keeps its meaning for ever.

pub mod bitmap;
pub mod containers;
pub mod custom;
mod draft;
pub mod geo;
pub mod hash;
pub mod hyperloglog;
pub mod list;
mod parts;
pub mod set;
pub mod sorted_set;
#[cfg(test)]
mod stored;
pub mod stream;

use almandine_core::coding::Malformed;
pub use containers::{Element, Elements, Expiring};
pub use draft::{Change, Draft};

/// Redis's types. The numbers are what records hold, so they never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Type {
    String = 0,
    List = 1,
    Set = 2,
    SortedSet = 3,
    Hash = 4,
    Stream = 5,
    /// Any that an extension has defined.
    Custom = 6,
}

impl Type {
    pub const ALL: [Self; 7] =
        [Self::String, Self::List, Self::Set, Self::SortedSet, Self::Hash, Self::Stream, Self::Custom];

    /// As TYPE gives it.
    pub fn name(self) -> &'static str {
        ["string", "list", "set", "zset", "hash", "stream", "module"][self as usize]
    }
}

/// One of a collection's two forms.
#[derive(Debug, Clone, Copy)]
pub enum Form<P, L> {
    Packed(P),
    Large(L),
}

/// A collection to read.
pub type View<'a, T> = Form<&'a [u8], &'a T>;

impl<T: Collection> View<'_, T> {
    /// Whether the key exists.
    #[inline]
    pub fn exists(self) -> bool {
        match self {
            Self::Packed(bytes) => !bytes.is_empty(),
            Self::Large(large) => !large.is_void(),
        }
    }
}

/// The large form of a collection. Times are Unix milliseconds.
pub trait Collection: Clone + Send + Sync + 'static {
    const TYPE: Type;

    /// Whether nothing is left for a key to hold.
    fn is_void(&self) -> bool;

    /// About how much memory it owns, in constant time.
    fn heap_bytes(&self) -> usize;

    /// The earliest expiry of an element, in constant time. An element lives through the millisecond of its expiry.
    ///
    /// Only the large form has expiries. The store calls `expire` before any command could see an expired element.
    fn next_expiry(&self) -> Option<i64> {
        None
    }

    /// The latest expiry of an element, if every one has an expiry.
    fn last_expiry(&self) -> Option<i64> {
        None
    }

    /// Removes up to `most` of the elements whose expiry is before `now`, in order of expiry and then of name.
    fn expire(&mut self, _now: i64, _most: usize) {}

    /// Applies a draft's journal, or a part of a description, to what it began from, in either form. It removes no
    /// element for having expired. After an error, some of the changes may have been made.
    fn replay(draft: &mut Draft<'_, Self>, changes: &[u8]) -> Result<(), Malformed>;

    /// Gives the changes that make this collection of an absent key, in parts of about 256 KB, or one element if that
    /// is more. The key exists after each part. The collection must not be void.
    fn describe(&self, part: &mut dyn FnMut(&[u8]));

    /// As `describe`, and replayed on an empty large form, it moves no element to a higher position. So a cursor outlasts a
    /// stay on disk.
    fn describe_in_order(&self, part: &mut dyn FnMut(&[u8])) {
        self.describe(part);
    }

    /// Starts loading what the lines of the step before lead to, on the way to `aim`. Step 0 has the collection's own
    /// fields. Says whether there is another step, but must bear any number.
    fn prefetch(&self, step: usize, aim: &mut Aim<'_>) -> bool;
}

/// The element that a command is about to use, and what prefetching has found out so far.
pub struct Aim<'a> {
    pub name: &'a [u8],
    /// The score that it is to get.
    pub score: Option<f64>,
    /// Whether its place in the order matters too.
    pub is_ranked: bool,
    /// For an element that is chosen by its place, not its name. A negative one counts from the end.
    pub index: Option<i64>,
    pub hash: u64,
    pub position: Option<u32>,
}

impl<'a> Aim<'a> {
    /// At the element of this name, and nothing more.
    #[inline]
    pub fn at(name: &'a [u8]) -> Self {
        Self { name, score: None, is_ranked: false, index: None, hash: 0, position: None }
    }
}

/// The place that `index` means among `len` elements, if there is such a one. A negative index counts from the end.
#[inline]
pub fn place(index: i64, len: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + len as i64 } else { index }).ok().filter(|&place| place < len)
}
