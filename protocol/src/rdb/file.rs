//! Whole files: a signature with the version, records that each begin with a byte, and from version 5 on a checksum.

use std::io::{self, BufWriter, Write};

use almandine_core::{Database, UnixMillis};
use crc::{Digest, Table};

use super::packings::Dialect;
use super::read::module_type;
use super::write::Put;
use super::{CHECKSUM, Flaw, LIBRARY, Source, Stored, Value, quoted, version};

/// Only in Valkey.
const SLOT_IMPORT: u8 = 243;
const SLOT_SIZES: u8 = 244;
const LIBRARY_DRAFT: u8 = 246;
const MODULE_DATA: u8 = 247;
const IDLE_TIME: u8 = 248;
const FREQUENCY: u8 = 249;
const NOTE: u8 = 250;
const DATABASE_SIZES: u8 = 251;
const EXPIRY_MILLIS: u8 = 252;
const EXPIRY_SECONDS: u8 = 253;
const DATABASE: u8 = 254;
const END: u8 = 255;

const FIRST_CHECKED_VERSION: u16 = 5;

/// What a file holds, besides hints.
pub enum Part {
    Key {
        database: Database,
        name: Vec<u8>,
        value: Value,
        expiry: Option<UnixMillis>,
    },
    Library(Vec<u8>),
    /// What the module of this type has saved outside any key. It is passed over.
    ModuleData(String),
}

pub struct FileReader {
    version: u16,
    database: Database,
    /// The one that the commands of a replication stream after the file begin in.
    pub stream_database: Database,
}

impl FileReader {
    /// Whether a file that begins with this byte is meant to be one.
    pub fn may_begin_with(byte: u8) -> bool {
        matches!(byte, b'R' | b'V')
    }

    pub fn open(from: &mut Source<'_>) -> Result<Self, Flaw> {
        let signature: [u8; 9] = from.array()?;
        let number = |digits: &[u8]| str::from_utf8(digits).ok()?.parse::<u16>().ok();
        let version = match [&b"REDIS"[..], b"VALKEY"].map(|name| signature.strip_prefix(name).and_then(number)) {
            [Some(version @ 1..=version::REDIS_7_4), _] | [_, Some(version @ version::VALKEY_9)] => version,
            [Some(version), _] | [_, Some(version)] => {
                let known = "Almandine reads those up to Redis 7.4's (12), and Valkey 9's (80)";
                return Err(Flaw::at(0, format!("it has version {version} of the RDB format. {known}")));
            }
            _ => return Err(Flaw::at(0, "it does not begin as an RDB file does")),
        };
        Ok(Self { version, database: Database::default(), stream_database: Database::default() })
    }

    /// The next part and its offset. `None` once the checksum has been found right.
    pub fn next(&mut self, from: &mut Source<'_>) -> Result<Option<(u64, Part)>, Flaw> {
        let mut expiry = None;
        loop {
            let start = from.offset();
            let part = match from.byte()? {
                END => return self.check(from).map(|()| None),
                LIBRARY => Part::Library(from.string()?),
                LIBRARY_DRAFT => return Err(Flaw::at(start, "it has a function of a release candidate of Redis 7.0")),
                MODULE_DATA => Part::ModuleData(skip_module_data(from)?),
                code @ (SLOT_IMPORT..) => {
                    self.read_setting(from, code, &mut expiry)?;
                    continue;
                }
                code => {
                    let name = from.string()?;
                    let value = Value::read(from, code, self.version).map_err(|flaw| {
                        Flaw::at(flaw.offset, format!("in the key {}, {}", quoted(&name), flaw.cause))
                    })?;
                    Part::Key { database: self.database, name, value, expiry }
                }
            };
            return Ok(Some((start, part)));
        }
    }

    /// Reads a record that says something about the keys which follow.
    fn read_setting(&mut self, from: &mut Source<'_>, code: u8, expiry: &mut Option<UnixMillis>) -> Result<(), Flaw> {
        let start = from.offset() - 1;
        let skip_numbers = |from: &mut Source<'_>, count: u64| (0..count).try_for_each(|_| from.number().map(drop));
        match code {
            EXPIRY_MILLIS => *expiry = Some(UnixMillis(from.time()?)),
            EXPIRY_SECONDS => *expiry = Some(UnixMillis(i64::from(u32::from_le_bytes(from.array()?)) * 1000)),
            DATABASE => {
                let number = from.number()?;
                self.database = Database::new(number as usize).ok_or_else(|| {
                    Flaw::at(start, format!("it has database {number}, and Almandine has {}", Database::COUNT))
                })?;
            }
            NOTE => {
                if let (b"repl-stream-db", number) = (&from.string()?[..], from.string()?) {
                    let number =
                        crate::resp::parse_integer(&number).and_then(|number| Database::new(number.try_into().ok()?));
                    self.stream_database = number.unwrap_or_default();
                }
            }
            FREQUENCY => _ = from.byte()?,
            IDLE_TIME => skip_numbers(from, 1)?,
            DATABASE_SIZES => skip_numbers(from, 2)?,
            SLOT_SIZES => skip_numbers(from, 3)?,
            SLOT_IMPORT if self.version == version::VALKEY_9 => {
                let (_, ranges) = (from.string()?, from.number()?);
                skip_numbers(from, ranges.saturating_mul(2))?;
            }
            _ => return Err(Flaw::at(start, format!("it has a record of the unknown kind {code}"))),
        }
        Ok(())
    }

    fn check(&self, from: &mut Source<'_>) -> Result<(), Flaw> {
        /// What `rdbchecksum no` writes.
        const UNCHECKED: u64 = 0;
        let (start, expected) = (from.offset(), from.checksum());
        if self.version < FIRST_CHECKED_VERSION || [expected, UNCHECKED].contains(&u64::from_le_bytes(from.array()?)) {
            return Ok(());
        }
        Err(Flaw::at(start, "the checksum does not fit the bytes before it"))
    }
}

/// Each item says what it is, so this needs no module. Returns the name of the type.
fn skip_module_data(from: &mut Source<'_>) -> Result<String, Flaw> {
    let name = module_type(from.number()?);
    loop {
        match from.number()? {
            0 => return Ok(name),
            1 | 2 => _ = from.number()?,
            3 => _ = from.array::<4>()?,
            4 => _ = from.array::<8>()?,
            5 => _ = from.string()?,
            _ => return Err(from.flaw("a module's data is damaged")),
        }
    }
}

struct Checksummed<W> {
    to: W,
    digest: Digest<'static, u64, Table<16>>,
}

impl<W: Write> Write for Checksummed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.to.write(bytes).inspect(|&len| self.digest.update(&bytes[..len]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}

/// Writes the version of Redis 7.0.
pub struct FileWriter<W: Write> {
    to: BufWriter<Checksummed<W>>,
}

impl<W: Write> FileWriter<W> {
    pub fn new(to: W) -> io::Result<Self> {
        let mut to = BufWriter::with_capacity(256 << 10, Checksummed { to, digest: CHECKSUM.digest() });
        write!(to, "REDIS{:04}", version::REDIS_7_0)?;
        to.write_all(&[NOTE])?;
        ["almandine-ver", env!("CARGO_PKG_VERSION")].iter().try_for_each(|text| to.put_string(text.as_bytes()))?;
        Ok(Self { to })
    }

    pub fn library(&mut self, source: &[u8]) -> io::Result<()> {
        self.to.write_all(&[LIBRARY]).and_then(|()| self.to.put_string(source))
    }

    /// Begins a database with about so many keys, and so many that expire.
    pub fn database(&mut self, database: Database, keys: u64, expiring: u64) -> io::Result<()> {
        self.to.write_all(&[DATABASE])?;
        self.to.put_count(database.number())?;
        self.to.write_all(&[DATABASE_SIZES])?;
        [keys, expiring].into_iter().try_for_each(|count| self.to.put_number(count))
    }

    pub fn key(&mut self, name: &[u8], value: Stored<'_>, expiry: Option<UnixMillis>) -> io::Result<()> {
        if let Some(UnixMillis(time)) = expiry {
            self.to.write_all(&[EXPIRY_MILLIS])?;
            self.to.put_time(time)?;
        }
        self.to.write_all(&[value.code()])?;
        self.to.put_string(name)?;
        value.write(&mut self.to, Dialect::Redis7)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.to.write_all(&[END])?;
        let Checksummed { mut to, digest } = self.to.into_inner()?;
        to.write_all(&digest.finalize().to_le_bytes()).and_then(|()| to.flush())
    }
}
