//! IDs as clients write and read them.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use crate::dispatch::CommandError;
use crate::resp::{Reply, parse_integer, until_nul};
use crate::types::stream::{Id, NewId};

const INVALID: CommandError = CommandError::Fixed("ERR Invalid stream ID specified as stream command argument");

const MAX_TEXT_BYTES: usize = 127;

/// Half an ID. Like C's `strtoull`, it takes leading space, a sign and zeros. Only a plain negative number is refused.
#[inline]
fn parse_number(text: &[u8]) -> Option<u64> {
    if let Some(plain) = parse_integer(text) {
        return u64::try_from(plain).ok();
    }
    let text = str::from_utf8(text).ok()?.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    text.parse::<i128>().ok().filter(|number| number.unsigned_abs() <= u64::MAX.into()).map(|number| number as u64)
}

/// The milliseconds, and the text after the dash if there is one. As in Valkey, the text ends at a NUL.
#[inline]
fn split(text: &[u8]) -> Result<(u64, Option<&[u8]>), CommandError> {
    let mut halves = until_nul(text).splitn(2, |&byte| byte == b'-');
    let millis = halves.next().filter(|_| text.len() <= MAX_TEXT_BYTES).and_then(parse_number);
    Ok((millis.ok_or(INVALID)?, halves.next()))
}

#[inline]
fn join((millis, sequence): (u64, Option<&[u8]>), missing_sequence: u64) -> Result<Id, CommandError> {
    Ok(Id { millis, sequence: sequence.map_or(Some(missing_sequence), parse_number).ok_or(INVALID)? })
}

/// `millis-sequence`, or `millis` for sequence 0.
#[inline]
pub fn parse_id(text: &[u8]) -> Result<Id, CommandError> {
    join(split(text)?, 0)
}

pub fn parse_ids(texts: &[&[u8]]) -> Result<SmallVec<[Id; 8]>, CommandError> {
    texts.iter().map(|text| parse_id(text)).collect()
}

/// Also `*` and `millis-*`.
#[inline]
pub fn parse_new_id(text: &[u8], now: u64) -> Result<NewId, CommandError> {
    if text == b"*" {
        return Ok(NewId::From(now));
    }
    match split(text)? {
        (millis, Some(b"*")) => Ok(NewId::At(millis)),
        halves => join(halves, 0).map(NewId::Exactly),
    }
}

/// Also `-` and `+`, for the ends of all IDs.
pub fn parse_bound(text: &[u8], missing_sequence: u64) -> Result<Id, CommandError> {
    match text {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        _ => join(split(text)?, missing_sequence),
    }
}

/// The first ID of an interval. After `(`, the ID itself is left out.
pub fn parse_start(text: &[u8]) -> Result<Id, CommandError> {
    let [b'(', open @ ..] = text else { return parse_bound(text, 0) };
    parse_id(open)?.next().ok_or(CommandError::Fixed("ERR invalid start ID for the interval"))
}

fn parse_end(text: &[u8]) -> Result<Id, CommandError> {
    let [b'(', open @ ..] = text else { return parse_bound(text, u64::MAX) };
    join(split(open)?, u64::MAX)?.previous().ok_or(CommandError::Fixed("ERR invalid end ID for the interval"))
}

pub fn parse_interval(start: &[u8], end: &[u8]) -> Result<RangeInclusive<Id>, CommandError> {
    Ok(parse_start(start)?..=parse_end(end)?)
}

/// Lends the text of an ID.
#[inline]
pub fn spell<R>(id: Id, read: impl FnOnce(&[u8]) -> R) -> R {
    let (mut text, mut len) = ([b'-'; 42], 0);
    for number in [id.millis, id.sequence] {
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(number).as_bytes();
        text[len..len + digits.len()].copy_from_slice(digits);
        len += digits.len() + 1;
    }
    read(&text[..len - 1])
}

#[inline]
pub fn write_id(reply: &mut Reply, id: Id) {
    spell(id, |text| reply.bulk(text));
}
