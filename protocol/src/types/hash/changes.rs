//! A hash's changes, as they are stored.
//!
//! | Code | Operands | Change |
//! |---|---|---|
//! | 1 | name, value: both bytes | Gives a field a value. It keeps its deadline |
//! | 2 to 4 | | Removal and deadlines, as `containers::changes` has them |

use almandine_core::coding::{Decoder, Encoder, Malformed};

use super::Hash;
use crate::types::containers::changes as common;
use crate::types::parts::Parts;
use crate::types::{Draft, View};

#[inline]
pub fn put(to: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    common::put(to, name);
    to.put_bytes(value);
}

pub fn replay(hash: &mut Draft<'_, Hash>, mut from: Decoder<'_>) -> Result<(), Malformed> {
    while let Ok(code) = from.byte() {
        match code {
            common::PUT => common::replay_puts(hash, &mut from, Decoder::bytes, |hash, name, value| {
                hash.set_keeping_deadline(name, value);
            })?,
            _ => common::replay_expiring(hash, code, &mut from)?,
        }
    }
    Ok(())
}

pub fn describe(hash: &Hash, parts: &mut Parts<'_>) {
    View::Large(hash).elements().for_each(|(name, value)| put(parts.room(), name, value));
    common::describe_deadlines(&hash.deadlines, parts);
}
