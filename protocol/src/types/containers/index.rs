//! Finds a position by a hash, in parts so small that rebuilding one is no stall.
//!
//! This is extendible hashing without a directory. Part `n`, of depth `d`, has the hashes whose selector ends in the `d`
//! bits of `n`. A full part splits in two, and two buddies that have dwindled join.

use hashbrown::HashTable;
use smallvec::{SmallVec, smallvec};

use super::Position;

const PART_BUCKETS: usize = 4096;
const PART_CAPACITY: usize = PART_BUCKETS / 8 * 7;

/// Two buddies join when neither has more than this.
const DWINDLED: usize = PART_CAPACITY / 4;

#[derive(Clone, Default)]
struct Part {
    positions: HashTable<Position>,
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
        Self { parts: smallvec![Some(Part::default())], owned_bytes: 0 }
    }
}

impl Index {
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.owned_bytes + if self.parts.spilled() { self.parts.capacity() * size_of::<Option<Part>>() } else { 0 }
    }

    #[inline]
    fn part_of(&self, hash: u64) -> (usize, &Part) {
        let mut number = selector(hash) & (self.parts.len().next_power_of_two() - 1);
        loop {
            match self.parts.get(number) {
                Some(Some(part)) => return (number, part),
                _ => number ^= 1 << number.ilog2(),
            }
        }
    }

    #[inline]
    fn table_mut(&mut self, number: usize) -> &mut HashTable<Position> {
        &mut self.parts[number].as_mut().expect("the part has been found").positions
    }

    #[inline]
    pub fn find(&self, hash: u64, is_it: impl Fn(Position) -> bool) -> Option<Position> {
        self.part_of(hash).1.positions.find(hash, |&position| is_it(position)).copied()
    }

    /// `rehash` gives the hash of any position in the index.
    #[inline]
    pub fn insert(&mut self, hash: u64, position: Position, rehash: impl Fn(Position) -> u64) {
        let (mut number, Part { positions, .. }) = self.part_of(hash);
        if positions.len() == positions.capacity() {
            self.make_room(number, &rehash);
            number = self.part_of(hash).0;
        }
        let table = self.table_mut(number);
        let before = table.allocation_size();
        table.insert_unique(hash, position, |&position| rehash(position));
        let after = table.allocation_size();
        self.owned_bytes = self.owned_bytes - before + after;
    }

    /// Rebuilds a part that has run out of room and may not grow: as two, unless it is removals that have used it up.
    #[cold]
    fn make_room(&mut self, number: usize, rehash: &impl Fn(Position) -> u64) {
        if self.table_mut(number).num_buckets() < PART_BUCKETS {
            return;
        }
        let Part { positions, depth } = self.take(number);
        let more_bits = u32::from(positions.len() > PART_CAPACITY * 3 / 4);
        let mut tables = vec![HashTable::with_capacity(PART_CAPACITY); 1 << more_bits];
        // Hashing them all first lets the cache misses overlap.
        let hashes: Vec<u64> = positions.iter().map(|&position| rehash(position)).collect();
        for (hash, &position) in hashes.into_iter().zip(&positions) {
            let half = selector(hash) >> depth & more_bits as usize;
            tables[half].insert_unique(hash, position, |&position| rehash(position));
        }
        for (half, positions) in tables.into_iter().enumerate() {
            self.put(number | half << depth, Part { positions, depth: depth + more_bits });
        }
    }

    fn take(&mut self, number: usize) -> Part {
        let part = self.parts[number].take().expect("the part has been found");
        self.owned_bytes -= part.positions.allocation_size();
        part
    }

    fn put(&mut self, number: usize, part: Part) {
        self.parts.resize(self.parts.len().max(number + 1), None);
        self.owned_bytes += part.positions.allocation_size();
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
        let (position, _) = table.find_entry(hash, |&position| is_it(position)).ok()?.remove();
        if is_roomy(table) || (depth > 0 && table.len() <= DWINDLED) {
            self.shrink(number, depth, &rehash);
        }
        Some(position)
    }

    #[cold]
    fn shrink(&mut self, mut number: usize, depth: u32, rehash: &impl Fn(Position) -> u64) {
        let hasher = |&position: &Position| rehash(position);
        let mut part = self.take(number);
        let buddy = number ^ (1 << depth >> 1);
        let has_dwindled = |part: &Part| part.depth == depth && part.positions.len() <= DWINDLED;
        if has_dwindled(&part) && self.parts[buddy].as_ref().is_some_and(has_dwindled) {
            for position in self.take(buddy).positions {
                part.positions.insert_unique(rehash(position), position, hasher);
            }
            (number, part.depth) = (number.min(buddy), depth - 1);
        }
        if is_roomy(&part.positions) {
            part.positions.shrink_to(2 * part.positions.len(), hasher);
        }
        self.put(number, part);
        self.parts.truncate(self.parts.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        if self.parts.len() <= self.parts.capacity() / 4 {
            self.parts.shrink_to_fit();
        }
    }

    /// Follows an element to another position.
    pub fn relocate(&mut self, hash: u64, from: Position, to: Position) {
        let table = self.table_mut(self.part_of(hash).0);
        *table.find_mut(hash, |&position| position == from).expect("every element is in the index") = to;
    }

    #[cfg(test)]
    pub fn check(&self, len: usize) {
        let tables = || self.parts.iter().flatten().map(|part| &part.positions);
        assert_eq!(tables().map(HashTable::len).sum::<usize>(), len);
        assert_eq!(tables().map(HashTable::allocation_size).sum::<usize>(), self.owned_bytes);
        assert!(tables().all(|table| table.num_buckets() <= PART_BUCKETS));
    }
}

#[inline]
fn is_roomy(table: &HashTable<Position>) -> bool {
    table.num_buckets() > 6 * table.len() + 16
}
