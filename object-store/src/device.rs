//! The folder as the store sees it. Every call goes to the local folder, and is noted for the mirror.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{io, mem};

use almandine_core::durable::{Device, File, Mode, Remote};

use crate::ledger::{Length, Part, Shared, Tracked};
use crate::manifest::{is_a, is_data};
use crate::{CommitTier, lock};

/// A local folder, and a bucket behind it.
pub struct Tiered(pub(crate) Arc<Shared>);

impl Tiered {
    /// Returns once the bucket has all that a recovery needs of what has been synced, or has been failing for some seconds.
    pub fn flush(&self) -> Result<(), String> {
        self.0.await_bucket(Part::All)
    }
}

impl Shared {
    fn commit(&self, part: Part) -> io::Result<()> {
        if self.commit_tier == CommitTier::Local { Ok(()) } else { self.await_bucket(part).map_err(io::Error::other) }
    }
}

impl Device for Tiered {
    fn name(&self) -> String {
        self.0.folder.name()
    }

    fn lock(&self) -> io::Result<()> {
        self.0.folder.lock()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        // Under the lock, since a download may be getting its name.
        let (ledger, mut names) = (lock(&self.0.ledger), self.0.folder.list()?);
        names.extend(ledger.files.iter().filter(|(_, file)| file.local.get().is_none()).map(|(name, _)| name.clone()));
        Ok(names)
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let (shared, known) = (Arc::clone(&self.0), lock(&self.0.ledger).files.get(name).cloned());
        let (tracked, writable) = match (known, mode) {
            (Some(_), Mode::Create) => return Err(io::ErrorKind::AlreadyExists.into()),
            (Some(tracked), Mode::Read) => (tracked, None),
            (Some(tracked), Mode::Change) => (tracked, Some(shared.folder.open(name, mode)?)),
            (None, Mode::Create) => {
                let writable = shared.folder.open(name, mode)?;
                let readable = shared.folder.open(name, Mode::Read).inspect_err(|_| _ = shared.folder.remove(name))?;
                let tracked = Tracked::new(Some(readable), None, Length::default());
                lock(&shared.ledger).files.insert(name.into(), Arc::clone(&tracked));
                (tracked, Some(writable))
            }
            (None, _) => return shared.folder.open(name, mode),
        };
        Ok(Box::new(TieredFile { shared, tracked, writable, is_log: name.contains(".log") }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.folder.rename(from, to)?;
        self.0.change(|ledger| {
            let tracked = ledger.files.remove(from);
            ledger.files.extend(tracked.map(|tracked| (to.into(), tracked)));
        });
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        // First, so that no download gives it its name again. It is closed outside the lock, which may take long.
        let tracked = self.0.change(|ledger| ledger.files.remove(name));
        if tracked.as_ref().is_some_and(|tracked| tracked.local.get().is_none()) {
            Ok(())
        } else {
            self.0.folder.remove(name)
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.0.folder.sync()?;
        self.0.commit(Part::All)
    }

    /// If the bucket cannot be reached, the first commit finds that out too.
    fn note_recovery(&self) {
        lock(&self.0.ledger).has_recovered = true;
        self.0.changed.notify_all();
        let _ = self.0.commit(Part::All);
    }

    fn remote(&self) -> Option<Remote> {
        let ledger = lock(&self.0.ledger);
        let files = || ledger.files.iter().filter(|(name, _)| is_data(name));
        let pending = |file: &Tracked| {
            lock(&file.marks).synced.content.saturating_sub(*ledger.uploaded.get(&file.id).unwrap_or(&0))
        };
        let outage = ledger.outage.as_ref().map(|outage| &outage.error);
        Some(Remote {
            is_current: ledger.is_current(),
            pending_bytes: files().filter(|(_, file)| file.remote.is_none()).map(|(_, file)| pending(file)).sum(),
            remote_segments: files().filter(|(name, file)| is_a("segment", name) && file.local.get().is_none()).count()
                as u64,
            uploaded_bytes: self.0.uploaded_bytes.load(Ordering::Relaxed),
            reads: self.0.reads.load(Ordering::Relaxed),
            error: outage.or(ledger.download_error.as_ref()).or(ledger.removal_error.as_ref()).cloned(),
        })
    }
}

struct TieredFile {
    shared: Arc<Shared>,
    tracked: Arc<Tracked>,
    writable: Option<Box<dyn File>>,
    /// Only a log's sync is a commit. Any other file counts from a sync of the folder on.
    is_log: bool,
}

impl TieredFile {
    fn local(&self) -> Option<&dyn File> {
        self.tracked.local.get().map(|file| &**file)
    }

    fn writable(&self) -> io::Result<&dyn File> {
        self.writable.as_deref().ok_or(io::ErrorKind::PermissionDenied.into())
    }
}

impl File for TieredFile {
    fn size(&self) -> io::Result<u64> {
        self.local().map_or_else(|| Ok(lock(&self.tracked.marks).synced.size), File::size)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if let Some(local) = self.local() {
            return local.read(offset, buffer);
        }
        let (name, stored) = self.tracked.remote.as_ref().expect("a file is in one of the tiers");
        self.shared.reads.fetch_add(1, Ordering::Relaxed);
        stored.read(&self.shared.bucket, name, offset, buffer)
    }

    fn is_near(&self) -> bool {
        self.local().is_some()
    }

    fn descriptor(&self) -> Option<(BorrowedFd<'_>, usize)> {
        self.local()?.descriptor()
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let outcome = self.writable()?.write(offset, bytes);
        let content = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| offset + last as u64 + 1);
        let mut marks = lock(&self.tracked.marks);
        marks.written_from = marks.written_from.min(offset);
        if outcome.is_ok() {
            let Length { content: before, size } = marks.written;
            marks.written = Length { content: before.max(content), size: size.max(offset + bytes.len() as u64) };
        }
        outcome
    }

    fn reserve(&self, range: Range<u64>) -> io::Result<()> {
        self.writable()?.reserve(range)
    }

    /// That it has happened before the next sync is one of the things that a crash may leave.
    fn truncate(&self, len: u64) -> io::Result<()> {
        self.shared.change(|_| {
            let mut marks = lock(&self.tracked.marks);
            marks.written = Length { content: marks.written.content.min(len), size: len };
            marks.synced = Length { content: marks.synced.content.min(len), size: marks.synced.size.min(len) };
            marks.synced_from = marks.synced_from.min(len);
        });
        self.writable()?.truncate(len)
    }

    fn sync(&self) -> io::Result<()> {
        let mut marks = lock(&self.tracked.marks);
        let (written, from) = (marks.written, mem::replace(&mut marks.written_from, u64::MAX));
        drop(marks);
        self.writable()?.sync().inspect_err(|_| {
            let mut marks = lock(&self.tracked.marks);
            marks.written_from = marks.written_from.min(from);
        })?;
        self.shared.change(|_| {
            let mut marks = lock(&self.tracked.marks);
            (marks.synced, marks.synced_from) = (written, marks.synced_from.min(from));
        });
        if self.is_log { self.shared.commit(Part::Logs) } else { Ok(()) }
    }
}
