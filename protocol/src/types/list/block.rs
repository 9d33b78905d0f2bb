//! A block: some elements in a row, which is a packed list or one part of a large one.
//!
//! ```text
//! | count: u8 | length, bytes, length | length, bytes, length | ...
//! ```
//!
//! An element has its length on both sides, so that it is found from either end. A length below 255 is one byte. Any
//! other is 255 on the outside and a little-endian u32 on the inside. A block with no elements has no bytes.

use std::ops::Range;

/// A block takes no further element at this count, or if it would pass `FULL_BYTES`.
const FULL_COUNT: usize = 128;
const FULL_BYTES: usize = 2 << 10;

const LONG: u8 = u8::MAX;
const LONG_BYTES: usize = 1 + size_of::<u32>();

#[inline]
pub fn len(block: &[u8]) -> usize {
    block.first().map_or(0, |&count| count.into())
}

#[inline]
pub fn has_room(block: &[u8], element: &[u8]) -> bool {
    len(block) < FULL_COUNT && block.len() + element.len() <= FULL_BYTES
}

/// Whether changes in its middle have made it much more than full.
pub fn is_overfull(block: &[u8]) -> bool {
    len(block) > FULL_COUNT || (len(block) > 1 && block.len() > 2 * FULL_BYTES)
}

/// A block's elements, from either end.
#[derive(Clone)]
pub struct Elements<'a>(&'a [u8]);

#[inline]
pub fn elements(block: &[u8]) -> Elements<'_> {
    Elements(block.get(1..).unwrap_or_default())
}

fn long_length(bytes: &[u8]) -> usize {
    u32::from_le_bytes(*bytes.first_chunk().expect("a long length has four bytes")) as usize
}

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (margin, len) = match *self.0.first()? {
            LONG => (LONG_BYTES, long_length(&self.0[1..])),
            len => (1, len.into()),
        };
        let element = &self.0[margin..margin + len];
        self.0 = &self.0[len + 2 * margin..];
        Some(element)
    }
}

impl DoubleEndedIterator for Elements<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (margin, len) = match *self.0.last()? {
            LONG => (LONG_BYTES, long_length(&self.0[self.0.len() - LONG_BYTES..])),
            len => (1, len.into()),
        };
        let (rest, last) = self.0.split_at(self.0.len() - len - 2 * margin);
        self.0 = rest;
        Some(&last[margin..margin + len])
    }
}

/// Where the element at `index` begins, or the block ends.
#[inline]
fn offset(block: &[u8], index: usize) -> usize {
    let (mut walk, after) = (elements(block), len(block) - index);
    if index <= after {
        walk.by_ref().take(index).for_each(drop);
        block.len() - walk.0.len()
    } else {
        walk.by_ref().rev().take(after).for_each(drop);
        1 + walk.0.len()
    }
}

/// The elements from `index` on.
#[inline]
pub fn elements_from(block: &[u8], index: usize) -> Elements<'_> {
    Elements(&block[offset(block, index)..])
}

#[inline]
pub fn insert(block: &mut Vec<u8>, index: usize, element: &[u8]) {
    if block.is_empty() {
        block.push(0);
    }
    let (at, end) = (offset(block, index), block.len());
    let added = room_for(element);
    if added > FULL_BYTES {
        block.reserve_exact(added);
    }
    block.resize(end + added, 0);
    block.copy_within(at..end, at + added);
    write(&mut block[at..at + added], element);
    block[0] += 1;
}

/// The bytes that an element takes.
#[inline]
pub fn room_for(element: &[u8]) -> usize {
    element.len() + 2 * if element.len() < LONG.into() { 1 } else { LONG_BYTES }
}

#[inline]
fn write(place: &mut [u8], element: &[u8]) {
    let (short, margin) = (u8::try_from(element.len()).unwrap_or(LONG), (place.len() - element.len()) / 2);
    let end = place.len() - 1;
    (place[0], place[end]) = (short, short);
    place[margin..][..element.len()].copy_from_slice(element);
    if short == LONG {
        let long = (element.len() as u32).to_le_bytes();
        place[1..margin].copy_from_slice(&long);
        place[end - long.len()..end].copy_from_slice(&long);
    }
}

/// Makes all of `bytes` a block that begins with `element`. They were the room for it, and then a block.
#[inline]
pub fn prepend(bytes: &mut [u8], element: &[u8]) {
    let room = room_for(element);
    bytes[0] = bytes[room] + 1;
    write(&mut bytes[1..=room], element);
}

/// Removes the last `count` elements, which must not be all. Returns where the block now ends.
#[inline]
pub fn truncate(block: &mut [u8], count: usize) -> usize {
    let end = offset(block, len(block) - count);
    block[0] -= count as u8;
    end
}

/// Removes the first `count` elements, which must not be all. Returns where the block now begins.
#[inline]
pub fn skip(block: &mut [u8], count: usize) -> usize {
    let start = offset(block, count) - 1;
    block[start] = block[0] - count as u8;
    start
}

#[inline]
pub fn remove(block: &mut Vec<u8>, indexes: Range<usize>) {
    if indexes.len() == len(block) {
        return block.clear();
    }
    block.drain(offset(block, indexes.start)..offset(block, indexes.end));
    block[0] -= indexes.len() as u8;
}

/// Takes off the later half.
pub fn split(block: &mut Vec<u8>) -> Vec<u8> {
    let (count, kept) = (len(block), len(block) / 2);
    let later = [&[(count - kept) as u8], &block[offset(block, kept)..]].concat();
    remove(block, kept..count);
    later
}

/// The two as one, unless that would be more than full. Neither may be empty.
pub fn joined(earlier: &[u8], later: &[u8]) -> Option<Vec<u8>> {
    let count = len(earlier) + len(later);
    (count <= FULL_COUNT && earlier.len() + later.len() <= FULL_BYTES)
        .then(|| [&[count as u8], &earlier[1..], &later[1..]].concat())
}
