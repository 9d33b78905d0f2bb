//! Reading blocks, and telling a torn end from damage.

use std::{fmt, io};

use super::{
    BlockKind, FORMAT, HEADER_BYTES, Head, LEAD_BYTES, MAGIC, MARKER, MAX_PAYLOAD_BYTES, Name, header_checksum,
};
use crate::coding::Decoder;
use crate::device::{Device, File, Mode};

/// So much is read at a time.
const WINDOW_BYTES: usize = 1 << 20;

/// What is wrong with a file. It reads as the rest of a sentence that starts with the file's name.
#[derive(Debug)]
pub enum Flaw {
    Unreadable(io::Error),
    NotOurs,
    Newer(u32),
    Checksum(u64),
    Short(u64),
    /// The block at this offset is intact, and cannot be replayed.
    Senseless(u64),
    Renamed(Name),
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreadable(error) => write!(f, "cannot be read: {error}"),
            Self::NotOurs => f.write_str("does not begin as Almandine's files do"),
            Self::Newer(format) => {
                write!(f, "has format version {format}, and this release reads up to version {FORMAT}")
            }
            Self::Checksum(offset) => write!(f, "fails its checksum at byte {offset}"),
            Self::Short(len) => write!(f, "is cut short at byte {len}"),
            Self::Senseless(offset) => {
                write!(f, "holds an operation that cannot be replayed, in the block at byte {offset}")
            }
            Self::Renamed(name) => write!(f, "was written as {name}"),
        }
    }
}

impl From<io::Error> for Flaw {
    fn from(error: io::Error) -> Self {
        Self::Unreadable(error)
    }
}

pub struct Block<'a> {
    pub kind: BlockKind,
    pub offset: u64,
    pub payload: &'a [u8],
}

#[derive(Clone, Copy)]
struct Header {
    kind: BlockKind,
    len: usize,
    synced: u64,
    checksum: u32,
}

/// Goes through a file's blocks.
pub struct Reader {
    file: Box<dyn File>,
    pub size: u64,
    pub head: Head,
    /// Where the next block starts.
    pub offset: u64,
    /// How far the blocks that have been read say that the file had been synced.
    pub synced: u64,
    window: Vec<u8>,
    window_offset: u64,
}

impl Reader {
    pub fn open(device: &dyn Device, name: Name) -> Result<Self, Flaw> {
        let file = device.open(&name.to_string(), Mode::Read)?;
        let (size, head) = (file.size()?, Head { name, id: 0, link: None, keys: 0 });
        let mut lead = [0; LEAD_BYTES];
        if size < LEAD_BYTES as u64 {
            return Err(Flaw::Short(size));
        }
        file.read(0, &mut lead)?;
        match u32_at(&lead, 8) {
            _ if !lead.starts_with(MAGIC) => return Err(Flaw::NotOurs),
            _ if crc32fast::hash(&lead[..12]) != u32_at(&lead, 12) => return Err(Flaw::Checksum(0)),
            1..=FORMAT => {}
            other => return Err(Flaw::Newer(other)),
        }
        let offset = LEAD_BYTES as u64;
        let mut reader = Self { file, size, head, offset, synced: 0, window: Vec::new(), window_offset: 0 };
        let Some(Block { kind: BlockKind::Head, payload, .. }) = reader.next()? else { return Err(reader.flaw()?) };
        reader.head = Head::decode(Decoder(payload)).map_err(|_| Flaw::Senseless(offset))?;
        // A folder may have many files, of which one is read at a time.
        reader.window = Vec::new();
        if reader.head.name == name { Ok(reader) } else { Err(Flaw::Renamed(reader.head.name)) }
    }

    /// The `len` bytes at `offset`, or as many as there are.
    fn bytes(&mut self, offset: u64, len: usize) -> io::Result<&[u8]> {
        let left = usize::try_from(self.size.saturating_sub(offset)).unwrap_or(usize::MAX);
        let len = len.min(left);
        if offset < self.window_offset || offset + len as u64 > self.window_offset + self.window.len() as u64 {
            // The block of a header is read next, and straight into its place if it is long.
            let ahead = if len == HEADER_BYTES { WINDOW_BYTES / 16 } else { len + HEADER_BYTES };
            self.window.resize(left.min(ahead), 0);
            self.window_offset = offset;
            self.file.read(offset, &mut self.window).inspect_err(|_| self.window.clear())?;
        }
        Ok(&self.window[(offset - self.window_offset) as usize..][..len])
    }

    fn header_at(&mut self, offset: u64) -> io::Result<Option<Header>> {
        let id = self.head.id;
        let bytes = self.bytes(offset, HEADER_BYTES)?;
        if bytes.len() < HEADER_BYTES
            || !bytes.starts_with(MARKER)
            || header_checksum(id, offset, bytes) != u32_at(bytes, 20)
        {
            return Ok(None);
        }
        let (len, synced) =
            (u32_at(bytes, 4) as usize, u64::from(u32_at(bytes, 8)) | u64::from(u32_at(bytes, 12)) << 32);
        let kind = BlockKind::ALL.into_iter().find(|&kind| kind as u8 == bytes[3] && len <= MAX_PAYLOAD_BYTES);
        Ok(kind.map(|kind| Header { kind, len, synced, checksum: u32_at(bytes, 16) }))
    }

    /// The next block. `None`, with nothing read, if what comes is not an intact one.
    pub fn next(&mut self) -> io::Result<Option<Block<'_>>> {
        let (offset, start) = (self.offset, self.offset + HEADER_BYTES as u64);
        let Some(Header { kind, len, synced, checksum }) = self.header_at(offset)? else { return Ok(None) };
        let payload = self.bytes(start, len)?;
        if payload.len() < len || crc32fast::hash(payload) != checksum {
            return Ok(None);
        }
        (self.offset, self.synced) = (start + len as u64, self.synced.max(synced));
        Ok(Some(Block { kind, offset, payload: self.bytes(start, len)? }))
    }

    /// Why there is no next block.
    pub fn flaw(&mut self) -> io::Result<Flaw> {
        let needed = HEADER_BYTES + self.header_at(self.offset)?.map_or(0, |header| header.len);
        Ok(if self.offset + needed as u64 > self.size { Flaw::Short(self.size) } else { Flaw::Checksum(self.offset) })
    }

    /// The first intact header after the start of `from`, and its offset.
    fn search(&mut self, from: u64) -> io::Result<Option<(u64, Header)>> {
        let mut from = from + 1;
        while from + HEADER_BYTES as u64 <= self.size {
            // Most of the time the next header is in what has been read.
            let passed = from.checked_sub(self.window_offset);
            let buffered = passed.map_or(0, |passed| (self.window.len() as u64).saturating_sub(passed) as usize);
            let bytes = self.bytes(from, if buffered > HEADER_BYTES { buffered } else { WINDOW_BYTES })?;
            let Some(found) = memchr::memmem::find(bytes, MARKER) else {
                from += (bytes.len() - (MARKER.len() - 1)) as u64;
                continue;
            };
            from += found as u64;
            if let Some(header) = self.header_at(from)? {
                return Ok(Some((from, header)));
            }
            from += 1;
        }
        Ok(None)
    }

    /// Passes over what is not an intact block. False if there is no other.
    pub fn skip(&mut self) -> io::Result<bool> {
        Ok(self.search(self.offset)?.map(|(offset, _)| self.offset = offset).is_some())
    }

    /// Whether a later block says that the bytes where the next one should be had been synced. A crash cannot spoil those.
    pub fn is_damaged(&mut self) -> io::Result<bool> {
        let mut from = self.offset;
        while let Some((offset, header)) = self.search(from)? {
            if header.synced > self.offset {
                return Ok(true);
            }
            from = offset + (HEADER_BYTES + header.len - 1) as u64;
        }
        Ok(false)
    }

    /// How many bytes follow the last block, without the zeros at the end.
    pub fn stray_bytes(&mut self) -> io::Result<u64> {
        let mut end = self.size;
        while end > self.offset {
            let start = end.saturating_sub(WINDOW_BYTES as u64).max(self.offset);
            if let Some(last) = self.bytes(start, (end - start) as usize)?.iter().rposition(|&byte| byte != 0) {
                return Ok(start + last as u64 + 1 - self.offset);
            }
            end = start;
        }
        Ok(0)
    }
}

fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(*bytes[offset..].first_chunk().expect("the caller has checked the length"))
}
