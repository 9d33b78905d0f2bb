//! A check that a running server can make of its own sketches, on the processor that it has.

use super::{EMPTY, Flaw, MAX_SPARSE_BYTES, REGISTERS, Sketch, add, dense, level, make_dense};

/// Says what is wrong, if anything is.
pub fn self_test() -> Result<(), String> {
    registers_survive_packing()?;
    counts_are_close().unwrap_or_else(|flaw| Err(format!("a sketch became invalid: {flaw:?}")))
}

fn registers_survive_packing() -> Result<(), String> {
    let mut rng = fastrand::Rng::with_seed(0);
    for _ in 0..16 {
        let registers: [u8; REGISTERS] = std::array::from_fn(|_| rng.u8(..64));
        let (mut one_by_one, mut packed, mut unpacked) = ([0; dense::BYTES], [0; dense::BYTES], [0; REGISTERS]);
        registers.iter().enumerate().for_each(|(index, &value)| dense::set(&mut one_by_one, index, value));
        dense::pack(level(), &registers, &mut packed);
        dense::merge(level(), &one_by_one, &mut unpacked);
        let is_wrong = |&index: &usize| [dense::get(&packed, index), unpacked[index]] != [registers[index]; 2];
        if let Some(index) = (0..REGISTERS).find(is_wrong) {
            return Err(format!("register {index} lost its value"));
        }
    }
    Ok(())
}

fn counts_are_close() -> Result<Result<(), String>, Flaw> {
    let allowed_error = 6.0 * 1.04 / (REGISTERS as f64).sqrt();
    let (mut growing, mut dense) = (EMPTY.to_vec(), EMPTY.to_vec());
    make_dense(&mut dense)?;
    let mut added = 0;
    for total in (0..=6).map(|power| 10_i64.pow(power)) {
        for element in (added..total).map(i64::to_le_bytes) {
            add(&mut growing, &element)?;
            add(&mut dense, &element)?;
        }
        added = total;
        let sketch = Sketch::parse(&growing)?;
        let count = sketch.count()?;
        if sketch.is_dense() && total < MAX_SPARSE_BYTES as i64 / 2 {
            return Ok(Err(format!("a sketch of {total} elements is dense")));
        }
        if count != Sketch::parse(&dense)?.count()? {
            return Ok(Err(format!("the two encodings count {total} elements differently")));
        }
        if count.abs_diff(total) as f64 > (allowed_error * total as f64).ceil() {
            return Ok(Err(format!("{total} elements count as {count}")));
        }
    }
    Ok(Ok(()))
}
