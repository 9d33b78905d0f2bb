//! Sketches against plain arrays of registers.

use fastrand::Rng;

use super::*;

fn union_of(sketches: &[&[u8]]) -> Result<Union, Flaw> {
    let mut union = Union::new();
    sketches.iter().try_for_each(|bytes| union.merge(Sketch::parse(bytes)?))?;
    Ok(union)
}

fn check(bytes: &[u8], model: &[u8]) {
    let union = union_of(&[bytes]).unwrap();
    assert!(union.registers() == model);
    let mut histogram = Histogram::new();
    model.iter().for_each(|&value| histogram.add(value, 1));
    assert_eq!([union.count(), Sketch::parse(bytes).unwrap().count().unwrap()], [histogram.estimate(); 2]);
}

/// Raises registers that are `spread` apart at most, so that runs meet.
fn random_sketch(rng: &mut Rng) -> (Vec<u8>, Vec<u8>) {
    let (mut bytes, mut model) = (EMPTY.to_vec(), vec![0; REGISTERS]);
    let spread = rng.choice([20, 300, REGISTERS, REGISTERS]).unwrap();
    let (base, highest) = (rng.usize(..=REGISTERS - spread), rng.choice([1, 2, 3, 32, 32, 51]).unwrap());
    for _ in 0..rng.choice([3, 60, 200, 900, 4000]).unwrap() {
        let (index, value) = (base + rng.usize(..spread), rng.u8(1..=highest));
        assert_eq!(raise(&mut bytes, index, value), Ok(model[index] < value));
        model[index] = model[index].max(value);
        assert!(bytes.len() <= MAX_SPARSE_BYTES || Sketch::parse(&bytes).unwrap().is_dense());
    }
    (bytes, model)
}

#[test]
fn raising_and_merging_agree_with_an_array_of_registers() {
    let mut rng = Rng::with_seed(1);
    for round in 0..200 {
        use_best_instructions(round % 2 == 1);
        let ((mut bytes, model), (other, other_model)) = (random_sketch(&mut rng), random_sketch(&mut rng));
        check(&bytes, &model);
        cache_count(&mut bytes, 7);
        assert_eq!(Sketch::parse(&bytes).unwrap().cached_count(), Some(7));

        union_of(&[&bytes, &other]).unwrap().store(&mut bytes).unwrap();
        let model: Vec<u8> = model.iter().zip(other_model).map(|(&a, b)| a.max(b)).collect();
        assert_eq!(Sketch::parse(&bytes).unwrap().cached_count(), None);
        check(&bytes, &model);
        make_dense(&mut bytes).unwrap();
        check(&bytes, &model);
    }
}

#[test]
fn a_damaged_sketch_is_searched_as_a_plain_walk_would() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..20_000 {
        let alphabet = [0x40, 0x40, 0x40, 0x41, 0, 1, 0x3f, 0x80, 0x81, 0x87, 0xff, rng.u8(..)];
        let body: Vec<u8> = (0..rng.usize(..300)).map(|_| rng.choice(alphabet).unwrap()).collect();
        let registers = |body: &[u8]| -> Vec<u8> {
            sparse::runs(body).map(|run| vec![run.value; run.len]).collect::<Vec<_>>().concat()
        };
        let (index, value, mut model) = (rng.usize(..REGISTERS), rng.u8(1..4), registers(&body));
        let mut bytes = [&EMPTY[..HEADER_BYTES], &body].concat();
        assert_eq!(Sketch::parse(&bytes).unwrap().count().is_ok(), model.len() == REGISTERS);
        let expected = model.get_mut(index).map(|old| std::mem::replace(old, value.max(*old)) < value);
        assert_eq!(raise(&mut bytes, index, value), expected.ok_or(Flaw::Corrupt));
        assert!(registers(&bytes[HEADER_BYTES..]) == model);
    }
}

#[test]
fn the_self_test_passes() {
    assert_eq!(self_test(), Ok(()));
}
