//! The changes that hashes, sets and sorted sets have in common, as they are stored. A record is a code and its operands.
//!
//! | Code | Operands | Change |
//! |---|---|---|
//! | 1 | name, and what the type says | Adds an element, or gives it another value. It keeps its deadline |
//! | 2 | name | Removes an element, with its deadline |
//! | 3 | name, time | Gives an element a deadline. Not for sets |
//! | 4 | name | Takes an element's deadline away. Not for sets |
//!
//! A name is bytes, and a time is a word of Unix milliseconds. Each type has its own codes from 16 on.

use almandine_core::coding::{Decoder, Encoder, Malformed};
use smallvec::SmallVec;

use super::{Deadlines, Elements, Expiring};
use crate::types::parts::Parts;
use crate::types::{Aim, Draft, Form};

pub const PUT: u8 = 1;
const REMOVE: u8 = 2;
const SET_DEADLINE: u8 = 3;
const CLEAR_DEADLINE: u8 = 4;

/// The value, if the type has one, must follow.
#[inline]
pub fn put(to: &mut Vec<u8>, name: &[u8]) {
    begin(to, PUT, name);
}

pub fn remove(to: &mut Vec<u8>, name: &[u8]) {
    begin(to, REMOVE, name);
}

pub fn set_deadline(to: &mut Vec<u8>, name: &[u8], time: i64) {
    begin(to, SET_DEADLINE, name);
    to.put_word(time);
}

pub fn clear_deadline(to: &mut Vec<u8>, name: &[u8]) {
    begin(to, CLEAR_DEADLINE, name);
}

#[inline]
fn begin(to: &mut Vec<u8>, code: u8, name: &[u8]) {
    to.push(code);
    to.put_bytes(name);
}

/// Applies a `PUT` whose code has been read, and some of those that follow it, so that their buckets load side by side.
#[inline]
pub fn replay_puts<'a, T: Elements, V>(
    draft: &mut Draft<'_, T>,
    from: &mut Decoder<'a>,
    take_value: impl Fn(&mut Decoder<'a>) -> Result<V, Malformed>,
    put: impl Fn(&mut Draft<'_, T>, &[u8], V),
) -> Result<(), Malformed> {
    let mut run = SmallVec::<[(&[u8], V); 16]>::new();
    run.push((from.bytes()?, take_value(from)?));
    while let [PUT, rest @ ..] = from.0
        && run.len() < run.inline_size()
    {
        from.0 = rest;
        let name = from.bytes()?;
        if let Form::Large(large) = draft.view() {
            large.prefetch(0, &mut Aim::at(name));
        }
        run.push((name, take_value(from)?));
    }
    run.into_iter().for_each(|(name, value)| put(draft, name, value));
    Ok(())
}

/// Applies one record whose code the type itself does not know.
pub fn replay<T: Elements>(draft: &mut Draft<'_, T>, code: u8, from: &mut Decoder<'_>) -> Result<(), Malformed> {
    (code == REMOVE && draft.remove(from.bytes()?)).then_some(()).ok_or(Malformed)
}

/// As `replay`, for a type with deadlines.
pub fn replay_expiring<T: Expiring>(
    draft: &mut Draft<'_, T>,
    code: u8,
    from: &mut Decoder<'_>,
) -> Result<(), Malformed> {
    match code {
        SET_DEADLINE => {
            let (name, time) = (from.bytes()?, from.word()?);
            draft.view().contains(name).then(|| draft.set_deadline(name, time)).ok_or(Malformed)
        }
        CLEAR_DEADLINE => draft.clear_deadline(from.bytes()?).then_some(()).ok_or(Malformed),
        _ => replay(draft, code, from),
    }
}

/// The elements must have come before.
pub fn describe_deadlines(deadlines: &Deadlines, parts: &mut Parts<'_>) {
    deadlines.for_each(|name, time| set_deadline(parts.room(), name, time));
}
