//! The forms in which Redis packs a small collection into one string. Fixed-size integers are little-endian unless noted.
//!
//! ```text
//! listpack: | size: u32 | count: u16 | (encoding, data, length of those two) ... | 0xff |
//! ziplist:  | size: u32 | offset of the last: u32 | count: u16 | (length of the one before, encoding, data) ... | 0xff |
//! zipmap:   | pairs: u8 | (length, name, length, spare: u8, value, spare bytes) ... | 0xff |
//! intset:   | width: u32 | count: u32 | integers |
//! ```
//!
//! A count that has reached the top of its range says nothing.

use std::ops::Deref;

use almandine_core::coding::{Decoder, Malformed};

use crate::resp::parse_integer;

const END: u8 = 0xff;
/// In a ziplist or a zipmap, four bytes of length follow.
const LONG: u8 = 0xfe;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
}

impl Packing {
    pub fn complaint(self) -> &'static str {
        match self {
            Self::Listpack => "a listpack is damaged",
            Self::Ziplist => "a ziplist is damaged",
            Self::Zipmap => "a zipmap is damaged",
            Self::Intset => "an intset is damaged",
        }
    }
}

/// An element's text. One that is stored as an integer is spelled out.
#[derive(Clone, Copy)]
pub enum Item<'a> {
    Text(&'a [u8]),
    Digits([u8; 20], u8),
}

impl Item<'_> {
    fn of(number: i64) -> Self {
        let (mut digits, mut buffer) = ([0; 20], itoa::Buffer::new());
        let text = buffer.format(number).as_bytes();
        digits[..text.len()].copy_from_slice(text);
        Self::Digits(digits, text.len() as u8)
    }
}

impl Deref for Item<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Text(text) => text,
            Self::Digits(digits, len) => &digits[..usize::from(*len)],
        }
    }
}

/// The elements of a packed string, in order.
pub struct Items<'a> {
    packing: Packing,
    rest: Decoder<'a>,
    /// If the header tells.
    count: Option<usize>,
    taken: usize,
    /// Of every integer of an intset, or of the last entry of a ziplist.
    width: usize,
}

fn unsigned(from: &mut Decoder<'_>, width: usize) -> Result<usize, Malformed> {
    Ok(from.take(width)?.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

fn signed(from: &mut Decoder<'_>, width: usize) -> Result<Item<'static>, Malformed> {
    let spare_bits = 64 - 8 * width;
    Ok(Item::of((unsigned(from, width)? << spare_bits) as i64 >> spare_bits))
}

fn short_or_long(from: &mut Decoder<'_>) -> Result<usize, Malformed> {
    match from.byte()? {
        END => Err(Malformed),
        LONG => unsigned(from, 4),
        len => Ok(len.into()),
    }
}

fn require(is_so: bool) -> Result<(), Malformed> {
    is_so.then_some(()).ok_or(Malformed)
}

impl<'a> Items<'a> {
    pub fn new(packing: Packing, bytes: &'a [u8]) -> Result<Self, Malformed> {
        let body = if packing == Packing::Intset { bytes } else { bytes.strip_suffix(&[END]).ok_or(Malformed)? };
        let (mut rest, mut width) = (Decoder(body), 0);
        let count = match packing {
            Packing::Listpack | Packing::Ziplist => {
                require(unsigned(&mut rest, 4)? == bytes.len())?;
                rest.take(if packing == Packing::Ziplist { 4 } else { 0 })?;
                Some(unsigned(&mut rest, 2)?).filter(|&count| count < u16::MAX.into())
            }
            Packing::Zipmap => Some(rest.byte()?).filter(|&pairs| pairs < LONG).map(|pairs| 2 * usize::from(pairs)),
            Packing::Intset => {
                width = unsigned(&mut rest, 4)?;
                require(matches!(width, 2 | 4 | 8))?;
                Some(unsigned(&mut rest, 4)?)
            }
        };
        Ok(Self { packing, rest, count, taken: 0, width })
    }

    /// Whether there is another.
    pub fn has_more(&self) -> Result<bool, Malformed> {
        let has_more = !self.rest.is_empty();
        require(self.count.is_none_or(|count| has_more == (self.taken < count))).map(|()| has_more)
    }

    pub fn take(&mut self) -> Result<Item<'a>, Malformed> {
        require(self.has_more()?)?;
        self.taken += 1;
        match self.packing {
            Packing::Listpack => self.take_from_listpack(),
            Packing::Ziplist => self.take_from_ziplist(),
            Packing::Intset => signed(&mut self.rest, self.width),
            Packing::Zipmap => {
                let len = short_or_long(&mut self.rest)?;
                let spare = if self.taken.is_multiple_of(2) { self.rest.byte()?.into() } else { 0 };
                Ok(Item::Text(&self.rest.take(len + spare)?[..len]))
            }
        }
    }

    pub fn integer(&mut self) -> Result<i64, Malformed> {
        parse_integer(&self.take()?).ok_or(Malformed)
    }

    fn take_from_listpack(&mut self) -> Result<Item<'a>, Malformed> {
        let (before, from) = (self.rest.0.len(), &mut self.rest);
        let item = match from.byte()? {
            first @ ..0x80 => Item::of(first.into()),
            first @ ..0xc0 => Item::Text(from.take((first & 0x3f).into())?),
            first @ ..0xe0 => Item::of((i16::from_be_bytes([first, from.byte()?]) << 3 >> 3).into()),
            first @ ..0xf0 => {
                let len = u16::from_be_bytes([first & 0x0f, from.byte()?]);
                Item::Text(from.take(len.into())?)
            }
            0xf0 => Item::Text(unsigned(from, 4).and_then(|len| from.take(len))?),
            first @ 0xf1..=0xf4 => signed(from, [2, 3, 4, 8][usize::from(first - 0xf1)])?,
            _ => return Err(Malformed),
        };
        // Seven bits a byte, the highest first. There may be a leading zero.
        let (len, mut told) = (before - from.0.len(), usize::from(from.byte()?));
        while told < len {
            let byte = from.byte()?;
            require(byte >= 0x80)?;
            told = told << 7 | usize::from(byte & 0x7f);
        }
        require(told == len).map(|()| item)
    }

    fn take_from_ziplist(&mut self) -> Result<Item<'a>, Malformed> {
        let (before, from) = (self.rest.0.len(), &mut self.rest);
        require(short_or_long(from)? == self.width)?;
        let item = match from.byte()? {
            first @ ..0x40 => Item::Text(from.take(first.into())?),
            first @ ..0x80 => {
                let len = u16::from_be_bytes([first & 0x3f, from.byte()?]);
                Item::Text(from.take(len.into())?)
            }
            0x80 => {
                let len = (unsigned(from, 4)? as u32).swap_bytes();
                Item::Text(from.take(len as usize)?)
            }
            0xc0 => signed(from, 2)?,
            0xd0 => signed(from, 4)?,
            0xe0 => signed(from, 8)?,
            0xf0 => signed(from, 3)?,
            0xfe => signed(from, 1)?,
            first @ 0xf1..=0xfd => Item::of((first - 0xf1).into()),
            _ => return Err(Malformed),
        };
        self.width = before - from.0.len();
        Ok(item)
    }
}

/// The lengths of a listpack's entry that just fill the bytes which repeat them after it. Servers disagree on those, and
/// none reads the other kind.
const DISPUTED_LENGTHS: [usize; 3] = [(1 << 14) - 1, (1 << 21) - 1, (1 << 28) - 1];

/// Whether a string's entry has such a length.
pub fn is_disputed(text: &[u8]) -> bool {
    DISPUTED_LENGTHS.contains(&(text.len() + 5))
}

/// Whose way with a disputed length is followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// With a leading zero.
    Redis7,
    /// Without.
    Valkey9,
}

/// A listpack that is being made.
pub struct Listpack {
    body: Vec<u8>,
    count: usize,
    dialect: Dialect,
}

impl Listpack {
    pub fn new(dialect: Dialect) -> Self {
        Self { body: Vec::new(), count: 0, dialect }
    }

    pub fn body_bytes(&self) -> usize {
        self.body.len()
    }

    pub fn push(&mut self, text: &[u8]) {
        if let Some(number) = parse_integer(text) {
            return self.push_integer(number);
        }
        match text.len() {
            len @ ..0x40 => self.push_entry(&[0x80 | len as u8], text),
            len @ ..0x1000 => self.push_entry(&(0xe000 | len as u16).to_be_bytes(), text),
            len => self.push_entry(&[&[0xf0][..], &(len as u32).to_le_bytes()].concat(), text),
        }
    }

    pub fn push_integer(&mut self, number: i64) {
        let bytes = number.to_le_bytes();
        match 65 - (number ^ number >> 63).leading_zeros() {
            ..=8 if number >= 0 => self.push_entry(&bytes[..1], &[]),
            ..=13 => self.push_entry(&[0xc0 | bytes[1] & 0x1f], &bytes[..1]),
            14..=16 => self.push_entry(&[0xf1], &bytes[..2]),
            17..=24 => self.push_entry(&[0xf2], &bytes[..3]),
            25..=32 => self.push_entry(&[0xf3], &bytes[..4]),
            _ => self.push_entry(&[0xf4], &bytes),
        }
    }

    fn push_entry(&mut self, encoding: &[u8], data: &[u8]) {
        let len = encoding.len() + data.len();
        [encoding, data].into_iter().for_each(|part| self.body.extend_from_slice(part));
        let is_padded = self.dialect == Dialect::Redis7 && DISPUTED_LENGTHS.contains(&len);
        let further = len.ilog2() as usize / 7 + usize::from(is_padded);
        self.body.push((len >> (7 * further)) as u8);
        self.body.extend((0..further).rev().map(|place| (len >> (7 * place)) as u8 | 0x80));
        self.count += 1;
    }

    /// The bytes of one listpack with the elements of `self`, and then those of `rest`.
    pub fn finish_with(self, rest: &Self) -> Vec<u8> {
        let size = 7 + self.body.len() + rest.body.len();
        let count = u16::try_from(self.count + rest.count).unwrap_or(u16::MAX);
        [&(size as u32).to_le_bytes()[..], &count.to_le_bytes(), &self.body, &rest.body, &[END]].concat()
    }
}
