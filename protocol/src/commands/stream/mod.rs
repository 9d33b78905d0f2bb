//! Streams. This file has the ranges of entries, and what the other files share.

mod group;
mod id;
mod info;
mod pending;
mod read;
mod write;

use almandine_core::Key;
use id::{parse_interval, write_id};

use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome, view_of};
use crate::resp::Reply;
use crate::types::stream::{Entry, Stream};

const READ: KeySpec = KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS]);
const UPDATE: KeySpec = KeySpec::at(1, &[KeyFlags::RW, KeyFlags::UPDATE]);
const DELETE: KeySpec = KeySpec::at(1, &[KeyFlags::RW, KeyFlags::DELETE]);
const VARYING: &[&str] = &["nondeterministic_output"];
const NO_KEY: CommandError = CommandError::Fixed("ERR no such key");

pub const COMMANDS: &[&[Command]] =
    &[RANGES, write::COMMANDS, read::COMMANDS, group::COMMANDS, pending::COMMANDS, info::COMMANDS];

const RANGES: &[Command] = &[
    stream("xlen", 2, xlen)
        .summary("Counts the entries of a stream.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .keys(&[KeySpec::at(1, &[KeyFlags::RO])]),
    stream("xrange", -4, |call| range(call, false))
        .summary("Returns a stream's entries between two IDs, oldest first.")
        .flags(&[Flags::READONLY])
        .keys(&[READ]),
    stream("xrevrange", -4, |call| range(call, true))
        .summary("Returns a stream's entries between two IDs, newest first.")
        .flags(&[Flags::READONLY])
        .keys(&[READ]),
];

const fn stream(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::STREAM])
}

/// Whether the argument at `position` is this option, and has its operands after it.
#[inline]
fn is_option(args: &[&[u8]], position: usize, name: &str, operands: usize) -> bool {
    position + operands < args.len() && args[position].eq_ignore_ascii_case(name.as_bytes())
}

/// A count of which 0 is no limit.
fn limit(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}

/// Before a command that makes a consumer by naming it.
#[inline]
fn tell_if_new(call: &mut Call<'_>, key: Key<'_>, group: &[u8], consumer: &[u8]) {
    let stream = call.is_attended.then(|| view_of::<Stream>(call.store.peek(key).ok()?).ok()).flatten();
    if stream
        .and_then(|stream| stream.groups().get(group))
        .is_some_and(|group| !group.consumers().contains_key(consumer))
    {
        call.tell(Events::Edits(&["xgroup-createconsumer"]));
    }
}

/// A message that quotes two names.
fn quoting_both(before: &str, first: &[u8], between: &str, second: &[u8], after: &str) -> CommandError {
    let (start, end) = (CommandError::quoting(before, first, between), CommandError::quoting("", second, after));
    CommandError::Built([start.message(), end.message()].concat().into())
}

fn no_key_or_group(key: &[u8], group: &[u8], after: &str) -> CommandError {
    quoting_both("NOGROUP No such key '", key, "' or consumer group '", group, after)
}

/// For a subcommand, whose key and group are arguments 2 and 3.
fn no_group(args: &[&[u8]]) -> CommandError {
    quoting_both("NOGROUP No such consumer group '", args[3], "' for key name '", args[2], "'")
}

/// An array of items, which are counted first.
#[inline]
fn write_all<T>(reply: &mut Reply, items: impl Iterator<Item = T> + Clone, mut write: impl FnMut(&mut Reply, T)) {
    reply.array(items.clone().count());
    items.for_each(|item| write(reply, item));
}

#[inline]
fn write_entry(reply: &mut Reply, entry: Entry<'_>) {
    reply.array(2);
    write_id(reply, entry.id);
    reply.array(2 * entry.fields().count());
    for (name, value) in entry.fields() {
        reply.bulk(name);
        reply.bulk(value);
    }
}

fn xlen(call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.store.view::<Stream>(call.key(1))?.log().len);
    Ok(())
}

fn range(call: &mut Call<'_>, is_reversed: bool) -> Outcome {
    let (start, end) = if is_reversed { (3, 2) } else { (2, 3) };
    let (ids, mut count) = (parse_interval(call.args[start], call.args[end])?, usize::MAX);
    for position in (4..call.args.len()).step_by(2) {
        if !is_option(call.args, position, "count", 1) {
            return Err(CommandError::SYNTAX);
        }
        count = call.integer(position + 1)?.max(0) as usize;
    }
    let stream = call.store.view::<Stream>(call.key(1))?;
    if count == 0 && stream.exists() {
        call.reply.null_array();
    } else if is_reversed {
        write_all(call.reply, stream.log().reverse_range(ids).take(count), write_entry);
    } else {
        write_all(call.reply, stream.log().range(ids).take(count), write_entry);
    }
    Ok(())
}
