//! Finding the files that a Redis server's data is in.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use almandine_protocol::transfer::read_manifest;

use crate::failure::Failure;

/// The settings of Redis's that say where its data is.
#[derive(Debug, Clone)]
pub struct RedisNames {
    pub dbfilename: PathBuf,
    pub appenddirname: PathBuf,
    pub appendfilename: PathBuf,
    pub appendonly: bool,
}

impl Default for RedisNames {
    fn default() -> Self {
        Self {
            dbfilename: "dump.rdb".into(),
            appenddirname: "appendonlydir".into(),
            appendfilename: "appendonly.aof".into(),
            appendonly: false,
        }
    }
}

/// One whole copy of a data set.
pub struct Origin {
    /// What a user would call it.
    pub path: PathBuf,
    /// In the order in which they are read.
    pub files: Vec<PathBuf>,
}

pub fn unreadable(path: &Path, error: &io::Error) -> Failure {
    Failure::new(format!("cannot read {}: {error}", path.display()), "nothing was imported")
}

pub fn changed_at(path: &Path) -> Option<SystemTime> {
    fs::metadata(path).and_then(|metadata| metadata.modified()).ok()
}

/// One that cannot be looked at counts, so that it gets its error and is not passed over.
fn is_there(path: &Path) -> bool {
    !fs::symlink_metadata(path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
}

fn entries(folder: &Path) -> Result<Vec<PathBuf>, Failure> {
    let paths = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    paths.map_err(|error| unreadable(folder, &error))
}

fn is_manifest(path: &Path) -> bool {
    // Redis writes the next manifest under this prefix.
    let is_unfinished = path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"temp-"));
    path.extension() == Some(OsStr::new("manifest")) && !is_unfinished
}

impl Origin {
    /// A file, a manifest, an append-only folder, or a server's whole folder.
    pub fn named(path: &Path) -> Result<Self, Failure> {
        if !path.is_dir() {
            return if is_manifest(path) { Self::listed_in(path) } else { Ok(Self::file(path)) };
        }
        let manifests: Vec<PathBuf> = entries(path)?.into_iter().filter(|path| is_manifest(path)).collect();
        let failure = |what: &str| {
            Failure::new(format!("{} has {what}", path.display()), "name the RDB file, or the manifest, to import")
        };
        match &manifests[..] {
            [] => {
                let found = Self::in_folder(path, &RedisNames { appendonly: true, ..RedisNames::default() })?;
                let (found, snapshot) =
                    (found.ok_or_else(|| failure("no manifest and no dump.rdb"))?, path.join("dump.rdb"));
                // A copy keeps no trustworthy times, and no setting says which of them the server would read.
                if found.path != snapshot && is_there(&snapshot) {
                    Err(failure("both dump.rdb and append-only files"))
                } else {
                    Ok(found)
                }
            }
            [manifest] => Self::listed_in(manifest),
            _ => Err(failure("several manifests")),
        }
    }

    fn file(path: &Path) -> Self {
        Self { path: path.into(), files: vec![path.into()] }
    }

    fn listed_in(manifest: &Path) -> Result<Self, Failure> {
        let damaged = |cause: String| {
            let help = "nothing was imported. Take the folder from a backup, or from a server that has stopped";
            Failure::new(format!("cannot import {}: {cause}", manifest.display()), help)
        };
        let text = fs::read(manifest).map_err(|error| unreadable(manifest, &error))?;
        let names = read_manifest(&text).map_err(|flaw| damaged(flaw.to_string()))?;
        let files: Vec<PathBuf> =
            names.into_iter().map(|name| manifest.with_file_name(OsString::from_vec(name))).collect();

        // A manifest has no checksum, and one that has lost its last lines would pass for whole.
        let stem = manifest.file_stem().unwrap_or_default().as_bytes();
        let number = |path: &Path| {
            let middle =
                path.file_name()?.as_bytes().strip_prefix(stem)?.strip_prefix(b".")?.strip_suffix(b".incr.aof")?;
            str::from_utf8(middle).ok()?.parse::<u64>().ok()
        };
        let last = files.iter().filter_map(|path| number(path)).max();
        let is_later = |path: &PathBuf| {
            number(path) > last
                && fs::metadata(path).is_ok_and(|metadata| metadata.len() > 0)
                // With no incremental file listed, one from before the base has been replaced by it.
                && (last.is_some() || changed_at(path) >= changed_at(&files[0]))
        };
        match entries(&manifest.with_file_name("."))?.into_iter().find(is_later) {
            Some(later) => {
                let name = later.file_name().unwrap_or_default().display();
                Err(damaged(format!("at byte {}, it ends without naming {name}, which has later writes", text.len())))
            }
            None => Ok(Self { path: manifest.into(), files }),
        }
    }

    /// What a Redis server with these settings has left in its folder.
    ///
    /// Of an RDB file and append-only files, `appendonly` chooses as it does in Redis. But it is off by default, so newer
    /// append-only files are not passed over on its word alone.
    pub fn in_folder(folder: &Path, names: &RedisNames) -> Result<Option<Self>, Failure> {
        let (snapshot, log_folder) = (folder.join(&names.dbfilename), folder.join(&names.appenddirname));
        let (manifest, single) = (
            log_folder.join(names.appendfilename.with_added_extension("manifest")),
            folder.join(&names.appendfilename),
        );
        let log = if is_there(&manifest) {
            Some(Self::listed_in(&manifest)?)
        } else if is_there(&single) {
            Some(Self::file(&single))
        } else if is_there(&log_folder) && !entries(&log_folder)?.is_empty() {
            return Err(Failure::new(
                format!("{} has files, and {} is not among them", log_folder.display(), manifest.display()),
                "nothing was imported. Name the manifest in `almandine import FILE --dir DIR`, or move the folder away",
            ));
        } else {
            None
        };
        match log {
            Some(log) if names.appendonly || !is_there(&snapshot) => Ok(Some(log)),
            Some(log) if log.changed_at() > changed_at(&snapshot) => Err(Failure::new(
                format!("both {} and the newer {} have Redis's data", snapshot.display(), log.path.display()),
                "nothing was imported. Start with --appendonly yes for the newer, or choose with `almandine import FILE --dir DIR`",
            )),
            _ => Ok(is_there(&snapshot).then(|| Self::file(&snapshot))),
        }
    }

    pub fn changed_at(&self) -> Option<SystemTime> {
        self.files.iter().filter_map(|path| changed_at(path)).max()
    }

    /// 0 for a pipe.
    pub fn bytes(&self) -> u64 {
        self.files.iter().filter_map(|path| fs::metadata(path).ok()).map(|metadata| metadata.len()).sum()
    }
}
