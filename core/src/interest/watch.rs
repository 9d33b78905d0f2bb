//! Watching: finding out later whether keys have been written or have expired.

use std::collections::hash_map::Entry;

use super::{ByName, Interests, Name, trim};
use crate::{KeyHash, Store, UnixMillis};

/// The keys that one client watches. They must be given back, by a transaction or by [`Store::unwatch`].
#[doc(hidden)]
#[derive(Default)]
pub struct Watches(ByName<Watch>);

struct Watch {
    version: u64,
    /// The key's earliest expiry, or an element's. Removing what has expired leaves the version alone.
    deadline: Option<UnixMillis>,
}

impl Watches {
    /// How many keys are watched.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether none is.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Has the next check fail, for a client that has been refused a further watch.
    pub fn spoil(&mut self) {
        self.0.values_mut().take(1).for_each(|watch| watch.version = u64::MAX);
    }

    /// The keys to lock before they are checked.
    pub fn hashes(&self) -> impl Iterator<Item = KeyHash> {
        self.0.keys().map(|name| name.hash)
    }

    /// Only under the key's latch. A key that is watched already stays as it is.
    pub(crate) fn add(&mut self, interests: &Interests, name: Name, deadline: Option<UnixMillis>) {
        if let Entry::Vacant(vacant) = self.0.entry(name) {
            let version = interests.join(name, |interest| {
                interest.watchers += 1;
                interest.version
            });
            vacant.insert(Watch { version, deadline });
        }
    }

    /// Ends all watches. Returns whether a key has been written, and the earliest time at which one expires.
    pub(crate) fn end(&mut self, interests: &Interests) -> (bool, Option<UnixMillis>) {
        let (mut is_written, mut earliest) = (false, None);
        for (name, Watch { version, deadline }) in self.0.drain() {
            let now = interests.visit(name, |interest| {
                interest.watchers -= 1;
                interest.version
            });
            is_written |= now != Some(version);
            earliest = earliest.into_iter().chain(deadline).min();
        }
        trim(&mut self.0);
        (is_written, earliest)
    }
}

impl Store {
    /// Ends all watches.
    #[doc(hidden)]
    #[inline]
    pub fn unwatch(&self, watches: &mut Watches) {
        if !watches.is_empty() {
            watches.end(&self.shared().interests);
        }
    }
}
