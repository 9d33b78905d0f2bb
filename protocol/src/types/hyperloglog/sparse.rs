//! Sparse registers: runs of equal ones. Each field holds one less than it means.
//!
//! ```text
//! 00llllll            up to 64 zeros
//! 01llllll llllllll   up to 16,384 zeros
//! 1vvvvvll            up to 4 registers of a value up to 32
//! ```

use std::iter;
use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{dispatch, u8x16, u8x64, u32x4, u32x16};

use super::{Flaw, REGISTERS};

pub const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZEROS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    /// Whether it takes two bytes.
    pub is_long: bool,
}

#[inline(always)]
fn begins_long_run(byte: u8) -> bool {
    byte >> 6 == 1
}

impl Run {
    /// A missing second byte counts as zero.
    #[inline(always)]
    fn read(body: &[u8], at: usize) -> Option<Self> {
        let first = *body.get(at)?;
        let second = body.get(at + 1).copied().unwrap_or(0);
        let (is_long, has_value) = (begins_long_run(first), first >= 0x80);
        let short = u16::from(first & if has_value { 3 } else { 63 });
        let len = if is_long { short << 8 | u16::from(second) } else { short };
        Some(Self { value: if has_value { (first >> 2 & 31) + 1 } else { 0 }, len: usize::from(len) + 1, is_long })
    }

    fn new(value: u8, len: usize) -> Self {
        Self { value, len, is_long: len > MAX_SHORT_ZEROS }
    }

    #[inline(always)]
    fn bytes(self) -> usize {
        1 + usize::from(self.is_long)
    }
}

pub fn runs(body: &[u8]) -> impl Iterator<Item = Run> {
    let mut at = 0;
    iter::from_fn(move || Run::read(body, at).inspect(|run| at += run.bytes()))
}

/// Shows `visit` the registers and the value of each run. They must cover all registers, and no more.
#[inline]
pub fn for_each_run(body: &[u8], mut visit: impl FnMut(Range<usize>, u8)) -> Result<(), Flaw> {
    let mut first = 0;
    for run in runs(body) {
        if first + run.len > REGISTERS {
            return Err(Flaw::Corrupt);
        }
        visit(first..first + run.len, run.value);
        first += run.len;
    }
    if first == REGISTERS { Ok(()) } else { Err(Flaw::Corrupt) }
}

/// The start of a run: its place in the body, and its first register.
#[derive(Clone, Copy, Default)]
struct Cursor {
    at: usize,
    first: usize,
}

/// The run that holds a register.
#[inline]
fn seek(body: &[u8], index: usize) -> Option<(Cursor, Run)> {
    let mut cursor = Cursor::default();
    if body.len() > 16 {
        cursor = dispatch!(super::level(), simd => approach(simd, body, index));
    }
    loop {
        let run = Run::read(body, cursor.at)?;
        if index < cursor.first + run.len {
            return Some((cursor, run));
        }
        cursor = Cursor { at: cursor.at + run.bytes(), first: cursor.first + run.len };
    }
}

#[inline(always)]
fn approach<S: Simd>(simd: S, body: &[u8], index: usize) -> Cursor {
    let near = skip_blocks::<S, u8x64<S>, u32x16<S>>(simd, body, index, Cursor::default());
    skip_blocks::<S, u8x16<S>, u32x4<S>>(simd, body, index, near)
}

/// Passes over whole vectors of runs that end before a register.
#[inline(always)]
fn skip_blocks<S, V, W>(simd: S, body: &[u8], index: usize, start: Cursor) -> Cursor
where
    S: Simd,
    V: SimdInt<S, Element = u8, ByteVector = V>,
    W: SimdInt<S, Element = u32, ByteVector = V>,
{
    const LOW_BYTES: u32 = 0x00ff_00ff;
    const EVEN: u64 = 0x5555_5555_5555_5555;
    // The bytes and the registers passed, and 1 if the last of those bytes began a long run.
    let (Cursor { mut at, mut first }, mut carry) = (start, 0_u64);
    let zero = V::splat(simd, 0);
    while let Some(block) = body.get(at..at + V::LEN) {
        let bytes = V::from_slice(simd, block);
        // A second byte may look like a first one. In a stretch of such bytes, every other one is a first, from the
        // stretch's start. Adding its lowest bit clears a stretch, which picks out those that start at an even place.
        let alike = (bytes & 0xc0).simd_eq(0x40).to_bitmask() & !carry;
        let from_even = alike & !alike.wrapping_add(alike & !(alike << 1) & EVEN);
        let firsts = from_even & EVEN | alike & !from_even & !EVEN;
        let seconds = firsts << 1 | carry;

        // Each byte but a first ends a run, and adds one more than its length field.
        let short = bytes.simd_ge(0x80).select(bytes & 3, bytes);
        let is_first = V::Mask::from_bitmask(simd, firsts);
        let low: W = V::Mask::from_bitmask(simd, seconds).select(bytes, is_first.select(zero, short)).bitcast();
        let high: W = is_first.select(bytes & 63, zero).bitcast();
        let pairs = (low & LOW_BYTES) + (low >> 8 & LOW_BYTES) + (high << 8 & !LOW_BYTES) + (high & !LOW_BYTES);
        let fields = ((pairs & 0xffff) + (pairs >> 16)).reduce_sum();
        let registers = (fields + V::LEN as u32 - firsts.count_ones()) as usize;
        if first + registers > index {
            break;
        }
        (at, first, carry) = (at + V::LEN, first + registers, firsts >> (V::LEN - 1));
    }
    if carry == 1 {
        Cursor { at: at - 1, first: first - (usize::from(body[at - 1] & 63) << 8) }
    } else {
        Cursor { at, first }
    }
}

/// After a change, Redis takes this many steps from the run before it. Each joins two runs, or passes one.
const JOINING_STEPS: usize = 5;

/// New bytes for a part of a body.
pub struct Patch {
    pub replaced: Range<usize>,
    bytes: [u8; 2 * (JOINING_STEPS + 1)],
    len: usize,
    /// The body's length once the run is split and before any are joined, if that is longer than it was.
    grown_len: Option<usize>,
}

impl Patch {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub fn may_stay_sparse(&self, max_body_bytes: usize) -> bool {
        self.grown_len.is_none_or(|len| len <= max_body_bytes)
    }

    fn push(&mut self, run: Run) {
        let len = run.len - 1;
        self.bytes[self.len..self.len + 2].copy_from_slice(&match run {
            Run { is_long: true, .. } => [0x40 | (len >> 8) as u8, len as u8],
            Run { value: 0, .. } => [len as u8, 0],
            Run { value, .. } => [0x80 | (value - 1) << 2 | len as u8, 0],
        });
        self.len += run.bytes();
    }
}

/// The patch that raises a register to `value`, unless it is that high already.
#[inline]
pub fn raise(body: &[u8], index: usize, value: u8) -> Result<Option<Patch>, Flaw> {
    let (cursor, run) = seek(body, index).ok_or(Flaw::Corrupt)?;
    Ok((run.value < value).then(|| split(body, cursor, run, index, value)))
}

fn split(body: &[u8], Cursor { at, first }: Cursor, run: Run, index: usize, value: u8) -> Patch {
    let before = Run::new(run.value, index - first);
    let pieces = [before, Run::new(value, 1), Run::new(run.value, run.len - before.len - 1)];
    let pieces = pieces.into_iter().filter(|piece| piece.len > 0);
    let growth = pieces.clone().map(Run::bytes).sum::<usize>().saturating_sub(run.bytes());

    // The byte before is a second byte if an odd number of bytes before that look like first ones.
    let earlier = &body[..at.saturating_sub(1)];
    let start = earlier.len() - earlier.iter().rev().take_while(|&&byte| begins_long_run(byte)).count() % 2;
    let previous = Run::read(&body[..at], start);

    let mut end = at + run.bytes();
    let following = iter::from_fn(|| {
        Run::read(body, end).filter(|run| end + run.bytes() <= body.len()).inspect(|run| end += run.bytes())
    });
    let grown_len = (growth > 0).then_some(body.len() + growth);
    let mut patch = Patch { replaced: 0..0, bytes: [0; _], len: 0, grown_len };
    let last = previous.into_iter().chain(pieces).chain(following).take(JOINING_STEPS + 1).reduce(|left, right| {
        if left.value > 0 && left.value == right.value && left.len + right.len <= MAX_VALUE_RUN {
            return Run::new(left.value, left.len + right.len);
        }
        patch.push(left);
        right
    });
    last.into_iter().for_each(|run| patch.push(run));
    // The body may have cut the split run short.
    Patch { replaced: start..end.min(body.len()), ..patch }
}
