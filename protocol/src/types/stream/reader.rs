//! Reading a stream in either form.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::block::{Block, Entry};
use super::{Entries, Group, History, Id, Stream, packed};
use crate::types::{Form, View};

static NO_BLOCKS: BTreeMap<Id, Block> = BTreeMap::new();
static NO_GROUPS: BTreeMap<Box<[u8]>, Group> = BTreeMap::new();

/// A stream's entries, to read.
#[derive(Clone, Copy)]
pub struct Log<'a> {
    pub history: History,
    pub len: usize,
    older: &'a BTreeMap<Id, Block>,
    newest: Option<Block<&'a [u8]>>,
}

impl Entries {
    #[inline]
    pub fn log(&self) -> Log<'_> {
        let newest = self.newest.as_ref().map(Block::borrowed);
        Log { history: self.history, len: self.len, older: &self.older, newest }
    }
}

impl<'a> View<'a, Stream> {
    /// An absent stream has no entries.
    #[inline]
    pub fn log(self) -> Log<'a> {
        match self {
            Form::Large(stream) => stream.entries.log(),
            Form::Packed(bytes) => {
                let (history, newest) = packed::read(bytes);
                Log { history, len: newest.map_or(0, |block| block.head.len.into()), older: &NO_BLOCKS, newest }
            }
        }
    }

    /// By name.
    #[inline]
    pub fn groups(self) -> &'a BTreeMap<Box<[u8]>, Group> {
        match self {
            Form::Large(stream) => &stream.groups,
            Form::Packed(_) => &NO_GROUPS,
        }
    }
}

impl<'a> Log<'a> {
    pub fn block_count(&self) -> usize {
        self.older.len() + usize::from(self.newest.is_some())
    }

    #[inline]
    pub(super) fn first_block(&self) -> Option<Block<&'a [u8]>> {
        self.older.first_key_value().map(|(_, block)| block.borrowed()).or(self.newest)
    }

    /// The last block that begins at `id` or before.
    #[inline]
    pub(super) fn block_at(&self, id: Id) -> Option<Block<&'a [u8]>> {
        let newest = self.newest.filter(|block| block.head.base <= id);
        newest.or_else(|| self.older.range(..=id).next_back().map(|(_, block)| block.borrowed()))
    }

    pub fn get(&self, id: Id) -> Option<Entry<'a>> {
        self.block_at(id)?.entries_from(id).next().filter(|entry| entry.id == id)
    }

    /// The entries within `ids`, oldest first.
    pub fn range(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'a>> + Clone + use<'a> {
        let (start, end) = ids.into_inner();
        let first = self.block_at(start);
        // Most reads are of the newest entries, and need not touch the tree.
        let newest = self.newest.filter(|block| block.head.base > start);
        let older = newest.map(|_| self.older.range(start..).filter(move |(base, _)| **base > start));
        let later = older.into_iter().flatten().map(|(_, block)| block.borrowed()).chain(newest);
        let first = first.filter(|block| block.head.top >= start).map(|block| block.entries_from(start));
        first.unwrap_or_default().chain(later.flat_map(Block::entries)).take_while(move |entry| entry.id <= end)
    }

    /// The entries above `id`, oldest first.
    pub fn after(&self, id: Id) -> impl Iterator<Item = Entry<'a>> + Clone + use<'a> {
        self.range(id.next().map_or(Id::MAX..=Id::ZERO, |start| start..=Id::MAX))
    }

    /// The entries within `ids`, newest first.
    pub fn reverse_range(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'a>> + Clone + use<'a> {
        let (start, end) = ids.into_inner();
        let older = self.older.range(..=end).rev().map(|(_, block)| block.borrowed());
        let blocks = self.newest.filter(|block| block.head.base <= end).into_iter().chain(older);
        blocks.flat_map(move |block| backwards(block, end)).take_while(move |entry| entry.id >= start)
    }

    pub fn first(&self) -> Option<Entry<'a>> {
        self.older.values().map(Block::borrowed).chain(self.newest).flat_map(Block::entries).next()
    }

    pub fn last(&self) -> Option<Entry<'a>> {
        self.newest?.entries().last()
    }

    /// The ID of the first entry, or zero.
    pub fn first_id(&self) -> Id {
        self.first().map_or(Id::ZERO, |entry| entry.id)
    }
}

/// A block's entries through `end`, newest first.
fn backwards(block: Block<&[u8]>, end: Id) -> impl Iterator<Item = Entry<'_>> + Clone {
    let entries = block.entries();
    let (mut places, mut ahead) = (SmallVec::<[u32; 100]>::new(), entries);
    while let (place, Some(entry)) = (ahead.bytes_left(), ahead.next())
        && entry.id <= end
    {
        places.push(place as u32);
    }
    places.into_iter().rev().filter_map(move |place| entries.with_bytes_left(place as usize).next())
}
