//! What the folder has synced, and how far the bucket has followed.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use almandine_core::durable::{Device, File, Folder};

use crate::bucket::Bucket;
use crate::manifest::Stored;
use crate::marker::Marker;
use crate::{CommitTier, lock};

/// Whoever waits for the bucket gives up once it has been failing for this long.
const PATIENCE: Duration = Duration::from_secs(5);

/// How long a file is.
#[derive(Debug, Clone, Copy, Default)]
pub struct Length {
    /// Only zeros follow this.
    pub content: u64,
    pub size: u64,
}

pub struct Marks {
    pub written: Length,
    /// The lowest offset that has changed since the last sync began.
    pub written_from: u64,
    pub synced: Length,
    /// The same for what has been synced since the mirror last looked.
    pub synced_from: u64,
}

/// One file, under whatever name.
pub struct Tracked {
    /// Random. It tells the file from another that gets its name.
    pub id: u64,
    /// Open for reading, unless the file is only in the bucket.
    pub local: OnceLock<Box<dyn File>>,
    /// Its name and its pieces, if it was only there at the start.
    pub remote: Option<(String, Stored)>,
    pub marks: Mutex<Marks>,
}

impl Tracked {
    pub fn new(local: Option<Box<dyn File>>, remote: Option<(String, Stored)>, length: Length) -> Arc<Self> {
        let marks = Marks { written: length, written_from: u64::MAX, synced: length, synced_from: u64::MAX };
        Arc::new(Self {
            id: crate::random_id(),
            local: local.map_or_else(OnceLock::new, OnceLock::from),
            remote,
            marks: marks.into(),
        })
    }
}

/// What of the folder somebody waits for. It indexes the ledger's versions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Logs,
    /// All but the segments that no checkpoint needs.
    All,
}

/// Why the mirror fails.
pub struct Outage {
    pub error: String,
    since: Instant,
    /// Whether it has failed again after the patience has run out.
    is_lasting: bool,
}

#[derive(Default)]
pub struct Ledger {
    pub files: BTreeMap<String, Arc<Tracked>>,
    /// Until the store has recovered from the folder, that may be damaged, and the bucket stays as it is.
    pub has_recovered: bool,
    /// Counts the syncs and the changes of name.
    pub version: u64,
    /// For each [`Part`]: the version that the bucket has, and the latest that somebody waits for.
    pub mirrored: [u64; 2],
    pub awaited: [u64; 2],
    /// How much of each file the bucket has, by its id.
    pub uploaded: BTreeMap<u64, u64>,
    pub outage: Option<Outage>,
    pub removal_error: Option<String>,
    pub download_error: Option<String>,
}

impl Ledger {
    pub fn is_current(&self) -> bool {
        self.mirrored[Part::All as usize] == self.version
    }

    pub fn is_awaited(&self) -> bool {
        self.awaited.iter().zip(&self.mirrored).any(|(awaited, mirrored)| awaited > mirrored)
    }

    /// True if an outage begins with it.
    pub fn note_failure(&mut self, error: String) -> bool {
        let since = self.outage.as_ref().map(|outage| outage.since);
        let is_lasting = since.is_some_and(|since| since.elapsed() >= PATIENCE);
        self.outage = Some(Outage { error, since: since.unwrap_or_else(Instant::now), is_lasting });
        since.is_none()
    }
}

/// What the device and its threads share.
pub struct Shared {
    pub folder: Folder,
    pub bucket: Bucket,
    pub commit_tier: CommitTier,
    pub marker: Mutex<Marker>,
    /// Taken before a file's marks.
    pub ledger: Mutex<Ledger>,
    pub changed: Condvar,
    pub uploaded_bytes: AtomicU64,
    pub reads: AtomicU64,
}

impl Shared {
    /// Changes the marker, on disk first.
    pub fn mark(&self, change: impl FnOnce(&mut Marker)) -> Result<Marker, String> {
        let mut marker = lock(&self.marker);
        let mut next = *marker;
        change(&mut next);
        if next.state != marker.state {
            // The state is about the names that the folder has now.
            self.folder.sync().map_err(|error| format!("cannot sync the folder: {error}"))?;
        }
        next.write(&self.folder)?;
        *marker = next;
        Ok(next)
    }

    /// Makes a change that the bucket is to follow.
    pub fn change<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut ledger = lock(&self.ledger);
        // The mirror sleeps for good only when it has caught up.
        if ledger.is_current() {
            self.changed.notify_all();
        }
        ledger.version += 1;
        change(&mut ledger)
    }

    /// Returns once the bucket has this part of what has been synced, however long a bucket that works takes.
    pub fn await_bucket(&self, part: Part) -> Result<(), String> {
        let mut ledger = lock(&self.ledger);
        let version = ledger.version;
        ledger.awaited[part as usize] = version;
        self.changed.notify_all();
        while ledger.has_recovered && ledger.mirrored[part as usize] < version {
            if let Some(outage) = ledger.outage.as_ref().filter(|outage| outage.is_lasting) {
                return Err(outage.error.clone());
            }
            ledger = self.changed.wait(ledger).unwrap_or_else(PoisonError::into_inner);
        }
        Ok(())
    }
}
