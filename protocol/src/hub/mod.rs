//! Messages from one client to others: channels, keyspace notifications, and the invalidation of tracked keys.
//!
//! Whoever has a message writes it into each receiver's inbox, and never waits for one. The locks here are taken after a key's
//! latch, and before an inbox's.

mod classes;
mod topics;
mod tracking;

use std::sync::atomic::{AtomicBool, AtomicU16, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use almandine_core::{Change, Database, Observer, Store};
pub use classes::EventClasses;
pub use topics::{Subscriptions, Topic, Topics};
pub use tracking::{Mode, Tracker, Tracking};

use crate::Limits;
use crate::dispatch::kind_of;
use crate::types::Type;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn read<T>(shared: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    shared.read().unwrap_or_else(PoisonError::into_inner)
}

pub fn write<T>(shared: &RwLock<T>) -> RwLockWriteGuard<'_, T> {
    shared.write().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
pub struct Hub {
    pub topics: Topics,
    pub tracking: Tracking,
    classes: AtomicU16,
    /// Whether anyone is to hear of changes to keys. Changed under `switch`, with the store's own flag.
    is_attentive: AtomicBool,
    switch: Mutex<()>,
}

impl Hub {
    #[inline]
    pub fn is_attentive(&self) -> bool {
        self.is_attentive.load(Ordering::Acquire)
    }

    pub fn configure(&self, store: &Store, limits: &Limits) {
        self.classes.store(limits.keyspace_events.bits(), Ordering::Relaxed);
        self.tracking.set_most_keys(limits.tracked_keys);
        self.adjust(store);
    }

    /// After a client has begun or ended its tracking.
    pub fn adjust(&self, store: &Store) {
        let _switching = lock(&self.switch);
        let is_wanted = self.notifies() || self.tracking.clients() > 0;
        store.set_observed(is_wanted);
        self.is_attentive.store(is_wanted, Ordering::Release);
    }

    fn classes(&self) -> EventClasses {
        EventClasses::from_bits_truncate(self.classes.load(Ordering::Relaxed))
    }

    pub fn notifies(&self) -> bool {
        self.classes().intersects(EventClasses::KEYSPACE | EventClasses::KEYEVENT)
    }

    pub fn notify(&self, class: EventClasses, event: &str, database: Database, key: &[u8]) {
        let classes = self.classes();
        if !classes.contains(class) {
            return;
        }
        let mut number = itoa::Buffer::new();
        let (number, event) = (number.format(database.number()).as_bytes(), event.as_bytes());
        for (wanted, start, end, payload) in
            [(EventClasses::KEYSPACE, b"__keyspace@", key, event), (EventClasses::KEYEVENT, b"__keyevent@", event, key)]
        {
            if classes.contains(wanted) {
                self.topics.publish(&[&start[..], number, b"__:", end].concat(), payload);
            }
        }
    }
}

impl Observer for Hub {
    fn changed(&self, database: Database, key: &[u8], change: Change) {
        self.tracking.invalidate(key, if let Change::Written { author } = change { author } else { 0 });
        match change {
            // The dispatcher knows the command, and so the event.
            Change::Written { .. } => {}
            Change::Expired => self.notify(EventClasses::EXPIRED, "expired", database, key),
            Change::Evicted => self.notify(EventClasses::EVICTED, "evicted", database, key),
            Change::ElementsExpired { kind, is_gone } => {
                match kind == kind_of(Type::Hash) {
                    true => self.notify(EventClasses::EXPIRED, "hexpired", database, key),
                    false => self.notify(EventClasses::EXPIRED, "zexpired", database, key),
                }
                if is_gone {
                    self.notify(EventClasses::GENERIC, "del", database, key);
                }
            }
        }
    }
}
