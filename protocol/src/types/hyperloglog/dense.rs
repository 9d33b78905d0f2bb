//! Dense registers: six bits each, lowest bit first, so that three bytes hold four.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x16, u8x64, u32x16};

use super::REGISTERS;

pub const BYTES: usize = REGISTERS / 4 * 3;

const MASK: u32 = 63;

/// Where the three bytes around a register begin, and its shift in them.
#[inline]
fn locate(index: usize) -> (usize, usize) {
    (index / 4 * 3, index % 4 * 6)
}

#[inline]
fn triple(body: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([body[at], body[at + 1], body[at + 2], 0])
}

#[inline]
pub fn get(body: &[u8], index: usize) -> u8 {
    let (at, shift) = locate(index);
    (triple(body, at) >> shift & MASK) as u8
}

#[inline]
pub fn set(body: &mut [u8], index: usize, value: u8) {
    let (at, shift) = locate(index);
    let triple = triple(body, at) & !(MASK << shift) | u32::from(value) << shift;
    body[at..at + 3].copy_from_slice(&triple.to_le_bytes()[..3]);
}

/// The bytes that `set` may change.
#[inline]
pub fn bytes_of(index: usize) -> std::ops::Range<usize> {
    let (at, _) = locate(index);
    at..at + 3
}

/// A vector takes 64 registers, which are 48 bytes. It moves them as four blocks of 16 bytes, of which 12 count, so it
/// reaches 4 bytes further. The last registers therefore go one by one.
const STEP_BYTES: usize = 48;
const REACH_BYTES: usize = 52;
const VECTOR_REGISTERS: usize = REGISTERS - 64;

/// Raises each of `registers` to its value in `body`.
pub fn merge(level: Level, body: &[u8; BYTES], registers: &mut [u8; REGISTERS]) {
    dispatch!(level, simd => merge_vectors(simd, body, registers));
    for (index, register) in registers.iter_mut().enumerate().skip(VECTOR_REGISTERS) {
        *register = get(body, index).max(*register);
    }
}

#[inline(always)]
fn merge_vectors<S: Simd>(simd: S, body: &[u8; BYTES], registers: &mut [u8; REGISTERS]) {
    let spread = u8x64::block_splat(u8x16::simd_from(simd, [0, 1, 2, 2, 3, 4, 5, 5, 6, 7, 8, 8, 9, 10, 11, 11]));
    for (step, group) in registers[..VECTOR_REGISTERS].as_chunks_mut::<64>().0.iter_mut().enumerate() {
        let bytes = &body[step * STEP_BYTES..][..REACH_BYTES];
        let low = u8x16::from_slice(simd, &bytes[..16]).combine(u8x16::from_slice(simd, &bytes[12..28]));
        let high = u8x16::from_slice(simd, &bytes[24..40]).combine(u8x16::from_slice(simd, &bytes[36..]));
        let triples: u32x16<S> = low.combine(high).swizzle_dyn_within_blocks(spread).bitcast();
        let values = triples & MASK | triples << 2 & MASK << 8 | triples << 4 & MASK << 16 | triples << 6 & MASK << 24;
        u8x64::from_slice(simd, group).max(values.bitcast::<u8x64<S>>()).store_slice(group);
    }
}

/// Writes all of `body`.
pub fn pack(level: Level, registers: &[u8; REGISTERS], body: &mut [u8]) {
    dispatch!(level, simd => pack_vectors(simd, registers, body));
    for (index, &register) in registers.iter().enumerate().skip(VECTOR_REGISTERS) {
        set(body, index, register);
    }
}

#[inline(always)]
fn pack_vectors<S: Simd>(simd: S, registers: &[u8; REGISTERS], body: &mut [u8]) {
    let gather = u8x64::block_splat(u8x16::simd_from(simd, [0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 3, 3, 3, 3]));
    for (step, group) in registers[..VECTOR_REGISTERS].as_chunks::<64>().0.iter().enumerate() {
        let values: u32x16<S> = u8x64::from_slice(simd, group).bitcast();
        let triples = values & MASK | values >> 2 & MASK << 6 | values >> 4 & MASK << 12 | values >> 6 & MASK << 18;
        let (low, high) = triples.bitcast::<u8x64<S>>().swizzle_dyn_within_blocks(gather).split();
        let ((first, second), (third, fourth)) = (low.split(), high.split());
        let bytes = &mut body[step * STEP_BYTES..][..REACH_BYTES];
        first.store_slice(&mut bytes[..16]);
        second.store_slice(&mut bytes[12..28]);
        third.store_slice(&mut bytes[24..40]);
        fourth.store_slice(&mut bytes[36..]);
    }
}
