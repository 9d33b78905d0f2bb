//! The latest commands that were slow, or large.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use almandine_core::UnixMillis;

use super::secrets::shown;
use crate::clients::Handle;
use crate::dispatch::Command;
use crate::hub::lock;

/// An entry keeps so many arguments, and so much of each.
const ARGUMENTS: usize = 32;
const ARGUMENT_BYTES: usize = 128;

#[derive(Clone)]
pub struct Logged {
    pub id: u64,
    pub time: UnixMillis,
    /// Microseconds or bytes.
    pub amount: u64,
    pub args: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: Vec<u8>,
}

#[derive(Default)]
pub struct CommandLog {
    threshold: AtomicU64,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    /// The latest first.
    list: VecDeque<Logged>,
    len: usize,
    next_id: u64,
}

fn cut(text: &[u8]) -> Vec<u8> {
    match text.split_at_checked(ARGUMENT_BYTES).filter(|(_, rest)| !rest.is_empty()) {
        Some((kept, rest)) => [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        None => text.into(),
    }
}

impl CommandLog {
    pub fn configure(&self, threshold: i64, len: usize) {
        self.threshold.store(u64::try_from(threshold).ok().filter(|_| len > 0).unwrap_or(u64::MAX), Ordering::Relaxed);
        let mut entries = lock(&self.entries);
        entries.len = len;
        entries.list.truncate(len);
    }

    #[inline]
    pub fn threshold(&self) -> u64 {
        self.threshold.load(Ordering::Relaxed)
    }

    /// Adds an entry if `amount` has reached the threshold.
    #[inline]
    pub fn consider(&self, amount: u64, command: &Command, args: &[&[u8]], handle: &Handle) {
        if amount >= self.threshold() {
            self.add(amount, command, args, handle);
        }
    }

    #[cold]
    fn add(&self, amount: u64, command: &Command, all: &[&[u8]], handle: &Handle) {
        let kept = if all.len() > ARGUMENTS { ARGUMENTS - 1 } else { all.len() };
        let mut args: Vec<Vec<u8>> = shown(command, all).take(kept).map(cut).collect();
        args.extend((kept < all.len()).then(|| format!("... ({} more arguments)", all.len() - kept).into()));
        let (peer, client_name) = (handle.endpoints.peer.clone(), cut(&handle.profile().name));
        let Entries { list, len, next_id } = &mut *lock(&self.entries);
        list.push_front(Logged { id: *next_id, time: UnixMillis::now(), amount, args, peer, client_name });
        list.truncate(*len);
        *next_id += 1;
    }

    pub fn latest(&self, count: usize) -> Vec<Logged> {
        lock(&self.entries).list.iter().take(count).cloned().collect()
    }

    pub fn len(&self) -> usize {
        lock(&self.entries).list.len()
    }

    pub fn clear(&self) {
        lock(&self.entries).list.clear();
    }
}
