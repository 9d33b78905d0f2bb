//! A list's changes, as they are stored. A record is a code and its operands. Elements are bytes, the rest numbers.
//!
//! | Code | Operands | Change |
//! |---|---|---|
//! | 1, 2 | element | Adds it at the left end, or the right |
//! | 3, 4 | count | Removes so many from the left end, or the right |
//! | 5 | index, element | Inserts it, so that it has this index. The list is not empty |
//! | 6 | index, element | Replaces the element at this index |
//! | 7, 8 | count, element | Removes the so many equal ones that are nearest to the left end, or the right |

use almandine_core::coding::{Decoder, Encoder, Malformed};

use super::{End, List, block};
use crate::types::Draft;
use crate::types::parts::Parts;

const PUSH_LEFT: u8 = 1;
const PUSH_RIGHT: u8 = 2;
const DISCARD_LEFT: u8 = 3;
const DISCARD_RIGHT: u8 = 4;
const INSERT: u8 = 5;
const REPLACE: u8 = 6;
const REMOVE_LEFT: u8 = 7;
const REMOVE_RIGHT: u8 = 8;

#[inline]
pub fn push(to: &mut Vec<u8>, end: End, element: &[u8]) {
    to.push(if end == End::Left { PUSH_LEFT } else { PUSH_RIGHT });
    to.put_bytes(element);
}

pub fn discard(to: &mut Vec<u8>, end: End, count: usize) {
    to.push(if end == End::Left { DISCARD_LEFT } else { DISCARD_RIGHT });
    to.put_number(count as u64);
}

pub fn splice(to: &mut Vec<u8>, index: usize, replaced: usize, element: &[u8]) {
    to.push(if replaced == 0 { INSERT } else { REPLACE });
    to.put_number(index as u64);
    to.put_bytes(element);
}

pub fn remove_equal(to: &mut Vec<u8>, end: End, element: &[u8], count: usize) {
    to.push(if end == End::Left { REMOVE_LEFT } else { REMOVE_RIGHT });
    to.put_number(count as u64);
    to.put_bytes(element);
}

pub fn replay(list: &mut Draft<'_, List>, mut from: Decoder<'_>) -> Result<(), Malformed> {
    while let Ok(code) = from.byte() {
        let end = if matches!(code, PUSH_LEFT | DISCARD_LEFT | REMOVE_LEFT) { End::Left } else { End::Right };
        match code {
            PUSH_LEFT | PUSH_RIGHT => list.push(end, from.bytes()?),
            DISCARD_LEFT | DISCARD_RIGHT => match from.size()? {
                count if count <= list.view().len() => list.discard(end, count),
                _ => return Err(Malformed),
            },
            INSERT | REPLACE => {
                let (index, replaced, len) = (from.size()?, usize::from(code == REPLACE), list.view().len());
                if len == 0 || index > len - replaced {
                    return Err(Malformed);
                }
                list.splice(index, replaced, from.bytes()?);
            }
            REMOVE_LEFT | REMOVE_RIGHT => {
                let count = from.size()?;
                if list.remove_equal(end, from.bytes()?, count) != count {
                    return Err(Malformed);
                }
            }
            _ => return Err(Malformed),
        }
    }
    Ok(())
}

pub fn describe(list: &List, parts: &mut Parts<'_>) {
    for number in 0..list.block_count() {
        block::elements(list.block(number)).for_each(|element| push(parts.room(), End::Right, element));
    }
}
