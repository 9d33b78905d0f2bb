//! Doubles as Valkey reads and writes them.

mod grisu;

use std::ops::Deref;

use super::{Reply, parse_integer, until_nul};

/// A decimal number or an infinity. `None` for NaN, and for a number that is too large for a double or so small that it
/// would become zero.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    parse_integer(text).map(|whole| whole as f64).or_else(|| {
        let number = parse_saturating(text)?;
        let mut significand = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
        let is_out_of_range =
            (number == 0.0 || number.is_infinite()) && significand.any(|byte| matches!(byte, b'1'..=b'9'));
        (!is_out_of_range).then_some(number)
    })
}

/// A double as the end of a range of scores is read: a number out of range becomes infinite or zero, the text ends at a
/// NUL, and no text at all is 0.
pub fn parse_lenient_double(text: &[u8]) -> Option<f64> {
    match until_nul(text) {
        [] => Some(0.0),
        text => parse_saturating(text),
    }
}

fn parse_saturating(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// A double, spelled out.
pub struct DoubleText {
    bytes: [u8; 32],
    len: usize,
}

impl DoubleText {
    #[inline]
    pub fn new(number: f64) -> Self {
        /// Up to here, a whole number is written with all its digits.
        const EXACT: f64 = (1_u64 << 62) as f64;
        let (mut text, size) = (Self { bytes: [0; 32], len: 0 }, number.abs());
        if number.is_sign_negative() && !number.is_nan() {
            text.push(b"-");
        }
        match size as i64 {
            whole if size <= EXACT && whole as f64 == size => text.push(itoa::Buffer::new().format(whole).as_bytes()),
            _ if size.is_finite() => text.push_decimal(size),
            _ => text.push(if size.is_nan() { b"nan" } else { b"inf" }),
        }
        text
    }

    #[inline]
    fn push(&mut self, part: &[u8]) {
        self.bytes[self.len..][..part.len()].copy_from_slice(part);
        self.len += part.len();
    }

    fn push_decimal(&mut self, size: f64) {
        const ZEROS: &[u8] = b"0000000";
        let ((digits, power), mut buffer, mut exponent_buffer) =
            (grisu::decimal(size), itoa::Buffer::new(), itoa::Buffer::new());
        let digits = buffer.format(digits).as_bytes();
        let whole_digits = digits.len() as i32 + power;
        let exponent = whole_digits - 1;
        let parts: &[&[u8]] = match power {
            0..8 => &[digits, &ZEROS[..power as usize]],
            ..0 if power > -7 || exponent.abs() < 4 => match whole_digits {
                ..=0 => &[b"0.", &ZEROS[..whole_digits.unsigned_abs() as usize], digits],
                _ => &[&digits[..whole_digits as usize], b".", &digits[whole_digits as usize..]],
            },
            _ => &[
                &digits[..1],
                if digits.len() > 1 { b"." } else { b"" },
                &digits[1..],
                if exponent < 0 { b"e" } else { b"e+" },
                exponent_buffer.format(exponent).as_bytes(),
            ],
        };
        parts.iter().for_each(|part| self.push(part));
    }
}

impl Deref for DoubleText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl Reply {
    /// A floating-point number, which in RESP2 is a string.
    #[inline]
    pub fn double(&mut self, number: f64) {
        self.double_text(&DoubleText::new(number));
    }
}

#[cfg(test)]
mod tests {
    use super::{DoubleText, parse_double, parse_lenient_double};

    #[test]
    fn doubles_are_spelled_as_valkey_spells_them() {
        for (given, expected) in [
            ("-0", "-0"),
            ("+Infinity", "inf"),
            ("4611686018427387904", "4611686018427387904"),
            ("4611686018427388928", "4611686018427389000"),
            ("5e18", "5e+18"),
            ("1e23", "99999999999999990000000"),
            ("-.000001", "-0.000001"),
            ("0.0000001", "1e-7"),
            ("0.00012345", "1.2345e-4"),
            ("1234.5678901234", "1234.5678901234"),
            ("1234567.12345678", "1.23456712345678e+6"),
            ("182.021102628365", "182.02110262836501"),
            ("-999826371037331.8", "-999826371037331.7"),
            ("3e-324", "5e-324"),
            ("1.7976931348623157e308", "1.7976931348623157e+308"),
        ] {
            assert_eq!(str::from_utf8(&DoubleText::new(parse_double(given.as_bytes()).unwrap())), Ok(expected));
        }
    }

    #[test]
    fn every_double_reads_back_as_itself() {
        let mut random = fastrand::Rng::with_seed(1);
        let edges = (1..2047_u64).flat_map(|field| [(field << 52) - 1, field << 52]).chain((0..52).map(|bit| 1 << bit));
        for bits in edges.chain((0..100_000).map(|_| random.u64(..))).filter(|&bits| !f64::from_bits(bits).is_nan()) {
            assert_eq!(parse_double(&DoubleText::new(f64::from_bits(bits))).map(f64::to_bits), Some(bits));
        }
    }

    #[test]
    fn only_the_end_of_a_range_may_be_out_of_range_or_empty() {
        for (text, lenient) in [("1e400", f64::INFINITY), ("1e-400", 0.0), ("", 0.0), ("1\0x", 1.0)] {
            assert_eq!((parse_double(text.as_bytes()), parse_lenient_double(text.as_bytes())), (None, Some(lenient)));
        }
        for text in ["nan", " 1", "1 ", "0x10", "1e", ".", "+-1"] {
            assert_eq!((parse_double(text.as_bytes()), parse_lenient_double(text.as_bytes())), (None, None));
        }
    }
}
