//! Numbers and strings as they are stored: LEB128, and a length before the bytes.

use std::fmt;

/// Stored bytes that no release has written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Malformed;

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the bytes make no sense")
    }
}

impl std::error::Error for Malformed {}

/// Appends to bytes that a [`Decoder`] will read.
pub trait Encoder {
    /// Seven bits a byte, the lowest first. The high bit says that more follow.
    fn put_number(&mut self, number: u64);

    /// Eight bytes, little-endian.
    fn put_word(&mut self, word: i64);

    /// The length as a number, then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]);
}

impl Encoder for Vec<u8> {
    #[inline]
    fn put_number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    #[inline]
    fn put_word(&mut self, word: i64) {
        self.extend_from_slice(&word.to_le_bytes());
    }

    #[inline]
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_number(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// Reads what an [`Encoder`] has written. It holds the bytes that are left.
#[derive(Debug, Clone, Copy)]
pub struct Decoder<'a>(pub &'a [u8]);

#[allow(missing_docs)]
impl<'a> Decoder<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.0.split_off_first().copied().ok_or(Malformed)
    }

    #[inline]
    pub fn number(&mut self) -> Result<u64, Malformed> {
        let mut number = u64::from(self.byte()?);
        if number < 0x80 {
            return Ok(number);
        }
        number &= 0x7f;
        for shift in (7..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Malformed)
    }

    /// A number that is a length, a count or an index.
    #[inline]
    pub fn size(&mut self) -> Result<usize, Malformed> {
        usize::try_from(self.number()?).map_err(|_| Malformed)
    }

    #[inline]
    pub fn word(&mut self) -> Result<i64, Malformed> {
        let (word, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(i64::from_le_bytes(*word))
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed)
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.size()?;
        self.take(len)
    }
}

#[cfg(test)]
#[test]
fn what_is_written_is_read_back_and_any_shorter_part_is_malformed() {
    for number in [0, 127, 128, 1 << 35, u64::MAX] {
        let mut bytes = Vec::new();
        bytes.put_number(number);
        bytes.put_word(-2);
        bytes.put_bytes(b"text");
        fn read(mut from: Decoder<'_>) -> Result<(u64, i64, &[u8]), Malformed> {
            Ok((from.number()?, from.word()?, from.bytes()?))
        }
        assert_eq!(read(Decoder(&bytes)), Ok((number, -2, &b"text"[..])));
        assert!((0..bytes.len()).all(|len| read(Decoder(&bytes[..len])).is_err()));
    }
}
