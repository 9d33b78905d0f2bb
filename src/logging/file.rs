//! A log file that may be moved, removed or emptied at any time, with or without a signal.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::failure::Failure;

pub struct LogFile {
    path: PathBuf,
    file: Mutex<File>,
}

fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

impl LogFile {
    pub fn open(path: PathBuf) -> Result<Self, Failure> {
        let file = open(&path).map_err(|error| {
            let help = "choose another file with --logfile, or \"\" for standard error";
            Failure::new(format!("cannot open the log file {}: {error}", path.display()), help)
        })?;
        Ok(Self { path, file: Mutex::new(file) })
    }

    pub fn reopen(&self) -> io::Result<()> {
        open(&self.path).map(|file| *self.file() = file)
    }

    fn file(&self) -> MutexGuard<'_, File> {
        self.file.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Write for &LogFile {
    /// Each call is one line.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let identity = |metadata: io::Result<Metadata>| metadata.ok().map(|file| (file.dev(), file.ino()));
        let mut file = self.file();
        // If no new file can be made, the old one is better than none.
        if identity(fs::metadata(&self.path)) != identity(file.metadata())
            && let Ok(new) = open(&self.path)
        {
            *file = new;
        }
        file.write_all(line).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
