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
mod changes;
mod group;
mod id;
mod node_size;
mod packed;
mod reader;
#[cfg(test)]
mod tests;
mod write;

use std::collections::BTreeMap;

use almandine_core::coding::Malformed;
use almandine_core::prefetch;
use block::Block;
pub use block::Entry;
pub use group::{Claim, Claimed, Consumer, Group};
pub use id::{Id, NewId};
pub use reader::Log;
pub use write::GroupDraft;

use super::parts::Parts;
use super::{Aim, Collection, Draft, Type};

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
struct Entries {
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

    fn replay(draft: &mut Draft<'_, Self>, changes: &[u8]) -> Result<(), Malformed> {
        changes::replay(draft, changes)
    }

    fn describe(&self, part: &mut dyn FnMut(&[u8])) {
        Parts::of(part, |parts| changes::describe(self, parts));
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
    fn push(&mut self, id: Id, fields: &[&[u8]]) {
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
        // A block whose base is not below `id` is empty, and is there only because the last ID has been set back.
        self.newest.take_if(|block| block.head.base >= id);
        // The next block will be much like the last. The first has room for a small entry and the packed form's ends.
        let capacity = self.newest.as_ref().map_or(128, |full| (full.body.len() + full.body.len() / 8).min(4096));
        self.push_block(Block::begin(id, fields, capacity))
    }

    fn push_block(&mut self, block: Block) -> &mut Block {
        if let Some(mut full) = self.newest.take() {
            full.body.shrink_to_fit();
            self.older_bytes += full.body.len();
            self.older.insert(full.head.base, full);
        }
        self.len += usize::from(block.head.len);
        self.newest.insert(block)
    }

    /// Says whether the entry was there.
    fn remove(&mut self, id: Id) -> bool {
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
    fn trim(&mut self, Trim { keep, rough_limit }: Trim) -> usize {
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

    /// Repeats a trim that has removed `count` entries, of which there must be as many.
    fn remove_oldest(&mut self, mut count: usize, leaves_empty_block: bool) {
        self.len -= count;
        while let Some(head) = self.log().first_block().map(|block| block.head) {
            let len = usize::from(head.len);
            if len > count || (len == count && leaves_empty_block) {
                self.change_block(head.base, |block| block.trim(count, None));
                break;
            }
            self.drop_block(head.base);
            count -= len;
        }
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
