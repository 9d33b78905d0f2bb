//! Reading and writing the fields of hashes.

mod expiry;

use super::counter::{Float, NOT_A_FLOAT, NOT_FINITE, OVERFLOW};
use super::elements::expiry::counted;
use super::elements::{
    self, BY_CHANCE, DELETE, IN_ANY_ORDER, INSERT, LOOK, READ, READ_AND_UPDATE, TAKE, UPDATE, random, scan,
    value_or_null,
};
use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, Outcome, Target};
use crate::resp::parse_integer;
use crate::types::hash::Hash;

pub const COMMANDS: &[&[Command]] = &[FIELDS, expiry::COMMANDS];

const FIELDS: &[Command] = &[
    setter("hset", -4, hset)
        .aims_at::<Hash>(Target::Found)
        .summary("Gives fields of a hash their values, and counts the new ones.")
        .keys(&[UPDATE]),
    setter("hmset", -4, hmset)
        .tells(Events::Edits(&["hset"]))
        .aims_at::<Hash>(Target::Found)
        .summary("Gives fields of a hash their values.")
        .keys(&[UPDATE]),
    setter("hsetnx", 4, hsetnx)
        .tells(Events::Edits(&["hset"]))
        .aims_at::<Hash>(Target::Found)
        .summary("Gives a field of a hash a value, unless the field exists.")
        .keys(&[INSERT]),
    setter("hincrby", 4, hincrby)
        .aims_at::<Hash>(Target::Found)
        .summary("Adds an amount to the integer in a field.")
        .keys(&[READ_AND_UPDATE]),
    setter("hincrbyfloat", 4, hincrbyfloat)
        .aims_at::<Hash>(Target::Found)
        .summary("Adds an amount to the floating-point number in a field.")
        .keys(&[READ_AND_UPDATE]),
    writer("hdel", -3, elements::remove::<Hash>)
        .aims_at::<Hash>(Target::Found)
        .summary("Removes fields from a hash.")
        .keys(&[DELETE]),
    writer("hgetdel", -5, hgetdel)
        .tells(Events::Edits(&["hdel"]))
        .summary("Removes fields from a hash, and returns their values.")
        .keys(&[TAKE]),
    getter("hget", 3, elements::get::<Hash>).aims_at::<Hash>(Target::Found).summary("Returns the value of a field."),
    getter("hmget", -3, elements::get_many::<Hash>)
        .aims_at::<Hash>(Target::Found)
        .summary("Returns the values of several fields."),
    getter("hexists", 3, elements::contains::<Hash>)
        .aims_at::<Hash>(Target::Found)
        .summary("Tells whether a hash has a field.")
        .keys(&[LOOK]),
    getter("hlen", 2, elements::length::<Hash>).summary("Counts the fields of a hash.").keys(&[LOOK]),
    getter("hstrlen", 3, hstrlen)
        .aims_at::<Hash>(Target::Found)
        .summary("Counts the bytes of a field's value.")
        .keys(&[LOOK]),
    reader("hgetall", 2, hgetall).summary("Returns all fields of a hash, with their values.").tips(IN_ANY_ORDER),
    reader("hkeys", 2, |call| list(call, |name, _| name)).summary("Returns all fields of a hash.").tips(IN_ANY_ORDER),
    reader("hvals", 2, |call| list(call, |_, value| value)).summary("Returns all values of a hash.").tips(IN_ANY_ORDER),
    reader("hrandfield", -2, random::pick::<Hash>)
        .summary("Returns fields of a hash, by chance.")
        .tips(BY_CHANCE)
        .costly(),
    reader("hscan", -3, scan::scan::<Hash>)
        .summary("Returns some fields of a hash, and a cursor from which to go on.")
        .tips(BY_CHANCE)
        .costly(),
];

const fn writer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::HASH]).flags(&[Flags::WRITE, Flags::FAST])
}

const fn setter(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    writer(name, arity, run).flags(&[Flags::DENYOOM])
}

const fn reader(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::HASH]).flags(&[Flags::READONLY]).keys(&[READ])
}

const fn getter(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    reader(name, arity, run).flags(&[Flags::FAST])
}

fn hset(call: &mut Call<'_>) -> Outcome {
    let added = set_all(call)?;
    call.reply.count(added);
    Ok(())
}

fn hmset(call: &mut Call<'_>) -> Outcome {
    set_all(call)?;
    call.reply.ok();
    Ok(())
}

/// Returns the number of new fields.
#[inline]
fn set_all(call: &mut Call<'_>) -> Result<usize, CommandError> {
    let (pairs, []) = call.args[2..].as_chunks() else { return Err(CommandError::wrong_arity(call.command.name)) };
    let key = call.key(1);
    call.store.edit::<Hash, _>(key, |hash| Ok(pairs.iter().filter(|[name, value]| hash.set(name, value)).count()))
}

fn hsetnx(call: &mut Call<'_>) -> Outcome {
    let (key, name, value) = (call.key(1), call.args[2], call.args[3]);
    let is_new = call.store.edit::<Hash, _>(key, |hash| Ok(!hash.view().contains(name) && hash.set(name, value)))?;
    call.reply.integer(is_new.into());
    Ok(())
}

fn hincrby(call: &mut Call<'_>) -> Outcome {
    let (key, name, amount) = (call.key(1), call.args[2], call.integer(3)?);
    call.store.edit::<Hash, _>(key, |hash| {
        let old = hash.view().get(name).map_or(Some(0), parse_integer);
        let sum =
            old.ok_or(CommandError::Fixed("ERR hash value is not an integer"))?.checked_add(amount).ok_or(OVERFLOW)?;
        hash.set_keeping_deadline(name, itoa::Buffer::new().format(sum).as_bytes());
        call.reply.integer(sum);
        Ok(())
    })
}

fn hincrbyfloat(call: &mut Call<'_>) -> Outcome {
    let (key, name, amount) = (call.key(1), call.args[2], Float::parse(call.args[3]).ok_or(NOT_A_FLOAT)?);
    if !amount.is_finite() {
        return Err(CommandError::Fixed("ERR value is NaN or Infinity"));
    }
    call.store.edit::<Hash, _>(key, |hash| {
        let old = Float::parse(hash.view().get(name).unwrap_or(b"0"));
        let sum = old.ok_or(CommandError::Fixed("ERR hash value is not a float"))?.plus(amount);
        let text = sum.to_decimal().ok_or(NOT_FINITE)?;
        hash.set_keeping_deadline(name, text.as_bytes());
        call.reply.bulk(text.as_bytes());
        Ok(())
    })
}

fn hgetdel(call: &mut Call<'_>) -> Outcome {
    let (key, names) = (call.key(1), counted::<Hash>(call, 2, 1)?);
    call.reply.array(names.len());
    call.store.edit::<Hash, _>(key, |hash| {
        for name in names {
            value_or_null::<Hash>(call.reply, hash.view().get(name));
            hash.remove(name);
        }
        Ok(())
    })
}

fn hstrlen(call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.store.view::<Hash>(call.key(1))?.get(call.args[2]).map_or(0, <[u8]>::len));
    Ok(())
}

fn hgetall(call: &mut Call<'_>) -> Outcome {
    let hash = call.store.view::<Hash>(call.key(1))?;
    call.reply.map(hash.len());
    for (name, value) in hash.elements() {
        call.reply.bulk(name);
        call.reply.bulk(value);
    }
    Ok(())
}

/// Replies with one part of each field.
fn list(call: &mut Call<'_>, part: impl for<'a> Fn(&'a [u8], &'a [u8]) -> &'a [u8]) -> Outcome {
    let hash = call.store.view::<Hash>(call.key(1))?;
    call.reply.array(hash.len());
    hash.elements().for_each(|(name, value)| call.reply.bulk(part(name, value)));
    Ok(())
}
