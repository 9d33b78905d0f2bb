//! A small table in one string of bytes, in the order that its owner chooses.
//!
//! ```text
//! | count: u8 | a tag for each entry: u8 | the end of each entry: u16 | the entries |
//! entry: | the name's length: u8 | name | payload |
//! ```
//!
//! Ends are little-endian, and count from the first entry. A tag is the low byte of the name's rapidhash V3 "nano", with
//! the default secrets. The count is never 0: an empty table has no bytes.

use rapidhash::v3::{DEFAULT_RAPID_SECRETS, rapidhash_v3_nano_inline};

pub const MAX_ENTRIES: usize = 128;

/// A change copies the whole table, so this bounds its cost.
const MAX_BYTES: usize = 4096;

/// A tag and an end.
const HEAD_BYTES: usize = 3;

#[inline]
fn tag_of(name: &[u8]) -> u8 {
    rapidhash_v3_nano_inline::<true, false>(name, &DEFAULT_RAPID_SECRETS) as u8
}

/// A packed table to read.
#[derive(Clone, Copy)]
pub struct Packed<'a> {
    tags: &'a [u8],
    ends: &'a [[u8; 2]],
    entries: &'a [u8],
}

impl<'a> Packed<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let Some((&count, rest)) = bytes.split_first() else { return Self { tags: &[], ends: &[], entries: &[] } };
        let (tags, rest) = rest.split_at(count.into());
        let (ends, entries) = rest.split_at(2 * tags.len());
        Self { tags, ends: ends.as_chunks().0, entries }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.tags.len()
    }

    /// Where an entry starts, which is where the one before it ends.
    #[inline]
    fn start(self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |before| u16::from_le_bytes(self.ends[before]).into())
    }

    /// An entry's name and payload.
    #[inline]
    pub fn get(self, index: usize) -> (&'a [u8], &'a [u8]) {
        let entry = &self.entries[self.start(index)..self.start(index + 1)];
        entry[1..].split_at(entry[0].into())
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        (0..self.len()).map(move |index| self.get(index))
    }

    /// The index and the payload of the entry with this name.
    #[inline]
    pub fn find(self, name: &[u8]) -> Option<(usize, &'a [u8])> {
        let (tag, mut from) = (tag_of(name), 0);
        loop {
            let index = from + memchr::memchr(tag, &self.tags[from..])?;
            let (candidate, payload) = self.get(index);
            if candidate == name {
                return Some((index, payload));
            }
            from = index + 1;
        }
    }

    /// The number of leading entries for which `is_before` holds.
    #[inline]
    pub fn partition_point(self, is_before: impl Fn(&[u8], &[u8]) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            let (name, payload) = self.get(middle);
            (low, high) = if is_before(name, payload) { (middle + 1, high) } else { (low, middle) };
        }
        low
    }

    /// Whether the table would still be small with one more entry.
    #[inline]
    pub fn has_room_for(self, name: &[u8], payload: &[u8]) -> bool {
        self.len() < MAX_ENTRIES
            && name.len() <= u8::MAX.into()
            && self.can_grow_by(HEAD_BYTES + 1 + name.len() + payload.len())
    }

    #[inline]
    pub fn can_grow_by(self, bytes: usize) -> bool {
        entries_start(self.len()) + self.entries.len() + bytes <= MAX_BYTES
    }
}

#[inline]
fn entries_start(count: usize) -> usize {
    1 + HEAD_BYTES * count
}

/// The place of an entry's end, in a table of `count` entries.
#[inline]
fn end_place(count: usize, index: usize) -> usize {
    1 + count + 2 * index
}

/// Moves the ends of the entries from `index` on.
#[inline]
fn shift_ends(bytes: &mut [u8], index: usize, distance: isize) {
    let count = bytes[0].into();
    for end in bytes[end_place(count, index)..entries_start(count)].as_chunks_mut().0 {
        *end = u16::from_le_bytes(*end).wrapping_add(distance as u16).to_le_bytes();
    }
}

/// Makes a new entry the one at `index`. The table must have room for it.
pub fn insert(bytes: &mut Vec<u8>, index: usize, name: &[u8], payload: &[u8]) {
    let table = Packed::new(bytes);
    debug_assert!(table.has_room_for(name, payload));
    let (count, start, size) = (table.len(), table.start(index), 1 + name.len() + payload.len());
    let (tag, end, entry) = (1 + index, end_place(count, index), entries_start(count) + start);
    let old_len = bytes.len().max(1);
    bytes.resize(old_len + HEAD_BYTES + size, 0);
    bytes.copy_within(entry..old_len, entry + HEAD_BYTES + size);
    bytes.copy_within(end..entry, end + HEAD_BYTES);
    bytes.copy_within(tag..end, tag + 1);

    bytes[0] += 1;
    bytes[tag] = tag_of(name);
    bytes[end + 1..][..2].copy_from_slice(&(start as u16).to_le_bytes());
    shift_ends(bytes, index, size as isize);
    let entry = &mut bytes[entry + HEAD_BYTES..][..size];
    entry[0] = name.len() as u8;
    entry[1..][..name.len()].copy_from_slice(name);
    entry[1 + name.len()..].copy_from_slice(payload);
}

pub fn remove(bytes: &mut Vec<u8>, index: usize) {
    let table = Packed::new(bytes);
    let (count, start) = (table.len(), table.start(index));
    if count == 1 {
        return bytes.clear();
    }
    let size = table.start(index + 1) - start;
    let (tag, end, entry) = (1 + index, end_place(count, index), entries_start(count) + start);
    bytes.copy_within(tag + 1..end, tag);
    bytes.copy_within(end + 2..entry, end - 1);
    bytes.copy_within(entry + size.., entry - HEAD_BYTES);
    bytes.truncate(bytes.len() - HEAD_BYTES - size);
    bytes[0] -= 1;
    shift_ends(bytes, index, -(size as isize));
}

/// Gives an entry another payload. The table must have room for the difference.
#[inline]
pub fn set_payload(bytes: &mut Vec<u8>, index: usize, payload: &[u8]) {
    let table = Packed::new(bytes);
    let (old_size, end) = (table.get(index).1.len(), entries_start(table.len()) + table.start(index + 1));
    let start = end - old_size;
    if payload.len() != old_size {
        let (old_len, new_len) = (bytes.len(), bytes.len() - old_size + payload.len());
        bytes.resize(old_len.max(new_len), 0);
        bytes.copy_within(end..old_len, start + payload.len());
        bytes.truncate(new_len);
        shift_ends(bytes, index, payload.len() as isize - old_size as isize);
    }
    bytes[start..][..payload.len()].copy_from_slice(payload);
}
