//! Bitmaps against lists of booleans.

use fastrand::Rng;

use super::*;

fn bits_of(bytes: &[u8]) -> Vec<bool> {
    bytes.iter().flat_map(|byte| (0..8).rev().map(move |shift| byte >> shift & 1 == 1)).collect()
}

/// Random bytes, or long runs with a few odd bytes in them.
fn string(rng: &mut Rng, most: usize) -> Vec<u8> {
    let mut bytes = vec![if rng.bool() { 0 } else { 0xff }; rng.usize(..=most)];
    if rng.bool() {
        rng.fill(&mut bytes);
    }
    for _ in 0..rng.usize(..3).min(bytes.len()) {
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
    }
    bytes
}

#[test]
fn counting_and_finding_agree_with_a_list_of_bits() {
    let mut rng = Rng::with_seed(1);
    for round in 0..4000 {
        let bytes = string(&mut rng, [2, 20, 700][round % 3]);
        let model = bits_of(&bytes);
        let (start, end) = (rng.usize(..=model.len()), rng.usize(..=model.len()));
        let range = start as u64..end as u64;
        assert_eq!(count(&bytes, range.clone()), (start..end).filter(|&at| model[at]).count() as u64);
        for bit in [false, true] {
            assert_eq!(find(&bytes, range.clone(), bit), range.clone().find(|&at| model[at as usize] == bit));
        }
    }
}

#[test]
fn bits_and_fields_agree_with_a_list_of_bits() {
    let mut rng = Rng::with_seed(2);
    let mut bytes = [0; 24];
    let mut model = bits_of(&bytes);
    for _ in 0..20_000 {
        let is_signed = rng.bool();
        let field = Field { is_signed, width: rng.u32(1..64 + u32::from(is_signed)), offset: rng.u64(..200) };
        let bit = |at: u64| model.get(at as usize) == Some(&true);
        assert_eq!(get(&bytes, field.offset), bit(field.offset));
        let sign = -i64::from(is_signed && bit(field.offset));
        assert_eq!(field.get(&bytes), (field.offset..field.end()).fold(sign, |sum, at| sum << 1 | i64::from(bit(at))));

        if field.end() <= model.len() as u64 {
            let value = rng.i64(..);
            field.set(&mut bytes, value);
            (field.offset..field.end()).for_each(|at| model[at as usize] = value >> (field.end() - 1 - at) & 1 == 1);
        }
        let (at, bit) = (rng.usize(..model.len()), rng.bool());
        set(&mut bytes, at as u64, bit);
        model[at] = bit;
        assert_eq!(bits_of(&bytes), model);
    }
}

#[test]
fn a_field_wraps_saturates_or_fails_at_its_ends() {
    for (is_signed, width, value, increment, wrapped, saturated) in [
        (true, 8, 127, 1, -128, 127),
        (true, 1, -1, -1, 0, -1),
        (true, 64, i64::MIN, i64::MIN, 0, i64::MIN),
        (false, 2, 1, -2, 3, 0),
        (false, 63, i64::MAX, 2, 1, i64::MAX),
    ] {
        let field = Field { is_signed, width, offset: 0 };
        let results =
            [Overflow::Wrap, Overflow::Saturate, Overflow::Fail].map(|rule| field.incremented(value, increment, rule));
        assert_eq!(results, [Some(wrapped), Some(saturated), None]);
        assert_eq!(field.assigned(value, Overflow::Fail), Some(value));
    }
}

#[test]
fn combining_agrees_with_a_loop_over_bytes() {
    let mut rng = Rng::with_seed(3);
    for round in 0..400 {
        let operation = [Operation::And, Operation::Or, Operation::Xor, Operation::Not][round % 4];
        let count = if operation == Operation::Not { 1 } else { rng.usize(1..5) };
        let strings: Vec<_> = (0..count).map(|_| string(&mut rng, [3, 300, 3 * PIECE_BYTES][round % 3])).collect();
        let expected = (0..strings.iter().map(Vec::len).max().unwrap()).map(|at| {
            let column = strings.iter().map(|string| string.get(at).copied().unwrap_or(0));
            match operation {
                Operation::And => column.fold(0xff, |a, b| a & b),
                Operation::Or => column.fold(0, |a, b| a | b),
                Operation::Xor => column.fold(0, |a, b| a ^ b),
                Operation::Not => !strings[0][at],
            }
        });
        let result = combine(operation, &mut strings.iter().map(Vec::as_slice).collect::<Vec<_>>()).unwrap();
        assert!(result.into_iter().eq(expected), "round {round}");
    }
}
