//! A small hash table of positions, in which a lookup reads one cache line, and which can say which line that is.
//!
//! A position goes into the first bucket with room, from its hash's own on. Each full bucket on the way counts it, so a
//! lookup knows where to stop, and a removal leaves no tombstone.

use almandine_core::prefetch;

use super::Position;

const PLACES: usize = 12;

/// The table grows when its buckets have this many positions on average.
const LOAD: usize = 10;

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Bucket {
    /// 0 for an empty place.
    tags: [u8; PLACES],
    /// How many positions have passed this bucket by.
    passed: u32,
    positions: [Position; PLACES],
}

impl Bucket {
    /// The places that have this tag.
    #[inline]
    fn places(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        const ONES: u128 = (u128::MAX / 0xff) >> (8 * (16 - PLACES));
        const LOW: u128 = 0x7f * ONES;
        let mut bytes = [0; 16];
        bytes[..PLACES].copy_from_slice(&self.tags);
        let differences = u128::from_le_bytes(bytes) ^ u128::from_ne_bytes([tag; 16]);
        // The top bit of each byte that is zero.
        let mut found = !(((differences & LOW) + LOW) | differences) & ONES << 7;
        std::iter::from_fn(move || {
            let place = (found != 0).then(|| found.trailing_zeros() as usize / 8);
            found &= found.wrapping_sub(1);
            place
        })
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

    pub fn positions(&self) -> impl Iterator<Item = Position> {
        let places = self.buckets.iter().flat_map(|bucket| bucket.tags.into_iter().zip(bucket.positions));
        places.filter_map(|(tag, position)| (tag != 0).then_some(position))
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
            if bucket.passed == 0 {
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
                return (bucket.tags[place], bucket.positions[place]) = (tag_of(hash), position);
            }
            bucket.passed += 1;
        }
    }

    #[inline]
    pub fn remove(&mut self, hash: u64, is_it: impl Fn(Position) -> bool) -> Option<Position> {
        let (steps, place) = self.locate(hash, is_it)?;
        (0..steps).for_each(|steps| self.buckets[self.number(hash, steps)].passed -= 1);
        let bucket = &mut self.buckets[self.number(hash, steps)];
        bucket.tags[place] = 0;
        self.len -= 1;
        Some(bucket.positions[place])
    }
}
