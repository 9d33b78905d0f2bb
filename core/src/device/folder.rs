//! A folder of the local file system.

use std::fs::{self, OpenOptions, TryLockError};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{AtFlags, FallocateFlags, StatxFlags, fallocate, statx};
use rustix::io::{Errno, retry_on_intr};

use super::{Device, File, Mode, SECTOR_BYTES};

/// A folder of the local file system.
pub struct Folder {
    path: PathBuf,
    /// The lock is on this, so it needs no file of its own, and ends with the process.
    handle: fs::File,
}

impl Folder {
    /// The folder must exist.
    pub fn open(path: &Path) -> io::Result<Self> {
        let handle = OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        Ok(Self { path: path.canonicalize()?, handle })
    }
}

impl Device for Folder {
    fn name(&self) -> String {
        self.path.display().to_string()
    }

    fn lock(&self) -> io::Result<()> {
        self.handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::ErrorKind::WouldBlock.into(),
            TryLockError::Error(error) => error,
        })
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let path = self.path.join(name);
        let mut options = OpenOptions::new();
        // Opening a named pipe would wait for its other end.
        options.read(true).write(mode != Mode::Read).mode(0o640).custom_flags(libc::O_NONBLOCK);
        let cached = options.clone().create_new(mode == Mode::Create).open(&path)?;
        if !cached.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let direct = options.custom_flags(libc::O_DIRECT).open(&path).ok();
        // Linux tells this from version 6.1 on.
        let told = statx(&cached, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok();
        let unit = told.map(|told| told.stx_dio_offset_align.max(told.stx_dio_mem_align) as usize);
        let unit = unit.filter(|&unit| unit > 0 && SECTOR_BYTES.is_multiple_of(unit)).unwrap_or(SECTOR_BYTES);
        Ok(Box::new(LocalFile { cached, direct, unit, refuses_direct: AtomicBool::new(false) }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }
}

struct LocalFile {
    cached: fs::File,
    /// Reads and writes through this leave no second copy of the data in memory, and a sync little to do.
    direct: Option<fs::File>,
    /// The least that can be read that way.
    unit: usize,
    refuses_direct: AtomicBool,
}

impl LocalFile {
    fn direct(&self) -> Option<&fs::File> {
        self.direct.as_ref().filter(|_| !self.refuses_direct.load(Ordering::Relaxed))
    }

    /// Has `transfer` bypass the system's cache, if the bytes at this address and this offset can.
    fn transfer(
        &self,
        (address, len, offset): (usize, usize, u64),
        mut transfer: impl FnMut(&fs::File) -> io::Result<()>,
    ) -> io::Result<()> {
        if let Some(direct) = self.direct().filter(|_| (address | len | offset as usize).is_multiple_of(SECTOR_BYTES)) {
            match transfer(direct) {
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                    self.refuses_direct.store(true, Ordering::Relaxed)
                }
                result => return result,
            }
        }
        transfer(&self.cached)
    }
}

impl File for LocalFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.cached.metadata()?.len())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.transfer((buffer.as_ptr().addr(), buffer.len(), offset), |file| file.read_exact_at(buffer, offset))
    }

    fn descriptor(&self) -> Option<(BorrowedFd<'_>, usize)> {
        Some((self.direct().unwrap_or(&self.cached).as_fd(), self.unit))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.transfer((bytes.as_ptr().addr(), bytes.len(), offset), |file| file.write_all_at(bytes, offset))
    }

    fn reserve(&self, range: Range<u64>) -> io::Result<()> {
        // Reserving ignores the limit on the size of files, which the writes would then meet.
        if rustix::process::getrlimit(rustix::process::Resource::Fsize).current.is_some_and(|most| range.end > most) {
            return Err(Errno::FBIG.into());
        }
        match retry_on_intr(|| fallocate(&self.cached, FallocateFlags::KEEP_SIZE, range.start, range.end - range.start))
        {
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => Ok(()),
            result => Ok(result?),
        }
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.cached.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.cached.sync_data()
    }
}
