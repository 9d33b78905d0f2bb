//! Where a large table's elements lie: in numbered slots, in chunks, so that growing copies none of them.
//!
//! A removal leaves a hole, which the next insertion takes. So a table whose size only wavers never moves an element.
//! Holes are linked to each other in both directions.

use std::mem;

use almandine_core::{prefetch, prefetch_all};
use smallvec::SmallVec;

use super::Position;

const CHUNK_SLOTS: usize = 512;

/// What an element has beside its name.
pub trait Payload: Clone + Default {
    fn heap_bytes(&self) -> usize {
        0
    }
}

impl Payload for () {}
impl Payload for i64 {}

/// A slot's name. Its last byte tells what the others are:
///
/// | Last byte | Content |
/// |---|---|
/// | Below `SHORT` | A name of 16 bytes, of which this is the last. No UTF-8 text ends in a higher byte |
/// | `SHORT` + length | A shorter name |
/// | `SPILLED` | The start and the length of a name in the chunk's spill |
/// | `HOLE` | The previous and the next hole |
#[derive(Clone, Copy)]
struct Cell([u8; 16]);

impl Cell {
    const SHORT: u8 = 0xee;
    const SPILLED: u8 = 0xfe;
    const HOLE: u8 = 0xff;

    #[inline]
    fn inline(name: &[u8]) -> Option<Self> {
        // Two reads that overlap take the place of a call to copy the bytes.
        fn joined<const N: usize>(name: &[u8], number: fn([u8; N]) -> u64) -> Option<u128> {
            let (first, last) = (number(*name.first_chunk()?), number(*name.last_chunk()?));
            Some(u128::from(first) | u128::from(last) << (8 * (name.len() - N)))
        }
        let bits = match name.len() {
            16 if name[15] < Self::SHORT => return name.try_into().ok().map(Self),
            16.. => return None,
            8.. => joined(name, u64::from_le_bytes)?,
            4.. => joined(name, |bytes| u32::from_le_bytes(bytes).into())?,
            _ => name.iter().rfold(0, |bits, &byte| bits << 8 | u128::from(byte)),
        };
        Some(Self((bits | u128::from(Self::SHORT + name.len() as u8) << 120).to_le_bytes()))
    }

    #[inline]
    fn of_pair(kind: u8, first: usize, second: u32) -> Self {
        Self((first as u128 | u128::from(second) << 64 | u128::from(kind) << 120).to_le_bytes())
    }

    #[inline]
    fn pair(self) -> (usize, u32) {
        let bits = u128::from_le_bytes(self.0);
        (bits as u64 as usize, (bits >> 64) as u32)
    }

    #[inline]
    fn kind(&self) -> u8 {
        self.0[15]
    }
}

/// Ends the list of holes.
const NO_HOLE: Position = Position::MAX;

#[derive(Clone, Default)]
struct Chunk<P> {
    slots: Vec<(Cell, P)>,
    /// The names that fit in no cell, one after another.
    spill: Vec<u8>,
    /// The part of the spill that no slot uses any more.
    dead_bytes: usize,
}

impl<P> Chunk<P> {
    fn heap_bytes(&self) -> usize {
        self.slots.capacity() * size_of::<(Cell, P)>() + self.spill.capacity()
    }

    fn spill(&mut self, name: &[u8]) -> Cell {
        let start = self.spill.len();
        if self.spill.capacity() - start < name.len() {
            self.spill.reserve_exact(name.len() + start / 4);
        }
        self.spill.extend_from_slice(name);
        Cell::of_pair(Cell::SPILLED, start, name.len().try_into().expect("a name is at most 512 MB"))
    }

    /// Gives up so many bytes of the spill, whose slot has already let go of them.
    fn release(&mut self, bytes: usize) {
        self.dead_bytes += bytes;
        if 2 * self.dead_bytes <= self.spill.len() {
            return;
        }
        let mut kept = Vec::with_capacity(self.spill.len() - mem::take(&mut self.dead_bytes));
        for (cell, _) in self.slots.iter_mut().filter(|(cell, _)| cell.kind() == Cell::SPILLED) {
            let (start, len) = cell.pair();
            *cell = Cell::of_pair(Cell::SPILLED, kept.len(), len);
            kept.extend_from_slice(&self.spill[start..][..len as usize]);
        }
        self.spill = kept;
    }
}

pub struct Slots<P> {
    /// None is empty, and all but the last are full.
    chunks: SmallVec<[Chunk<P>; 1]>,
    span: Position,
    holes: Position,
    first_hole: Position,
    /// What the chunks and the payloads own.
    owned_bytes: usize,
}

impl<P> Default for Slots<P> {
    fn default() -> Self {
        Self { chunks: SmallVec::new(), span: 0, holes: 0, first_hole: NO_HOLE, owned_bytes: 0 }
    }
}

impl<P: Payload> Clone for Slots<P> {
    fn clone(&self) -> Self {
        let mut copy = Self { chunks: self.chunks.clone(), ..*self };
        copy.owned_bytes = copy.count_owned_bytes();
        copy
    }
}

impl<P: Payload> Slots<P> {
    #[inline]
    pub fn len(&self) -> usize {
        (self.span - self.holes) as usize
    }

    /// The number of slots, holes included.
    #[inline]
    pub fn span(&self) -> Position {
        self.span
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.owned_bytes + if self.chunks.spilled() { self.chunks.capacity() * size_of::<Chunk<P>>() } else { 0 }
    }

    fn count_owned_bytes(&self) -> usize {
        let payloads = self.chunks.iter().flat_map(|chunk| &chunk.slots).map(|(_, payload)| payload.heap_bytes());
        self.chunks.iter().map(Chunk::heap_bytes).chain(payloads).sum()
    }

    #[inline]
    pub fn prefetch_directory(&self) {
        prefetch_all(&self.chunks[..], 4 * size_of::<Chunk<P>>());
    }

    /// Starts loading a slot, or else the one that the next insertion takes.
    #[inline]
    pub fn prefetch(&self, position: Option<Position>) {
        let position = position.unwrap_or(self.first_hole.min(self.span)) as usize;
        if let Some(chunk) = self.chunks.get(position / CHUNK_SLOTS) {
            let slot = chunk.slots.as_ptr().wrapping_add(position % CHUNK_SLOTS);
            prefetch(slot);
            prefetch(slot.wrapping_add(1).wrapping_byte_sub(1));
        }
    }

    /// The name and the payload in a slot, unless it is a hole.
    #[inline]
    pub fn get(&self, position: Position) -> Option<(&[u8], &P)> {
        let chunk = &self.chunks[position as usize / CHUNK_SLOTS];
        let (cell, payload) = &chunk.slots[position as usize % CHUNK_SLOTS];
        let name = match cell.kind() {
            Cell::HOLE => return None,
            Cell::SPILLED => {
                let (start, len) = cell.pair();
                &chunk.spill[start..][..len as usize]
            }
            kind => &cell.0[..usize::from(kind.wrapping_sub(Cell::SHORT)).min(16)],
        };
        Some((name, payload))
    }

    #[inline]
    pub fn element(&self, position: Position) -> (&[u8], &P) {
        self.get(position).expect("nothing refers to a hole")
    }

    #[inline]
    fn slot_mut(&mut self, position: Position) -> &mut (Cell, P) {
        &mut self.chunks[position as usize / CHUNK_SLOTS].slots[position as usize % CHUNK_SLOTS]
    }

    #[inline]
    pub fn update(&mut self, position: Position, change: impl FnOnce(&mut P)) {
        let (_, payload) = self.slot_mut(position);
        let before = payload.heap_bytes();
        change(payload);
        let after = payload.heap_bytes();
        self.owned_bytes = self.owned_bytes - before + after;
    }

    fn update_chunk<R>(&mut self, position: Position, change: impl FnOnce(&mut Chunk<P>) -> R) -> R {
        let chunk = &mut self.chunks[position as usize / CHUNK_SLOTS];
        self.owned_bytes -= chunk.heap_bytes();
        let result = change(chunk);
        self.owned_bytes += chunk.heap_bytes();
        result
    }

    #[inline(always)]
    pub fn insert(&mut self, name: &[u8], payload: P) -> Position {
        self.owned_bytes += payload.heap_bytes();
        let position = match self.first_hole {
            NO_HOLE => self.extend(),
            hole => self.unlink(hole),
        };
        let cell = Cell::inline(name).unwrap_or_else(|| self.update_chunk(position, |chunk| chunk.spill(name)));
        let slots = &mut self.chunks[position as usize / CHUNK_SLOTS].slots;
        match slots.get_mut(position as usize % CHUNK_SLOTS) {
            Some(hole) => *hole = (cell, payload),
            None => slots.push((cell, payload)),
        }
        position
    }

    /// Makes room for one more slot, for the caller to push.
    #[inline]
    fn extend(&mut self) -> Position {
        let position = self.span;
        self.span = position.checked_add(1).expect("a table has fewer than 2^32 elements");
        if self.chunks.last().is_none_or(|Chunk { slots, .. }| slots.len() == slots.capacity().min(CHUNK_SLOTS)) {
            self.reserve(position);
        }
        position
    }

    #[cold]
    fn reserve(&mut self, position: Position) {
        if (position as usize).is_multiple_of(CHUNK_SLOTS) {
            self.chunks.push(Chunk::default());
        }
        self.update_chunk(position, |Chunk { slots, .. }| {
            slots.reserve_exact((position as usize).max(4).min(CHUNK_SLOTS - slots.len()));
        });
    }

    /// Makes a hole of an element's slot.
    #[inline]
    pub fn remove(&mut self, position: Position) -> P {
        let next = mem::replace(&mut self.first_hole, position);
        let hole = Cell::of_pair(Cell::HOLE, NO_HOLE as usize, next);
        let (cell, payload) = mem::replace(self.slot_mut(position), (hole, P::default()));
        self.set_previous(next, position);
        self.holes += 1;
        self.owned_bytes -= payload.heap_bytes();
        if cell.kind() == Cell::SPILLED {
            self.update_chunk(position, |chunk| chunk.release(cell.pair().1 as usize));
        }
        payload
    }

    #[inline]
    fn set_previous(&mut self, hole: Position, previous: Position) {
        if hole != NO_HOLE {
            let (cell, _) = self.slot_mut(hole);
            *cell = Cell::of_pair(Cell::HOLE, previous as usize, cell.pair().1);
        }
    }

    /// Takes a hole out of the list.
    #[inline]
    fn unlink(&mut self, hole: Position) -> Position {
        let (previous, next) = self.slot_mut(hole).0.pair();
        match previous as Position {
            NO_HOLE => self.first_hole = next,
            previous => {
                let (cell, _) = self.slot_mut(previous);
                *cell = Cell::of_pair(Cell::HOLE, cell.pair().0, next);
            }
        }
        self.set_previous(next, previous as Position);
        self.holes -= 1;
        hole
    }

    /// Whether there are more holes than are worth keeping: about one slot in eight.
    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.holes > self.span / 8 + 2
    }

    /// Does away with the last slot. If an element was there, it moves down into a hole, whose position is returned.
    pub fn shorten(&mut self) -> Option<Position> {
        let last = self.span - 1;
        let name = self.get(last).map(|(name, _)| SmallVec::<[u8; 64]>::from_slice(name));
        let moved = name.map(|name| (name, self.remove(last)));
        self.unlink(last);
        self.span = last;
        self.update_chunk(last, |Chunk { slots, .. }| {
            slots.pop();
            if slots.len() <= slots.capacity() / 4 {
                slots.shrink_to(2 * slots.len());
            }
        });
        if let Some(chunk) = self.chunks.last().filter(|chunk| chunk.slots.is_empty()) {
            self.owned_bytes -= chunk.heap_bytes();
            self.chunks.pop();
            if self.chunks.len() <= self.chunks.capacity() / 4 {
                self.chunks.shrink_to_fit();
            }
        }
        moved.map(|(name, payload)| self.insert(&name, payload))
    }

    #[cfg(test)]
    pub fn check(&self) {
        assert_eq!(self.owned_bytes, self.count_owned_bytes());
        assert_eq!((0..self.span).filter_map(|position| self.get(position)).count(), self.len());
        assert!(!self.is_sparse());
    }
}
