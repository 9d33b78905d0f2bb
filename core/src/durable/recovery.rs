//! Reading a folder into a store: the newest checkpoint, and the logs that follow it. Nothing here changes a file.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::{fmt, io};

use super::format::{BlockKind, Flaw, Head, Name, Reader, Role};
use super::replay::{Replayer, Unreplayable};
use super::trail::Trail;
use crate::coding::Decoder;
use crate::device::Device;
use crate::oplog::{Place, read_entry};
use crate::tier::Listing;
use crate::{Error, Options};

/// Why a folder cannot be recovered whole.
#[derive(Debug)]
pub enum Problem {
    File(Name, Flaw),
    /// The second must be followed by the first.
    Missing(Name, Name),
    /// The first is not the file that the second was followed by.
    Foreign(Name, Name),
    /// Nothing leads to this log, which holds writes.
    Stranded(Name),
    /// The log's own checkpoint may hold writes that a crash has kept from the log.
    Unbased(Name, Name),
    /// The newest checkpoint has a problem, and the older one's logs do not reach as far.
    NoFallback(Box<Problem>, Name),
    Folder(io::Error),
    Store(Error),
    /// The file changes a key whose record on disk cannot be read.
    Baseless(Name, Error),
    Abandoned,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(name, flaw) => write!(f, "{name} {flaw}"),
            Self::Missing(name, before) => write!(f, "{name}, which follows {before}, is missing"),
            Self::Foreign(name, before) => write!(f, "{name} does not belong with {before}"),
            Self::Stranded(name) => {
                write!(f, "{name} holds writes, but the file that leads to it is missing or cut short")
            }
            Self::Unbased(name, own) => write!(f, "{name} may lack writes that are only in {own}"),
            Self::NoFallback(problem, older) => write!(f, "{problem}, and no intact log reaches back to {older}"),
            Self::Folder(error) => write!(f, "the folder cannot be read: {error}"),
            Self::Store(error) => error.fmt(f),
            Self::Baseless(name, error) => write!(f, "{name} cannot be replayed: {error}"),
            Self::Abandoned => f.write_str("the server was told to stop"),
        }
    }
}

impl Problem {
    pub fn is_newer_format(&self) -> bool {
        matches!(self, Self::File(_, Flaw::Newer(_)))
    }
}

/// A log, as far as it is intact.
#[derive(Debug, Clone, Copy)]
pub struct Tail {
    pub head: Head,
    /// The end of the last block.
    pub end: u64,
    /// How far it is known to be on disk.
    pub synced: u64,
    /// The bytes of unfinished writes that are dropped.
    pub torn_bytes: u64,
}

/// What a recovery has found.
#[derive(Debug, Default)]
pub struct Recovered {
    pub checkpoint: Option<Name>,
    pub checkpoint_bytes: u64,
    pub logs: Vec<Name>,
    pub log_bytes: u64,
    pub logged_entries: u64,
    /// The last log, and the one before it, whose seal may not have been synced.
    pub tail: Option<Tail>,
    pub sealed: Option<Tail>,
    /// The newer checkpoints that were passed over.
    pub damaged: Vec<(Name, Problem)>,
    /// Files that a crash has left before they came to hold anything.
    pub leftovers: Vec<Name>,
    pub trail: Trail,
}

/// Our checkpoints and logs in a folder, in order of number.
pub fn list(device: &dyn Device) -> io::Result<Vec<Name>> {
    Ok(list_all(device)?.into_iter().filter(|name| name.role != Role::Segment).collect())
}

/// As `list`, with the segments.
pub fn list_all(device: &dyn Device) -> io::Result<Vec<Name>> {
    let mut names: Vec<Name> = device.list()?.iter().filter_map(|name| Name::parse(name)).collect();
    names.sort_unstable();
    Ok(names)
}

/// Shows `visit` each block of a checkpoint's catalogue.
pub fn read_catalogue(device: &dyn Device, name: Name, mut visit: impl FnMut(Listing<'_>)) -> Result<(), Flaw> {
    let mut reader = Reader::open(device, name)?;
    loop {
        match reader.next()? {
            Some(block) if block.kind == BlockKind::Extents => {
                visit(Listing::read(block.payload).map_err(|_| Flaw::Senseless(block.offset))?)
            }
            Some(_) => return Ok(()),
            None => return Err(reader.flaw()?),
        }
    }
}

/// Fits `options` to the folder that a store is to recover from. Records stay on disk only if it hashes as the last one did.
/// Whatever is wrong with the folder shows in the recovery.
pub fn fit_options(options: &mut Options, device: &dyn Device) {
    let names = list(device).unwrap_or_default();
    for &name in names.iter().rev().filter(|name| name.role == Role::Checkpoint && !name.is_partial) {
        let _ = read_catalogue(device, name, |listing| {
            if *options.hash_seed.get_or_insert(listing.hash_seed) == listing.hash_seed {
                options.index_bytes = options.index_bytes.min(listing.index_bytes as usize);
            }
        });
    }
}

/// Is told how many bytes have been read, and of how many.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64) -> ControlFlow<()>;

pub struct Recovery<'a, 'r> {
    pub(super) device: &'a dyn Device,
    pub(super) replayer: &'a mut Replayer<'r>,
    progress: Progress<'a>,
    pub(super) heads: BTreeMap<Name, Result<(Head, u64), ()>>,
    /// In the files before the one that is being read.
    read_bytes: u64,
    total_bytes: u64,
    /// The last log in which a `Based` block has been replayed.
    based: Option<Name>,
    pub(super) found: Recovered,
}

/// How the blocks of a file end.
pub(super) enum Ending {
    /// With an `End` block, and this payload.
    Sealed(Vec<u8>),
    /// With anything else, after so many bytes of an entry.
    Open(usize),
}

impl<'a, 'r> Recovery<'a, 'r> {
    /// Looks at the start of every file.
    pub fn new(
        device: &'a dyn Device,
        replayer: &'a mut Replayer<'r>,
        progress: Progress<'a>,
    ) -> Result<Self, Problem> {
        let (leftovers, names): (Vec<Name>, Vec<Name>) =
            list(device).map_err(Problem::Folder)?.into_iter().partition(|name| name.is_partial);
        let mut heads = BTreeMap::new();
        for name in names {
            match Reader::open(device, name) {
                Err(flaw @ Flaw::Newer(_)) => return Err(Problem::File(name, flaw)),
                // Any other flaw is met again, if the file is needed.
                opened => heads.insert(name, opened.map(|reader| (reader.head, reader.size)).map_err(drop)),
            };
        }
        let found = Recovered { leftovers, ..Recovered::default() };
        Ok(Self { device, replayer, progress, heads, read_bytes: 0, total_bytes: 0, based: None, found })
    }

    /// The newest first.
    pub(super) fn checkpoints(&self) -> Vec<Name> {
        self.heads.keys().rev().copied().filter(|name| name.role == Role::Checkpoint).collect()
    }

    pub fn run(mut self) -> Result<Recovered, Problem> {
        self.load_newest()?;
        self.account_for_the_rest()?;
        Ok(self.found)
    }

    fn load_newest(&mut self) -> Result<(), Problem> {
        let checkpoints = self.checkpoints();
        let Some((&newest, older)) = checkpoints.split_first() else { return Ok(()) };
        let first_problem = match self.load_checkpoint(newest) {
            Ok(head) => return self.replay_logs(head),
            Err(problem @ Problem::File(..)) => problem,
            Err(problem) => return Err(problem),
        };
        for &name in older {
            match self.load_checkpoint(name) {
                Err(problem @ Problem::File(..)) => self.found.damaged.push((name, problem)),
                Err(problem) => return Err(problem),
                Ok(head) => match self.replay_logs(head) {
                    Err(problem @ (Problem::Store(_) | Problem::Abandoned)) => return Err(problem),
                    // The newest checkpoint's own log has the last transactions that it holds, and says when it has them all.
                    Ok(()) if self.based.is_some_and(|log| log.number >= newest.number) => {
                        self.found.damaged.insert(0, (newest, first_problem));
                        return Ok(());
                    }
                    _ => break,
                },
            }
        }
        Err(match older.first() {
            Some(&older) => Problem::NoFallback(Box::new(first_problem), older),
            None => first_problem,
        })
    }

    pub(super) fn open(&self, name: Name) -> Result<Reader, Problem> {
        Reader::open(self.device, name).map_err(|flaw| Problem::File(name, flaw))
    }

    /// Empties the store for the checkpoint in `reader`.
    pub(super) fn begin(&mut self, reader: &Reader) -> Result<(), Problem> {
        let Head { name, keys, .. } = reader.head;
        let logs = self.heads.range(name..).filter(|(other, _)| other.role == Role::Log);
        self.total_bytes = reader.size + logs.filter_map(|(_, head)| head.ok()).map(|(_, size)| size).sum::<u64>();
        (self.read_bytes, self.found.checkpoint, self.found.checkpoint_bytes) = (0, Some(name), reader.size);
        self.found.trail = Trail::default();
        // No key takes less than three bytes.
        self.replayer.restart(keys.min(reader.size / 3)).map_err(Problem::Store)
    }

    pub(super) fn load_checkpoint(&mut self, name: Name) -> Result<Head, Problem> {
        let mut reader = self.open(name)?;
        self.begin(&reader)?;
        match self.replay(&mut reader, false)? {
            Ending::Sealed(_) => Ok(reader.head),
            Ending::Open(_) => Err(Problem::File(name, reader.flaw().unwrap_or_else(Flaw::from))),
        }
    }

    /// Replays the logs that follow a checkpoint.
    pub(super) fn replay_logs(&mut self, checkpoint: Head) -> Result<(), Problem> {
        let (mut before, mut next) = (checkpoint.name, checkpoint.link.map(|id| (checkpoint.name.number, id)));
        while let Some((number, id)) = next {
            let name = Name::new(Role::Log, number);
            if !self.heads.contains_key(&name) {
                return Err(Problem::Missing(name, before));
            }
            let mut reader = self.open(name)?;
            if reader.head.id != id || name <= before {
                return Err(Problem::Foreign(name, before));
            }
            self.found.logs.push(name);
            let ending = self.replay(&mut reader, before.role == Role::Checkpoint)?;
            self.found.log_bytes += reader.offset;
            next = self.end_log(&mut reader, ending).map_err(|flaw| Problem::File(name, flaw))?;
            let own = Name::new(Role::Checkpoint, number);
            if own != checkpoint.name && self.heads.contains_key(&own) && self.based != Some(name) {
                return Err(Problem::Unbased(name, own));
            }
            before = name;
        }
        Ok(())
    }

    /// The number and the id of the log that follows, if one does.
    fn end_log(&mut self, reader: &mut Reader, ending: Ending) -> Result<Option<(u64, u64)>, Flaw> {
        match ending {
            Ending::Sealed(payload) => {
                let Reader { head, offset: end, synced, .. } = *reader;
                self.found.sealed = Some(Tail { head, end, synced, torn_bytes: 0 });
                let mut payload = Decoder(&payload);
                let mut word = || payload.word().map(|word| word as u64).map_err(|_| Flaw::Senseless(reader.offset));
                Ok(Some((word()?, word()?)))
            }
            Ending::Open(_) if reader.is_damaged()? => Err(Flaw::Checksum(reader.offset)),
            Ending::Open(unfinished) => {
                let torn_bytes = unfinished as u64 + reader.stray_bytes()?;
                self.found.tail =
                    Some(Tail { head: reader.head, end: reader.offset, synced: reader.synced, torn_bytes });
                Ok(None)
            }
        }
    }

    /// Any later log that nothing has led to must be one that no reply has ever relied on.
    fn account_for_the_rest(&mut self) -> Result<(), Problem> {
        let first = self.found.checkpoint.map_or(0, |name| name.number);
        let rest = self.heads.keys().filter(|name| name.role == Role::Log && name.number >= first);
        for name in rest.copied().filter(|name| self.found.logs.binary_search(name).is_err()).collect::<Vec<_>>() {
            let mut reader = self.open(name)?;
            match was_relied_on(&mut reader).map_err(|error| Problem::File(name, error.into()))? {
                true => return Err(Problem::Stranded(name)),
                false => self.found.leftovers.push(name),
            }
        }
        Ok(())
    }

    fn add_extents(&mut self, name: Name, offset: u64, payload: &[u8]) -> Result<(), Problem> {
        let senseless = |_| Problem::File(name, Flaw::Senseless(offset));
        let listing = Listing::read(payload).map_err(senseless)?;
        let segment = listing.open(self.replayer.shared().tier(), self.device);
        let segment = segment.map_err(|error| Problem::File(listing.segment, error.into()))?;
        self.replayer.add_extents(listing, &segment).map_err(senseless)
    }

    /// Replays entries from where `reader` is, for as long as its blocks are intact.
    pub(super) fn replay(&mut self, reader: &mut Reader, skips_old: bool) -> Result<Ending, Problem> {
        let (name, size) = (reader.head.name, reader.size);
        self.replayer.has_loaded = name.role == Role::Log;
        self.replayer.count_cold_keys();
        let mut unfinished: Vec<u8> = Vec::new();
        let ending = loop {
            let Some(block) = reader.next().map_err(|error| Problem::File(name, error.into()))? else {
                break Ending::Open(unfinished.len());
            };
            let mut bytes = Decoder(match block.kind {
                BlockKind::End => break Ending::Sealed(block.payload.to_vec()),
                BlockKind::Based => {
                    self.based = Some(name);
                    continue;
                }
                BlockKind::Extents if name.role == Role::Checkpoint => {
                    match self.add_extents(name, block.offset, block.payload) {
                        // Its keys are then counted as lost.
                        Err(_) if self.replayer.skipped.is_some() => {}
                        added => added?,
                    }
                    continue;
                }
                BlockKind::Place => {
                    let place =
                        Place::decode(block.payload).map_err(|_| Problem::File(name, Flaw::Senseless(block.offset)))?;
                    self.found.trail.note_place(place, name.role == Role::Log);
                    continue;
                }
                BlockKind::Entries if block.payload.is_empty() => continue,
                BlockKind::Entries if unfinished.is_empty() => block.payload,
                BlockKind::More if !unfinished.is_empty() => {
                    unfinished.try_reserve(block.payload.len()).map_err(|_| Problem::Store(Error::OutOfMemory))?;
                    unfinished.extend_from_slice(block.payload);
                    &unfinished
                }
                // A salvage may begin in the middle of an entry.
                BlockKind::More if self.replayer.skipped.is_some() => continue,
                _ => return Err(Problem::File(name, Flaw::Senseless(block.offset))),
            });
            let (all, entries_before) = (bytes.0, self.found.logged_entries);
            let (len, entries) = (all.len(), std::iter::from_fn(|| read_entry(&mut bytes)));
            let entries = entries.filter(|&(ops, is_old)| !(ops.is_empty() || (is_old && skips_old)));
            let count = |_: &&[u8]| self.found.logged_entries += u64::from(name.role == Role::Log);
            let applied = self.replayer.apply(entries.map(|(ops, _)| ops).inspect(count));
            applied.map_err(|error| match error {
                Unreplayable::Malformed => Problem::File(name, Flaw::Senseless(block.offset)),
                Unreplayable::Refused(error @ Error::Unreadable(_)) => Problem::Baseless(name, error),
                Unreplayable::Refused(error) => Problem::Store(error),
            })?;
            if name.role == Role::Log {
                let kept_bytes = self.replayer.shared().backlog.retention().kept_bytes;
                self.found.trail.note_entries(
                    &all[..len - bytes.0.len()],
                    self.found.logged_entries > entries_before,
                    kept_bytes,
                );
            }
            if bytes.0.len() < len || block.kind == BlockKind::Entries {
                unfinished = bytes.0.to_vec();
            }
            if (self.progress)(self.read_bytes + block.offset, self.total_bytes).is_break() {
                return Err(Problem::Abandoned);
            }
        };
        self.read_bytes += size;
        Ok(ending)
    }
}

/// A log gets blocks only after the one before it has been sealed. One that follows none counts from its `Based` block on.
fn was_relied_on(reader: &mut Reader) -> io::Result<bool> {
    let follows_another = reader.head.link.is_some();
    loop {
        match reader.next()?.map(|block| block.kind) {
            Some(kind) if follows_another || matches!(kind, BlockKind::Based | BlockKind::End) => return Ok(true),
            None if !reader.skip()? => return Ok(false),
            _ => {}
        }
    }
}
