//! A small hash table of positions, in which a lookup reads one cache line, and which can say which line that is.
//!
//! A position goes into the first bucket with room, from its hash's own on. Each full bucket on the way counts it, so a
//! lookup knows where to stop, and a removal leaves no tombstone.

use almandine_core::prefetch;
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x16};

use super::Position;

const PLACES: usize = 12;

/// The table grows when its buckets have this many positions on average.
const LOAD: usize = 10;

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Bucket {
    /// One vector: a tag for each place, which is 0 if it is empty, and then the bytes of `passed`.
    head: [u8; 16],
    positions: [Position; PLACES],
}

impl Bucket {
    /// How many positions have passed this bucket by.
    #[inline]
    fn passed(&self) -> u32 {
        let [.., a, b, c, d] = self.head;
        u32::from_ne_bytes([a, b, c, d])
    }

    #[inline]
    fn count_passer(&mut self, change: i32) {
        let passed = self.passed().wrapping_add_signed(change);
        self.head[PLACES..].copy_from_slice(&passed.to_ne_bytes());
    }

    /// The places that have this tag.
    #[inline(always)]
    fn places(&self, tag: u8) -> Places {
        // Choosing wider instructions at run time would cost more than the comparison.
        let alike = dispatch!(Level::baseline(), simd => u8x16::from_slice(simd, &self.head).simd_eq(tag).to_bitmask());
        Places(alike as u32 & Places::ALL)
    }
}

/// Some of a bucket's places, as bits.
struct Places(u32);

impl Places {
    const ALL: u32 = (1 << PLACES) - 1;

    #[inline]
    fn others(self) -> Self {
        Self(self.0 ^ Self::ALL)
    }
}

impl Iterator for Places {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let place = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(place)
    }
}

#[inline]
fn tag_of(hash: u64) -> u8 {
    ((hash >> 56) as u8).max(1)
}

#[derive(Clone)]
pub struct Buckets {
    /// A power of two of them.
    buckets: Box<[Bucket]>,
    len: usize,
}

impl Default for Buckets {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl Buckets {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { buckets: vec![Bucket::default(); capacity.div_ceil(LOAD).next_power_of_two()].into(), len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.buckets.len() * LOAD
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.buckets)
    }

    #[inline]
    pub fn positions(&self) -> impl Iterator<Item = Position> {
        self.buckets.iter().flat_map(|bucket| bucket.places(0).others().map(|place| bucket.positions[place]))
    }

    /// The bucket that is `steps` from the hash's own.
    #[inline]
    fn number(&self, hash: u64, steps: usize) -> usize {
        (hash as usize).wrapping_add(steps) & (self.buckets.len() - 1)
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(self.buckets.as_ptr().wrapping_add(self.number(hash, 0)));
    }

    /// How many steps away the position is, and its place there.
    #[inline]
    fn locate(&self, hash: u64, is_it: impl Fn(Position) -> bool) -> Option<(usize, usize)> {
        for steps in 0..self.buckets.len() {
            let bucket = &self.buckets[self.number(hash, steps)];
            for place in bucket.places(tag_of(hash)) {
                if is_it(bucket.positions[place]) {
                    return Some((steps, place));
                }
            }
            if bucket.passed() == 0 {
                break;
            }
        }
        None
    }

    #[inline]
    pub fn find(&self, hash: u64, is_it: impl Fn(Position) -> bool) -> Option<Position> {
        self.locate(hash, is_it).map(|(steps, place)| self.buckets[self.number(hash, steps)].positions[place])
    }

    /// There must be room.
    #[inline]
    pub fn insert(&mut self, hash: u64, position: Position) {
        assert!(self.len < self.capacity());
        self.len += 1;
        for steps in 0.. {
            let bucket = &mut self.buckets[self.number(hash, steps)];
            if let Some(place) = bucket.places(0).next() {
                return (bucket.head[place], bucket.positions[place]) = (tag_of(hash), position);
            }
            bucket.count_passer(1);
        }
    }

    #[inline]
    pub fn remove(&mut self, hash: u64, is_it: impl Fn(Position) -> bool) -> Option<Position> {
        let (steps, place) = self.locate(hash, is_it)?;
        (0..steps).for_each(|steps| self.buckets[self.number(hash, steps)].count_passer(-1));
        let bucket = &mut self.buckets[self.number(hash, steps)];
        bucket.head[place] = 0;
        self.len -= 1;
        Some(bucket.positions[place])
    }
}
