//! A stream's changes, as they are stored. A record is a code and its operands.
//!
//! | Code | Operands | Change |
//! |---|---|---|
//! | 1 | ID, count, so many names and values in turn | Adds an entry, and counts it in the history |
//! | 2 | ID | Deletes an entry, and notes that in the history |
//! | 3 | count, flag | Removes the oldest entries. With the flag, the last block that this empties stays |
//! | 4 | last ID, highest deleted ID, entries added | Sets the history |
//! | 5 | base ID, top ID, entries added, node size, body | Adds a whole block, as the packed form has it |
//! | 6 | name | Creates a group, and chooses it |
//! | 7 | name | Chooses a group |
//! | 8 | name | Destroys a group |
//! | 9 | last ID, entries read? | Sets how far the chosen group has read |
//! | 10 | name, seen at, active at? | Sets the times of its consumer, which may be new, and chooses it |
//! | 11 | name | Removes its consumer, with that one's pending entries |
//! | 12 | ID, delivered at, deliveries | Makes an ID pending for the chosen consumer, whoever had it |
//! | 13 | ID | Takes an ID off the chosen group's pending list |
//!
//! Names, values and bodies are bytes, and the rest numbers: an ID is its milliseconds and its sequence, a flag is 0 or 1,
//! `x?` is a flag and then `x` if that is 1, and a negative number is its two's complement. Codes 1 and 4 to 6 create
//! an absent stream. A choice lasts through the codes from 9 on, and every journal and part makes its own.

use almandine_core::coding::{Decoder, Encoder, Malformed};
use smallvec::SmallVec;

use super::block::Block;
use super::group::Pending;
use super::{Consumer, Entries, Group, History, Id, Stream};
use crate::types::parts::Parts;
use crate::types::{Change, Draft};

const ADD: u8 = 1;
const DELETE: u8 = 2;
const TRIM: u8 = 3;
const HISTORY: u8 = 4;
const BLOCK: u8 = 5;
const CREATE_GROUP: u8 = 6;
const CHOOSE_GROUP: u8 = 7;
const DESTROY_GROUP: u8 = 8;
const PROGRESS: u8 = 9;
const CONSUMER: u8 = 10;
const REMOVE_CONSUMER: u8 = 11;
const PENDING: u8 = 12;
const ACKNOWLEDGE: u8 = 13;

pub fn add(to: &mut Vec<u8>, id: Id, fields: &[&[u8]]) {
    put_with_id(to, ADD, id);
    to.put_number(fields.len() as u64);
    fields.iter().for_each(|string| to.put_bytes(string));
}

pub fn delete(to: &mut Vec<u8>, id: Id) {
    put_with_id(to, DELETE, id);
}

pub fn trim(to: &mut Vec<u8>, count: usize, leaves_empty_block: bool) {
    to.push(TRIM);
    to.put_number(count as u64);
    to.put_number(leaves_empty_block.into());
}

pub fn history(to: &mut Vec<u8>, history: History) {
    put_with_id(to, HISTORY, history.last_id);
    put_id(to, history.max_deleted_id);
    to.put_number(history.entries_added);
}

fn block(to: &mut Vec<u8>, Block { head, body }: &Block) {
    put_with_id(to, BLOCK, head.base);
    put_id(to, head.top);
    to.put_number(head.added.into());
    to.put_number(head.node_bytes.into());
    to.put_bytes(body);
}

pub fn create_group(to: &mut Vec<u8>, name: &[u8], group: &Group) {
    put_with_name(to, CREATE_GROUP, name);
    progress(to, group);
}

pub fn choose_group(to: &mut Vec<u8>, name: &[u8]) {
    put_with_name(to, CHOOSE_GROUP, name);
}

pub fn destroy_group(to: &mut Vec<u8>, name: &[u8]) {
    put_with_name(to, DESTROY_GROUP, name);
}

pub fn progress(to: &mut Vec<u8>, group: &Group) {
    put_with_id(to, PROGRESS, group.last_id);
    put_optional(to, group.entries_read);
}

pub fn consumer(to: &mut Vec<u8>, name: &[u8], consumer: &Consumer) {
    put_with_name(to, CONSUMER, name);
    to.put_number(consumer.seen_at as u64);
    put_optional(to, consumer.active_at);
}

pub fn remove_consumer(to: &mut Vec<u8>, name: &[u8]) {
    put_with_name(to, REMOVE_CONSUMER, name);
}

pub fn pending(to: &mut Vec<u8>, id: Id, pending: &Pending) {
    put_with_id(to, PENDING, id);
    to.put_number(pending.delivered_at as u64);
    to.put_number(pending.deliveries as u64);
}

pub fn acknowledge(to: &mut Vec<u8>, id: Id) {
    put_with_id(to, ACKNOWLEDGE, id);
}

fn put_with_name(to: &mut Vec<u8>, code: u8, name: &[u8]) {
    to.push(code);
    to.put_bytes(name);
}

fn put_with_id(to: &mut Vec<u8>, code: u8, id: Id) {
    to.push(code);
    put_id(to, id);
}

fn put_id(to: &mut Vec<u8>, id: Id) {
    to.put_number(id.millis);
    to.put_number(id.sequence);
}

fn put_optional(to: &mut Vec<u8>, number: Option<i64>) {
    to.put_number(number.is_some().into());
    number.into_iter().for_each(|number| to.put_number(number as u64));
}

fn take_id(from: &mut Decoder<'_>) -> Result<Id, Malformed> {
    Ok(Id { millis: from.number()?, sequence: from.number()? })
}

fn take_flag(from: &mut Decoder<'_>) -> Result<bool, Malformed> {
    from.number().and_then(|flag| require(flag <= 1).map(|()| flag == 1))
}

fn take_optional(from: &mut Decoder<'_>) -> Result<Option<i64>, Malformed> {
    Ok(if take_flag(from)? { Some(from.number()? as i64) } else { None })
}

fn require(is_so: bool) -> Result<(), Malformed> {
    is_so.then_some(()).ok_or(Malformed)
}

pub fn replay(draft: &mut Draft<'_, Stream>, changes: &[u8]) -> Result<(), Malformed> {
    let mut from = Decoder(changes);
    while !from.is_empty() {
        match from.byte()? {
            code @ ADD..=BLOCK => {
                require(!matches!(code, DELETE | TRIM) || draft.view().exists())?;
                let change = if code == HISTORY { Change::Quiet } else { Change::Visible };
                draft.edit_entries(change, |entries, _| replay_on_entries(entries, code, &mut from))?;
            }
            DESTROY_GROUP => require(draft.remove_group(from.bytes()?))?,
            code @ (CREATE_GROUP | CHOOSE_GROUP) => {
                let name = from.bytes()?;
                require(code == CHOOSE_GROUP || draft.insert_group(name, Group::default()))?;
                draft.change_group(name, |group, _, _| replay_on_group(group, &mut from)).ok_or(Malformed)??;
            }
            _ => return Err(Malformed),
        }
    }
    draft.log(|to| to.extend_from_slice(changes));
    Ok(())
}

fn replay_on_entries(entries: &mut Entries, code: u8, from: &mut Decoder<'_>) -> Result<(), Malformed> {
    match code {
        ADD => {
            let (id, count) = (take_id(from)?, from.size()?);
            require(id > entries.history.last_id && count > 0 && count.is_multiple_of(2))?;
            let fields: SmallVec<[&[u8]; 16]> = (0..count).map(|_| from.bytes()).collect::<Result<_, _>>()?;
            entries.push(id, &fields);
        }
        DELETE => require(entries.remove(take_id(from)?))?,
        TRIM => {
            let (count, leaves_empty_block) = (from.size()?, take_flag(from)?);
            require(count <= entries.len)?;
            entries.remove_oldest(count, leaves_empty_block);
        }
        HISTORY => {
            let (last_id, max_deleted_id, entries_added) = (take_id(from)?, take_id(from)?, from.number()?);
            require(entries.log().last().is_none_or(|last| last.id <= last_id))?;
            entries.history = History { last_id, max_deleted_id, entries_added };
        }
        _ => {
            let (base, top, added, node_bytes) = (take_id(from)?, take_id(from)?, from.size()?, from.size()?);
            let (block, last_id) = Block::checked(base, top, added, node_bytes, from.bytes()?)?;
            let may_follow = |newest: &Block| newest.head.base < base && last_id.is_some();
            require(base > entries.history.last_id && entries.newest.as_ref().is_none_or(may_follow))?;
            entries.history.last_id = last_id.unwrap_or(entries.history.last_id);
            entries.push_block(block);
        }
    }
    Ok(())
}

/// Takes records for as long as they are about the chosen group.
fn replay_on_group(group: &mut Group, from: &mut Decoder<'_>) -> Result<(), Malformed> {
    let mut chosen = None;
    while let Some(&(PROGRESS..=ACKNOWLEDGE)) = from.0.first() {
        match from.byte()? {
            PROGRESS => (group.last_id, group.entries_read) = (take_id(from)?, take_optional(from)?),
            CONSUMER => chosen = Some(group.set_times(from.bytes()?, from.number()? as i64, take_optional(from)?)),
            REMOVE_CONSUMER => {
                let name = from.bytes()?;
                chosen.take_if(|chosen| **chosen == *name);
                group.remove_consumer(name).ok_or(Malformed)?;
            }
            PENDING => {
                let (id, owner) = (take_id(from)?, chosen.clone().ok_or(Malformed)?);
                let (delivered_at, deliveries) = (from.number()? as i64, from.number()? as i64);
                group.assign(id, Pending { owner, delivered_at, deliveries }, None);
            }
            _ => require(group.acknowledge(take_id(from)?))?,
        }
    }
    Ok(())
}

pub fn describe(Stream { entries, groups, .. }: &Stream, parts: &mut Parts<'_>) {
    entries.older.values().chain(&entries.newest).for_each(|each| block(parts.room(), each));
    history(parts.room(), entries.history);
    for (group_name, group) in groups {
        create_group(parts.room(), group_name, group);
        for (name, owner) in group.consumers() {
            let choose = |to: &mut Vec<u8>| {
                if to.is_empty() {
                    choose_group(to, group_name);
                }
                consumer(to, name, owner);
            };
            choose(parts.room_after(group_name.len()));
            for (id, each) in group.pending_in(Id::ZERO..=Id::MAX, Some(owner)) {
                let to = parts.room_after(group_name.len() + name.len());
                if to.is_empty() {
                    choose(to);
                }
                pending(to, id, each);
            }
        }
    }
}
