//! Redis's RDB format: whole files, and the payloads of DUMP and FUNCTION DUMP.
//!
//! Every type and encoding up to Redis 7.4 and Valkey 9 is read. Only the plain encodings are written, which every server
//! still loads, and packs by its own limits.
//!
//! Nothing that is read is trusted. No count or length reserves memory before its bytes have come, and a value is built by the
//! methods that commands use, so it has their invariants.

mod file;
mod packings;
mod payload;
mod read;
mod source;
mod stream;
mod write;

use std::borrow::Cow;
use std::fmt;

use crc::{Crc, Table};
pub use file::{FileReader, FileWriter, Part};
#[cfg(any(fuzzing, test))]
pub use payload::sealed;
pub use payload::{dump, dump_libraries, unseal};
pub use read::Value;
pub use source::Source;
pub use write::Stored;

static CHECKSUM: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&crc::CRC_64_REDIS);

/// The format's versions, by the first release that wrote each.
mod version {
    pub const REDIS_5: u16 = 9;
    pub const REDIS_7_0: u16 = 10;
    pub const REDIS_7_2: u16 = 11;
    pub const REDIS_7_4: u16 = 12;
    /// It goes on from Redis 7.2's, so its later codes mean other things than Redis's.
    pub const VALKEY_9: u16 = 80;
}

/// The byte that says what type a value has, and in which encoding.
mod code {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_1: u8 = 6;
    pub const MODULE_2: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const QUICKLIST_1: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const QUICKLIST_2: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    /// Valkey's hash with expiries, and another of the release candidates of Redis 7.4.
    pub const EXPIRING_HASH: u8 = 22;
    pub const EXPIRING_HASH_LISTPACK_DRAFT: u8 = 23;
    pub const EXPIRING_HASH_RELATIVE: u8 = 24;
    pub const EXPIRING_HASH_LISTPACK: u8 = 25;
}

/// Comes before the source of a library of functions.
pub const LIBRARY: u8 = 245;

/// Why bytes cannot be read, and where.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Flaw {
    /// In bytes from the start of the file or the payload.
    pub offset: u64,
    /// What is wrong there.
    pub cause: Cow<'static, str>,
}

impl Flaw {
    pub(crate) fn at(offset: u64, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { offset, cause: cause.into() }
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at byte {}, {}", self.offset, self.cause)
    }
}

/// A name for a message: in quotes, with escapes, and cut short.
pub fn quoted(name: &[u8]) -> String {
    const SHOWN_BYTES: usize = 80;
    let shown = &name[..name.len().min(SHOWN_BYTES)];
    format!("\"{}\"{}", shown.escape_ascii(), if shown.len() < name.len() { "..." } else { "" })
}
