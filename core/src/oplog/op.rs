//! Operations: what the log and checkpoints are both made of. docs/durability.md gives their bytes.
//!
//! An operation states an outcome, not a request, so replaying it needs no clock and no chance.

use crate::coding::{Decoder, Encoder, Malformed};
use crate::memory::{SHORT_BYTES, copy};
use crate::record::{Slot, Trailer};
use crate::tier::Location;
use crate::{Database, KeyHash, Kind, Object, UnixMillis};

/// The numbers are stored, so they never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Code {
    Put = 1,
    Delete = 2,
    Retag = 3,
    Patch = 4,
    PatchNew = 5,
    Edit = 6,
    EditNew = 7,
    Copy = 8,
    ExpireElements = 9,
    Clear = 10,
    ClearAll = 11,
    Swap = 12,
    Cold = 13,
    Annex = 14,
    Message = 15,
}

const CODE_MASK: u8 = 0x0f;
const HAS_DATABASE: u8 = 0x10;
const HAS_KIND: u8 = 0x20;
const HAS_EXPIRY: u8 = 0x40;
const HAS_ETAG: u8 = 0x80;

/// The key that an operation is about, and all but its value as the operation leaves it.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub database: Database,
    pub key: &'a [u8],
    pub kind: Kind,
    pub trailer: Trailer,
}

impl<'a> Subject<'a> {
    #[inline]
    pub fn bare(database: Database, key: &'a [u8]) -> Self {
        Self { database, key, kind: Kind::STRING, trailer: Trailer { expiry: None, etag: 0 } }
    }

    #[inline(always)]
    pub fn of(database: Database, slot: Slot<'a>) -> Self {
        Self { database, key: slot.key(), kind: slot.link().kind(), trailer: slot.trailer() }
    }

    #[inline(always)]
    fn flags(self) -> u8 {
        let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
        flag(HAS_DATABASE, self.database.number() != 0)
            | flag(HAS_KIND, self.kind != Kind::STRING)
            | flag(HAS_EXPIRY, self.trailer.expiry.is_some())
            | flag(HAS_ETAG, self.trailer.etag != 0)
    }

    /// Writes an operation up to its body.
    #[inline]
    pub fn begin(self, code: Code, out: &mut Vec<u8>) {
        let (Self { database, key, kind, trailer: Trailer { expiry, etag } }, flags) = (self, self.flags());
        out.push(code as u8 | flags);
        if flags != 0 {
            out.extend((flags & HAS_DATABASE != 0).then_some(database.number() as u8));
            out.extend((flags & HAS_KIND != 0).then_some(kind.0));
            expiry.inspect(|expiry| out.put_word(expiry.0));
            if etag != 0 {
                out.put_number(etag);
            }
        }
        out.put_bytes(key);
    }

    /// Writes an operation whose body is one string.
    #[inline(always)]
    pub fn write(self, code: Code, body: &[u8], out: &mut Vec<u8>) {
        let (start, key) = (out.len(), self.key);
        if self.flags() != 0 || key.len() > SHORT_BYTES || body.len() > SHORT_BYTES {
            return self.write_in_general(code, body, out);
        }
        // The same bytes, with one check for room and no call.
        out.extend_from_slice(&[0; 3 + 2 * SHORT_BYTES]);
        let (head, tail) = out[start..].split_at_mut(2 + key.len());
        (head[0], head[1], tail[0]) = (code as u8, key.len() as u8, body.len() as u8);
        copy(&mut head[2..], key);
        copy(&mut tail[1..][..body.len()], body);
        out.truncate(start + 3 + key.len() + body.len());
    }

    #[inline(never)]
    fn write_in_general(self, code: Code, body: &[u8], out: &mut Vec<u8>) {
        self.begin(code, out);
        out.put_bytes(body);
    }

    /// Writes the operations that give the key this object, and shows `written` the buffer after each.
    pub fn write_object(self, object: &dyn Object, out: &mut Vec<u8>, mut written: impl FnMut(&mut Vec<u8>)) {
        let mut code = Code::EditNew;
        object.describe(&mut |changes| {
            self.write(std::mem::replace(&mut code, Code::Edit), changes, out);
            written(out);
        });
    }
}

/// What an operation does.
#[derive(Clone, Copy)]
pub enum Body<'a> {
    Put(&'a [u8]),
    Delete,
    /// Changes only the expiry and the ETag.
    Retag,
    /// Cuts or pads the value, and overwrites `parts`: offsets and strings, in turn.
    Patch {
        is_new: bool,
        len: usize,
        parts: &'a [u8],
    },
    /// Changes a collection, in the language of its kind.
    Edit {
        is_new: bool,
        changes: &'a [u8],
    },
    Copy(Database, &'a [u8]),
    ExpireElements {
        now: UnixMillis,
        most: usize,
    },
    Clear,
    ClearAll,
    Swap(Database),
    /// Only in a checkpoint: adds a key whose record is on disk.
    Cold(KeyHash, Location),
    /// The key is a name in the annex.
    Annex(&'a [u8]),
    /// For replicas alone. The key is a channel, and the kind says of what sort.
    Message(&'a [u8]),
}

#[derive(Clone, Copy)]
pub struct Op<'a> {
    pub subject: Subject<'a>,
    pub body: Body<'a>,
}

impl<'a> Op<'a> {
    /// The key and the value of the commonest operation: it sets a string in database 0, with no expiry and no ETag. `None`,
    /// with nothing read, for any other.
    #[inline(always)]
    pub fn read_plain(from: &mut Decoder<'a>) -> Option<(&'a [u8], &'a [u8])> {
        let mut rest = *from;
        rest.byte().ok().filter(|&first| first == Code::Put as u8)?;
        let plain = (rest.bytes().ok()?, rest.bytes().ok()?);
        *from = rest;
        Some(plain)
    }

    #[inline(always)]
    pub fn read(from: &mut Decoder<'a>) -> Result<Self, Malformed> {
        let database = |from: &mut Decoder<'_>| Database::new(from.byte()?.into()).ok_or(Malformed);
        let first = from.byte()?;
        let subject = Subject {
            database: if first & HAS_DATABASE != 0 { database(from)? } else { Database::default() },
            kind: if first & HAS_KIND != 0 { Kind(from.byte()?) } else { Kind::STRING },
            trailer: Trailer {
                expiry: if first & HAS_EXPIRY != 0 { Some(UnixMillis(from.word()?)) } else { None },
                etag: if first & HAS_ETAG != 0 { from.number()? } else { 0 },
            },
            key: from.bytes()?,
        };
        let is = |code: Code| first & CODE_MASK == code as u8;
        let body = match () {
            () if is(Code::Put) => Body::Put(from.bytes()?),
            () if is(Code::Delete) => Body::Delete,
            () if is(Code::Retag) => Body::Retag,
            () if is(Code::Patch) || is(Code::PatchNew) => {
                let (len, count, parts) = (from.size()?, from.size()?, from.0);
                (0..count).try_for_each(|_| from.size().and_then(|_| from.bytes()).map(drop))?;
                Body::Patch { is_new: is(Code::PatchNew), len, parts: &parts[..parts.len() - from.0.len()] }
            }
            () if is(Code::Edit) || is(Code::EditNew) => {
                Body::Edit { is_new: is(Code::EditNew), changes: from.bytes()? }
            }
            () if is(Code::Copy) => Body::Copy(database(from)?, from.bytes()?),
            () if is(Code::ExpireElements) => {
                Body::ExpireElements { now: UnixMillis(from.word()?), most: from.size()? }
            }
            () if is(Code::Clear) => Body::Clear,
            () if is(Code::ClearAll) => Body::ClearAll,
            () if is(Code::Swap) => Body::Swap(database(from)?),
            () if is(Code::Cold) => {
                Body::Cold(KeyHash(from.number()?), Location::from_bits(from.number()?).ok_or(Malformed)?)
            }
            () if is(Code::Annex) => Body::Annex(from.bytes()?),
            () if is(Code::Message) => Body::Message(from.bytes()?),
            () => return Err(Malformed),
        };
        Ok(Self { subject, body })
    }
}

pub fn write_cold(hash: KeyHash, location: Location, out: &mut Vec<u8>) {
    Subject::bare(Database::default(), &[]).begin(Code::Cold, out);
    out.put_number(hash.0);
    out.put_number(location.bits());
}

pub fn write_annex(name: &[u8], value: &[u8], out: &mut Vec<u8>) {
    Subject::bare(Database::default(), name).write(Code::Annex, value, out);
}

/// Begins an entry: operations of `len` bytes that happen together. An old one is in its log's checkpoint already.
#[inline]
pub fn begin_entry(len: usize, is_old: bool, out: &mut Vec<u8>) {
    out.put_number((len as u64) << 1 | u64::from(is_old));
}

/// The next entry's operations and whether it is old. `None`, with nothing read, if it is not all there.
#[inline]
pub fn read_entry<'a>(from: &mut Decoder<'a>) -> Option<(&'a [u8], bool)> {
    let mut rest = *from;
    let marker = rest.size().ok()?;
    let ops = rest.take(marker >> 1).ok()?;
    *from = rest;
    Some((ops, marker & 1 == 1))
}
