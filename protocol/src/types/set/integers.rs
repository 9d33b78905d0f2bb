//! A small set of integers in one string of bytes.
//!
//! ```text
//! | 0 | width: 2, 4 or 8 | the integers in ascending order, each of that many bytes, little-endian |
//! ```
//!
//! No packed table starts with 0. An empty set has no bytes.

const MAX_LEN: usize = 512;
const HEAD_BYTES: usize = 2;

#[derive(Clone, Copy)]
pub struct Integers<'a> {
    width: usize,
    numbers: &'a [u8],
}

impl<'a> Integers<'a> {
    /// `None` if the bytes are a packed table.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        match bytes {
            [] => Some(Self { width: 2, numbers: bytes }),
            [0, width, numbers @ ..] => Some(Self { width: usize::from(*width), numbers }),
            _ => None,
        }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.numbers.len() >> self.width.trailing_zeros()
    }

    #[inline]
    pub fn is_full(self) -> bool {
        self.len() == MAX_LEN
    }

    #[inline]
    pub fn get(self, index: usize) -> i64 {
        match self.width {
            2 => i16::from_le_bytes(self.numbers.as_chunks().0[index]).into(),
            4 => i32::from_le_bytes(self.numbers.as_chunks().0[index]).into(),
            _ => i64::from_le_bytes(self.numbers.as_chunks().0[index]),
        }
    }

    /// Where a number is, or else where it belongs.
    #[inline]
    pub fn find(self, number: i64) -> Result<usize, usize> {
        match self.width {
            2 => self.numbers.as_chunks().0.binary_search_by_key(&number, |&bytes| i16::from_le_bytes(bytes).into()),
            4 => self.numbers.as_chunks().0.binary_search_by_key(&number, |&bytes| i32::from_le_bytes(bytes).into()),
            _ => self.numbers.as_chunks().0.binary_search_by_key(&number, |&bytes| i64::from_le_bytes(bytes)),
        }
    }
}

/// Makes a new number the one at `index`.
pub fn insert(bytes: &mut Vec<u8>, index: usize, number: i64) {
    let needed = match number {
        -0x8000..0x8000 => 2,
        -0x8000_0000..0x8000_0000 => 4,
        _ => 8,
    };
    if bytes.is_empty() {
        bytes.extend([0, needed]);
    } else if bytes[1] < needed {
        let old = Integers::new(bytes).expect("these are integers");
        let widened = (0..old.len()).flat_map(|index| old.get(index).to_le_bytes().into_iter().take(needed.into()));
        *bytes = [0, needed].into_iter().chain(widened).collect();
    }
    let (width, old_len) = (usize::from(bytes[1]), bytes.len());
    let start = HEAD_BYTES + index * width;
    bytes.resize(old_len + width, 0);
    bytes.copy_within(start..old_len, start + width);
    bytes[start..][..width].copy_from_slice(&number.to_le_bytes()[..width]);
}

pub fn remove(bytes: &mut Vec<u8>, index: usize) {
    let width = usize::from(bytes[1]);
    let start = HEAD_BYTES + index * width;
    bytes.drain(start..start + width);
    if bytes.len() == HEAD_BYTES {
        bytes.clear();
    }
}
