//! A large list: a ring of blocks, each with the number of its first element.
//!
//! The numbers run on from block to block, and start anywhere. So a push or a pop renumbers one block at most, and an
//! index is a binary search.

use std::collections::VecDeque;

use almandine_core::coding::{Decoder, Malformed};
use almandine_core::prefetch;

use super::{End, block, changes};
use crate::types::parts::Parts;
use crate::types::{Aim, Collection, Draft, Type};

#[derive(Clone)]
struct Node {
    first: i64,
    /// The block is never empty. The bytes before `start` are room, so that the list's left end moves no others.
    bytes: Vec<u8>,
    start: usize,
}

impl Node {
    #[inline]
    fn block(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    fn end(&self) -> i64 {
        self.first + block::len(self.block()) as i64
    }
}

#[derive(Default)]
pub struct List {
    nodes: VecDeque<Node>,
    /// The capacity of all blocks.
    block_bytes: usize,
}

impl Clone for List {
    fn clone(&self) -> Self {
        let nodes = self.nodes.clone();
        Self { block_bytes: nodes.iter().map(|node| node.bytes.capacity()).sum(), nodes }
    }
}

impl Collection for List {
    const TYPE: Type = Type::List;

    fn is_void(&self) -> bool {
        self.nodes.is_empty()
    }

    fn heap_bytes(&self) -> usize {
        self.block_bytes + self.nodes.capacity() * size_of::<Node>()
    }

    fn replay(draft: &mut Draft<'_, Self>, changes: &[u8]) -> Result<(), Malformed> {
        changes::replay(draft, Decoder(changes))
    }

    fn describe(&self, part: &mut dyn FnMut(&[u8])) {
        Parts::of(part, |parts| changes::describe(self, parts));
    }

    #[inline]
    fn prefetch(&self, step: usize, aim: &mut Aim<'_>) -> bool {
        let Some((front, back)) = self.nodes.front().zip(self.nodes.back()) else { return false };
        if step == 0 {
            [front, back].into_iter().for_each(|node| prefetch(node));
        } else if step == 1 {
            [front, back].into_iter().for_each(|node| prefetch(node.block().as_ptr()));
            if aim.index != Some(0) {
                prefetch(back.bytes.as_ptr_range().end.wrapping_sub(1));
            }
        }
        step == 0
    }
}

impl List {
    pub(super) fn unpack(packed: &[u8]) -> Self {
        let mut list = Self::default();
        list.push_block(End::Right, packed.to_vec());
        list
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.nodes.front().zip(self.nodes.back()).map_or(0, |(front, back)| (back.end() - front.first) as usize)
    }

    #[inline]
    pub(super) fn block_count(&self) -> usize {
        self.nodes.len()
    }

    #[inline]
    pub(super) fn block(&self, number: usize) -> &[u8] {
        self.nodes[number].block()
    }

    /// The block that holds the element at `index`, and its index there. The list's length is the end of the last.
    #[inline]
    pub(super) fn locate(&self, index: usize) -> (usize, usize) {
        let wanted = self.nodes[0].first + index as i64;
        let number = self.nodes.partition_point(|node| node.first <= wanted) - 1;
        (number, (wanted - self.nodes[number].first) as usize)
    }

    /// The number of the block at `end`.
    #[inline]
    pub(super) fn outermost(&self, end: End) -> Option<usize> {
        self.nodes.len().checked_sub(1).map(|last| if end == End::Left { 0 } else { last })
    }

    /// Adds an element to the first block, which must be able to take it.
    #[inline]
    pub(super) fn prepend(&mut self, element: &[u8]) {
        let (node, needed) = (&mut self.nodes[0], block::room_for(element));
        if node.start < needed {
            let room = needed + node.block().len().clamp(256, 1 << 10);
            let mut bytes = Vec::with_capacity(room + node.block().len());
            bytes.resize(room, 0);
            bytes.extend_from_slice(node.block());
            self.block_bytes = self.block_bytes + bytes.capacity() - node.bytes.capacity();
            (node.bytes, node.start) = (bytes, room);
        }
        (node.start, node.first) = (node.start - needed, node.first - 1);
        block::prepend(&mut node.bytes[node.start..], element);
    }

    /// Removes some elements from the start of the first block, which must have more.
    #[inline]
    pub(super) fn skip(&mut self, count: usize) {
        let node = &mut self.nodes[0];
        node.start += block::skip(&mut node.bytes[node.start..], count);
        node.first += count as i64;
    }

    /// Removes some elements from the end of the last block, which must have more.
    #[inline]
    pub(super) fn truncate(&mut self, count: usize) {
        let node = self.nodes.back_mut().expect("there is a block");
        let end = node.start + block::truncate(&mut node.bytes[node.start..], count);
        node.bytes.truncate(end);
    }

    /// Lets `change` work on one block, and puts the numbers and the blocks' sizes right again.
    #[inline]
    pub(super) fn change_block(&mut self, number: usize, change: impl FnOnce(&mut Vec<u8>)) {
        let Node { bytes, start, .. } = &mut self.nodes[number];
        if *start > 0 {
            bytes.drain(..std::mem::take(start));
        }
        let (old_len, old_capacity) = (block::len(bytes), bytes.capacity());
        change(bytes);
        if bytes.capacity() > 4 * bytes.len().max(1 << 10) {
            bytes.shrink_to_fit();
        }
        self.block_bytes = self.block_bytes + bytes.capacity() - old_capacity;
        let (growth, is_empty) = (block::len(bytes) as i64 - old_len as i64, bytes.is_empty());
        let is_overfull = block::is_overfull(bytes);
        if growth != 0 && 2 * number < self.nodes.len() {
            self.nodes.range_mut(..=number).for_each(|node| node.first -= growth);
        } else if growth != 0 {
            self.nodes.range_mut(number + 1..).for_each(|node| node.first += growth);
        }
        if is_empty {
            self.take_block(number);
        } else if is_overfull {
            self.split(number);
        }
    }

    #[cold]
    fn split(&mut self, number: usize) {
        let node = &mut self.nodes[number];
        if block::is_overfull(&node.bytes) {
            let (old_capacity, later) = (node.bytes.capacity(), block::split(&mut node.bytes));
            node.bytes.shrink_to_fit();
            self.block_bytes = self.block_bytes + node.bytes.capacity() + later.capacity() - old_capacity;
            let first = node.end();
            self.nodes.insert(number + 1, Node { first, bytes: later, start: 0 });
            self.split(number + 1);
            self.split(number);
        }
    }

    /// Only for a block that is empty or outermost.
    pub(super) fn take_block(&mut self, number: usize) -> Vec<u8> {
        let Node { bytes: mut block, start, .. } = self.nodes.remove(number).expect("the block is there");
        block.drain(..start);
        self.block_bytes -= block.capacity();
        if self.nodes.capacity() > 4 * self.nodes.len().max(4) {
            self.nodes.shrink_to(2 * self.nodes.len());
        }
        block
    }

    /// Adds a block at one end, joined to its neighbour if both are small.
    pub(super) fn push_block(&mut self, end: End, mut block: Vec<u8>) {
        if block.is_empty() {
            return;
        }
        if let Some(number) = self.outermost(end) {
            let neighbour = self.block(number);
            let both =
                if end == End::Left { block::joined(&block, neighbour) } else { block::joined(neighbour, &block) };
            match both {
                Some(both) => return self.change_block(number, |neighbour| *neighbour = both),
                None => self.change_block(number, Vec::shrink_to_fit),
            }
            // A list that has filled one block will likely fill the next.
            if end == End::Right {
                block.reserve_exact(self.block(number).len().min(2 << 10).saturating_sub(block.len()));
            }
        }
        self.block_bytes += block.capacity();
        match end {
            End::Left => {
                let first = self.nodes.front().map_or(0, |node| node.first) - block::len(&block) as i64;
                self.nodes.push_front(Node { first, bytes: block, start: 0 });
            }
            End::Right => {
                self.nodes.push_back(Node { first: self.nodes.back().map_or(0, Node::end), bytes: block, start: 0 })
            }
        }
    }
}
