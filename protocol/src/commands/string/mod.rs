//! Reading and writing strings, whole or in part.

pub mod etag;
pub(super) mod options;

use std::ops::Range;

use almandine_core::{Entry, Error, Kind, Record, UnixMillis};
use options::{Condition, Grammar, Lifetime, Options};

use super::expiry::{TimeForm, expire_at};
use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome, of_kind};
use crate::resp::parse_integer;

const READ: &[KeySpec] = &[KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS])];
const READ_AND_UPDATE: &[KeySpec] = &[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE])];
const OVERWRITE: KeySpec = KeySpec::at(1, &[KeyFlags::OW, KeyFlags::UPDATE]);
const CREATE: KeySpec = KeySpec::at(1, &[KeyFlags::OW, KeyFlags::INSERT]);
const SET: Events = Events::Sets(&["set"]);
const SET_EXPIRING: Events = Events::Times(&["set", "expire"]);
const SPLIT_WRITE_TIPS: &[&str] = &["request_policy:multi_shard", "response_policy:all_succeeded"];

pub const COMMANDS: &[Command] = &[
    string("get", 2, get).summary("Returns a key's string.").flags(&[Flags::READONLY, Flags::FAST]).keys(READ),
    string("set", -3, set)
        .tells(SET)
        .summary("Gives a key a string, whatever it held.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE, KeyFlags::VARIABLE_FLAGS])])
        .keys_found_by(key_of_set),
    string("setnx", 3, setnx)
        .tells(SET)
        .summary("Gives a key a string, unless the key exists.")
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST])
        .keys(&[CREATE]),
    string("setex", 4, |call| set_expiring(call, TimeForm::Seconds))
        .tells(SET)
        .summary("Gives a key a string for so many seconds.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[OVERWRITE]),
    string("psetex", 4, |call| set_expiring(call, TimeForm::Millis))
        .tells(SET)
        .summary("Gives a key a string for so many milliseconds.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[OVERWRITE]),
    string("getset", 3, getset)
        .tells(SET)
        .summary("Gives a key a string, and returns the one that it had.")
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST])
        .keys(READ_AND_UPDATE),
    string("getdel", 2, getdel)
        .summary("Removes a key, and returns the string that it had.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::DELETE])]),
    string("getex", -2, getex)
        .summary("Returns a key's string, and changes its expiry if asked to.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(READ_AND_UPDATE),
    string("delifeq", 3, delifeq)
        .summary("Removes a key if it holds the given string.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(&[KeySpec::at(1, &[KeyFlags::RM, KeyFlags::DELETE])]),
    string("mget", -2, mget)
        .summary("Returns the strings of several keys, as they are at one moment.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .tips(&["request_policy:multi_shard"])
        .keys(&[KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS]).and_every(1)]),
    string("mset", -3, mset)
        .tells(SET)
        .summary("Gives several keys their strings in one step.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .tips(SPLIT_WRITE_TIPS)
        .keys(&[OVERWRITE.and_every(2)]),
    string("msetnx", -3, msetnx)
        .tells(SET)
        .summary("Gives several keys their strings in one step, unless any of the keys exists.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[CREATE.and_every(2)]),
    string("msetex", -4, msetex)
        .tells(SET)
        .summary("Gives several keys their strings and a common expiry in one step.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .tips(SPLIT_WRITE_TIPS)
        .keys(&[OVERWRITE.counted(2)]),
    string("append", 3, append)
        .summary("Adds bytes to the end of a key's string.")
        .costly()
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST])
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::INSERT])]),
    string("strlen", 2, strlen)
        .summary("Counts the bytes of a key's string.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .keys(&[KeySpec::at(1, &[KeyFlags::RO])]),
    string("getrange", 4, getrange)
        .summary("Returns the bytes of a key's string from one offset through another.")
        .flags(&[Flags::READONLY])
        .keys(READ),
    string("substr", 4, getrange).summary("Does what GETRANGE does.").flags(&[Flags::READONLY]).keys(READ),
    string("setrange", 4, setrange)
        .summary("Writes bytes into a key's string at an offset, filling any gap with zeros.")
        .costly()
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::UPDATE])]),
];

const fn string(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::STRING])
}

/// Unless GET is among the options, the old value is overwritten unseen.
fn key_of_set(arguments: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) {
    let returns_old = arguments[3..].iter().any(|option| option.eq_ignore_ascii_case(b"get"));
    found(1, if returns_old { READ_AND_UPDATE[0].flags } else { OVERWRITE.flags });
}

fn get(call: &mut Call<'_>) -> Outcome {
    call.reply.value_or_null(call.store.read_string(call.key(1))?);
    Ok(())
}

fn set(call: &mut Call<'_>) -> Outcome {
    let [_, _, value] = call.args else { return set_with_options(call) };
    let key = call.key(1);
    call.store.upsert(key, value, None)?;
    call.reply.ok();
    Ok(())
}

#[inline(never)]
fn set_with_options(call: &mut Call<'_>) -> Outcome {
    let Options { condition, lifetime, returns_old, .. } = Options::parse(call, 3, Grammar::Set)?;
    if returns_old {
        get(call)?;
    }
    let is_written = set_if(call, call.args[2], condition, lifetime)?;
    match (returns_old, is_written) {
        (true, _) => {}
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    Ok(())
}

fn setnx(call: &mut Call<'_>) -> Outcome {
    let is_written = set_if(call, call.args[2], Some(Condition::Absent), Lifetime::Endless)?;
    call.reply.integer(is_written.into());
    Ok(())
}

fn set_expiring(call: &mut Call<'_>, form: TimeForm) -> Outcome {
    set_if(call, call.args[3], None, Lifetime::parse(call, 2, form)?)?;
    call.reply.ok();
    Ok(())
}

fn getset(call: &mut Call<'_>) -> Outcome {
    get(call)?;
    let key = call.key(1);
    Ok(call.store.upsert(key, call.args[2], None)?)
}

/// Writes the first key if it meets the condition, and says whether it did.
fn set_if(
    call: &mut Call<'_>,
    value: &[u8],
    condition: Option<Condition<'_>>,
    lifetime: Lifetime,
) -> Result<bool, CommandError> {
    let (key, now) = (call.key(1), call.store.horizon());
    if let Lifetime::Until(_) = lifetime {
        call.tell(SET_EXPIRING);
    }
    let mut entry = call.store.modify(key)?;
    if let Some(condition) = condition
        && !meets(entry.get(), condition)?
    {
        return Ok(false);
    }
    write(&mut entry, value, lifetime, now)?;
    Ok(true)
}

fn meets(record: Option<Record<'_>>, condition: Condition<'_>) -> Result<bool, CommandError> {
    Ok(match condition {
        Condition::Absent => record.is_none(),
        Condition::Present => record.is_some(),
        Condition::Equal(expected) => of_kind(Kind::STRING, record)?.is_some_and(|record| record.bytes() == expected),
    })
}

fn write(entry: &mut Entry<'_>, value: &[u8], lifetime: Lifetime, now: UnixMillis) -> Result<(), Error> {
    let expiry = match lifetime {
        Lifetime::Endless => None,
        Lifetime::Kept => entry.get().and_then(Record::expiry),
        Lifetime::Until(time) if time > now => Some(time),
        Lifetime::Until(_) => {
            entry.remove()?;
            return Ok(());
        }
    };
    entry.set(value, expiry)
}

fn getdel(call: &mut Call<'_>) -> Outcome {
    get(call)?;
    let key = call.key(1);
    call.store.delete(key)?;
    Ok(())
}

fn getex(call: &mut Call<'_>) -> Outcome {
    let Options { lifetime, .. } = Options::parse(call, 2, Grammar::Getex)?;
    get(call)?;
    let (key, now) = (call.key(1), call.store.horizon());
    call.tell(Events::Times(if let Lifetime::Until(_) = lifetime { &["expire"] } else { &["persist"] }));
    match lifetime {
        Lifetime::Kept => false,
        Lifetime::Endless => call.store.modify(key)?.set_expiry(None)?,
        Lifetime::Until(time) => expire_at(&mut call.store.modify(key)?, time, now)?,
    };
    Ok(())
}

fn delifeq(call: &mut Call<'_>) -> Outcome {
    let key = call.key(1);
    let mut entry = call.store.modify(key)?;
    let is_equal = meets(entry.get(), Condition::Equal(call.args[2]))?;
    call.reply.integer((is_equal && entry.remove()?).into());
    Ok(())
}

fn mget(call: &mut Call<'_>) -> Outcome {
    call.reply.array(call.args.len() - 1);
    for position in 1..call.args.len() {
        call.reply.value_or_null(call.store.read(call.key(position))?.filter(|record| record.kind() == Kind::STRING));
    }
    Ok(())
}

fn mset(call: &mut Call<'_>) -> Outcome {
    set_all_if(call, all_pairs(call)?, None, Lifetime::Endless)?;
    call.reply.ok();
    Ok(())
}

fn msetnx(call: &mut Call<'_>) -> Outcome {
    let are_written = set_all_if(call, all_pairs(call)?, Some(Condition::Absent), Lifetime::Endless)?;
    call.reply.integer(are_written.into());
    Ok(())
}

fn msetex(call: &mut Call<'_>) -> Outcome {
    let count = parse_integer(call.args[1]).filter(|count| (1..=i32::MAX.into()).contains(count));
    let count = count.ok_or(CommandError::Fixed("ERR invalid numkeys value or out of range"))?;
    let end = (count as usize).saturating_add(1).saturating_mul(2);
    if end > call.args.len() {
        return Err(CommandError::SYNTAX);
    }
    let Options { condition, lifetime, .. } = Options::parse(call, end, Grammar::Msetex)?;
    let are_written = set_all_if(call, 2..end, condition, lifetime)?;
    call.reply.integer(are_written.into());
    Ok(())
}

/// The places of all arguments, which must pair up as keys and values.
fn all_pairs(call: &Call<'_>) -> Result<Range<usize>, CommandError> {
    let pairs = 1..call.args.len();
    if pairs.len().is_multiple_of(2) { Ok(pairs) } else { Err(CommandError::wrong_arity(call.command.name)) }
}

/// Writes the keys and values that alternate in `pairs` if every key meets the condition, and says whether it did.
fn set_all_if(
    call: &mut Call<'_>,
    pairs: Range<usize>,
    condition: Option<Condition<'_>>,
    lifetime: Lifetime,
) -> Result<bool, CommandError> {
    if let Some(condition) = condition {
        for position in pairs.clone().step_by(2) {
            if !meets(call.store.peek(call.key(position))?, condition)? {
                return Ok(false);
            }
        }
    }
    let now = call.store.horizon();
    if let Lifetime::Until(_) = lifetime {
        call.tell(SET_EXPIRING);
    }
    for position in pairs.step_by(2) {
        let key = call.key(position);
        let mut entry = call.store.modify(key)?;
        if matches!(lifetime, Lifetime::Until(time) if time <= now) {
            // Unlike SET's, this write aborts a WATCH even on a key that was absent.
            entry.set(b"", None)?;
        }
        write(&mut entry, call.args[position + 1], lifetime, now)?;
    }
    Ok(true)
}

/// The length of a string. An absent one is empty.
fn length(record: Option<Record<'_>>) -> Result<usize, CommandError> {
    Ok(of_kind(Kind::STRING, record)?.map_or(0, |record| record.bytes().len()))
}

/// Where `bytes` end if they are written at `offset`, unless that is past the longest string allowed.
fn end_within(max_bytes: usize, offset: usize, bytes: &[u8]) -> Result<usize, CommandError> {
    offset.checked_add(bytes.len()).filter(|&end| end <= max_bytes).ok_or(CommandError::TOO_LONG)
}

fn append(call: &mut Call<'_>) -> Outcome {
    let (key, suffix) = (call.key(1), call.args[2]);
    let mut entry = call.store.modify(key)?;
    end_within(call.limits.max_bulk_bytes, length(entry.get())?, suffix)?;
    call.reply.count(entry.append(suffix)?);
    Ok(())
}

fn strlen(call: &mut Call<'_>) -> Outcome {
    call.reply.count(length(call.store.read(call.key(1))?)?);
    Ok(())
}

fn getrange(call: &mut Call<'_>) -> Outcome {
    let (first, last) = (call.integer(2)?, call.integer(3)?);
    let record = call.store.read_string(call.key(1))?;
    let len = length(record)?;
    // A negative offset counts from the end, and stops at the first byte.
    let place = |offset: i64| if offset < 0 { (offset + len as i64).max(0) } else { offset } as usize;
    let is_reversed = last < first && first < 0;
    let part = place(first)..len.min(place(last) + 1);
    match record.filter(|_| !is_reversed && !part.is_empty()) {
        Some(record) => call.reply.value_part(record, part),
        None => call.reply.bulk(b""),
    }
    Ok(())
}

fn setrange(call: &mut Call<'_>) -> Outcome {
    let offset = usize::try_from(call.integer(2)?).map_err(|_| CommandError::Fixed("ERR offset is out of range"))?;
    let (key, patch) = (call.key(1), call.args[3]);
    let mut entry = call.store.modify(key)?;
    let mut len = length(entry.get())?;
    if !patch.is_empty() {
        let end = end_within(call.limits.max_bulk_bytes, offset, patch)?;
        len = len.max(end);
        entry.patch(len, std::slice::from_ref(&(offset..end)))?[offset..end].copy_from_slice(patch);
    }
    call.reply.count(len);
    Ok(())
}
