//! What the commands on hashes, sets and sorted sets have in common.

pub mod expiry;
pub mod random;
pub mod scan;

use crate::dispatch::{Call, CommandError, KeyFlags, KeySpec, Outcome};
use crate::resp::{DoubleText, Reply, Version, parse_integer};
use crate::types::hash::Hash;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::{Draft, Element, Elements};

pub const LOOK: KeySpec = KeySpec::at(1, &[KeyFlags::RO]);
pub const READ: KeySpec = KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS]);
pub const INSERT: KeySpec = KeySpec::at(1, &[KeyFlags::RW, KeyFlags::INSERT]);
pub const UPDATE: KeySpec = KeySpec::at(1, &[KeyFlags::RW, KeyFlags::UPDATE]);
pub const READ_AND_UPDATE: KeySpec = KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE]);
pub const DELETE: KeySpec = KeySpec::at(1, &[KeyFlags::RW, KeyFlags::DELETE]);
pub const TAKE: KeySpec = KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::DELETE]);

/// The two keys of a STORE command.
pub const DESTINATION: KeySpec = KeySpec::at(1, &[KeyFlags::OW, KeyFlags::UPDATE]);
pub const SOURCE: KeySpec = KeySpec::at(2, &[KeyFlags::RO, KeyFlags::ACCESS]);

pub const BY_CHANCE: &[&str] = &["nondeterministic_output"];
pub const IN_ANY_ORDER: &[&str] = &["nondeterministic_output_order"];

/// How a type's elements appear in replies.
pub trait Shown: Elements {
    /// The option that asks for values beside the names. `None` if there are no values.
    const WITH_VALUES: Option<&str>;

    fn write_value(reply: &mut Reply, value: Self::Value<'_>);

    /// As a scan gives it: a bulk string in either protocol.
    fn write_value_as_text(reply: &mut Reply, value: Self::Value<'_>) {
        Self::write_value(reply, value);
    }
}

impl Shown for Hash {
    const WITH_VALUES: Option<&str> = Some("withvalues");

    #[inline]
    fn write_value(reply: &mut Reply, value: &[u8]) {
        reply.bulk(value);
    }
}

impl Shown for Set {
    const WITH_VALUES: Option<&str> = None;

    fn write_value(_: &mut Reply, (): ()) {}
}

impl Shown for SortedSet {
    const WITH_VALUES: Option<&str> = Some("withscores");

    #[inline]
    fn write_value(reply: &mut Reply, score: f64) {
        reply.double(score);
    }

    fn write_value_as_text(reply: &mut Reply, score: f64) {
        reply.bulk(&DoubleText::new(score));
    }
}

/// The shape of an array of elements.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    Names,
    /// Names and values alternate.
    Flat,
    /// Each name is in an array with its value.
    Pairs,
}

impl Listing {
    /// The usual shape, which depends on the protocol.
    pub fn new(reply: &Reply, with_values: bool) -> Self {
        match reply.version {
            _ if !with_values => Self::Names,
            Version::Resp2 => Self::Flat,
            Version::Resp3 => Self::Pairs,
        }
    }

    /// Starts the array. So many elements must follow.
    pub fn begin(self, reply: &mut Reply, count: usize) {
        reply.array(if self == Self::Flat { 2 * count } else { count });
    }

    #[inline]
    pub fn write<T: Shown>(self, reply: &mut Reply, (name, value): Element<'_, T>) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.bulk(name.as_ref());
        if self != Self::Names {
            T::write_value(reply, value);
        }
    }
}

#[inline]
pub fn value_or_null<T: Shown>(reply: &mut Reply, value: Option<T::Value<'_>>) {
    match value {
        Some(value) => T::write_value(reply, value),
        None => reply.null(),
    }
}

/// HLEN, SCARD and ZCARD.
pub fn length<T: Elements>(call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.store.view::<T>(call.key(1))?.len());
    Ok(())
}

/// HEXISTS and SISMEMBER.
pub fn contains<T: Elements>(call: &mut Call<'_>) -> Outcome {
    call.reply.integer(call.store.view::<T>(call.key(1))?.contains(call.args[2]).into());
    Ok(())
}

/// HGET and ZSCORE.
pub fn get<T: Shown>(call: &mut Call<'_>) -> Outcome {
    value_or_null::<T>(call.reply, call.store.view::<T>(call.key(1))?.get(call.args[2]));
    Ok(())
}

/// HMGET and ZMSCORE.
pub fn get_many<T: Shown>(call: &mut Call<'_>) -> Outcome {
    let (view, names) = (call.store.view::<T>(call.key(1))?, &call.args[2..]);
    call.reply.array(names.len());
    names.iter().for_each(|name| value_or_null::<T>(call.reply, view.get(name)));
    Ok(())
}

/// HDEL, SREM and ZREM.
pub fn remove<T: Elements>(call: &mut Call<'_>) -> Outcome {
    let (key, names) = (call.key(1), &call.args[2..]);
    let removed = call.store.edit::<T, _>(key, |draft| Ok(names.iter().filter(|name| draft.remove(name)).count()))?;
    call.reply.count(removed);
    Ok(())
}

/// Ends a STORE command.
pub fn store<T: Elements>(call: &mut Call<'_>, result: Draft<'static, T>) -> Outcome {
    call.reply.count(result.view().len());
    Ok(call.store.replace(call.key(1), result)?)
}

/// The count that SPOP, ZPOPMIN and ZPOPMAX may have.
pub fn pop_count(call: &Call<'_>) -> Result<Option<usize>, CommandError> {
    match call.args.len() {
        2 => Ok(None),
        3 => call.at_least(2, 0, "ERR value is out of range, must be positive").map(Some),
        _ => Err(CommandError::SYNTAX),
    }
}

/// The operand of SINTERCARD's or ZINTERCARD's LIMIT, where 0 is none.
pub fn parse_limit(text: &[u8]) -> Result<usize, CommandError> {
    match parse_integer(text) {
        Some(0) => Ok(usize::MAX),
        Some(limit @ 1..) => Ok(limit as usize),
        _ => Err(CommandError::Fixed("ERR LIMIT can't be negative")),
    }
}
