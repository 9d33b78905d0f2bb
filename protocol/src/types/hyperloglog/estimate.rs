//! The estimator of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog sketches" (2017).
//!
//! The order of the floating-point operations decides the last digit of a count, so it must not change.

use std::f64::consts::LOG2_E;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x64};

use super::{INDEX_BITS, REGISTERS};

/// No element gives a register more. The estimator ignores a higher one.
const FULL: usize = 65 - INDEX_BITS as usize;

/// How many registers have each value.
pub struct Histogram([u32; 64]);

impl Histogram {
    pub fn new() -> Self {
        Self([0; 64])
    }

    #[inline]
    pub fn add(&mut self, value: u8, registers: usize) {
        self.0[usize::from(value)] += registers as u32;
    }

    pub fn of(level: Level, registers: &[u8; REGISTERS]) -> Self {
        let mut histogram = Self::new();
        dispatch!(level, simd => histogram.tally(simd, registers));
        histogram
    }

    /// Registers crowd around one value. So a pass of comparisons for each value in use beats a counter for each
    /// register, where each increment would wait for the one before.
    #[inline(always)]
    fn tally<S: Simd>(&mut self, simd: S, registers: &[u8; REGISTERS]) {
        // A part is too short for a lane to count past a byte.
        for part in registers.as_chunks::<4096>().0 {
            let (mut lowest, mut highest) = (u8::MAX, 0);
            for &register in part {
                (lowest, highest) = (lowest.min(register), highest.max(register));
            }
            for value in lowest..=highest {
                let mut counts = u8x64::splat(simd, 0);
                for group in part.as_chunks::<64>().0 {
                    counts -= u8x64::from_slice(simd, group).simd_eq(value).to_vector().cast_unsigned();
                }
                self.add(value, counts.pairwise_widening_add().reduce_sum().into());
            }
        }
    }

    /// Registers that no elements could have made may give a count beyond `i64`. That is `i64::MIN`, as in Valkey.
    pub fn estimate(&self) -> i64 {
        let all = REGISTERS as f64;
        let start = all * tau((all - f64::from(self.0[FULL])) / all);
        let sum = self.0[1..FULL].iter().rev().fold(start, |sum, &count| (sum + f64::from(count)) * 0.5);
        let estimate = LOG2_E / 2.0 * all * all / (sum + all * sigma(f64::from(self.0[0]) / all));
        if estimate < i64::MAX as f64 { estimate.round() as i64 } else { i64::MIN }
    }
}

/// The correction for the share `x` of registers that are zero: x + Σ x^(2^k) 2^(k-1).
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut sum, mut power, mut weight) = (x, x * x, 1.0);
    while sum + power * weight != sum {
        (sum, power, weight) = (sum + power * weight, power * power, weight * 2.0);
    }
    sum
}

/// The correction for the share `x` of registers that are not full: (1 - x - Σ (1 - x^(2^-k))² 2^-k) / 3.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let (mut sum, mut root, mut weight) = (1.0 - x, x.sqrt(), 0.5);
    loop {
        let next = sum - (1.0 - root) * (1.0 - root) * weight;
        if next == sum {
            return sum / 3.0;
        }
        (sum, root, weight) = (next, root.sqrt(), weight * 0.5);
    }
}
