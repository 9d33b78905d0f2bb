//! The file that keeps a node's ledger.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::council::Ledger;

const LONGEST_BYTES: u64 = 256 << 20;

/// The file's path, and the lock that keeps a second server from being the same node.
pub struct Drawer(Option<(PathBuf, File)>);

fn create(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o640).open(path)
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Ok(metadata) if !metadata.is_file() => return Err(io::Error::other("it is not a regular file")),
        _ => _ = File::open(path)?.take(LONGEST_BYTES).read_to_end(&mut text)?,
    }
    Ok(text)
}

impl Drawer {
    /// An empty file is as none.
    pub fn open(path: Option<PathBuf>) -> Result<(Self, Option<Ledger>), String> {
        let Some(path) = path else { return Ok((Self(None), None)) };
        let failed = |why: &dyn ToString| format!("cannot use {}: {}", path.display(), why.to_string());
        let lock = create(&path.with_added_extension("lock")).map_err(|error| failed(&error))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => failed(&"another server has it"),
            TryLockError::Error(error) => failed(&error),
        })?;
        let text = read(&path).map_err(|error| failed(&error))?;
        let ledger = (!text.is_empty()).then(|| Ledger::from_text(&text)).transpose().map_err(|why| failed(&why))?;
        Ok((Self(Some((path, lock))), ledger))
    }

    pub fn save(&self, text: &[u8]) -> Result<(), String> {
        let Some((path, _)) = &self.0 else { return Ok(()) };
        let (partial, folder) = (path.with_added_extension("partial"), path.parent().filter(|folder| *folder != ""));
        let replace = || {
            let mut file = create(&partial)?;
            file.write_all(text).and_then(|()| file.sync_all())?;
            fs::rename(&partial, path)?;
            File::open(folder.unwrap_or(".".as_ref()))?.sync_all()
        };
        replace().map_err(|error| format!("cannot write {}: {error}", path.display()))
    }
}
