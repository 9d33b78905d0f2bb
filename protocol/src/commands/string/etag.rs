//! Garnet's ETags: a number beside a string, which every write to the key moves on. A key with none has 0.

use almandine_core::{Entry, Kind, Record, UnixMillis};

use super::{READ, READ_AND_UPDATE, string};
use crate::commands::expiry::TimeForm;
use crate::dispatch::{Call, Command, CommandError, Flags, KeyFlags, KeySpec, Outcome, of_kind};
use crate::resp::Reply;

pub const COMMANDS: &[Command] = &[
    writer("setwithetag", -3, setwithetag)
        .summary("Gives a key a string and its next ETag, the first being 1, and returns that.")
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::UPDATE])]),
    writer("setifmatch", -4, |call| set_if(call, |given, held| given == held, Entry::etag_after))
        .summary("Gives a key a string and the next ETag, unless it exists with an ETag other than the given one.")
        .keys(READ_AND_UPDATE),
    writer("setifgreater", -4, |call| set_if(call, |given, held| given > held, |given| given))
        .summary("Gives a key a string and the given ETag, unless it exists with one as great.")
        .keys(READ_AND_UPDATE),
    tagged("getwithetag", 2, |call| get_unless(call, None))
        .summary("Returns a key's ETag and its string.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .keys(READ),
    tagged("getifnotmatch", 3, |call| get_unless(call, Some(etag_argument(call, 2)?)))
        .summary("Returns a key's ETag, and its string unless the ETag is the given one.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .keys(READ),
    tagged("delifgreater", 3, delifgreater)
        .summary("Removes a string if the given ETag is greater than its own.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(&[KeySpec::at(1, &[KeyFlags::RM, KeyFlags::DELETE])]),
];

const fn tagged(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    string(name, arity, run).not_in_valkey()
}

const fn writer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    tagged(name, arity, run).flags(&[Flags::WRITE, Flags::DENYOOM]).tells(super::SET)
}

fn etag_argument(call: &Call<'_>, position: usize) -> Result<u64, CommandError> {
    Ok(call.at_least(position, 0, "ERR the ETag must be an integer from 0 to 9223372036854775807")? as u64)
}

/// Reads `[EX seconds | PX milliseconds] [NOGET]` from `start` on. Returns the expiry, and whether NOGET is there.
fn options(call: &Call<'_>, start: usize) -> Result<(Option<UnixMillis>, bool), CommandError> {
    const OPTIONS: &[(&str, Option<TimeForm>)] =
        &[("ex", Some(TimeForm::Seconds)), ("px", Some(TimeForm::Millis)), ("noget", None)];
    let (mut expiry, mut has_noget, mut rest) = (None, false, start..call.args.len());
    while let Some(position) = rest.next() {
        match call.choice(position, OPTIONS)? {
            Some(_) if expiry.is_some() => return Err(CommandError::SYNTAX),
            Some(form) => expiry = Some(form.parse(call, rest.next().ok_or(CommandError::SYNTAX)?, 1)?),
            None => has_noget = true,
        }
    }
    Ok((expiry, has_noget))
}

fn pair(reply: &mut Reply, etag: u64, value: Option<Record<'_>>) {
    reply.array(2);
    reply.integer(etag as i64);
    reply.value_or_null(value);
}

fn setwithetag(call: &mut Call<'_>) -> Outcome {
    let (expiry, false) = options(call, 3)? else { return Err(CommandError::SYNTAX) };
    let key = call.key(1);
    let mut entry = call.store.modify(key)?;
    let etag = Entry::etag_after(entry.get().map_or(0, Record::etag));
    entry.tag_writes(etag);
    entry.set(call.args[2], expiry)?;
    call.reply.integer(etag as i64);
    Ok(())
}

/// With no expiry among the options, the key keeps the one that it has.
fn set_if(call: &mut Call<'_>, allows: fn(u64, u64) -> bool, new_etag: fn(u64) -> u64) -> Outcome {
    let (key, given, (expiry, has_noget)) = (call.key(1), etag_argument(call, 3)?, options(call, 4)?);
    let mut entry = call.store.modify(key)?;
    let old = of_kind(Kind::STRING, entry.get())?;
    if let Some(old) = old.filter(|old| !allows(given, old.etag())) {
        pair(call.reply, old.etag(), Some(old).filter(|_| !has_noget));
        return Ok(());
    }
    let expiry = expiry.or(old.and_then(Record::expiry));
    entry.tag_writes(new_etag(given));
    entry.set(call.args[2], expiry)?;
    pair(call.reply, new_etag(given), None);
    Ok(())
}

fn get_unless(call: &mut Call<'_>, known: Option<u64>) -> Outcome {
    match call.store.read_string(call.key(1))? {
        Some(record) => pair(call.reply, record.etag(), Some(record).filter(|_| known != Some(record.etag()))),
        None => call.reply.null(),
    }
    Ok(())
}

fn delifgreater(call: &mut Call<'_>) -> Outcome {
    let (key, given) = (call.key(1), etag_argument(call, 2)?);
    let mut entry = call.store.modify(key)?;
    let is_greater = of_kind(Kind::STRING, entry.get())?.is_some_and(|record| given > record.etag());
    call.reply.integer((is_greater && entry.remove()?).into());
    Ok(())
}
