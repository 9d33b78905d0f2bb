//! The bytes of a record on disk: one checksummed frame, or several. docs/storage.md gives them.

use std::io;
use std::ops::Range;

use super::Segment;
use super::segment::Window;
use crate::coding::{Decoder, Encoder, Malformed};
use crate::durable::format::Writer;
use crate::record::{Slot, Trailer};
use crate::{Kind, UnixMillis};

const CHECKSUM_BYTES: usize = 4;
/// The checksum, and the longest number.
const HEADER_BYTES: u64 = CHECKSUM_BYTES as u64 + 10;

const HAS_EXPIRY: u8 = 1;
const HAS_ETAG: u8 = 2;
const HAS_END: u8 = 4;
const IS_OBJECT: u8 = 8;

/// All of a record but its value. It begins the first frame.
#[derive(Clone, Copy)]
pub struct Head<'a> {
    pub key: &'a [u8],
    pub kind: Kind,
    pub trailer: Trailer,
    /// As [`Slot::end`].
    pub end: Option<UnixMillis>,
    /// Whether the value is strings of changes that build an object, and not plain bytes.
    pub is_object: bool,
}

impl<'a> Head<'a> {
    pub fn of(slot: Slot<'a>) -> Self {
        let (kind, is_object) = (slot.link().kind(), slot.object().is_some());
        Self { key: slot.key(), kind, trailer: slot.trailer(), end: slot.end(), is_object }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        let Self { key, kind, trailer: Trailer { expiry, etag }, end, is_object } = self;
        let end = end.filter(|_| end != expiry);
        let flags =
            [(HAS_EXPIRY, expiry.is_some()), (HAS_ETAG, etag != 0), (HAS_END, end.is_some()), (IS_OBJECT, is_object)];
        out.extend([flags.into_iter().map(|(flag, is_set)| flag * u8::from(is_set)).sum(), kind.0]);
        expiry.into_iter().chain(end).for_each(|time| out.put_word(time.0));
        if etag != 0 {
            out.put_number(etag);
        }
        out.put_bytes(key);
    }

    /// The head of a first frame's payload, and what follows it.
    pub fn read(payload: &'a [u8]) -> Result<(Self, &'a [u8]), Malformed> {
        let mut from = Decoder(payload);
        let (flags, kind) = (from.byte()?, Kind(from.byte()?));
        let mut time = |flag: u8| (flags & flag != 0).then(|| from.word().map(UnixMillis)).transpose();
        let (expiry, end) = (time(HAS_EXPIRY)?, time(HAS_END)?);
        let trailer = Trailer { expiry, etag: if flags & HAS_ETAG != 0 { from.number()? } else { 0 } };
        let head = Self { key: from.bytes()?, kind, trailer, end: end.or(expiry), is_object: flags & IS_OBJECT != 0 };
        Ok((head, from.0))
    }
}

/// It covers the segment and the offset, so that no frame passes for one in another place.
fn checksum(id: u64, offset: u64, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&(id ^ offset).to_le_bytes());
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

/// Adds a frame. `marker` is only for its memory.
pub fn write(writer: &mut Writer, payload: &[u8], has_more: bool, marker: &mut Vec<u8>) {
    marker.clear();
    marker.put_number((payload.len() as u64) << 1 | u64::from(has_more));
    writer.extend(&checksum(writer.id(), writer.end(), &[marker, payload]).to_le_bytes());
    writer.extend(marker);
    writer.extend(payload);
}

pub struct Frame<'a> {
    pub payload: &'a [u8],
    /// Whether another frame of the same record follows, and where.
    pub has_more: bool,
    pub end: u64,
}

/// Why there is no frame.
#[derive(Debug)]
pub enum Fault {
    Damaged,
    Unreadable(io::Error),
}

impl From<Malformed> for Fault {
    fn from(Malformed: Malformed) -> Self {
        Self::Damaged
    }
}

impl From<io::Error> for Fault {
    /// A file that is cut short has lost the record for good.
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Damaged } else { Self::Unreadable(error) }
    }
}

/// Where a segment's bytes come from.
pub enum Source<'a> {
    /// These, from this offset on.
    Given(u64, &'a [u8]),
    File(&'a mut Window),
}

impl Source<'_> {
    fn bytes(&mut self, segment: &Segment, range: Range<u64>, ahead: u64) -> Result<&[u8], Fault> {
        match self {
            Self::Given(offset, bytes) => {
                bytes.get((range.start - *offset) as usize..(range.end - *offset) as usize).ok_or(Fault::Damaged)
            }
            Self::File(window) => Ok(window.bytes(segment, range, ahead)?),
        }
    }

    /// The frame that begins `range`, and ends inside it.
    pub fn frame(&mut self, segment: &Segment, Range { start, end: limit }: Range<u64>) -> Result<Frame<'_>, Fault> {
        let header = self.bytes(segment, start..limit.min(start + HEADER_BYTES).max(start), limit)?;
        let mut from = Decoder(header);
        let marker = from.take(CHECKSUM_BYTES).and_then(|_| from.number())?;
        let header_bytes = header.len() - from.0.len();
        let end =
            (marker >> 1).checked_add(start + header_bytes as u64).filter(|&end| end <= limit).ok_or(Fault::Damaged)?;
        let bytes = self.bytes(segment, start..end, limit)?;
        let (stored, covered) = bytes.split_at(CHECKSUM_BYTES);
        if stored != checksum(segment.id, start, &[covered]).to_le_bytes() {
            return Err(Fault::Damaged);
        }
        Ok(Frame { payload: &bytes[header_bytes..], has_more: marker & 1 == 1, end })
    }
}
