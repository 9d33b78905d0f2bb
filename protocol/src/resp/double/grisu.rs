//! The decimal digits of a double, by Loitsch's Grisu2 ("Printing Floating-Point Numbers Quickly and Accurately with
//! Integers", 2010).
//!
//! They always read back as the same double. For about one double in a thousand they are not the shortest or the nearest
//! that do, and Valkey prints just these. So a better algorithm would give other replies.

use std::sync::LazyLock;

use num_bigint::BigUint;

/// The powers of ten that numbers are scaled by are every eighth from this one on.
const LEAST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;
const POWER_COUNT: i32 = 87;

/// Scaling brings a number's binary exponent to this or at most 28 above, so its whole part fits in 32 bits.
const LEAST_SCALED_EXPONENT: i32 = -60;

/// Each power as a significand of 64 bits, rounded to nearest, and a binary exponent.
static POWERS: LazyLock<Vec<(u64, i32)>> = LazyLock::new(|| {
    /// Enough binary places for the least power to keep more than 64 bits.
    const PLACES: u32 = 1300;
    let power_of_ten = |power: i32| {
        let (one, size) = (BigUint::from(1_u8) << PLACES, BigUint::from(10_u8).pow(power.unsigned_abs()));
        let fixed = if power < 0 { one / size } else { one * size };
        let dropped = fixed.bits() - 64;
        let rounded = (&fixed >> dropped) + u8::from(fixed.bit(dropped - 1));
        (u64::try_from(rounded).expect("no power rounds up to 2^64"), dropped as i32 - PLACES as i32)
    };
    (0..POWER_COUNT).map(|step| power_of_ten(LEAST_POWER + step * POWER_STEP)).collect()
});

/// Digits, as an integer, and the power of ten to multiply them by. `number` is positive and finite.
pub fn decimal(number: f64) -> (u64, i32) {
    const HIDDEN_BIT: u64 = 1 << 52;
    let (field, fraction) = ((number.to_bits() >> 52) as i32, number.to_bits() % HIDDEN_BIT);
    let (significand, exponent) = (if field == 0 { fraction } else { fraction + HIDDEN_BIT }, field.max(1) - 1075);

    // The number and the midpoints to its neighbours, in quarters of its last place, and then shifted to fill 64 bits.
    let middle = 4 * significand;
    let (low, high) = (middle - if significand == HIDDEN_BIT { 1 } else { 2 }, middle + 2);
    let shift = high.leading_zeros();
    let exponent = exponent - 2 - shift as i32;

    let step = choose_power(exponent);
    let (factor, factor_exponent) = POWERS[step];
    let scale = |value: u64| ((u128::from(value << shift) * u128::from(factor) + (1 << 63)) >> 64) as u64;
    // Each product may be off by one, so the interval is narrowed by that.
    let places = (exponent + factor_exponent + 64).unsigned_abs();
    let (digits, power) = shortest_between(scale(low) + 1, scale(middle), scale(high) - 1, places);
    (digits, power - LEAST_POWER - step as i32 * POWER_STEP)
}

/// Where two powers would do, the choice shows in the digits. Valkey takes the first that it meets from an estimate.
fn choose_power(exponent: i32) -> usize {
    let estimate = (-f64::from(exponent + POWER_COUNT) * std::f64::consts::LOG10_2) as i32;
    let mut step = ((estimate - LEAST_POWER) / POWER_STEP) as usize;
    loop {
        match exponent + POWERS[step].1 + 64 - LEAST_SCALED_EXPONENT {
            ..0 => step += 1,
            0..=28 => return step,
            _ => step -= 1,
        }
    }
}

/// The three numbers are in fixed point, with so many binary places.
fn shortest_between(low: u64, middle: u64, high: u64, places: u32) -> (u64, i32) {
    let (mut width, mut to_middle) = (high - low, high - middle);
    let (mut digits, mut power) = (high >> places, 0);
    // What the last digit is worth, and by how much the digits fall short of `high`.
    let (mut unit, mut rest) = (1 << places, high % (1 << places));
    if rest <= width {
        while digits >= 10 && rest + digits % 10 * unit <= width {
            (rest, unit, digits, power) = (rest + digits % 10 * unit, unit * 10, digits / 10, power + 1);
        }
    } else {
        while rest >= width {
            (digits, power) = (10 * digits + ((10 * rest) >> places), power - 1);
            (rest, width, to_middle) = (10 * rest % unit, 10 * width, 10 * to_middle);
        }
    }
    while rest < to_middle && width - rest >= unit && (rest + unit).abs_diff(to_middle) < to_middle - rest {
        (digits, rest) = (digits - 1, rest + unit);
    }
    (digits, power)
}
