//! XINFO: what there is to know about a stream, its groups and their consumers.

use almandine_core::Key;

use super::id::write_id;
use super::{NO_KEY, VARYING, is_option, limit, no_group, stream, write_all, write_entry};
use crate::commands::introspection::help;
use crate::dispatch::{Call, Command, CommandError, Flags, KeyFlags, KeySpec, Keyspace, Outcome};
use crate::resp::Reply;
use crate::types::View;
use crate::types::stream::{Consumer, Group, Id, Log, Stream};

/// FULL lists this many entries, and as many of each pending list, unless COUNT says otherwise.
const DEFAULT_COUNT: i64 = 10;

pub const COMMANDS: &[Command] =
    &[Command::container("xinfo", XINFO).summary("Tells details about a stream and its consumer groups.")];

const XINFO: &[Command] = &[
    inquiry("xinfo|consumers", 4, consumers).summary("Describes each consumer of a group.").tips(VARYING),
    inquiry("xinfo|groups", 3, groups).summary("Describes each group of a stream."),
    inquiry("xinfo|stream", -3, describe).summary("Describes a stream, in brief or in full."),
    stream("xinfo|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

const fn inquiry(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    const KEY: &[KeySpec] = &[KeySpec::at(2, &[KeyFlags::RO, KeyFlags::ACCESS])];
    stream(name, arity, run).flags(&[Flags::READONLY]).keys(KEY)
}

fn existing<'s>(store: &'s Keyspace<'_>, key: Key<'_>) -> Result<View<'s, Stream>, CommandError> {
    Some(store.view::<Stream>(key)?).filter(|stream| stream.exists()).ok_or(NO_KEY)
}

/// Writes a key of a map, whose value must follow.
fn field<'r>(reply: &'r mut Reply, name: &str) -> &'r mut Reply {
    reply.bulk(name.as_bytes());
    reply
}

fn write_or_null<T>(reply: &mut Reply, value: Option<T>, write: impl FnOnce(&mut Reply, T)) {
    match value {
        Some(value) => write(reply, value),
        None => reply.null(),
    }
}

fn consumers(call: &mut Call<'_>) -> Outcome {
    let group = existing(&call.store, call.key(2))?.groups().get(call.args[3]).ok_or_else(|| no_group(call.args))?;
    let since = |time: i64| (call.store.now().0 - time).max(0);
    write_all(call.reply, group.consumers().iter(), |reply, (name, consumer)| {
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "pending").count(consumer.pending_len());
        field(reply, "idle").integer(since(consumer.seen_at));
        field(reply, "inactive").integer(consumer.active_at.map_or(-1, since));
    });
    Ok(())
}

fn groups(call: &mut Call<'_>) -> Outcome {
    let stream = existing(&call.store, call.key(2))?;
    write_all(call.reply, stream.groups().iter(), |reply, (name, group)| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending().len());
        write_progress(reply, group, &stream.log());
    });
    Ok(())
}

/// Three fields.
fn write_progress(reply: &mut Reply, group: &Group, log: &Log<'_>) {
    write_id(field(reply, "last-delivered-id"), group.last_id);
    write_or_null(field(reply, "entries-read"), group.entries_read, Reply::integer);
    write_or_null(field(reply, "lag"), group.lag(log), Reply::integer);
}

/// How long FULL's lists may be, if FULL is asked for.
fn parse_full(call: &Call<'_>) -> Result<Option<usize>, CommandError> {
    let is_full = is_option(call.args, 3, "full", 0);
    let count = match call.args.len() {
        3 => return Ok(None),
        4 if is_full => DEFAULT_COUNT,
        6 if is_full && is_option(call.args, 4, "count", 1) => call.integer(5)?,
        _ => return Err(call.misused()),
    };
    Ok(Some(limit(if count < 0 { DEFAULT_COUNT } else { count })))
}

fn describe(call: &mut Call<'_>) -> Outcome {
    let stream = existing(&call.store, call.key(2))?;
    let (full, log, reply) = (parse_full(call)?, stream.log(), &mut *call.reply);
    reply.map(if full.is_some() { 9 } else { 10 });
    field(reply, "length").count(log.len);
    // There is no radix tree. These are the blocks, and the blocks with a root.
    field(reply, "radix-tree-keys").count(log.block_count());
    field(reply, "radix-tree-nodes").count(log.block_count() + 1);
    write_id(field(reply, "last-generated-id"), log.history.last_id);
    write_id(field(reply, "max-deleted-entry-id"), log.history.max_deleted_id);
    field(reply, "entries-added").integer(log.history.entries_added as i64);
    write_id(field(reply, "recorded-first-entry-id"), log.first_id());
    if let Some(most) = full {
        write_all(field(reply, "entries"), log.after(Id::ZERO).take(most), write_entry);
        write_all(field(reply, "groups"), stream.groups().iter(), |reply, (name, group)| {
            write_group(reply, name, group, &log, most);
        });
    } else {
        field(reply, "groups").count(stream.groups().len());
        write_or_null(field(reply, "first-entry"), log.first(), write_entry);
        write_or_null(field(reply, "last-entry"), log.last(), write_entry);
    }
    Ok(())
}

fn write_group(reply: &mut Reply, name: &[u8], group: &Group, log: &Log<'_>, most: usize) {
    reply.map(7);
    field(reply, "name").bulk(name);
    write_progress(reply, group, log);
    write_pending(reply, group, None, most);
    write_all(field(reply, "consumers"), group.consumers().iter(), |reply, (name, consumer)| {
        reply.map(5);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").integer(consumer.seen_at);
        field(reply, "active-time").integer(consumer.active_at.unwrap_or(-1));
        write_pending(reply, group, Some(consumer), most);
    });
}

/// Two fields, about one consumer's pending entries or about all.
fn write_pending(reply: &mut Reply, group: &Group, owner: Option<&Consumer>, most: usize) {
    let len = owner.map_or(group.pending().len(), Consumer::pending_len);
    field(reply, "pel-count").count(len);
    field(reply, "pending").array(len.min(most));
    for (id, pending) in group.pending_in(Id::ZERO..=Id::MAX, owner).take(most) {
        reply.array(if owner.is_some() { 3 } else { 4 });
        write_id(reply, id);
        if owner.is_none() {
            reply.bulk(&pending.owner);
        }
        reply.integer(pending.delivered_at);
        reply.integer(pending.deliveries);
    }
}
