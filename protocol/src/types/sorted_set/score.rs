//! The two forms in which a score is kept. Neither has NaN or a negative zero.

/// A whole number that orders as the score does.
#[inline]
pub fn to_key(score: f64) -> i64 {
    flip_negative((score + 0.0).to_bits() as i64)
}

#[inline]
pub fn from_key(key: i64) -> f64 {
    f64::from_bits(flip_negative(key) as u64)
}

#[inline]
fn flip_negative(bits: i64) -> i64 {
    bits ^ (bits >> 63 & i64::MAX)
}

/// A score as the payload of a packed entry.
pub struct Encoded {
    bytes: [u8; 8],
    len: usize,
}

impl Encoded {
    #[inline]
    pub fn new(score: f64) -> Self {
        let whole = score as i32;
        if f64::from(whole) != score {
            return Self { bytes: score.to_le_bytes(), len: 8 };
        }
        Self { bytes: i64::from(whole).to_le_bytes(), len: if i16::try_from(whole).is_ok() { 2 } else { 4 } }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[inline]
pub fn decode(payload: &[u8]) -> f64 {
    match *payload {
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        _ => f64::from_le_bytes(payload.try_into().expect("a score has two, four or eight bytes")),
    }
}
