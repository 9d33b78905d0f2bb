//! A set's changes, as they are stored.
//!
//! | Code | Operands | Change |
//! |---|---|---|
//! | 1 | name: bytes, also for an integer | Adds a member |
//! | 2 | | Removal, as `containers::changes` has it |
//! | 16 | none | Removes all members |

use almandine_core::coding::{Decoder, Malformed};

use super::Set;
use crate::types::containers::changes as common;
pub use crate::types::containers::changes::put;
use crate::types::parts::Parts;
use crate::types::{Draft, View};

const CLEAR: u8 = 16;

pub fn clear(to: &mut Vec<u8>) {
    to.push(CLEAR);
}

pub fn replay(set: &mut Draft<'_, Set>, mut from: Decoder<'_>) -> Result<(), Malformed> {
    while let Ok(code) = from.byte() {
        match code {
            common::PUT => common::replay_puts(set, &mut from, |_| Ok(()), |set, name, ()| _ = set.insert(name))?,
            CLEAR => set.clear(),
            _ => common::replay(set, code, &mut from)?,
        }
    }
    Ok(())
}

pub fn describe(set: &Set, parts: &mut Parts<'_>) {
    View::Large(set).members().for_each(|member| put(parts.room(), member.as_ref()));
}
