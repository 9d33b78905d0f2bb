//! The bytes that entries would take in one of Valkey's listpacks. Sizes are exact up to the limit of a node.

use super::Id;
use crate::resp::parse_integer;

/// A node with no entry yet: the listpack's frame, two counters, the names with their number, and an end mark.
pub fn of_head(fields: &[&[u8]]) -> usize {
    let names: usize = fields.iter().step_by(2).map(|name| of_string(name)).sum();
    7 + 2 * of_integer(0) + of_integer(fields.len() as i64 / 2) + names + of_integer(0)
}

/// An entry without its strings: flags, the ID as a difference, the number of its own names, and that of its parts.
#[inline]
pub fn of_framing(base: Id, id: Id, fields: usize, shares_names: bool) -> usize {
    let difference = |to: u64, from: u64| of_integer(to.wrapping_sub(from) as i64);
    let fields = fields as i64;
    let counts = if shares_names { of_integer(fields + 3) } else { of_integer(fields) + of_integer(2 * fields + 4) };
    of_integer(0) + difference(id.millis, base.millis) + difference(id.sequence, base.sequence) + counts
}

#[inline]
pub fn of_string(string: &[u8]) -> usize {
    parse_integer(string).map_or_else(
        || match string.len() {
            len @ 0..64 => len + 2,
            len @ 64..126 => len + 3,
            len => len + 4,
        },
        of_integer,
    )
}

#[inline]
fn of_integer(number: i64) -> usize {
    if (0..128).contains(&number) {
        return 2;
    }
    match 65 - (number ^ number >> 63).leading_zeros() {
        ..=13 => 3,
        14..=16 => 4,
        17..=24 => 5,
        25..=32 => 6,
        _ => 10,
    }
}
