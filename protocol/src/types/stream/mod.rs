//! Streams: entries in order of ID, and the consumer groups that read them.
//!
//! Entries lie in blocks (`block`). The newest block stands apart, so adding needs no search; the others are in a B-tree
//! by their base ID. Only the oldest block can be empty.
//!
//! A stream with no group and at most one block, of up to `MAX_PACKED_BYTES`, is packed. Numbers are little-endian, and
//! an ID is its sequence and then its milliseconds, as `u64`:
//!
//! ```text
//! the block, if any:  | body | base ID | top ID | entries: u8 | entries added: u8 | node size: u16 |
//! then:               | last ID | highest deleted ID | entries added: u64 |
//! ```

mod block;
mod group;
mod id;
mod node_size;
mod packed;
mod reader;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::mem;

use almandine_core::prefetch;
use block::Block;
pub use block::Entry;
pub use group::{Claim, Claimed, Consumer, Group};
pub use id::{Id, NewId};
pub use reader::Log;

use super::{Aim, Change, Collection, Draft, Form, Type};

const MAX_PACKED_BYTES: usize = 1024;

/// What a block costs in the tree, whose nodes are about half full.
const BLOCK_BYTES: usize = 2 * size_of::<(Id, Block)>();

/// What a stream remembers of entries that may be gone.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct History {
    /// Every new entry is above it.
    pub last_id: Id,
    /// The highest ID that was deleted by name, rather than trimmed.
    pub max_deleted_id: Id,
    pub entries_added: u64,
}

/// The entries that trimming keeps.
#[derive(Debug, Clone, Copy)]
pub enum Keep {
    Newest(usize),
    From(Id),
}

#[derive(Debug, Clone, Copy)]
pub struct Trim {
    pub keep: Keep,
    /// If there is one, only whole blocks go, with at most this many entries in all.
    pub rough_limit: Option<usize>,
}

#[derive(Clone, Default)]
pub struct Stream {
    entries: Entries,
    groups: BTreeMap<Box<[u8]>, Group>,
    group_bytes: usize,
}

/// A stream without its groups.
#[derive(Clone, Default)]
pub struct Entries {
    history: History,
    len: usize,
    older: BTreeMap<Id, Block>,
    /// Absent only if there is no block at all.
    newest: Option<Block>,
    /// The lengths of the bodies in `older`.
    older_bytes: usize,
}

impl Collection for Stream {
    const TYPE: Type = Type::Stream;

    fn is_void(&self) -> bool {
        false
    }

    fn heap_bytes(&self) -> usize {
        let Entries { older, newest, older_bytes, .. } = &self.entries;
        let newest_bytes = newest.as_ref().map_or(0, |block| block.body.capacity());
        older.len() * BLOCK_BYTES + older_bytes + newest_bytes + self.group_bytes
    }

    /// An entry is compared with the names at the start of the newest block, and goes to its end.
    #[inline]
    fn prefetch(&self, _: usize, _: &mut Aim<'_>) -> bool {
        if let Some(block) = &self.entries.newest {
            let ends = block.body.as_ptr_range();
            [ends.start, ends.end, ends.end.wrapping_add(32)].into_iter().for_each(prefetch);
        }
        false
    }
}

impl Entries {
    /// `id` must be above the last. `fields` are names and values in turn.
    #[inline]
    pub fn push(&mut self, id: Id, fields: &[&[u8]]) {
        let field_bytes = fields.iter().map(|string| string.len()).sum();
        let block = match &mut self.newest {
            Some(block) if block.has_room(field_bytes) && id > block.head.base => block,
            _ => self.begin_block(id, fields),
        };
        block.push(id, fields);
        self.len += 1;
        self.history.last_id = id;
        self.history.entries_added = self.history.entries_added.wrapping_add(1);
    }

    #[cold]
    fn begin_block(&mut self, id: Id, fields: &[&[u8]]) -> &mut Block {
        // Enough for a small entry and the ends of the packed form.
        let mut capacity = 128;
        // A block whose base is not below `id` is empty, and is there only because the last ID has been set back.
        if let Some(mut full) = self.newest.take().filter(|block| block.head.base < id) {
            // The next block will be much like this one.
            capacity = (full.body.len() + full.body.len() / 8).min(4096);
            full.body.shrink_to_fit();
            self.older_bytes += full.body.len();
            self.older.insert(full.head.base, full);
        }
        self.newest.insert(Block::begin(id, fields, capacity))
    }

    /// Says whether the entry was there.
    pub fn remove(&mut self, id: Id) -> bool {
        let Some(base) = self.log().block_at(id).map(|block| block.head.base) else { return false };
        let (is_there, left) = self.change_block(base, |block| (block.remove(id), block.head.len));
        if is_there {
            self.len -= 1;
            self.history.max_deleted_id = self.history.max_deleted_id.max(id);
            if left == 0 {
                self.drop_block(base);
            }
        }
        is_there
    }

    /// Removes the oldest entries, and says how many.
    #[inline]
    pub fn trim(&mut self, Trim { keep, rough_limit }: Trim) -> usize {
        let old_len = self.len;
        let (least_len, bound) = match keep {
            Keep::Newest(len) => (len, None),
            Keep::From(id) => (0, Some(id)),
        };
        while bound.is_some() || self.len > least_len {
            let Some(head) = self.log().first_block().map(|block| block.head) else { break };
            let rest = self.len - usize::from(head.len);
            if rest < least_len || bound.is_some_and(|bound| head.top >= bound) {
                if rough_limit.is_none() {
                    let most = self.len - least_len;
                    self.len -= self.change_block(head.base, |block| block.trim(most, bound));
                }
                break;
            }
            if rough_limit.is_some_and(|limit| old_len - rest > limit) {
                break;
            }
            self.drop_block(head.base);
            self.len = rest;
        }
        old_len - self.len
    }

    /// The last ID must not be below any entry's.
    pub fn set_history(&mut self, history: History) {
        self.history = history;
    }

    fn change_block<R>(&mut self, base: Id, change: impl FnOnce(&mut Block) -> R) -> R {
        let Some(block) = self.older.get_mut(&base) else {
            return change(self.newest.as_mut().expect("a block that is not older is the newest"));
        };
        self.older_bytes -= block.body.len();
        let result = change(block);
        self.older_bytes += block.body.len();
        result
    }

    fn drop_block(&mut self, base: Id) {
        match self.older.remove(&base) {
            Some(block) => self.older_bytes -= block.body.len(),
            None => {
                self.newest = self.older.pop_last().map(|(_, block)| block);
                self.older_bytes -= self.newest.as_ref().map_or(0, |block| block.body.len());
            }
        }
    }
}

impl Stream {
    fn bytes_of_group(name: &[u8], group: &Group) -> usize {
        2 * size_of::<(Box<[u8]>, Group)>() + name.len() + group.heap_bytes()
    }
}

impl Draft<'_, Stream> {
    /// Changes the entries. An absent stream is created.
    #[inline]
    pub fn edit_entries<R>(&mut self, change: Change, edit: impl FnOnce(&mut Entries) -> R) -> R {
        let (mut own, mut buffer) = (None, None);
        let entries = match self.edit_as(change) {
            Form::Large(stream) => &mut stream.entries,
            Form::Packed(bytes) => own.insert(packed::unpack(mem::take(*buffer.insert(bytes)))),
        };
        let result = edit(entries);
        if let (Some(entries), Some(buffer)) = (own, buffer) {
            if packed::fits(&entries) {
                *buffer = packed::pack(entries);
            } else {
                self.enlarge(change, |_| Stream { entries, ..Stream::default() });
            }
        }
        result
    }

    /// Lets `remove` work on the entries, if the stream exists, and passes on how many it has removed.
    pub fn remove_entries(&mut self, remove: impl FnOnce(&mut Entries) -> usize) -> usize {
        if !self.view().exists() {
            return 0;
        }
        // Trimming may drop an empty block, which is a change though it removes no entry.
        let count = self.edit_entries(Change::Quiet, remove);
        if count > 0 {
            self.note(Change::Visible);
        }
        count
    }

    fn enlarged(&mut self) -> &mut Stream {
        self.enlarge(Change::Quiet, |bytes| Stream { entries: packed::unpack(bytes.to_vec()), ..Stream::default() })
    }

    /// Adds a group unless its name is taken, and says whether it did. An absent stream is created.
    pub fn create_group(&mut self, name: &[u8], group: Group) -> bool {
        if self.view().groups().contains_key(name) {
            return false;
        }
        if !self.view().exists() {
            self.note(Change::Visible);
        }
        let stream = self.enlarged();
        stream.group_bytes += Stream::bytes_of_group(name, &group);
        stream.groups.insert(name.into(), group);
        true
    }

    /// Says whether the group was there.
    pub fn destroy_group(&mut self, name: &[u8]) -> bool {
        let Some(bytes) = self.view().groups().get(name).map(|group| Stream::bytes_of_group(name, group)) else {
            return false;
        };
        let stream = self.enlarged();
        stream.group_bytes -= bytes;
        stream.groups.remove(name).is_some()
    }

    /// Changes a group, if it is there, in sight of the entries.
    #[inline]
    pub fn edit_group<R>(&mut self, name: &[u8], edit: impl FnOnce(&mut Group, Log<'_>) -> R) -> Option<R> {
        let Form::Large(_) = self.view() else { return None };
        let Stream { entries, groups, group_bytes } = self.enlarged();
        let group = groups.get_mut(name)?;
        *group_bytes -= group.heap_bytes();
        let result = edit(group, entries.log());
        *group_bytes += group.heap_bytes();
        Some(result)
    }
}
