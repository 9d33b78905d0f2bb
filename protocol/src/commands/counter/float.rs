//! The numbers of INCRBYFLOAT: C's `long double` as it is on x86-64, computed in software on every processor.

use num_bigint::BigUint;
use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float as _, Round, Status};

/// Valkey reads no longer number. This also bounds the time that parsing takes.
const MAX_TEXT_BYTES: usize = 5119;

/// With an exponent of this size, no digits that fit in the text can bring a number back into range.
const FAR_EXPONENT: i32 = 50_000;

/// The decimal places that are written.
const PLACES: usize = 17;

/// An x87 extended-precision number, with a significand of 64 bits.
#[derive(Debug, Clone, Copy)]
pub struct Float(X87DoubleExtended);

impl Float {
    /// A decimal or hexadecimal number or an infinity, as C spells them. `None` for NaN, and for a number that is too
    /// large for the type or so small that it would become zero.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if text.len() > MAX_TEXT_BYTES {
            return None;
        }
        let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
        let (is_negative, text) = split_sign(&text);
        let size = if matches!(text, "inf" | "infinity") { X87DoubleExtended::INFINITY } else { parse_finite(text)? };
        Some(Self(if is_negative { -size } else { size }))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn plus(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }

    /// A thousand times the number, rounded up. `None` if that is above the range; below it, it is the least.
    pub fn thousandths(self) -> Option<i64> {
        let product = (self.0 * X87DoubleExtended::from_u128(1000).value).value;
        let whole = product.to_i128_r(128, Round::TowardPositive, &mut false).value;
        i64::try_from(whole.max(i64::MIN.into())).ok()
    }

    /// The number rounded to 17 places, with no exponent, no trailing zeros and no "-0". `None` unless it is finite.
    pub fn to_decimal(self) -> Option<String> {
        /// The exponent field of a number whose significand counts in ones.
        const WHOLE_EXPONENT: i32 = 16_383 + 63;
        if !self.is_finite() {
            return None;
        }
        let bits = self.0.abs().to_bits();
        let (significand, exponent) = (bits as u64, (bits >> u64::BITS) as i32 - WHOLE_EXPONENT);
        let sign = if self.0.is_negative() { "-" } else { "" };
        if exponent >= 0 {
            return Some(format!("{sign}{}", BigUint::from(significand) << exponent));
        }
        let one = 10_u128.pow(PLACES as u32);
        let scaled = shift_rounding(u128::from(significand) * one, exponent.unsigned_abs());
        let sign = if scaled == 0 { "" } else { sign };
        let mut text = format!("{sign}{}.{:0PLACES$}", scaled / one, scaled % one);
        text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
        Some(text)
    }
}

fn split_sign(text: &str) -> (bool, &str) {
    (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text))
}

/// `text` has no sign and is in lower case. The library's grammar is not C's, so it sees only a checked, regular form.
fn parse_finite(text: &str) -> Option<X87DoubleExtended> {
    let (prefix, radix, marker) = if text.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let text = &text[prefix.len()..];
    let (digits, exponent) = text.split_once(marker).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.len() + fraction.len() == 0 || !whole.chars().chain(fraction.chars()).all(|digit| digit.is_digit(radix)) {
        return None;
    }
    let regular = format!("{prefix}0{whole}.{fraction}0{marker}{}", parse_exponent(exponent)?);
    let parsed = X87DoubleExtended::from_str_r(&regular, Round::NearestTiesToEven).ok()?;
    let has_vanished = parsed.value.is_zero() && parsed.status != Status::OK;
    (parsed.value.is_finite() && !has_vanished).then_some(parsed.value)
}

fn parse_exponent(text: &str) -> Option<i32> {
    let (is_negative, digits) = split_sign(text);
    let size = digits.chars().try_fold(0, |size, digit| Some(FAR_EXPONENT.min(10 * size + digit.to_digit(10)? as i32)));
    size.filter(|_| !digits.is_empty()).map(|size| if is_negative { -size } else { size })
}

/// `number`, which is below 2^127, divided by 2^`shift`, which is 2 or more. A tie goes to the even side.
fn shift_rounding(number: u128, shift: u32) -> u128 {
    let Some(quotient) = number.checked_shr(shift) else { return 0 };
    let (remainder, half) = (number - (quotient << shift), 1 << (shift - 1));
    quotient + u128::from(remainder > half || (remainder == half && quotient % 2 == 1))
}

#[cfg(test)]
mod tests {
    use super::Float;

    fn sum(left: &str, right: &str) -> Option<String> {
        Float::parse(left.as_bytes())?.plus(Float::parse(right.as_bytes())?).to_decimal()
    }

    #[test]
    fn sums_have_the_digits_that_valkey_gives() {
        for (left, right, expected) in [
            ("5.6", "5000", "5005.60000000000000009"),
            ("1e30", "0", "1000000000000000000024696061952"),
            ("100", "-0", "100"),
            ("0X1.", "0x1p+2", "5"),
            ("+1.e2", "-.5", "99.5"),
            ("0", "-1e-20", "0"),
            ("0", "0.000003814697265625", "0.00000381469726562"),
            ("0", "0.000011444091796875", "0.00001144409179688"),
            ("0e99999999999999999999", "0x1.1p-16446", "0"),
            (&format!("{:05119}", 1), "2e-4951", "1"),
        ] {
            assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
        }
    }

    #[test]
    fn what_is_no_number_or_is_out_of_range_is_refused() {
        let malformed = ["", " 1", "1 ", "1\0", "--1", ".", ".e2", "1e", "1e+", "1.2.3", "0x", "0x.p1", "0x1p", "nan"];
        let out_of_range = ["1.1897314953572317651e4932", "1e-4951", "0x1p-16446", "1e-99999999999999999999"];
        for text in malformed.into_iter().chain(out_of_range).chain([format!("{:05120}", 1).as_str()]) {
            assert!(Float::parse(text.as_bytes()).is_none(), "{text}");
        }
    }

    #[test]
    fn a_sum_that_is_not_finite_has_no_text() {
        for (left, right) in [("1e4932", "1e4932"), ("inf", "1"), ("+Infinity", "-INF")] {
            let [left, right] = [left, right].map(|text| Float::parse(text.as_bytes()).unwrap());
            assert_eq!(left.plus(right).to_decimal(), None);
        }
    }
}
