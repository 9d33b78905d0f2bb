//! Bytes as they come, with their offset and their checksum, and the lengths and strings that all else is made of.

use std::borrow::Cow;
use std::io::{BufRead, ErrorKind};

use almandine_core::MAX_LENGTH;
use almandine_core::coding::{Decoder, Malformed};
use crc::{Digest, Table};

use super::{CHECKSUM, Flaw};

pub struct Source<'a> {
    input: &'a mut dyn BufRead,
    offset: u64,
    digest: Digest<'static, u64, Table<16>>,
    longest_string: usize,
    /// How much the bytes may turn into, if they are no file's. Compression and shared names make a few stand for a vast value.
    room: Option<usize>,
    made: usize,
}

/// A file may turn into so many times what has been read of it, and so much more. Compression gives 88 times at most.
const FILE_GROWTH: usize = 1024;
const FILE_ROOM: usize = 2 * MAX_LENGTH;

impl<'a> Source<'a> {
    pub fn new(input: &'a mut dyn BufRead) -> Self {
        Self { input, offset: 0, digest: CHECKSUM.digest(), longest_string: MAX_LENGTH, room: None, made: 0 }
    }

    /// For bytes from a client.
    pub fn limited(self, longest_string: usize, room: usize) -> Self {
        Self { longest_string, room: Some(room), ..self }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Of all that has been read.
    pub fn checksum(&self) -> u64 {
        self.digest.clone().finalize()
    }

    pub fn flaw(&self, cause: impl Into<Cow<'static, str>>) -> Flaw {
        Flaw::at(self.offset, cause)
    }

    /// Counts so many bytes towards the size of what is being built.
    pub fn charge(&mut self, bytes: usize) -> Result<(), Flaw> {
        self.made = self.made.saturating_add(bytes);
        let room =
            self.room.unwrap_or_else(|| (self.offset as usize).saturating_mul(FILE_GROWTH).saturating_add(FILE_ROOM));
        if self.made > room { Err(self.flaw("the value is too large")) } else { Ok(()) }
    }

    /// The next byte, which stays. `None` at the end.
    #[inline]
    pub fn peek(&mut self) -> Result<Option<u8>, Flaw> {
        loop {
            match self.input.fill_buf() {
                Ok(bytes) => return Ok(bytes.first().copied()),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(self.flaw(format!("it cannot be read: {error}"))),
            }
        }
    }

    /// Shows `take` the next `len` bytes, in pieces.
    #[inline]
    fn pass(&mut self, mut len: usize, mut take: impl FnMut(&[u8])) -> Result<(), Flaw> {
        while len > 0 {
            self.peek()?.ok_or_else(|| self.flaw("it ends too early"))?;
            // It is filled already, so this cannot fail.
            let ready = self.input.fill_buf().unwrap_or_default();
            let piece = &ready[..len.min(ready.len())];
            self.digest.update(piece);
            take(piece);
            let taken = piece.len();
            self.input.consume(taken);
            (len, self.offset) = (len - taken, self.offset + taken as u64);
        }
        Ok(())
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Flaw> {
        let (mut bytes, mut filled) = ([0; N], 0);
        self.pass(N, |piece| {
            bytes[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(bytes)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Flaw> {
        self.array().map(|[byte]| byte)
    }

    /// Unix milliseconds.
    pub fn time(&mut self) -> Result<i64, Flaw> {
        self.array().map(i64::from_le_bytes)
    }

    /// So many bytes as they are.
    pub fn bytes(&mut self, len: u64) -> Result<Vec<u8>, Flaw> {
        const TRUSTED_BYTES: usize = 64 << 10;
        let len = self.allow_string(len)?;
        let mut bytes = Vec::with_capacity(len.min(TRUSTED_BYTES));
        self.pass(len, |piece| bytes.extend_from_slice(piece))?;
        Ok(bytes)
    }

    fn allow_string(&self, len: u64) -> Result<usize, Flaw> {
        let allowed = usize::try_from(len).ok().filter(|&len| len <= self.longest_string);
        allowed.ok_or_else(|| self.flaw(format!("a string has {len} bytes, of {} at most", self.longest_string)))
    }

    /// A length, a count or any other unsigned number.
    pub fn number(&mut self) -> Result<u64, Flaw> {
        let first = self.byte()?;
        self.number_from(first)
    }

    fn number_from(&mut self, first: u8) -> Result<u64, Flaw> {
        Ok(match first {
            ..0x40 => first.into(),
            0x40..0x80 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            _ => return Err(Flaw::at(self.offset - 1, "a length has no known form")),
        })
    }

    /// In any of its forms: plain, as an integer, or compressed.
    pub fn string(&mut self) -> Result<Vec<u8>, Flaw> {
        /// About what an element takes besides its bytes.
        const OVERHEAD_BYTES: usize = 16;
        let integer: i32 = match self.byte()? {
            0xc0 => i8::from_le_bytes(self.array()?).into(),
            0xc1 => i16::from_le_bytes(self.array()?).into(),
            0xc2 => i32::from_le_bytes(self.array()?),
            0xc3 => {
                let (start, stored_len, len) = (self.offset - 1, self.number()?, self.number()?);
                let len = self.allow_string(len)?;
                self.charge(len + OVERHEAD_BYTES)?;
                let expanded = expand(Decoder(&self.bytes(stored_len)?), len);
                return expanded.map_err(|Malformed| Flaw::at(start, "a compressed string is damaged"));
            }
            first => {
                let len = self.number_from(first)?;
                let bytes = self.bytes(len)?;
                return self.charge(bytes.len() + OVERHEAD_BYTES).map(|()| bytes);
            }
        };
        self.charge(OVERHEAD_BYTES).map(|()| itoa::Buffer::new().format(integer).into())
    }
}

/// LZF: runs of literal bytes, and copies from up to 8 KB back.
fn expand(mut from: Decoder<'_>, len: usize) -> Result<Vec<u8>, Malformed> {
    let mut bytes = Vec::new();
    while let Some(control) = from.byte().ok().filter(|_| bytes.len() <= len).map(usize::from) {
        let count = match control >> 5 {
            0 => {
                bytes.extend_from_slice(from.take(control + 1)?);
                continue;
            }
            7 => 7 + usize::from(from.byte()?),
            count => count,
        };
        let distance = ((control & 0x1f) << 8 | usize::from(from.byte()?)) + 1;
        let (start, end) = (bytes.len().checked_sub(distance).ok_or(Malformed)?, bytes.len() + count + 2);
        // A copy that overlaps its own result repeats, so each round may take all that the last has made.
        while bytes.len() < end {
            bytes.extend_from_within(start..bytes.len().min(start + end - bytes.len()));
        }
    }
    if bytes.len() == len { Ok(bytes) } else { Err(Malformed) }
}
