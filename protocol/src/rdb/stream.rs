//! Streams, in both directions. The entries are in *nodes*: an ID of 16 big-endian bytes, and a listpack.
//!
//! ```text
//! listpack: | live entries | deleted entries | number of names | names ... | 0 | entry ... |
//! entry:    | flags | millis, sequence: less the node's | values, or a count and pairs | the number of those items |
//! ```
//!
//! The history and the groups follow. Version 2 has added the counters that give a group's lag, and version 3 the time at which a
//! consumer was last active.

use std::collections::BTreeMap;
use std::io::{self, Write};

use almandine_core::coding::Malformed;
use smallvec::SmallVec;

use super::packings::{Dialect, Item, Items, Listpack, Packing};
use super::read::ELEMENT_BYTES;
use super::write::Put;
use super::{Flaw, Source, code};
use crate::types::stream::{History, Id, Stream};
use crate::types::{Draft, View};

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;

/// Where Redis ends a node by default.
const NODE_ENTRIES: i64 = 100;
const NODE_BYTES: usize = 4096;

fn id_of(bytes: [u8; 16]) -> Id {
    let number = u128::from_be_bytes(bytes);
    Id { millis: (number >> 64) as u64, sequence: number as u64 }
}

fn bytes_of(id: Id) -> [u8; 16] {
    (u128::from(id.millis) << 64 | u128::from(id.sequence)).to_be_bytes()
}

fn read_id(from: &mut Source<'_>) -> Result<Id, Flaw> {
    Ok(Id { millis: from.number()?, sequence: from.number()? })
}

/// Commands take differences of these.
fn read_time(from: &mut Source<'_>) -> Result<i64, Flaw> {
    Some(from.time()?).filter(|&time| time >= 0).ok_or_else(|| from.flaw("a consumer group has a time before 1970"))
}

pub fn read_active_time(from: &mut Source<'_>) -> Result<Option<i64>, Flaw> {
    Ok(Some(from.time()?).filter(|&time| time >= 0))
}

pub fn read(from: &mut Source<'_>, code: u8) -> Result<Draft<'static, Stream>, Flaw> {
    let mut stream = Draft::default();
    for _ in 0..from.number()? {
        let base = from.string()?.try_into().map_err(|_| from.flaw("a stream's node has no ID"))?;
        read_node(from, id_of(base), &mut stream)?;
    }
    let (len, last_id) = (from.number()?, read_id(from)?);
    let mut history = History { last_id, max_deleted_id: Id::ZERO, entries_added: len };
    if code != code::STREAM_1 {
        // The first ID follows from the entries.
        (_, history.max_deleted_id, history.entries_added) = (read_id(from)?, read_id(from)?, from.number()?);
    }
    let log = stream.view().log();
    if len != log.len as u64 || last_id < log.history.last_id {
        return Err(from.flaw("a stream's length or last ID does not fit its entries"));
    }
    stream.set_history(history);
    (0..from.number()?).try_for_each(|_| read_group(from, code, &mut stream)).map(|()| stream)
}

fn read_node(from: &mut Source<'_>, base: Id, stream: &mut Draft<'static, Stream>) -> Result<(), Flaw> {
    let (start, bytes) = (from.offset(), from.string()?);
    let damaged = |Malformed| Flaw::at(start, "a stream's node is damaged");
    let mut items = Items::new(Packing::Listpack, &bytes).map_err(damaged)?;
    let mut count = || items.integer().and_then(|count| usize::try_from(count).map_err(|_| Malformed)).map_err(damaged);
    let (mut live, mut deleted, name_count) = (count()?, count()?, count()?);
    from.charge(name_count.min(bytes.len()) * ELEMENT_BYTES)?;
    let names: Vec<Item<'_>> = (0..name_count).map(|_| items.take()).collect::<Result<_, _>>().map_err(damaged)?;
    items.integer().and_then(|end| if end == 0 { Ok(()) } else { Err(Malformed) }).map_err(damaged)?;
    // Each block here has a copy of the names, and long ones leave room for few entries.
    let name_bytes: usize = names.iter().map(|name| name.len() + 1).sum();
    let entry_bytes = ELEMENT_BYTES + if name_bytes < NODE_BYTES / 4 { name_bytes / 8 } else { name_bytes };

    let mut fields = Vec::new();
    while items.has_more().map_err(damaged)? {
        let mut integer = || items.integer().map_err(damaged);
        let (flags, millis, sequence) = (integer()?, integer()?, integer()?);
        let id = Id {
            millis: base.millis.wrapping_add_signed(millis),
            sequence: base.sequence.wrapping_add_signed(sequence),
        };
        let shares_names = flags & SHARES_NAMES != 0;
        let pairs = if shares_names { names.len() } else { integer()?.try_into().unwrap_or(0) };
        fields.clear();
        let mut shared = names.iter().filter(|_| shares_names);
        for _ in 0..pairs {
            if fields.len() == fields.capacity() {
                from.charge(2 * fields.len() * ELEMENT_BYTES)?;
            }
            fields.push(match shared.next() {
                Some(&name) => name,
                None => items.take().map_err(damaged)?,
            });
            fields.push(items.take().map_err(damaged)?);
        }
        let tally = if flags & DELETED == 0 { &mut live } else { &mut deleted };
        *tally = tally.checked_sub(1).ok_or(Malformed).map_err(damaged)?;
        if pairs == 0 || items.integer() != Ok(item_count(pairs, shares_names)) {
            return Err(damaged(Malformed));
        }
        if flags & DELETED == 0 {
            if id <= stream.view().log().history.last_id {
                return Err(Flaw::at(start, "a stream's IDs are out of order"));
            }
            from.charge(entry_bytes)?;
            stream.add(id, &fields.iter().map(|item| &**item).collect::<SmallVec<[&[u8]; 16]>>(), None);
        }
    }
    if (live, deleted) == (0, 0) { Ok(()) } else { Err(damaged(Malformed)) }
}

fn item_count(pairs: usize, shares_names: bool) -> i64 {
    (if shares_names { pairs + 3 } else { 2 * pairs + 4 }) as i64
}

fn read_group(from: &mut Source<'_>, code: u8, stream: &mut Draft<'static, Stream>) -> Result<(), Flaw> {
    /// About what a group, a consumer or a pending entry takes.
    const PART_BYTES: usize = 160;
    let (name, last_id) = (from.string()?, read_id(from)?);
    let entries_read = match code {
        code::STREAM_1 => stream.view().log().entries_through(last_id),
        _ => Some(from.number()? as i64).filter(|&read| read != -1),
    };
    from.charge(PART_BYTES)?;
    if !stream.create_group(&name, last_id, entries_read) {
        return Err(from.flaw("a stream has a group twice"));
    }
    let mut unowned = BTreeMap::new();
    for _ in 0..from.number()? {
        from.charge(PART_BYTES)?;
        if unowned.insert(id_of(from.array()?), (read_time(from)?, from.number()? as i64)).is_some() {
            return Err(from.flaw("a group has a pending entry twice"));
        }
    }
    let read_consumers = stream.edit_group(&name, |group, _| {
        for _ in 0..from.number()? {
            let (name, seen_at) = (from.string()?, read_time(from)?);
            let active_at = if code == code::STREAM_3 { read_active_time(from)? } else { Some(seen_at) };
            from.charge(PART_BYTES)?;
            if !group.create_consumer(&name, seen_at) {
                return Err(from.flaw("a group has a consumer twice"));
            }
            group.set_active_at(&name, active_at);
            for _ in 0..from.number()? {
                let id = id_of(from.array()?);
                let (delivered_at, deliveries) =
                    unowned.remove(&id).ok_or_else(|| from.flaw("a consumer has an entry that is not pending"))?;
                group.add_pending(&name, id, delivered_at, deliveries);
            }
        }
        Ok(())
    });
    read_consumers.expect("the group has just been created")?;
    if unowned.is_empty() { Ok(()) } else { Err(from.flaw("a pending entry has no consumer")) }
}

/// In version 2.
pub fn write(to: &mut impl Write, stream: View<'_, Stream>, dialect: Dialect) -> io::Result<()> {
    let (log, mut node_count) = (stream.log(), 0);
    each_node(stream, dialect, |_, _, _| {
        node_count += 1;
        Ok(())
    })?;
    to.put_number(node_count)?;
    each_node(stream, dialect, |base, head, entries| {
        to.put_string(&bytes_of(base))?;
        to.put_string(&head.finish_with(entries))
    })?;

    to.put_count(log.len)?;
    let History { last_id, max_deleted_id, entries_added } = log.history;
    [last_id, log.first_id(), max_deleted_id].into_iter().try_for_each(|id| put_id(to, id))?;
    to.put_number(entries_added)?;
    to.put_count(stream.groups().len())?;
    for (name, group) in stream.groups() {
        to.put_string(name)?;
        put_id(to, group.last_id)?;
        to.put_number(group.entries_read.unwrap_or(-1) as u64)?;
        to.put_count(group.pending().len())?;
        for (&id, pending) in group.pending() {
            to.write_all(&bytes_of(id))?;
            to.put_time(pending.delivered_at)?;
            to.put_number(pending.deliveries as u64)?;
        }
        to.put_count(group.consumers().len())?;
        for (name, consumer) in group.consumers() {
            to.put_string(name)?;
            to.put_time(consumer.seen_at)?;
            to.put_count(consumer.pending_len())?;
            group.pending_in(Id::ZERO..=Id::MAX, Some(consumer)).try_for_each(|(id, _)| to.write_all(&bytes_of(id)))?;
        }
    }
    Ok(())
}

fn put_id(to: &mut impl Write, id: Id) -> io::Result<()> {
    to.put_number(id.millis).and_then(|()| to.put_number(id.sequence))
}

/// Shows `visit` each node's ID, the items before its entries, and its entries.
fn each_node(
    stream: View<'_, Stream>,
    dialect: Dialect,
    mut visit: impl FnMut(Id, Listpack, &Listpack) -> io::Result<()>,
) -> io::Result<()> {
    let mut all = stream.log().range(Id::ZERO..=Id::MAX).peekable();
    while let Some(&first) = all.peek() {
        let names = || first.fields().map(|(name, _)| name);
        let (mut entries, mut count) = (Listpack::new(dialect), 0);
        while let Some(entry) = all.next_if(|_| count < NODE_ENTRIES && entries.body_bytes() < NODE_BYTES) {
            let (pairs, shares_names) = (entry.fields().count(), entry.fields().map(|(name, _)| name).eq(names()));
            entries.push_integer(if shares_names { SHARES_NAMES } else { 0 });
            entries.push_integer(entry.id.millis.wrapping_sub(first.id.millis) as i64);
            entries.push_integer(entry.id.sequence.wrapping_sub(first.id.sequence) as i64);
            if shares_names {
                entry.fields().for_each(|(_, value)| entries.push(value));
            } else {
                entries.push_integer(pairs as i64);
                entry.fields().flat_map(<[&[u8]; 2]>::from).for_each(|text| entries.push(text));
            }
            entries.push_integer(item_count(pairs, shares_names));
            count += 1;
        }
        let mut head = Listpack::new(dialect);
        [count, 0, names().count() as i64].into_iter().for_each(|number| head.push_integer(number));
        names().for_each(|name| head.push(name));
        head.push_integer(0);
        visit(first.id, head, &entries)?;
    }
    Ok(())
}
