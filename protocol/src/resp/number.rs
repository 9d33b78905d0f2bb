//! Integers as Redis reads them.

/// A decimal integer in its one canonical spelling: no plus sign, no leading zero, no space, no "-0".
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits, [b'1'..=b'9', ..]) {
        return None;
    }
    // Counted downward, since there is one more negative number than there are positive ones.
    let below_zero = digits.iter().try_fold(0_i64, |value, byte| {
        value.checked_mul(10)?.checked_sub(byte.is_ascii_digit().then(|| i64::from(byte - b'0'))?)
    })?;
    if negative { Some(below_zero) } else { below_zero.checked_neg() }
}
