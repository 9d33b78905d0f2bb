//! The thread that brings the bucket in line with the folder, a round at a time.
//!
//! Pieces are uploaded under new names, and removed only once the manifest has stopped naming them. The manifest is replaced
//! only if it is still the one that this process last saw, so a server whose bucket has been taken over spoils nothing there.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};
use std::{mem, thread};

use crate::excerpt::{Excerpt, lead_of};
use crate::ledger::{Length, Part, Shared, Tracked};
use crate::manifest::{MANIFEST, Manifest, PIECES, Piece, Stored, is_a, is_data, is_piece};
use crate::{CommitTier, lock, random_id};

/// Between two rounds that nobody waits for. Each costs at least two requests.
const INTERVAL: Duration = Duration::from_secs(1);

/// After a round has failed, the pause starts at the first and doubles to the second.
const RETRY_PAUSE: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(8));

/// No piece is longer.
const PIECE_BYTES: u64 = 32 << 20;

/// A piece below this size is uploaded again with what follows it, unless that is shorter. So a log has few pieces.
const SMALL_BYTES: u64 = 2 << 20;

/// A round takes so much of the files that can wait, or the second figure if commits wait for rounds.
const BULK_BYTES: (u64, u64) = (32 << 20, 8 << 20);

/// A round removes so many pieces while somebody waits for the next.
const HURRIED_REMOVALS: usize = 3;

const TAKEN_OVER: &str = "another server has taken the bucket over, or its manifest has been removed";

/// A file as a round has found it.
struct Sighting {
    name: String,
    file: Arc<Tracked>,
    length: Length,
}

pub struct Mirror {
    shared: Arc<Shared>,
    writer: u64,
    /// That of the bucket's manifest, once this process has seen whether there is one.
    etag: Option<Option<String>>,
    /// What the bucket's manifest says, and whether a later one may have replaced it.
    committed: Manifest,
    is_unsure: bool,
    has_committed: bool,
    /// What has been uploaded, with the id of the file that it is from.
    draft: BTreeMap<String, (u64, Stored)>,
    /// A checkpoint that is on its way, and the size that each file had when it was first seen.
    coming: Option<(String, BTreeMap<String, u64>)>,
    has_bulk_left: bool,
    /// Pieces that are not needed, unless the manifest names them.
    doubtful: BTreeSet<String>,
    has_listed: bool,
    remove_at: Instant,
}

impl Mirror {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            writer: random_id(),
            etag: None,
            committed: Manifest::default(),
            is_unsure: false,
            has_committed: false,
            draft: BTreeMap::new(),
            coming: None,
            has_bulk_left: false,
            doubtful: BTreeSet::new(),
            has_listed: false,
            remove_at: Instant::now(),
        }
    }

    /// Takes up what the bucket holds, if the folder is at least as new.
    pub fn connect(&mut self, found: Option<(Manifest, String)>) -> Result<(), String> {
        let (marker, (manifest, etag)) = (*lock(&self.shared.marker), found.unzip());
        let manifest = manifest.unwrap_or(Manifest { owner: marker.id, ..Manifest::default() });
        if manifest.owner != marker.id {
            return Err("the bucket belongs to another folder".into());
        }
        if manifest.serial > marker.serial {
            return Err("the bucket has newer data than this folder".into());
        }
        let files = lock(&self.shared.ledger).files.clone();
        self.draft.clear();
        // A log may have been cut since, and is uploaded again.
        for (name, stored) in manifest.files.iter().filter(|(name, _)| !is_a("log", name)) {
            let Some(file) = files.get(name) else { continue };
            if let (None, Some(local)) = (&file.remote, file.local.get()) {
                if lead_of(&**local).map_err(|error| format!("cannot read {name}: {error}"))? != stored.lead {
                    continue;
                }
                if lock(&file.marks).synced.size < stored.len() {
                    return Err(format!("the folder's {name} is shorter than the bucket's"));
                }
            }
            self.draft.insert(name.clone(), (file.id, stored.clone()));
        }
        (self.committed, self.etag, self.is_unsure) = (manifest, Some(etag), false);
        Ok(())
    }

    pub fn run(mut self) {
        let (shared, mut pause) = (Arc::clone(&self.shared), RETRY_PAUSE.0);
        drop(shared.changed.wait_while(lock(&shared.ledger), |ledger| !ledger.has_recovered));
        loop {
            let outcome = self.round();
            lock(&shared.ledger).uploaded = self.draft.values().map(|(id, stored)| (*id, stored.len())).collect();
            match outcome {
                Ok(mirrored) => {
                    let mut ledger = lock(&shared.ledger);
                    (ledger.mirrored, ledger.outage) = (mirrored, None);
                    drop(ledger);
                    shared.changed.notify_all();
                    if mem::replace(&mut pause, RETRY_PAUSE.0) > RETRY_PAUSE.0 {
                        tracing::info!("{} follows the folder again", shared.bucket.address);
                    }
                    self.tidy();
                    self.rest();
                }
                Err(error) => {
                    if lock(&shared.ledger).note_failure(error.clone()) {
                        tracing::error!("{} falls behind, and is tried again: {error}", shared.bucket.address);
                    }
                    shared.changed.notify_all();
                    thread::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0));
                    pause = RETRY_PAUSE.1.min(2 * pause);
                }
            }
        }
    }

    /// Until there is something to do.
    fn rest(&self) {
        if !self.has_bulk_left {
            let Shared { changed, ledger, .. } = &*self.shared;
            let waited = changed.wait_timeout_while(lock(ledger), INTERVAL, |ledger| !ledger.is_awaited());
            let is_tidy = self.has_listed && self.doubtful.is_empty();
            drop(
                changed.wait_while(waited.unwrap_or_else(PoisonError::into_inner).0, |ledger| {
                    ledger.is_current() && is_tidy
                }),
            );
        }
    }

    /// Returns the versions that the bucket then has.
    fn round(&mut self) -> Result<[u64; 2], String> {
        if self.is_unsure {
            self.check_manifest()?;
        }
        if self.etag.is_none() {
            self.connect(Manifest::fetch(&self.shared.bucket)?)?;
        }
        let (version, files) = self.look();
        let is_new =
            |name: &String| is_a("checkpoint", name) && self.committed.files.get(name) != Some(&self.draft[name].1);
        let new: Vec<&String> = files.iter().map(|sighting| &sighting.name).filter(|name| is_new(name)).collect();
        // Commits must not wait behind a checkpoint. Its keeper waits for it, and removes no older file until then.
        let has_base =
            self.committed.files.keys().any(|name| is_a("checkpoint", name) && self.draft.contains_key(name));
        let commits_wait = self.shared.commit_tier == CommitTier::ObjectStore;
        self.coming = match new[..] {
            [name] if commits_wait && has_base && self.has_committed => {
                self.coming.take().filter(|(own, _)| own == name).or_else(|| {
                    Some((
                        name.clone(),
                        files.iter().map(|sighting| (sighting.name.clone(), sighting.length.size)).collect(),
                    ))
                })
            }
            _ => None,
        };

        let needs_all = !new.is_empty() && self.coming.is_none();
        let mut allowance = if commits_wait { BULK_BYTES.1 } else { BULK_BYTES.0 };
        self.has_bulk_left = false;
        for sighting in files.iter().filter(|sighting| sighting.file.remote.is_none()) {
            let (mut all, mut none) = (u64::MAX, 0);
            let share = match &self.coming {
                _ if needs_all || is_a("log", &sighting.name) => &mut all,
                Some(_) if !self.is_lacking(&sighting.name) => &mut none,
                _ => &mut allowance,
            };
            self.has_bulk_left |= !self.upload(sighting, share)?;
        }
        if !files.iter().any(|sighting| self.is_lacking(&sighting.name)) {
            self.coming = None;
        }
        self.commit()?;
        Ok([
            version,
            if self.coming.is_some() { lock(&self.shared.ledger).mirrored[Part::All as usize] } else { version },
        ])
    }

    /// Whether the checkpoint that is on its way needs more of this file.
    fn is_lacking(&self, name: &str) -> bool {
        let needed = self.coming.as_ref().and_then(|(_, lengths)| lengths.get(name)).filter(|_| !is_a("log", name));
        needed.is_some_and(|&needed| self.draft[name].1.size < needed)
    }

    /// The files at one moment. The draft loses whatever is no longer so.
    fn look(&mut self) -> (u64, Vec<Sighting>) {
        let (ledger, mut before, mut files) = (lock(&self.shared.ledger), mem::take(&mut self.draft), Vec::new());
        for (name, file) in ledger.files.iter().filter(|(name, _)| is_data(name)) {
            let mut marks = lock(&file.marks);
            let (length, changed_from) = (marks.synced, mem::replace(&mut marks.synced_from, u64::MAX));
            let mut stored =
                before.remove(name).filter(|(id, _)| *id == file.id).map(|(_, stored)| stored).unwrap_or_default();
            stored.cut(changed_from.min(length.content));
            if length.content > 0 {
                self.draft.insert(name.clone(), (file.id, stored));
                files.push(Sighting { name: name.clone(), file: Arc::clone(file), length });
            }
        }
        (ledger.version, files)
    }

    /// Uploads what the draft lacks of a file, as far as `allowance` goes. False if that is not all.
    fn upload(&mut self, Sighting { name, file, length }: &Sighting, allowance: &mut u64) -> Result<bool, String> {
        let (local, (_, stored)) =
            (&**file.local.get().expect("the file is local"), self.draft.get_mut(name).expect("it was seen"));
        while stored.len() < length.content && *allowance > 0 {
            let (mut start, mut kept) = (stored.len(), stored.pieces.len());
            let end = length.content.min(start + PIECE_BYTES.min(*allowance));
            *allowance -= end - start;
            while let Some(last) =
                stored.pieces[..kept].last().filter(|last| last.len < SMALL_BYTES && last.len <= end - start)
            {
                (start, kept) = (start - last.len, kept - 1);
            }
            if start == 0 {
                stored.lead = lead_of(local).map_err(|error| format!("cannot read {name}: {error}"))?;
            }
            let piece = Piece { id: random_id(), len: end - start };
            self.doubtful.insert(piece.name(name));
            let open = || Box::new(Excerpt::new(local, start..end)) as Box<dyn Read>;
            self.shared.bucket.put(&piece.name(name), (piece.len, &open))?;
            self.shared.uploaded_bytes.fetch_add(piece.len, Ordering::Relaxed);
            lock(&self.shared.ledger).outage = None;
            stored.pieces.truncate(kept);
            stored.pieces.push(piece);
        }
        let is_complete = stored.len() == length.content;
        // The bytes that an earlier checkpoint needs are among the pieces, but perhaps for zeros at their end.
        stored.size = if is_complete { length.size } else { stored.size.min(length.size).max(stored.len()) };
        Ok(is_complete)
    }

    fn commit(&mut self) -> Result<(), String> {
        let is_ready =
            |name: &String, stored: &Stored| stored.size > 0 && self.coming.as_ref().is_none_or(|(own, _)| own != name);
        let files = self.draft.iter().filter(|(name, (_, stored))| is_ready(name, stored));
        let files = files.map(|(name, (_, stored))| (name.clone(), stored.clone())).collect();
        if self.has_committed && !self.is_unsure && files == self.committed.files {
            return Ok(());
        }
        let marker = self.shared.mark(|marker| marker.serial += 1)?;
        let manifest = Manifest { owner: marker.id, writer: self.writer, serial: marker.serial, files };
        self.doubtful.extend(self.committed.piece_names());
        self.is_unsure = true;
        let etag = match self.shared.bucket.replace(
            MANIFEST,
            self.etag.clone().flatten().as_deref(),
            manifest.text().as_bytes(),
        )? {
            Some(etag) => etag,
            // An earlier attempt may have got through, and only its answer have been lost.
            None => Manifest::fetch(&self.shared.bucket)?.filter(|(found, _)| *found == manifest).ok_or(TAKEN_OVER)?.1,
        };
        (self.committed, self.etag, self.is_unsure, self.has_committed) = (manifest, Some(Some(etag)), false, true);
        Ok(())
    }

    /// After a commit that has failed: finds out whose manifest the bucket has, before anything more is uploaded.
    fn check_manifest(&mut self) -> Result<(), String> {
        match Manifest::fetch(&self.shared.bucket)? {
            Some((found, etag)) if found.writer == self.writer => self.etag = Some(Some(etag)),
            // It may also be from the last request of the folder's last process.
            found if !self.has_committed => self.connect(found)?,
            _ => return Err(TAKEN_OVER.into()),
        }
        Ok(())
    }

    /// Only after a commit. A failure costs room in the bucket, and holds up nothing.
    fn tidy(&mut self) {
        if Instant::now() >= self.remove_at {
            let error = self.remove_unneeded().err().map(|error| format!("cannot remove old objects: {error}"));
            if let (None, Some(error)) =
                (mem::replace(&mut lock(&self.shared.ledger).removal_error, error.clone()), &error)
            {
                tracing::warn!("{}: {error}", self.shared.bucket.address);
            }
            self.remove_at = Instant::now() + if error.is_some() { RETRY_PAUSE.1 } else { Duration::ZERO };
        }
    }

    /// The first time, that includes what earlier processes have left.
    fn remove_unneeded(&mut self) -> Result<(), String> {
        if !self.has_listed {
            let listed = self.shared.bucket.list(PIECES)?;
            // Whoever has taken over meanwhile has uploaded its own only after that.
            Manifest::fetch(&self.shared.bucket)?.filter(|(found, _)| found.writer == self.writer).ok_or(TAKEN_OVER)?;
            self.doubtful.extend(listed.into_iter().filter(|name| is_piece(name)));
            self.has_listed = true;
        }
        // The draft has all that the manifest names, and the pieces of a checkpoint that is on its way.
        let pieces =
            self.draft.iter().flat_map(|(name, (_, stored))| stored.pieces.iter().map(|piece| piece.name(name)));
        let needed: BTreeSet<String> = pieces.collect();
        self.committed.piece_names().for_each(|name| _ = self.doubtful.remove(&name));
        let unneeded: Vec<String> = self.doubtful.difference(&needed).cloned().collect();
        for (count, name) in unneeded.into_iter().enumerate() {
            if count >= HURRIED_REMOVALS && lock(&self.shared.ledger).is_awaited() {
                break;
            }
            self.shared.bucket.delete(&name)?;
            self.doubtful.remove(&name);
        }
        Ok(())
    }
}
