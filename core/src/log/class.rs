//! The sizes that a slot can have. Rounding to them makes any dead slot a perfect fit for a later record.

use super::WORD_BYTES;

/// Up to this many words, every size is a class. Above, there are half as many classes for each doubling, so rounding
/// wastes a sixteenth at most.
const EXACT_WORDS: usize = 32;
const STEPS: usize = EXACT_WORDS / 2;

/// A slot's size, and the free list that it goes to. Never zero, so a header in use is never zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SizeClass(pub u8);

impl SizeClass {
    pub const MAX_BYTES: usize = 16 << 10;
    pub const COUNT: usize = Self::fitting(Self::MAX_BYTES).0 as usize + 1;

    /// The smallest class that holds `bytes`.
    #[inline]
    pub const fn fitting(bytes: usize) -> Self {
        let words = bytes.div_ceil(WORD_BYTES);
        if words <= EXACT_WORDS {
            return Self(words as u8);
        }
        let shift = (words - 1).ilog2() - STEPS.ilog2();
        Self((words.div_ceil(1 << shift) + shift as usize * STEPS) as u8)
    }

    #[inline]
    pub const fn words(self) -> usize {
        let class = self.0 as usize;
        if class <= EXACT_WORDS { class } else { (class % STEPS + STEPS) << (class / STEPS - 1) }
    }

    #[inline]
    pub const fn bytes(self) -> usize {
        self.words() * WORD_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_class_that_holds_it() {
        for bytes in 16..=SizeClass::MAX_BYTES {
            let class = SizeClass::fitting(bytes);
            assert!(class.bytes() >= bytes && SizeClass(class.0 - 1).bytes() < bytes, "{bytes}");
            assert!(class.bytes() - bytes < WORD_BYTES.max(bytes / 16 + 1), "{bytes}");
            assert!(usize::from(class.0) < SizeClass::COUNT);
        }
    }
}
