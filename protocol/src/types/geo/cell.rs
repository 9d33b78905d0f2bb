//! Grids over the map, each with twice the rows and columns of the one before.

use std::ops::Range;

use super::{LATITUDE, LONGITUDE, Point};

/// The degrees from `-limit` to `limit`.
#[derive(Clone, Copy)]
pub struct Axis {
    pub limit: f64,
}

impl Axis {
    pub fn clamp(self, degrees: f64) -> f64 {
        degrees.clamp(-self.limit, self.limit)
    }

    /// `limit` itself is just past the last of the 2^level parts.
    pub fn index(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.limit) / (2.0 * self.limit) * f64::from(1 << level)) as u32
    }

    fn part(self, index: u32, level: u32) -> Range<f64> {
        let edge = |index: u32| f64::from(index) / f64::from(1 << level) * (2.0 * self.limit) - self.limit;
        edge(index)..edge(index.wrapping_add(1))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    pub column: u32,
    pub row: u32,
    /// The grid has 2^level rows and as many columns.
    pub level: u32,
}

impl Cell {
    pub const FINEST: u32 = 26;

    pub fn around(point: Point, level: u32) -> Self {
        Self { column: LONGITUDE.index(point.longitude, level), row: LATITUDE.index(point.latitude, level), level }
    }

    pub fn of_hash(hash: u64) -> Self {
        Self { column: even_bits(hash >> 1), row: even_bits(hash), level: Self::FINEST }
    }

    pub fn hash(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    pub fn scores(self) -> Range<f64> {
        let score = |hash: u64| (hash << (2 * (Self::FINEST - self.level))) as f64;
        score(self.hash())..score(self.hash() + 1)
    }

    pub fn longitudes(self) -> Range<f64> {
        LONGITUDE.part(self.column, self.level)
    }

    pub fn latitudes(self) -> Range<f64> {
        LATITUDE.part(self.row, self.level)
    }

    pub fn middle(self) -> Point {
        let middle = |part: Range<f64>| (part.start + part.end) / 2.0;
        Point { longitude: middle(self.longitudes()), latitude: middle(self.latitudes()) }
    }

    /// A step off the map comes back on its other side.
    pub fn neighbour(self, east: i32, north: i32) -> Self {
        let step =
            |index: u32, by: i32| if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.level) };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }
}

/// Mask `n` has groups of 2^n set bits and as many clear ones in turn.
const MASKS: [u64; 6] = [u64::MAX / 3, u64::MAX / 5, u64::MAX / 17, u64::MAX / 257, u64::MAX / 65_537, u32::MAX as u64];

/// Moves bit `n` to bit `2n`.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits, round| (bits | bits << (1 << round)) & MASKS[round])
}

fn even_bits(bits: u64) -> u32 {
    (0..5).fold(bits & MASKS[0], |bits, round| (bits | bits >> (1 << round)) & MASKS[round + 1]) as u32
}
