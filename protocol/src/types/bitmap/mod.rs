//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte, and past the end all bits are clear.
//!
//! The loops over whole strings are compiled once for each family of vector instructions, and chosen at run time.

mod field;
#[cfg(test)]
mod tests;

use std::collections::TryReserveError;
use std::ops::Range;

use fearless_simd::{Level, dispatch};
pub use field::{Field, Overflow};

/// The bytes that a string needs to hold the bits below `end`.
#[inline]
pub fn bytes_for(end: u64) -> usize {
    end.div_ceil(8) as usize
}

/// The byte that a bit is in, and the bit's mask there.
#[inline]
fn locate(offset: u64) -> (usize, u8) {
    ((offset / 8) as usize, 0x80 >> (offset % 8))
}

#[inline]
pub fn get(bytes: &[u8], offset: u64) -> bool {
    let (at, mask) = locate(offset);
    bytes.get(at).is_some_and(|byte| byte & mask != 0)
}

/// The bit must be within `bytes`.
#[inline]
pub fn set(bytes: &mut [u8], offset: u64, bit: bool) {
    let (at, mask) = locate(offset);
    bytes[at] = if bit { bytes[at] | mask } else { bytes[at] & !mask };
}

/// Where the bytes are that some bits touch.
#[inline]
pub fn bytes_of(bits: Range<u64>) -> Range<usize> {
    (bits.start / 8) as usize..bytes_for(bits.end)
}

/// The bytes that some bits touch, and the masks of the other bits in the first and in the last of them.
fn cover<'a>(bytes: &'a [u8], bits: &Range<u64>) -> (&'a [u8], u8, u8) {
    let part = &bytes[bytes_of(bits.clone())];
    (part, !(0xff >> (bits.start % 8)), 0x7f >> ((bits.end - 1) % 8))
}

/// How many of `bits` are set. They must be within `bytes`.
pub fn count(bytes: &[u8], bits: Range<u64>) -> u64 {
    if bits.is_empty() {
        return 0;
    }
    let (part, before, after) = cover(bytes, &bits);
    let outside = (part[0] & before).count_ones() + (part[part.len() - 1] & after).count_ones();
    dispatch!(Level::new(), _ => count_all(part)) - u64::from(outside)
}

#[inline(always)]
fn count_all(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<8>();
    let mut count = 0;
    for word in words {
        count += u64::from(u64::from_ne_bytes(*word).count_ones());
    }
    for byte in rest {
        count += u64::from(byte.count_ones());
    }
    count
}

/// The first of `bits` that equals `bit`. They must be within `bytes`.
pub fn find(bytes: &[u8], bits: Range<u64>, bit: bool) -> Option<u64> {
    if bits.is_empty() {
        return None;
    }
    let (part, before, _) = cover(bytes, &bits);
    let filler = if bit { 0 } else { 0xff };
    let (at, matches) = match (part[0] ^ filler) & !before {
        0 => {
            let at = 1 + dispatch!(Level::new(), _ => first_other(&part[1..], filler))?;
            (at, part[at] ^ filler)
        }
        matches => (0, matches),
    };
    Some((bits.start / 8 + at as u64) * 8 + u64::from(matches.leading_zeros())).filter(|&found| found < bits.end)
}

#[inline(always)]
fn first_other(bytes: &[u8], filler: u8) -> Option<usize> {
    let mut start = 0;
    for block in bytes.as_chunks::<128>().0 {
        let mut differences = 0;
        for byte in block {
            differences |= byte ^ filler;
        }
        if differences != 0 {
            break;
        }
        start += block.len();
    }
    Some(start + bytes[start..].iter().position(|&byte| byte != filler)?)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    And,
    Or,
    Xor,
    /// Of one source.
    Not,
}

/// The result is made in pieces of this size, so that it stays in the cache while every source passes over it.
const PIECE_BYTES: usize = 16 << 10;

/// The sources combined bit by bit, to the length of the longest.
pub fn combine(operation: Operation, sources: &mut [&[u8]]) -> Result<Vec<u8>, TryReserveError> {
    sources.sort_unstable_by_key(|source| source.len());
    let mut result = Vec::new();
    let Some((longest, mut others)) = sources.split_last() else { return Ok(result) };
    result.try_reserve_exact(longest.len())?;
    let end = if operation == Operation::And { sources[0].len() } else { longest.len() };
    for piece in longest[..end].chunks(PIECE_BYTES) {
        let start = result.len();
        result.extend_from_slice(piece);
        others = &others[others.partition_point(|other| other.len() <= start)..];
        dispatch!(Level::new(), _ => combine_piece(operation, others, start, &mut result[start..]));
    }
    result.resize(longest.len(), 0);
    Ok(result)
}

#[inline(always)]
fn combine_piece(operation: Operation, others: &[&[u8]], start: usize, piece: &mut [u8]) {
    #[inline(always)]
    fn fold(others: &[&[u8]], start: usize, piece: &mut [u8], combine: impl Fn(u8, u8) -> u8) {
        for other in others {
            for (byte, other) in piece.iter_mut().zip(&other[start..]) {
                *byte = combine(*byte, *other);
            }
        }
    }
    match operation {
        Operation::And => fold(others, start, piece, |a, b| a & b),
        Operation::Or => fold(others, start, piece, |a, b| a | b),
        Operation::Xor => fold(others, start, piece, |a, b| a ^ b),
        Operation::Not => {
            for byte in piece {
                *byte = !*byte;
            }
        }
    }
}
