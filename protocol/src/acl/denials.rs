//! ACL LOG: the latest refusals, with those of one kind counted together.

use std::collections::VecDeque;
use std::sync::Mutex;

use almandine_core::UnixMillis;

use crate::hub::lock;

/// A refusal is added to a like one among so many of the latest, if that is no older than this.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MILLIS: i64 = 60_000;

/// Of a name, and of a client's line, so much is kept.
const TEXT_BYTES: usize = 1 << 10;

/// Where a request has come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Context {
    Client,
    Transaction,
    Script,
    Extension,
}

#[derive(Clone)]
pub struct Entry {
    pub id: u64,
    pub count: u64,
    /// `auth`, `command`, `key` or `channel`.
    pub reason: &'static str,
    pub context: Context,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
    /// The last client's line in CLIENT LIST.
    pub client: Vec<u8>,
    pub created: UnixMillis,
    pub updated: UnixMillis,
}

pub struct Denials(Mutex<Log>);

struct Log {
    /// The latest first.
    entries: VecDeque<Entry>,
    len: usize,
    next_id: u64,
}

impl Denials {
    pub fn new(len: usize) -> Self {
        Self(Mutex::new(Log { entries: VecDeque::new(), len, next_id: 0 }))
    }

    pub fn set_len(&self, len: usize) {
        let mut log = lock(&self.0);
        log.len = len;
        log.entries.truncate(len);
    }

    /// `texts` are the object, the user and the client.
    pub fn add(&self, reason: &'static str, context: Context, texts: [&[u8]; 3]) {
        let [object, user, client] = texts.map(|text| text[..text.len().min(TEXT_BYTES)].to_vec());
        let (Log { entries, len, next_id }, now) = (&mut *lock(&self.0), UnixMillis::now());
        let is_like = |entry: &Entry| {
            (entry.reason, entry.context, &entry.object, &entry.user) == (reason, context, &object, &user)
                && now.0 - entry.updated.0 <= GROUPED_MILLIS
        };
        let like = entries.iter().take(GROUPED_ENTRIES).position(is_like).and_then(|position| entries.remove(position));
        let (id, count, created) = like.map_or((*next_id, 1, now), |like| (like.id, like.count + 1, like.created));
        *next_id += u64::from(count == 1);
        entries.push_front(Entry { id, count, reason, context, object, user, client, created, updated: now });
        entries.truncate(*len);
    }

    pub fn latest(&self, count: usize) -> Vec<Entry> {
        lock(&self.0).entries.iter().take(count).cloned().collect()
    }

    pub fn clear(&self) {
        lock(&self.0).entries.clear();
    }
}
