//! Hash slots: the 16,384 parts into which a cluster divides the names of keys. Only database 0 has them.

mod census;
mod freight;
mod purge;

use std::ops::{BitAnd, BitOr, RangeInclusive, Sub};

pub(crate) use census::Census;
pub use census::RollCall;
use crc::{CRC_16_XMODEM, Crc};
pub use freight::{Changes, Freight};
pub use purge::Purge;

/// How many slots there are.
pub const SLOTS: u16 = 1 << 14;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

/// What is between the first `{` and the next `}`, unless that is nothing.
#[inline]
pub fn tag_of(name: &[u8]) -> Option<&[u8]> {
    let rest = &name[name.iter().position(|&byte| byte == b'{')? + 1..];
    Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
}

/// The slot of a key or of a shard channel.
#[inline]
pub fn slot_of(name: &[u8]) -> u16 {
    CRC.checksum(tag_of(name).unwrap_or(name)) % SLOTS
}

/// A set of slots.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Slots(Box<[u64; SLOTS as usize / 64]>);

impl Default for Slots {
    fn default() -> Self {
        Self(Box::new([0; _]))
    }
}

impl Slots {
    #[inline]
    fn place(slot: u16) -> (usize, u64) {
        (usize::from(slot % SLOTS / 64), 1 << (slot % 64))
    }

    /// Whether it has this one.
    #[inline]
    pub fn has(&self, slot: u16) -> bool {
        let (word, bit) = Self::place(slot);
        self.0[word] & bit != 0
    }

    /// False if it was there.
    pub fn add(&mut self, slot: u16) -> bool {
        let (word, bit) = Self::place(slot);
        let before = self.0[word];
        self.0[word] |= bit;
        before & bit == 0
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    /// How many it has.
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// In order.
    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.ranges().flatten()
    }

    /// In order, each as long as it can be.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u16>> {
        let next = |from: u16, flip: u64| {
            let masked = |word: u16| (self.0[usize::from(word)] ^ flip) & u64::MAX << from.saturating_sub(64 * word);
            (from / 64..SLOTS / 64)
                .find(|&word| masked(word) != 0)
                .map(|word| 64 * word + masked(word).trailing_zeros() as u16)
        };
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = next(end, 0)?;
            end = next(start, u64::MAX).unwrap_or(SLOTS);
            Some(start..=end - 1)
        })
    }

    fn join(&self, other: &Self, join: impl Fn(u64, u64) -> u64) -> Self {
        Self(Box::new(std::array::from_fn(|word| join(self.0[word], other.0[word]))))
    }
}

impl FromIterator<u16> for Slots {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        slots.into_iter().map(|slot| slot..=slot).collect()
    }
}

impl FromIterator<RangeInclusive<u16>> for Slots {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<u16>>>(ranges: I) -> Self {
        let mut all = Self::default();
        for (first, last) in ranges.into_iter().map(RangeInclusive::into_inner) {
            for word in first / 64..=last.min(SLOTS - 1) / 64 {
                let (below, above) = (first.saturating_sub(64 * word), (64 * word + 63).saturating_sub(last));
                all.0[usize::from(word)] |= u64::MAX << below & u64::MAX >> above;
            }
        }
        all
    }
}

impl BitOr for &Slots {
    type Output = Slots;

    fn bitor(self, other: Self) -> Slots {
        self.join(other, |own, other| own | other)
    }
}

impl BitAnd for &Slots {
    type Output = Slots;

    fn bitand(self, other: Self) -> Slots {
        self.join(other, |own, other| own & other)
    }
}

impl Sub for &Slots {
    type Output = Slots;

    fn sub(self, other: Self) -> Slots {
        self.join(other, |own, other| own & !other)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn only_the_first_tag_counts_and_only_if_it_is_not_empty() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        for (name, hashed) in [("a{b}{c}", "b"), ("a{{b}}", "{b"), ("a{}{b}", "a{}{b}"), ("}a{", "}a{"), ("", "")] {
            assert_eq!(slot_of(name.as_bytes()), CRC.checksum(hashed.as_bytes()) % SLOTS, "{name}");
        }
    }

    #[test]
    fn a_set_is_the_slots_of_its_ranges() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut edge = || (random.u16(..=8) * 2048 + random.u16(..130)).saturating_sub(65).min(SLOTS - 1);
            let ranges: Vec<_> = (0..4).map(|_| edge()..=edge()).collect();
            let (slots, model): (Slots, BTreeSet<u16>) =
                (ranges.iter().cloned().collect(), ranges.iter().cloned().flatten().collect());
            assert!(slots.iter().eq(model.iter().copied()) && slots.len() == model.len(), "{ranges:?}");
            assert!(slots.ranges().all(|range| !model.contains(&(range.end() + 1))), "{ranges:?}");
        }
    }
}
