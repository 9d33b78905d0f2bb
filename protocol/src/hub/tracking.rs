//! Client-side caching: who has read which key, and telling them when it changes.
//!
//! A read is noted under the key's latch, and a change is told under it. So a client that has a value hears of the next change,
//! and after the reply that gave it the value.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, RwLock};

use smallvec::SmallVec;

use super::{lock, read, write};
use crate::clients::Handle;
use crate::resp::Version;

const SHARDS: usize = 32;

/// A long name counts as one more key for each so many bytes.
const NAME_BYTES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Every key that the client reads.
    Default,
    OptIn,
    OptOut,
    /// Every key with one of its prefixes, read or not.
    Broadcast,
}

/// What one client has asked for.
pub struct Tracker {
    pub handle: Arc<Handle>,
    pub mode: Mode,
    /// In order. None begins with another.
    pub prefixes: Vec<Box<[u8]>>,
    /// Whether its own writes are left out.
    pub has_no_loop: bool,
    /// Who gets its messages, if it does not.
    pub redirect: Option<Arc<Handle>>,
    pub is_broken: AtomicBool,
}

impl Tracker {
    /// `None` is every key.
    fn tell(&self, key: Option<&[u8]>) {
        if let Some(gone) = self.redirect.as_ref().filter(|other| other.mailbox.is_dismissed()) {
            self.is_broken.store(true, Ordering::Relaxed);
            return self.handle.send(|inbox| {
                if inbox.messages.version == Version::Resp3 {
                    inbox.messages.push(2);
                    inbox.messages.bulk(b"tracking-redir-broken");
                    inbox.messages.integer(gone.id as i64);
                }
            });
        }
        self.redirect.as_ref().unwrap_or(&self.handle).send(|inbox| {
            let start: &[&[u8]] = match inbox.messages.version {
                Version::Resp3 => &[b"invalidate"],
                Version::Resp2 if self.redirect.is_some() && inbox.is_subscribed => {
                    &[b"message", b"__redis__:invalidate"]
                }
                Version::Resp2 => return,
            };
            inbox.messages.push(start.len() + 1);
            start.iter().for_each(|part| inbox.messages.bulk(part));
            let Some(key) = key else { return inbox.messages.null() };
            inbox.messages.array(1);
            inbox.messages.bulk(key);
        });
    }

    fn follows(&self, key: &[u8]) -> bool {
        let after = self.prefixes.partition_point(|prefix| **prefix <= *key);
        self.prefixes[..after].last().is_some_and(|prefix| key.starts_with(prefix))
    }
}

/// Their ids, in order.
type Readers = SmallVec<[u64; 2]>;

#[derive(Default)]
struct Shard {
    readers: BTreeMap<Box<[u8]>, Readers>,
    /// Keys are forgotten in turn, from this one on.
    last_forgotten: Box<[u8]>,
}

#[derive(Default)]
struct Trackers {
    by_id: HashMap<u64, Arc<Tracker>>,
    broadcast: Vec<Arc<Tracker>>,
}

#[derive(Default)]
pub struct Tracking {
    /// Taken before a shard's lock.
    trackers: RwLock<Trackers>,
    shards: [Mutex<Shard>; SHARDS],
    /// Of all keys in the shards.
    weight: AtomicUsize,
    /// 0 is no limit.
    most_keys: AtomicUsize,
}

fn weight(key: &[u8]) -> usize {
    1 + key.len() / NAME_BYTES
}

impl Tracking {
    pub fn set_most_keys(&self, most: usize) {
        self.most_keys.store(most, Ordering::Relaxed);
        self.keep_within_limit(&read(&self.trackers));
    }

    /// Gives a client another tracker, or none.
    pub fn set(&self, id: u64, tracker: Option<&Arc<Tracker>>) {
        let mut trackers = write(&self.trackers);
        trackers.by_id.remove(&id);
        trackers.broadcast.retain(|other| other.handle.id != id);
        if let Some(tracker) = tracker {
            trackers.by_id.insert(id, Arc::clone(tracker));
            trackers.broadcast.extend((tracker.mode == Mode::Broadcast).then(|| Arc::clone(tracker)));
        }
        if trackers.by_id.is_empty() {
            self.forget_all();
        }
    }

    fn shard(&self, key: &[u8]) -> &Mutex<Shard> {
        &self.shards[rapidhash::v3::rapidhash_v3(key) as usize % SHARDS]
    }

    /// Under the key's latch.
    pub fn note_read(&self, id: u64, key: &[u8]) {
        let (trackers, mut shard) = (read(&self.trackers), lock(self.shard(key)));
        if let Some(readers) = shard.readers.get_mut(key) {
            if let Err(place) = readers.binary_search(&id) {
                readers.insert(place, id);
                // A key that never changes would keep every client that has ever read it.
                if readers.len() > 2 * trackers.by_id.len() {
                    readers.retain(|id| trackers.by_id.contains_key(id));
                }
            }
            return;
        }
        shard.readers.insert(key.into(), Readers::from_slice(&[id]));
        self.weight.fetch_add(weight(key), Ordering::Relaxed);
        drop(shard);
        self.keep_within_limit(&trackers);
    }

    /// To its readers, a key that is forgotten has changed.
    fn keep_within_limit(&self, trackers: &Trackers) {
        while (1..self.weight.load(Ordering::Relaxed)).contains(&self.most_keys.load(Ordering::Relaxed)) {
            let mut shard = lock(&self.shards[fastrand::usize(..SHARDS)]);
            let later = shard.readers.range(shard.last_forgotten.clone()..).next();
            let Some(key) = later.or(shard.readers.first_key_value()).map(|(key, _)| key.clone()) else { continue };
            self.forget(trackers, &mut shard, &key, 0);
            shard.last_forgotten = key[..key.len().min(NAME_BYTES)].into();
        }
    }

    fn forget(&self, trackers: &Trackers, shard: &mut Shard, key: &[u8], author: u64) {
        let Some(readers) = shard.readers.remove(key) else { return };
        self.weight.fetch_sub(weight(key), Ordering::Relaxed);
        for tracker in readers.iter().filter_map(|id| trackers.by_id.get(id)) {
            if tracker.mode != Mode::Broadcast && !(tracker.has_no_loop && tracker.handle.id == author) {
                tracker.tell(Some(key));
            }
        }
    }

    fn forget_all(&self) {
        for shard in &self.shards {
            let keys = std::mem::take(&mut *lock(shard)).readers.into_keys();
            self.weight.fetch_sub(keys.map(|key| weight(&key)).sum(), Ordering::Relaxed);
        }
    }

    /// Under the key's latch. `author` is the id of the client that has changed it, or 0.
    pub fn invalidate(&self, key: &[u8], author: u64) {
        let trackers = read(&self.trackers);
        if trackers.by_id.len() > trackers.broadcast.len() {
            self.forget(&trackers, &mut lock(self.shard(key)), key, author);
        }
        for tracker in &trackers.broadcast {
            if tracker.follows(key) && !(tracker.has_no_loop && tracker.handle.id == author) {
                tracker.tell(Some(key));
            }
        }
    }

    /// With a lock on everything.
    pub fn invalidate_all(&self) {
        read(&self.trackers).by_id.values().for_each(|tracker| tracker.tell(None));
        self.forget_all();
    }

    pub fn clients(&self) -> usize {
        read(&self.trackers).by_id.len()
    }

    pub fn tracker(&self, id: u64) -> Option<Arc<Tracker>> {
        read(&self.trackers).by_id.get(&id).cloned()
    }

    pub fn keys(&self) -> usize {
        self.shards.iter().map(|shard| lock(shard).readers.len()).sum()
    }

    pub fn prefixes(&self) -> usize {
        read(&self.trackers).broadcast.iter().map(|tracker| tracker.prefixes.len()).sum()
    }
}
