//! The scripts that the server knows, by their SHA-1.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::{ScriptFlags, reach};
use crate::dispatch::{CommandError, Table};
use crate::hub::lock;

/// So many scripts are kept that only EVAL has brought.
const EVAL_SCRIPTS: usize = 500;

/// About what a script takes besides its source.
const SCRIPT_BYTES: usize = 256;

/// In lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha(pub [u8; 40]);

impl Sha {
    pub fn of(source: &[u8]) -> Self {
        let digest = sha1_smol::Sha1::from(source).digest().bytes();
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)]))
    }

    #[inline]
    pub fn read(text: &[u8]) -> Option<Self> {
        let mut sha = Self(text.try_into().ok()?);
        sha.0.make_ascii_lowercase();
        Some(sha)
    }
}

pub struct Script {
    pub sha: Sha,
    pub source: Box<[u8]>,
    code_start: usize,
    /// `None` if it has no `#!` line.
    pub flags: Option<ScriptFlags>,
    /// Whether it may come to keys that are not in KEYS.
    pub roams: bool,
    /// It has left the cache, so an interpreter that has compiled it must forget it.
    is_dropped: AtomicBool,
    is_used: AtomicBool,
}

impl Script {
    pub fn new(sha: Sha, source: &[u8], table: &Table) -> Result<Self, CommandError> {
        let ((flags, code_start), (is_dropped, is_used)) = (ScriptFlags::of_script(source)?, Default::default());
        let roams = !reach::stays_within_keys(&source[code_start..], table);
        Ok(Self { sha, source: source.into(), code_start, flags, roams, is_dropped, is_used })
    }

    pub fn code(&self) -> &[u8] {
        &self.source[self.code_start..]
    }

    #[inline]
    pub fn is_dropped(&self) -> bool {
        self.is_dropped.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn note_use(&self) {
        if !self.is_used.load(Ordering::Relaxed) {
            self.is_used.store(true, Ordering::Relaxed);
        }
    }

    fn bytes(&self) -> usize {
        self.source.len() + SCRIPT_BYTES
    }
}

#[derive(Default)]
pub struct Cache(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    by_sha: HashMap<Sha, Arc<Script>>,
    /// Those that may be evicted, in turn, each with a second chance.
    passing: VecDeque<Sha>,
    bytes: usize,
    evicted: u64,
}

impl Contents {
    /// False if there is none that may go.
    fn evict(&mut self) -> bool {
        for _ in 0..self.passing.len() {
            if !self.by_sha[&self.passing[0]].is_used.swap(false, Ordering::Relaxed) {
                break;
            }
            self.passing.rotate_left(1);
        }
        let Some(script) = self.passing.pop_front().and_then(|sha| self.by_sha.remove(&sha)) else { return false };
        script.is_dropped.store(true, Ordering::Relaxed);
        (self.bytes, self.evicted) = (self.bytes - script.bytes(), self.evicted + 1);
        true
    }
}

impl Cache {
    pub fn get(&self, sha: &Sha) -> Option<Arc<Script>> {
        lock(&self.0).by_sha.get(sha).cloned()
    }

    /// Returns the one that the cache has. All together may take `most_bytes`.
    pub fn add(&self, script: Script, most_bytes: usize) -> Result<Arc<Script>, CommandError> {
        let mut contents = lock(&self.0);
        if let Some(known) = contents.by_sha.get(&script.sha) {
            return Ok(Arc::clone(known));
        }
        while contents.passing.len() >= EVAL_SCRIPTS || contents.bytes + script.bytes() > most_bytes {
            if !contents.evict() {
                return Err(CommandError::Fixed(
                    "OOM the scripts would take more than lua-script-memory-limit. Use SCRIPT FLUSH",
                ));
            }
        }
        let script = Arc::new(script);
        contents.bytes += script.bytes();
        contents.passing.push_back(script.sha);
        contents.by_sha.insert(script.sha, Arc::clone(&script));
        Ok(script)
    }

    /// Keeps a script until the next flush. False if it has gone already.
    pub fn keep(&self, sha: &Sha) -> bool {
        let mut contents = lock(&self.0);
        contents.passing.retain(|other| other != sha);
        contents.by_sha.contains_key(sha)
    }

    pub fn flush(&self) {
        let mut contents = lock(&self.0);
        contents.by_sha.values().for_each(|script| script.is_dropped.store(true, Ordering::Relaxed));
        *contents = Contents { evicted: contents.evicted, ..Contents::default() };
    }

    /// How many there are, about how much memory they take, and how many have been evicted.
    pub fn figures(&self) -> (usize, usize, u64) {
        let contents = lock(&self.0);
        (contents.by_sha.len(), contents.bytes, contents.evicted)
    }
}
