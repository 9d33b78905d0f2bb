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

use super::{Deadlines, Elements, Expiring};
use crate::types::Draft;
use crate::types::parts::Parts;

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
