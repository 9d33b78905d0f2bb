//! The files of a data folder: their names, and the checksummed blocks that they are made of.
//!
//! docs/durability.md gives the bytes. A change to them is a new [`FORMAT`], and the old ones stay readable.

mod read;
mod write;

use std::fmt;

pub use read::{Flaw, Reader};
pub use write::{Sectors, Writer};

use crate::coding::{Decoder, Encoder, Malformed};

pub const FORMAT: u32 = 3;
const MAGIC: &[u8; 8] = b"ALMANDIN";
/// The magic number, the format, and their checksum. No format changes these.
const LEAD_BYTES: usize = 16;

const MARKER: &[u8; 3] = b"BLK";
const HEADER_BYTES: usize = 24;
/// No block holds more.
pub const MAX_PAYLOAD_BYTES: usize = 4 << 20;

/// The numbers are stored, so they never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlockKind {
    Head = 1,
    /// Entries, from the start of one on. An empty block only witnesses a sync.
    Entries = 2,
    /// Entries, from the middle of one on.
    More = 3,
    /// The checkpoint is complete, or the log goes on in another file.
    End = 4,
    /// The log's own checkpoint is on disk, and all that it holds is in the log before this block, or in earlier ones.
    Based = 5,
    /// Some of the extents that a checkpoint refers to. Such blocks follow its head.
    Extents = 6,
    /// Where in which history a checkpoint is, or the next entry of a log begins.
    Place = 7,
}

impl BlockKind {
    const ALL: [Self; 7] = [Self::Head, Self::Entries, Self::More, Self::End, Self::Based, Self::Extents, Self::Place];
}

/// It covers the file's id and the block's place, so that no stale block, and no user's value, passes for one.
fn header_checksum(id: u64, offset: u64, header: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [&id.to_le_bytes(), &offset.to_le_bytes(), &header[..HEADER_BYTES - 4]].iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Checkpoint = 1,
    Log = 2,
    Segment = 3,
}

impl Role {
    const ALL: [Self; 3] = [Self::Checkpoint, Self::Log, Self::Segment];
}

/// A file's name. Checkpoint `n` is followed by log `n`, and that by logs with higher numbers. Segments have
/// numbers of their own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub number: u64,
    pub role: Role,
    /// Whether it is still being made. Such a file is never read.
    pub is_partial: bool,
}

impl Name {
    pub fn new(role: Role, number: u64) -> Self {
        Self { number, role, is_partial: false }
    }

    pub fn partial(self) -> Self {
        Self { is_partial: true, ..self }
    }

    /// `None` for a file that is not ours.
    pub fn parse(text: &str) -> Option<Self> {
        let number =
            text.strip_prefix("almandine-")?.split('.').next()?.parse().ok().filter(|&number| number < u64::MAX / 2)?;
        let names = Role::ALL.map(|role| Self::new(role, number));
        names.into_iter().flat_map(|name| [name, name.partial()]).find(|name| name.to_string() == text)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let role = ["checkpoint", "log", "segment"][self.role as usize - 1];
        write!(f, "almandine-{:08}.{role}{}", self.number, if self.is_partial { ".partial" } else { "" })
    }
}

/// A file's first block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Head {
    pub name: Name,
    /// Random, and never 0.
    pub id: u64,
    /// For a checkpoint, the id of the log that follows it. For a log, that of the log that it follows.
    pub link: Option<u64>,
    /// About how many keys a checkpoint has.
    pub keys: u64,
}

impl Head {
    pub fn new(name: Name, link: Option<u64>, keys: u64) -> std::io::Result<Self> {
        let id = getrandom::u64().map_err(|error| std::io::Error::other(error.to_string()))? | 1;
        Ok(Self { name, id, link, keys })
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![self.name.role as u8];
        [self.name.number, self.id, self.link.unwrap_or(0), self.keys]
            .into_iter()
            .for_each(|word| bytes.put_word(word as i64));
        bytes
    }

    fn decode(mut from: Decoder<'_>) -> Result<Self, Malformed> {
        let role = from.byte()?;
        let role = Role::ALL.into_iter().find(|&known| known as u8 == role).ok_or(Malformed)?;
        let mut word = || from.word().map(|word| word as u64);
        Ok(Self {
            name: Name::new(role, word()?),
            id: word()?,
            link: Some(word()?).filter(|&id| id != 0),
            keys: word()?,
        })
    }
}
