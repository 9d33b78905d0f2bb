//! Arguments that outlive the input which they came in.

use smallvec::SmallVec;

/// It keeps this much memory from one use to the next.
const KEPT_BYTES: usize = 4 << 10;

#[derive(Default)]
pub struct Words {
    bytes: Vec<u8>,
    /// No argument is longer than 512 MB.
    lengths: Vec<u32>,
}

impl Words {
    #[inline]
    pub fn push(&mut self, word: &[u8]) {
        self.lengths.push(word.len() as u32);
        self.bytes.extend_from_slice(word);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// Of all together.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        self.lengths.iter().map(move |&len| rest.split_off(..len as usize).expect("the lengths add up"))
    }

    #[inline]
    pub fn list(&self) -> SmallVec<[&[u8]; 8]> {
        self.iter().collect()
    }

    #[inline]
    pub fn clear(&mut self) {
        if self.bytes.capacity() + self.lengths.capacity() > KEPT_BYTES {
            *self = Self::default();
        }
        self.bytes.clear();
        self.lengths.clear();
    }
}
