//! HyperLogLog sketches, in the very bytes that Redis gives them, since clients read and write those as strings.
//!
//! ```text
//! | "HYLL" | encoding: 0 dense, 1 sparse | 3 unused | cached count: u64, little-endian | 16,384 registers |
//! ```
//!
//! The count's top bit marks it as stale. `dense` and `sparse` give the two layouts of the registers. A client may have
//! made the bytes, so nothing here trusts them.

mod dense;
mod estimate;
mod self_test;
mod sparse;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use estimate::Histogram;
use fearless_simd::Level;
pub use self_test::self_test;
pub use sparse::Run;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;

const ENCODING_AT: usize = 4;
const CACHE: Range<usize> = 8..16;
const STALE: u8 = 0x80;
pub const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + dense::BYTES;

/// A sparse sketch that would grow past this becomes dense.
const MAX_SPARSE_BYTES: usize = 3000;

/// A new sketch: sparse, with one run of zeros and a stale count.
pub const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff";

/// Set by PFDEBUG SIMD. It changes no result, so no order matters.
static IS_BASELINE_ONLY: AtomicBool = AtomicBool::new(false);

/// Chooses between the processor's best vector instructions and those that every processor of its kind has.
pub fn use_best_instructions(is_on: bool) {
    IS_BASELINE_ONLY.store(!is_on, Ordering::Relaxed);
}

#[inline]
fn level() -> Level {
    if IS_BASELINE_ONLY.load(Ordering::Relaxed) { Level::baseline() } else { Level::new() }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    /// The header or the length is not a sketch's.
    NotASketch,
    /// The runs of a sparse sketch do not add up to its registers.
    Corrupt,
}

/// Where a sketch's bytes are kept while they change.
pub trait Storage {
    type Error: From<Flaw>;

    fn bytes(&self) -> &[u8];

    /// Cuts or pads the bytes, and lends them for a change of the header and of `part`. It is called only for a change.
    fn patch(&mut self, len: usize, part: Range<usize>) -> Result<&mut [u8], Self::Error>;
}

impl Storage for Vec<u8> {
    type Error = Flaw;

    fn bytes(&self) -> &[u8] {
        self
    }

    fn patch(&mut self, len: usize, _: Range<usize>) -> Result<&mut [u8], Flaw> {
        self.resize(len, 0);
        Ok(self)
    }
}

/// A sketch to read.
#[derive(Clone, Copy)]
pub struct Sketch<'a> {
    header: &'a [u8; HEADER_BYTES],
    body: Body<'a>,
}

#[derive(Clone, Copy)]
enum Body<'a> {
    Dense(&'a [u8; dense::BYTES]),
    Sparse(&'a [u8]),
}

impl<'a> Sketch<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Flaw> {
        let (header, body) = bytes.split_first_chunk::<HEADER_BYTES>().ok_or(Flaw::NotASketch)?;
        let body = match header {
            [b'H', b'Y', b'L', b'L', 0, ..] => Body::Dense(body.try_into().map_err(|_| Flaw::NotASketch)?),
            [b'H', b'Y', b'L', b'L', 1, ..] => Body::Sparse(body),
            _ => return Err(Flaw::NotASketch),
        };
        Ok(Self { header, body })
    }

    pub fn is_dense(self) -> bool {
        matches!(self.body, Body::Dense(_))
    }

    /// The runs of a sparse sketch, whatever they add up to.
    pub fn runs(self) -> Option<impl Iterator<Item = Run> + 'a> {
        match self.body {
            Body::Dense(_) => None,
            Body::Sparse(body) => Some(sparse::runs(body)),
        }
    }

    #[inline]
    pub fn cached_count(self) -> Option<i64> {
        self.header.last_chunk().map(|cache| i64::from_le_bytes(*cache)).filter(|&count| count >= 0)
    }

    /// Estimates the count afresh.
    pub fn count(self) -> Result<i64, Flaw> {
        match self.body {
            Body::Dense(_) => {
                let mut union = Union::new();
                union.merge(self)?;
                Ok(union.count())
            }
            Body::Sparse(body) => {
                let mut histogram = Histogram::new();
                sparse::for_each_run(body, |registers, value| histogram.add(value, registers.len()))?;
                Ok(histogram.estimate())
            }
        }
    }
}

/// Notes a count in the bytes of a sketch.
pub fn cache_count(bytes: &mut [u8], count: i64) {
    bytes[CACHE].copy_from_slice(&count.to_le_bytes());
}

#[inline]
fn mark_stale(bytes: &mut [u8]) {
    bytes[CACHE.end - 1] |= STALE;
}

/// Adds an element, and says whether that changed the sketch.
#[inline]
pub fn add<S: Storage>(storage: &mut S, element: &[u8]) -> Result<bool, S::Error> {
    let (index, value) = observe(element);
    raise(storage, index, value)
}

/// Starts loading the register that `element` belongs to, if these are the bytes of a dense sketch.
#[inline]
pub fn prefetch(bytes: &[u8], element: &[u8]) {
    if bytes.len() == DENSE_BYTES {
        almandine_core::prefetch(bytes.as_ptr());
        almandine_core::prefetch(&bytes[HEADER_BYTES + observe(element).0 * dense::BYTES / REGISTERS]);
    }
}

/// The register that an element belongs to, and the least value that it gives that register.
#[inline]
fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur_hash_64a(element);
    let rest = hash >> INDEX_BITS | 1 << (u64::BITS - INDEX_BITS);
    (hash as usize % REGISTERS, rest.trailing_zeros() as u8 + 1)
}

/// Austin Appleby's MurmurHash64A, with the seed that the format fixes.
#[inline]
fn murmur_hash_64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let scale = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks::<8>();
    let mut hash = SEED ^ scale(bytes.len() as u64);
    for word in words {
        hash = scale(hash ^ scale(fold(scale(u64::from_le_bytes(*word)))));
    }
    if !tail.is_empty() {
        hash = scale(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(scale(fold(hash)))
}

/// Raises a register to `value` unless it is that high already, and says whether it did.
#[inline]
fn raise<S: Storage>(storage: &mut S, index: usize, value: u8) -> Result<bool, S::Error> {
    match Sketch::parse(storage.bytes())?.body {
        Body::Dense(body) if dense::get(body, index) >= value => return Ok(false),
        Body::Dense(_) => {}
        Body::Sparse(body) => {
            if value <= sparse::MAX_VALUE {
                let Some(patch) = sparse::raise(body, index, value)? else { return Ok(false) };
                if patch.may_stay_sparse(MAX_SPARSE_BYTES - HEADER_BYTES) {
                    return splice(storage, patch.replaced.clone(), patch.bytes()).map(|()| true);
                }
            }
            make_dense(storage)?;
        }
    }
    let part = dense::bytes_of(index);
    let bytes = storage.patch(DENSE_BYTES, HEADER_BYTES + part.start..HEADER_BYTES + part.end)?;
    dense::set(&mut bytes[HEADER_BYTES..], index, value);
    mark_stale(bytes);
    Ok(true)
}

/// Replaces a part of the body.
fn splice<S: Storage>(storage: &mut S, old: Range<usize>, new: &[u8]) -> Result<(), S::Error> {
    let (start, end, old_len) = (HEADER_BYTES + old.start, HEADER_BYTES + old.end, storage.bytes().len());
    let new_len = old_len - old.len() + new.len();
    let bytes = storage.patch(old_len.max(new_len), start..if new_len == old_len { end } else { new_len })?;
    if new_len != old_len {
        bytes.copy_within(end..old_len, start + new.len());
    }
    bytes[start..][..new.len()].copy_from_slice(new);
    mark_stale(bytes);
    if new_len < old_len {
        storage.patch(new_len, 0..0)?;
    }
    Ok(())
}

/// Makes a sketch dense, and says whether it was sparse. Its cached count stays.
#[inline(never)]
pub fn make_dense<S: Storage>(storage: &mut S) -> Result<bool, S::Error> {
    let sketch = Sketch::parse(storage.bytes())?;
    if sketch.is_dense() {
        return Ok(false);
    }
    let mut union = Union::new();
    union.merge(sketch)?;
    union.write_dense(storage.patch(DENSE_BYTES, HEADER_BYTES..DENSE_BYTES)?);
    Ok(true)
}

/// The registers of several sketches together, a byte each.
pub struct Union {
    registers: [u8; REGISTERS],
    has_dense_part: bool,
}

impl Union {
    #[inline]
    pub fn new() -> Self {
        Self { registers: [0; REGISTERS], has_dense_part: false }
    }

    pub fn registers(&self) -> &[u8] {
        &self.registers
    }

    pub fn merge(&mut self, sketch: Sketch<'_>) -> Result<(), Flaw> {
        match sketch.body {
            Body::Dense(body) => {
                self.has_dense_part = true;
                dense::merge(level(), body, &mut self.registers);
                Ok(())
            }
            Body::Sparse(body) => sparse::for_each_run(body, |registers, value| {
                if value > 0 {
                    self.registers[registers].iter_mut().for_each(|register| *register = value.max(*register));
                }
            }),
        }
    }

    pub fn count(&self) -> i64 {
        Histogram::of(level(), &self.registers).estimate()
    }

    /// Writes the union over a sketch that is empty or part of it. That stays sparse if all parts are, while it fits.
    pub fn store<S: Storage>(&self, storage: &mut S) -> Result<(), S::Error> {
        if !self.has_dense_part {
            // Where the runs break depends on the order of the changes, so they are made one by one.
            let mut copy = storage.bytes().to_vec();
            for (index, &value) in self.registers.iter().enumerate().filter(|(_, value)| **value > 0) {
                if raise(&mut copy, index, value)? && copy[ENCODING_AT] == 0 {
                    break;
                }
            }
            if copy[ENCODING_AT] != 0 {
                mark_stale(&mut copy);
                storage.patch(copy.len(), HEADER_BYTES..copy.len())?.copy_from_slice(&copy);
                return Ok(());
            }
        }
        let bytes = storage.patch(DENSE_BYTES, HEADER_BYTES..DENSE_BYTES)?;
        self.write_dense(bytes);
        mark_stale(bytes);
        Ok(())
    }

    fn write_dense(&self, bytes: &mut [u8]) {
        bytes[ENCODING_AT] = 0;
        dense::pack(level(), &self.registers, &mut bytes[HEADER_BYTES..]);
    }
}
