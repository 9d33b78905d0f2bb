//! Finds a position by a hash, in parts so small that rebuilding one is no stall.
//!
//! This is extendible hashing without a directory. Part `n`, of depth `d`, has the hashes whose selector ends in the `d`
//! bits of `n`. A full part splits in two, and two buddies that have dwindled join.

use smallvec::{SmallVec, smallvec};

use super::Position;
use super::buckets::Buckets;

/// A full part of this size splits, where a smaller one doubles.
const PART_CAPACITY: usize = 2560;

/// Two buddies join when neither has more than this.
const DWINDLED: usize = PART_CAPACITY / 4;

#[derive(Clone, Default)]
struct Part {
    positions: Buckets,
    depth: u32,
}

/// The bits that choose a part. A part's own table uses the lowest and the highest bits.
#[inline]
fn selector(hash: u64) -> usize {
    (hash >> 24) as usize
}

#[derive(Clone)]
pub struct Index {
    /// Part 0 is always there, and so is the last.
    parts: SmallVec<[Option<Part>; 1]>,
    /// What the parts' tables own.
    owned_bytes: usize,
}

impl Default for Index {
    fn default() -> Self {
        let part = Part::default();
        Self { owned_bytes: part.positions.heap_bytes(), parts: smallvec![Some(part)] }
    }
}

impl Index {
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.owned_bytes + if self.parts.spilled() { self.parts.capacity() * size_of::<Option<Part>>() } else { 0 }
    }

    #[inline]
    fn part_of(&self, hash: u64) -> (usize, &Part) {
        if let [Some(only)] = &self.parts[..] {
            return (0, only);
        }
        let mut number = selector(hash) & (self.parts.len().next_power_of_two() - 1);
        loop {
            match self.parts.get(number) {
                Some(Some(part)) => return (number, part),
                _ => number ^= 1 << number.ilog2(),
            }
        }
    }

    #[inline]
    fn table_mut(&mut self, number: usize) -> &mut Buckets {
        &mut self.parts[number].as_mut().expect("the part has been found").positions
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        self.part_of(hash).1.positions.prefetch(hash);
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, is_it: impl Fn(Position) -> bool) -> Option<Position> {
        self.part_of(hash).1.positions.find(hash, is_it)
    }

    /// `rehash` gives the hash of any position in the index.
    #[inline]
    pub fn insert(&mut self, hash: u64, position: Position, rehash: impl Fn(Position) -> u64) {
        loop {
            let (number, Part { positions, .. }) = self.part_of(hash);
            if positions.len() < positions.capacity() {
                return self.table_mut(number).insert(hash, position);
            }
            self.make_room(number, &rehash);
        }
    }

    /// Rebuilds a full part, as a larger one or as two.
    #[cold]
    fn make_room(&mut self, number: usize, rehash: &impl Fn(Position) -> u64) {
        let Part { positions, depth } = self.take(number);
        let entries = hashed(&positions, rehash);
        if entries.len() < PART_CAPACITY {
            return self.put(number, Part { positions: table_of(&entries), depth });
        }
        let mut halves = [(); 2].map(|()| Buckets::with_capacity(PART_CAPACITY));
        for (hash, position) in entries {
            halves[selector(hash) >> depth & 1].insert(hash, position);
        }
        for (half, positions) in halves.into_iter().enumerate() {
            self.put(number | half << depth, Part { positions, depth: depth + 1 });
        }
    }

    fn take(&mut self, number: usize) -> Part {
        let part = self.parts[number].take().expect("the part has been found");
        self.owned_bytes -= part.positions.heap_bytes();
        part
    }

    fn put(&mut self, number: usize, part: Part) {
        self.parts.resize(self.parts.len().max(number + 1), None);
        self.owned_bytes += part.positions.heap_bytes();
        self.parts[number] = Some(part);
    }

    #[inline]
    pub fn remove(
        &mut self,
        hash: u64,
        is_it: impl Fn(Position) -> bool,
        rehash: impl Fn(Position) -> u64,
    ) -> Option<Position> {
        let (number, &Part { depth, .. }) = self.part_of(hash);
        let table = self.table_mut(number);
        let position = table.remove(hash, is_it)?;
        if is_roomy(table) || (depth > 0 && table.len() <= DWINDLED) {
            self.shrink(number, depth, &rehash);
        }
        Some(position)
    }

    /// Joins a part to its buddy if both have dwindled, or else rebuilds it smaller if it is roomy.
    #[cold]
    fn shrink(&mut self, number: usize, depth: u32, rehash: &impl Fn(Position) -> u64) {
        let buddy = number ^ (1 << depth >> 1);
        let has_dwindled = |number: usize| {
            self.parts[number].as_ref().is_some_and(|part| part.depth == depth && part.positions.len() <= DWINDLED)
        };
        let joins = depth > 0 && has_dwindled(number) && has_dwindled(buddy);
        if !joins && !is_roomy(self.table_mut(number)) {
            return;
        }
        let mut entries = hashed(&self.take(number).positions, rehash);
        if joins {
            entries.extend(hashed(&self.take(buddy).positions, rehash));
        }
        let (number, depth) = if joins { (number.min(buddy), depth - 1) } else { (number, depth) };
        self.put(number, Part { positions: table_of(&entries), depth });
        self.parts.truncate(self.parts.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        if self.parts.len() <= self.parts.capacity() / 4 {
            self.parts.shrink_to_fit();
        }
    }

    /// Follows an element to another position.
    pub fn relocate(&mut self, hash: u64, from: Position, to: Position) {
        let table = self.table_mut(self.part_of(hash).0);
        table.remove(hash, |position| position == from).expect("every element is in the index");
        table.insert(hash, to);
    }

    #[cfg(test)]
    pub fn check(&self, len: usize) {
        let tables = || self.parts.iter().flatten().map(|part| &part.positions);
        assert_eq!(tables().map(|table| table.positions().count()).sum::<usize>(), len);
        assert_eq!(tables().map(Buckets::heap_bytes).sum::<usize>(), self.owned_bytes);
        assert!(tables().all(|table| table.capacity() <= PART_CAPACITY));
    }
}

/// Hashing them all before any is placed lets the cache misses overlap.
fn hashed(table: &Buckets, rehash: &impl Fn(Position) -> u64) -> Vec<(u64, Position)> {
    let mut entries = Vec::with_capacity(table.len());
    // `extend` would step through the nested iterator one call at a time.
    table.positions().for_each(|position| entries.push((rehash(position), position)));
    entries
}

/// A table of these entries, with room for as many again.
fn table_of(entries: &[(u64, Position)]) -> Buckets {
    let mut table = Buckets::with_capacity(2 * entries.len());
    entries.iter().for_each(|&(hash, position)| table.insert(hash, position));
    table
}

#[inline]
fn is_roomy(table: &Buckets) -> bool {
    table.capacity() > 5 * table.len() + 16
}
