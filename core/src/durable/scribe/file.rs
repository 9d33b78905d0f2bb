//! One log file that is being appended to.

use std::io;
use std::time::Instant;

use super::BLOCK_BYTES;
use crate::device::{Device, File, Mode};
use crate::durable::format::{BlockKind, Head, Name, Role, Writer};
use crate::durable::recovery::Tail;

/// With less room than this, writes are refused. So those that are on their way still fit.
pub const LEAST_ROOM_BYTES: u64 = 128 << 10;

/// A sync of bytes that have been written before need not touch the file system's journal, which about halves its time. So
/// short writes that are synced one by one find the way paved with zeros, this far at a time.
const PAVED_BYTES: u64 = 512 << 10;

/// Beyond this, writing the bytes twice costs more than it saves.
const SHORT_WRITE_BYTES: usize = 32 << 10;

/// A log that has its head on disk, and its name.
pub struct LogFile {
    pub(super) name: Name,
    pub(super) file: Box<dyn File>,
    pub(super) writer: Writer,
    has_unwritten: bool,
    reserved: u64,
    /// The file has been written up to here, if only with zeros.
    paved: u64,
    pub(super) synced: u64,
    /// Since when it has blocks that need a sync.
    pub(super) unsynced_since: Option<Instant>,
    pub(super) unwitnessed_since: Option<Instant>,
}

impl LogFile {
    /// `follows` is the id of the log that it continues.
    pub fn create(device: &dyn Device, number: u64, follows: Option<u64>) -> io::Result<Self> {
        let name = Name::new(Role::Log, number);
        let (partial, mut writer) = (name.partial().to_string(), Writer::new(&Head::new(name, follows, 0)?));
        let file = device.open(&partial, Mode::Create)?;
        let made = writer
            .write_to(&*file, 0)
            .and_then(|()| file.sync())
            .and_then(|()| device.rename(&partial, &name.to_string()));
        made.inspect_err(|_| _ = device.remove(&partial))?;
        device.sync().inspect_err(|_| _ = device.remove(&name.to_string()))?;
        Ok(Self::new(name, file, writer))
    }

    /// Cuts off a torn end. What a killed process has left in the system's cache, even after a failed sync, is written again.
    pub fn resume(device: &dyn Device, Tail { head, end, synced, .. }: Tail) -> io::Result<Self> {
        let file = device.open(&head.name.to_string(), Mode::Change)?;
        let mut bytes = Vec::new();
        for offset in (synced..end).step_by(BLOCK_BYTES) {
            bytes.resize((end - offset).min(BLOCK_BYTES as u64) as usize, 0);
            file.read(offset, &mut bytes)?;
            file.write(offset, &bytes)?;
        }
        file.truncate(end)?;
        file.sync()?;
        let writer = Writer::resume(&*file, head.id, end)?;
        Ok(Self::new(head.name, file, writer))
    }

    fn new(name: Name, file: Box<dyn File>, writer: Writer) -> Self {
        let end = writer.end();
        Self {
            name,
            file,
            writer,
            has_unwritten: false,
            reserved: end,
            paved: end,
            synced: end,
            unsynced_since: None,
            unwitnessed_since: None,
        }
    }

    pub fn id(&self) -> u64 {
        self.writer.id()
    }

    pub(super) fn push(&mut self, kind: BlockKind, payload: &[u8], now: Instant) {
        self.writer.push(kind, self.synced, payload);
        (self.has_unwritten, self.unwitnessed_since) = (true, None);
        if kind != BlockKind::Entries || !payload.is_empty() {
            self.unsynced_since.get_or_insert(now);
        }
    }

    pub(super) fn write(&mut self, syncs_often: bool) -> Result<(), Failure> {
        if self.has_unwritten {
            let end = self.writer.end();
            let paves = syncs_often && end > self.paved && self.writer.buffered_bytes() <= SHORT_WRITE_BYTES;
            let zeros = if paves { PAVED_BYTES.min(self.room() / 2) } else { 0 };
            // Where room cannot be reserved, the blocks may fit though the zeros do not.
            if zeros == 0 || self.writer.write_to(&*self.file, zeros as usize).is_err() {
                self.writer.write_to(&*self.file, 0).map_err(|error| Failure::new(Stage::Write, self.name, &error))?;
            }
            (self.has_unwritten, self.paved) = (false, self.paved.max(end + zeros));
        }
        Ok(())
    }

    pub(super) fn room(&self) -> u64 {
        self.reserved.saturating_sub(self.writer.end())
    }

    /// Keeps `wanted` bytes of room if it can, and otherwise the least.
    pub(super) fn reserve(&mut self, wanted: u64) -> Result<(), Failure> {
        let mut outcome = Ok(());
        for bytes in [wanted, LEAST_ROOM_BYTES] {
            if self.room() < bytes {
                let range = self.writer.end()..self.writer.end() + 2 * bytes;
                outcome = self.file.reserve(range.clone()).map(|()| self.reserved = range.end);
            } else {
                return Ok(());
            }
        }
        outcome.map_err(|error| Failure::new(Stage::Reserve, self.name, &error))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Reserve,
    Write,
    Sync,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Failure {
    pub stage: Stage,
    pub message: String,
}

impl Failure {
    pub(super) fn new(stage: Stage, name: Name, error: &io::Error) -> Self {
        let verb = ["make room in", "write", "sync"][stage as usize];
        Self { stage, message: format!("cannot {verb} {name}: {error}") }
    }
}
