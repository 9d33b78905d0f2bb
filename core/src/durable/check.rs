//! Finding out what a folder holds without changing it, and salvaging that into another.

use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::format::{BlockKind, Head, Name, Reader, Role};
use super::keeper::lock_folder;
use super::recovery::{self, Ending, Problem, Recovered, Recovery};
use super::replay::Replayer;
use super::{Collections, Device, Mode, about, snapshot};
use crate::checkpoint::Walk;
use crate::device::{Aligned, SECTOR_BYTES};
use crate::epoch::Regime;
use crate::tier::Segment;
use crate::{Cursor, Error, Store};

/// What can be had from a folder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    /// It has none of our files.
    Empty,
    /// A server would start from it, with all its data.
    Whole,
    /// A server would refuse it for this reason. The data can be had as it was at some earlier time.
    Earlier(String),
    /// A server would refuse it, or some of its keys, for this reason. Some keys can be had, and others are lost.
    Partial(String),
    /// A server would refuse it for this reason, and nothing can be had.
    Lost(String),
}

/// What a check has found.
#[derive(Debug, Clone)]
pub struct Findings {
    /// Each file's name, and what it is or what is wrong with it.
    pub files: Vec<(String, String)>,
    /// What can be had.
    pub verdict: Verdict,
    /// How many keys that is.
    pub keys: u64,
    /// What else the user should know.
    pub notes: Vec<String>,
}

/// Reads every file of a folder, and loads what can be had from them into `store`, which must be new, and
/// [fit](super::fit_options) the folder.
pub fn check(device: &dyn Device, store: &Store, collections: &Arc<dyn Collections>) -> Result<Findings, String> {
    let names = recovery::list(device).map_err(|error| about("list", device.name(), &error))?;
    let files = names.iter().map(|&name| (name.to_string(), describe(device, name))).collect();
    let (mut replayer, mut notes) = (Replayer::new(store, collections, true), Vec::new());
    let mut progress = |_, _| ControlFlow::Continue(());
    let mut verdict = match Recovery::new(device, &mut replayer, &mut progress).and_then(Recovery::run) {
        Ok(Recovered { checkpoint: None, .. }) => Verdict::Empty,
        Ok(Recovered { tail, damaged, .. }) => {
            notes.extend(damaged.iter().map(|(_, problem)| format!("{problem}, but older files hold the same data")));
            let torn = tail.filter(|tail| tail.torn_bytes > 0);
            notes.extend(torn.map(|tail| {
                format!("{} ends in {} bytes of a write that was not finished", tail.head.name, tail.torn_bytes)
            }));
            Verdict::Whole
        }
        Err(problem @ (Problem::Store(_) | Problem::Folder(_))) => return Err(problem.to_string()),
        Err(problem) if problem.is_newer_format() => Verdict::Lost(problem.to_string()),
        // A server replaces files while they are read, and that looks like damage.
        Err(problem) if device.lock().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) => {
            return Err(format!("{problem}, but a server is using {}. Check a copy, or stop it", device.name()));
        }
        Err(problem) => {
            let recovery = Recovery::new(device, &mut replayer, &mut progress);
            recovery
                .and_then(|recovery| recovery.salvage(problem.to_string(), &mut notes))
                .map_err(|problem| problem.to_string())?
        }
    };
    replayer.finish();
    if let Some((lost, first)) = verify_segments(store).filter(|_| !matches!(verdict, Verdict::Lost(_))) {
        notes.push(format!("{lost} keys in segments cannot be read. A server gives an error for each"));
        if !matches!(verdict, Verdict::Partial(_)) {
            verdict = Verdict::Partial(first.to_string());
        }
    }
    let keys = if matches!(verdict, Verdict::Lost(_)) { 0 } else { store.shared().keys().keys };
    Ok(Findings { files, verdict, keys, notes })
}

/// Reads every record that is in a segment, and drops those that cannot be read. Returns their number and the first error.
fn verify_segments(store: &Store) -> Option<(u64, Error)> {
    let (mut session, mut cursor, mut lost) = (store.session(), Some(Cursor::START), None);
    while let Some(start) = cursor.filter(|_| store.shared().budget.spills()) {
        let next = session
            .insist(|batch| batch.lock_everything()?.verify_cold(start, |error| lost.get_or_insert((0, error)).0 += 1));
        cursor = Some(next).filter(|&next| next != Cursor::START);
    }
    lost
}

/// Copies as much as can be read: the check has found that this has every live record.
fn copy_segment(segment: &Segment, device: &dyn Device) -> std::io::Result<()> {
    const COPIED_BYTES: u64 = 1 << 20;
    let (copy, size) = (device.open(&segment.name.to_string(), Mode::Create)?, segment.file_bytes());
    for offset in (0..size).step_by(COPIED_BYTES as usize) {
        let mut bytes = Aligned::new(COPIED_BYTES.min(size - offset) as usize);
        if segment.file.read(offset, &mut bytes).is_err() {
            for (offset, sector) in (offset..).step_by(SECTOR_BYTES).zip(bytes.chunks_mut(SECTOR_BYTES)) {
                let _ = segment.file.read(offset, sector);
            }
        }
        copy.write(offset, &bytes)?;
    }
    copy.sync()
}

/// The names of our files in a folder, but for those that were never finished.
pub fn data_files(device: &dyn Device) -> std::io::Result<Vec<String>> {
    Ok(recovery::list_all(device)?.iter().filter(|name| !name.is_partial).map(Name::to_string).collect())
}

/// Locks a folder that has no data, and removes what an interrupted [`repair`] has left there.
pub fn claim_unused(device: &dyn Device) -> Result<(), String> {
    let locked = lock_folder(device);
    let names = recovery::list_all(device).map_err(|error| about("list", device.name(), &error))?;
    if let Some(name) = names.iter().find(|name| !name.is_partial) {
        return Err(format!("{} already holds {name}", device.name()));
    }
    locked?;
    names.iter().try_for_each(|name| device.remove(&name.to_string()).map_err(|error| about("remove", name, &error)))
}

/// Writes a store that nobody else uses, such as one that [`check`] has filled, with so many keys, to a folder that
/// has no data.
pub fn repair(store: &Store, keys: u64, device: &dyn Device) -> Result<(), String> {
    claim_unused(device)?;
    let name = Name::new(Role::Checkpoint, 1);
    let partial = name.partial().to_string();
    let write = || {
        let (file, head) = (device.open(&partial, Mode::Create)?, Head::new(name, None, keys)?);
        let walk = Walk::begin(store, Regime::default());
        let segments = walk.catalogue.segments();
        snapshot::write(&*file, &head, walk, true, &mut || ControlFlow::Continue(()))?;
        segments.iter().try_for_each(|segment| copy_segment(segment, device))?;
        device.sync()?;
        device.rename(&partial, &name.to_string())?;
        device.sync()
    };
    write().map_err(|error| about("write", name, &error)).inspect_err(|_| _ = device.remove(&partial))
}

/// Goes by the checksums alone.
fn describe(device: &dyn Device, name: Name) -> String {
    if name.is_partial {
        return "was never finished, and is not needed".into();
    }
    let verify = |mut reader: Reader| {
        while let Some(block) = reader.next()? {
            if block.kind == BlockKind::End {
                return Ok(format!("is intact, {} bytes", reader.offset));
            }
        }
        match reader.stray_bytes()? {
            _ if name.role == Role::Checkpoint || reader.is_damaged()? => Err(reader.flaw()?),
            0 => Ok(format!("is intact, {} bytes", reader.offset)),
            _ => Ok(format!("is intact up to byte {}, where a write is torn", reader.offset)),
        }
    };
    Reader::open(device, name).and_then(verify).unwrap_or_else(|flaw| flaw.to_string())
}

impl Recovery<'_, '_> {
    /// Prefers a state that the store has been in: an intact checkpoint, and its logs as far as they are intact. Without
    /// one, it takes the intact blocks of a damaged checkpoint.
    fn salvage(mut self, reason: String, notes: &mut Vec<String>) -> Result<Verdict, Problem> {
        for name in self.checkpoints() {
            if let Some(head) = tolerate(self.load_checkpoint(name))? {
                self.salvage_logs(head, notes)?;
                return Ok(Verdict::Earlier(reason));
            }
        }
        self.replayer.skipped = Some(0);
        for name in self.checkpoints() {
            let Some(mut reader) = tolerate(self.open(name))? else { continue };
            self.begin(&reader)?;
            let lost_bytes = self.salvage_blocks(&mut reader)?;
            notes.push(format!(
                "the keys in {lost_bytes} bytes of {name} are lost, and any that it has lost its end with"
            ));
            self.salvage_logs(reader.head, notes)?;
            let skipped = self.replayer.skipped.filter(|&skipped| skipped > 0);
            notes.extend(skipped.map(|skipped| format!("{skipped} changes to lost keys are left out")));
            return Ok(Verdict::Partial(reason));
        }
        Ok(Verdict::Lost(reason))
    }

    /// Returns how many bytes it has passed over.
    fn salvage_blocks(&mut self, reader: &mut Reader) -> Result<u64, Problem> {
        let mut lost_bytes = 0;
        while !matches!(tolerate(self.replay(reader, false))?, Some(Ending::Sealed(_))) {
            self.replayer.drop_last_collection().map_err(Problem::Store)?;
            let from = reader.offset;
            let has_more = reader.skip().unwrap_or(false);
            lost_bytes += if has_more { reader.offset } else { reader.size } - from;
            if !has_more {
                break;
            }
        }
        Ok(lost_bytes)
    }

    fn salvage_logs(&mut self, checkpoint: Head, notes: &mut Vec<String>) -> Result<(), Problem> {
        tolerate(self.replay_logs(checkpoint))?;
        notes.push(match self.found.logs.last() {
            Some(last) => {
                format!("the data is from {}, and the logs up to the last intact write of {last}", checkpoint.name)
            }
            None => format!("the data is from {} alone", checkpoint.name),
        });
        Ok(())
    }
}

/// Passes over what is wrong with files.
fn tolerate<T>(outcome: Result<T, Problem>) -> Result<Option<T>, Problem> {
    match outcome {
        Err(problem @ Problem::Store(_)) => Err(problem),
        outcome => Ok(outcome.ok()),
    }
}
