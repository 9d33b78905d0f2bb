//! Telling the program around the store of changes to keys, under their latches.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use smallvec::SmallVec;

use crate::epoch::Regime;
use crate::record::ChainMut;
use crate::session::Local;
use crate::store::Shared;
use crate::{Database, Key, Kind, Store, Transaction};

/// What has happened to a key.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// By the author that its session has named, or 0.
    Written {
        author: u64,
    },
    Expired,
    ElementsExpired {
        kind: Kind,
        is_gone: bool,
    },
    Evicted,
}

/// It is called on any thread, with the key latched. So it must be quick, and must not use the store.
#[doc(hidden)]
pub trait Observer: Send + Sync + 'static {
    fn changed(&self, database: Database, key: &[u8], change: Change);
}

/// What a transaction has done to a key, or that it has looked for one in vain.
#[doc(hidden)]
pub struct Note {
    pub database: Database,
    pub key: SmallVec<[u8; 32]>,
    pub was_there: bool,
    pub is_there: bool,
}

/// A session's notes, and whose doing they are. It takes none while there is no author.
#[derive(Default)]
pub struct Notebook {
    author: Cell<u64>,
    notes: RefCell<Vec<Note>>,
}

/// Where some notes begin.
#[doc(hidden)]
pub struct Bookmark {
    author: u64,
    len: usize,
}

impl Notebook {
    /// At the end of a batch, which a panic may have brought about halfway through some notes.
    #[inline]
    pub fn close(&mut self) {
        if self.author.take() != 0 {
            self.notes.get_mut().clear();
        }
    }

    #[cold]
    fn add(&self, database: Database, key: &[u8], was_there: bool, is_there: bool) {
        self.notes.borrow_mut().push(Note { database, key: key.into(), was_there, is_there });
    }
}

impl Local {
    #[inline]
    pub fn observe(&self, shared: &Shared, database: Database, key: &[u8], change: Change) {
        if let Some(observer) = shared.observer.get().filter(|_| self.regime.has(Regime::OBSERVED)) {
            observer.changed(database, key, change);
        }
    }
}

impl ChainMut<'_> {
    /// After a write to `key`, which the cursor is at unless it has gone. A quiet one is only noted.
    #[inline(always)]
    pub fn observe_write(&self, database: Database, key: &[u8], was_there: bool, is_quiet: bool) {
        if self.local().regime.has(Regime::OBSERVED) {
            self.tell_observer(database, key, was_there, is_quiet);
        }
    }

    #[inline(never)]
    fn tell_observer(&self, database: Database, key: &[u8], was_there: bool, is_quiet: bool) {
        let (local, author) = (self.local(), self.local().notebook.author.get());
        if author != 0 {
            local.notebook.add(database, key, was_there, self.current().is_some());
        }
        if !is_quiet {
            local.observe(self.scope().shared, database, key, Change::Written { author });
        }
    }
}

#[doc(hidden)]
impl Store {
    /// Only the first counts.
    pub fn set_observer(&self, observer: Arc<dyn Observer>) {
        self.shared().observer.get_or_init(|| observer);
    }

    /// Whether it is told. While it is, writes take their general paths.
    pub fn set_observed(&self, is_on: bool) {
        self.shared().epochs().set_observed(is_on);
    }
}

#[doc(hidden)]
impl Transaction<'_> {
    /// Takes notes from here on, if the store is observed. `author` is not 0.
    pub fn begin_notes(&self, author: u64) -> Bookmark {
        let notebook = &self.local.notebook;
        Bookmark { author: notebook.author.replace(author), len: notebook.notes.borrow().len() }
    }

    /// Takes out the notes since the bookmark, and goes on as before it.
    pub fn end_notes(&self, Bookmark { author, len }: Bookmark) -> SmallVec<[Note; 2]> {
        self.local.notebook.author.set(author);
        let mut notes = self.local.notebook.notes.borrow_mut();
        let taken = notes.drain(len..).collect();
        notes.shrink_to(64);
        taken
    }

    /// Notes a key that is not there, or one that counts as written though nothing has changed.
    #[inline]
    pub fn note_unchanged(&self, key: Key<'_>, is_there: bool) {
        if self.local.notebook.author.get() != 0 {
            self.local.notebook.add(key.database(), key.bytes(), is_there, is_there);
        }
    }
}
