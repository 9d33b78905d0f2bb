//! Finding out how a folder and a bucket stand to each other, and filling an empty folder from the bucket.

use std::sync::Arc;
use std::thread;

use almandine_core::durable::{Device, Folder, Mode, Refusal};

use crate::bucket::Bucket;
use crate::download::UNFINISHED;
use crate::ledger::{Ledger, Length, Shared, Tracked};
use crate::manifest::{MANIFEST, Manifest, is_a, is_data};
use crate::marker::{Marker, State};
use crate::mirror::Mirror;
use crate::{Address, CommitTier, Tiered, lock, random_id};

const REACH_HELP: &str =
    "check --object-store, that the bucket exists, and AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION";
const FOLDER_HELP: &str = "check the folder's permissions and its room, and that no other server uses it";
const OWNER_HELP: &str =
    "to use the bucket's data, start on an empty folder. To keep the folder's, choose an empty prefix";

impl Tiered {
    /// Locks the folder, and starts the threads that serve the bucket. A folder with no data first gets the bucket's
    /// checkpoints and logs, and takes the bucket over.
    pub fn open(folder: Folder, address: Address, commit_tier: CommitTier) -> Result<Self, Refusal> {
        let context = format!("cannot use {address} with {}", folder.name());
        let refuse = |help: &'static str| {
            let context = &context;
            move |cause: String| Refusal { message: format!("{context}: {cause}"), help: help.into() }
        };
        almandine_core::durable::lock_folder(&folder).map_err(refuse(FOLDER_HELP))?;
        let bucket = Bucket::new(address).map_err(refuse(REACH_HELP))?;
        let marker = Marker::read(&folder).map_err(refuse(FOLDER_HELP))?;
        let state = marker.map(|marker| marker.state);
        let shared = Arc::new(Shared {
            folder,
            bucket,
            commit_tier,
            marker: marker.unwrap_or_else(|| Marker { id: random_id(), serial: 0, state: State::Whole }).into(),
            ledger: Ledger { version: 1, ..Ledger::default() }.into(),
            changed: Default::default(),
            uploaded_bytes: 0.into(),
            reads: 0.into(),
        });

        let names = shared.names().map_err(refuse(FOLDER_HELP))?;
        let has = |kind: &str| state != Some(State::Restoring) && names.iter().any(|name| is_a(kind, name));
        let found = match Manifest::fetch(&shared.bucket) {
            // The mirror tries again, and reports it.
            Err(_) if state == Some(State::Whole) && has("checkpoint") => None,
            fetched => Some(fetched.map_err(refuse(REACH_HELP))?),
        };
        let found = match found {
            Some(Some(found)) if !has("checkpoint") && !has("log") => {
                Some(Some(shared.restore(found).map_err(refuse(REACH_HELP))?))
            }
            Some(Some((manifest, _)))
                if !has("checkpoint") && manifest.files.keys().any(|name| is_a("checkpoint", name)) =>
            {
                return Err(refuse(OWNER_HELP)("the folder has logs, and no checkpoint".into()));
            }
            Some(None) if state == Some(State::Restoring) => {
                return Err(refuse(OWNER_HELP)(
                    "the folder has a part of a bucket's data, and this bucket has none".into(),
                ));
            }
            found => found,
        };

        let has_remote = shared
            .track(found.as_ref().and_then(Option::as_ref).map(|(manifest, _)| manifest))
            .map_err(refuse(FOLDER_HELP))?;
        let mut mirror = Mirror::new(Arc::clone(&shared));
        found.map(|found| mirror.connect(found)).transpose().map_err(refuse(OWNER_HELP))?;
        let state = if has_remote { State::Fetching } else { State::Whole };
        shared.mark(|marker| marker.state = state).map_err(refuse(FOLDER_HELP))?;

        let spawn = |name: &str, work: Box<dyn FnOnce() + Send>| {
            let spawned = thread::Builder::new().name(name.into()).spawn(work);
            spawned.map(drop).map_err(|error| {
                refuse("raise the limit on threads (`ulimit -u`)")(format!("cannot start {name}: {error}"))
            })
        };
        spawn("bucket-mirror", Box::new(move || mirror.run()))?;
        if has_remote {
            let shared = Arc::clone(&shared);
            spawn("bucket-fetcher", Box::new(move || shared.fetch_segments()))?;
        }
        Ok(Self(shared))
    }
}

impl Shared {
    fn names(&self) -> Result<Vec<String>, String> {
        self.folder.list().map_err(|error| format!("cannot list the folder: {error}"))
    }

    /// Takes the bucket over, which stops its last server from removing anything, and downloads all but the segments.
    fn restore(&self, (mut manifest, mut etag): (Manifest, String)) -> Result<(Manifest, String), String> {
        self.mark(|marker| marker.state = State::Restoring)?;
        for name in self.names()?.iter().filter(|name| is_data(name)) {
            self.folder.remove(name).map_err(|error| format!("cannot remove {name}: {error}"))?;
        }
        let writer = random_id();
        // Its last server may still be writing.
        for _ in 0..10 {
            let marker = self.mark(|marker| marker.serial = marker.serial.max(manifest.serial).saturating_add(1))?;
            (manifest.owner, manifest.writer, manifest.serial) = (marker.id, writer, marker.serial);
            let claimed = self.bucket.replace(MANIFEST, Some(&etag), manifest.text().as_bytes())?;
            (manifest, etag) = match claimed {
                Some(etag) => (manifest, etag),
                None => Manifest::fetch(&self.bucket)?.ok_or("the bucket's manifest has been removed")?,
            };
            if manifest.writer == writer {
                for (name, stored) in manifest.files.iter().filter(|(name, _)| !is_a("segment", name)) {
                    tracing::info!(bytes = stored.size, "downloading {name} from {}", self.bucket.address);
                    let (draft, _) = self.download(name, stored)?;
                    self.folder.rename(&draft, name).map_err(|error| format!("cannot download {name}: {error}"))?;
                }
                return Ok((manifest, etag));
            }
        }
        Err("another server keeps writing to the bucket".into())
    }

    /// Enters the folder's files in the ledger, and the segments that only the bucket has. True if there is one of those.
    fn track(&self, manifest: Option<&Manifest>) -> Result<bool, String> {
        let mut ledger = lock(&self.ledger);
        for name in self.names()? {
            if name.strip_suffix(UNFINISHED).is_some_and(is_data) {
                let _ = self.folder.remove(&name);
            } else if is_data(&name) {
                // The bucket must not get ahead of what the last process has left in the system's cache.
                let opened = self
                    .folder
                    .open(&name, Mode::Read)
                    .and_then(|file| Ok((file.sync().and_then(|()| file.size())?, file)));
                let (size, file) = opened.map_err(|error| format!("cannot read {name}: {error}"))?;
                ledger.files.insert(name, Tracked::new(Some(file), None, Length { content: size, size }));
            }
        }
        let segments =
            manifest.into_iter().flat_map(|manifest| &manifest.files).filter(|(name, _)| is_a("segment", name));
        let mut has_remote = false;
        for (name, stored) in segments {
            ledger.files.entry(name.clone()).or_insert_with(|| {
                has_remote = true;
                Tracked::new(
                    None,
                    Some((name.clone(), stored.clone())),
                    Length { content: stored.len(), size: stored.size },
                )
            });
        }
        Ok(has_remote)
    }
}
