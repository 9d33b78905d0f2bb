//! Places on the Earth, as the scores of a sorted set.
//!
//! A score is a geohash: 26 bits each of longitude and latitude, interleaved, with longitude in the higher bit of each
//! pair. So the places of one cell of any grid are one range of scores.
//!
//! Clients see distances to the last digit. The order of the floating-point operations decides that, so it must not
//! change.

mod cell;
mod shape;
#[cfg(test)]
mod tests;

use std::f64::consts::PI;

use cell::{Axis, Cell};
pub use shape::Shape;

const LONGITUDE: Axis = Axis { limit: 180.0 };
/// As far as the square Mercator map reaches.
const LATITUDE: Axis = Axis { limit: 85.051_128_78 };

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
const DEGREE: f64 = PI / 180.0;

/// In degrees.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// Whether a score can stand for it.
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= LONGITUDE.limit && self.latitude.abs() <= LATITUDE.limit
    }

    fn clamped(self) -> Self {
        Self { longitude: LONGITUDE.clamp(self.longitude), latitude: LATITUDE.clamp(self.latitude) }
    }

    pub fn score(self) -> f64 {
        Cell::around(self, Cell::FINEST).hash() as f64
    }

    /// The middle of a score's cell. A score that is no geohash gives the point that it does in Valkey on x86-64.
    pub fn of_score(score: f64) -> Self {
        let hash = match score {
            ..0.0 => score as i64 as u64,
            _ if score >= u64::MAX as f64 => 0,
            _ => score as u64,
        };
        Cell::of_hash(hash).middle().clamped()
    }

    /// The standard geohash, whose latitudes reach the poles. Only ten of its characters are significant.
    pub fn geohash(self) -> [u8; 11] {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = Axis { limit: 90.0 }.index(self.latitude, Cell::FINEST);
        let hash = Cell { row, ..Cell::around(self, Cell::FINEST) }.hash();
        std::array::from_fn(|place| if place < 10 { DIGITS[(hash >> (47 - 5 * place) & 31) as usize] } else { b'0' })
    }

    /// In meters along a great circle, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to * DEGREE - from * DEGREE) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.distance_in_latitude(other);
        }
        let up = half_sine(self.latitude, other.latitude);
        let haversine = up * up + (self.latitude * DEGREE).cos() * (other.latitude * DEGREE).cos() * across * across;
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().min(1.0).asin()
    }

    fn distance_in_latitude(self, other: Self) -> f64 {
        EARTH_RADIUS_METERS * (other.latitude * DEGREE - self.latitude * DEGREE).abs()
    }
}
