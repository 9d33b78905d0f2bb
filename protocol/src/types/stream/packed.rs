//! The packed form, whose layout the parent module gives. The body comes first, so a buffer changes form without a copy.

use super::block::{Block, Head};
use super::{Entries, History, Id, MAX_PACKED_BYTES};

/// No bytes are a stream that has never had an entry.
pub fn read(mut bytes: &[u8]) -> (History, Option<Block<&[u8]>>) {
    fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
        let (rest, last) = bytes.split_last_chunk()?;
        *bytes = rest;
        Some(*last)
    }
    fn take_history(bytes: &mut &[u8]) -> Option<History> {
        let entries_added = u64::from_le_bytes(take(bytes)?);
        let max_deleted_id = Id::from_bytes(take(bytes)?);
        Some(History { last_id: Id::from_bytes(take(bytes)?), max_deleted_id, entries_added })
    }
    fn take_head(bytes: &mut &[u8]) -> Option<Head> {
        let node_bytes = u16::from_le_bytes(take(bytes)?);
        let [len, added] = take(bytes)?;
        let top = Id::from_bytes(take(bytes)?);
        Some(Head { base: Id::from_bytes(take(bytes)?), top, len, added, node_bytes })
    }
    let history = take_history(&mut bytes).unwrap_or_default();
    (history, take_head(&mut bytes).map(|head| Block { head, body: bytes }))
}

pub fn unpack(mut bytes: Vec<u8>) -> Entries {
    let (history, block) = read(&bytes);
    let newest = block.map(|block| (block.head, block.body.len())).map(|(head, len)| {
        bytes.truncate(len);
        Block { head, body: bytes }
    });
    Entries { history, len: newest.as_ref().map_or(0, |block| block.head.len.into()), newest, ..Entries::default() }
}

/// Whether the entries are few enough for `pack`.
pub fn fits(entries: &Entries) -> bool {
    entries.older.is_empty() && entries.newest.as_ref().is_none_or(|block| block.body.len() <= MAX_PACKED_BYTES)
}

pub fn pack(Entries { history, newest, .. }: Entries) -> Vec<u8> {
    let mut bytes = newest.map_or_else(Vec::new, |Block { head, mut body }| {
        body.extend_from_slice(&head.base.to_bytes());
        body.extend_from_slice(&head.top.to_bytes());
        body.extend_from_slice(&[head.len, head.added]);
        body.extend_from_slice(&head.node_bytes.to_le_bytes());
        body
    });
    bytes.extend_from_slice(&history.last_id.to_bytes());
    bytes.extend_from_slice(&history.max_deleted_id.to_bytes());
    bytes.extend_from_slice(&history.entries_added.to_le_bytes());
    bytes
}
