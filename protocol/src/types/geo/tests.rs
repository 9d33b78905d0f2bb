//! Geohashes and searches against plain geometry.

use fastrand::Rng;

use super::*;

fn near(rng: &mut Rng, center: Point, degrees: f64) -> Point {
    let mut shift = || (rng.f64() * 2.0 - 1.0) * degrees;
    Point { longitude: center.longitude + shift() * 2.0, latitude: center.latitude + shift() }
}

const ORIGIN: Point = Point { longitude: 0.0, latitude: 0.0 };

#[test]
fn a_score_is_the_path_of_halving_the_map() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..10_000 {
        let point = near(&mut rng, ORIGIN, 85.0);
        let (mut middle, mut half, mut hash) = ([0.0; 2], [LONGITUDE.limit, LATITUDE.limit], 0_u64);
        for axis in [0, 1].repeat(26) {
            let is_above = [point.longitude, point.latitude][axis] >= middle[axis];
            half[axis] /= 2.0;
            middle[axis] += if is_above { half[axis] } else { -half[axis] };
            hash = hash << 1 | u64::from(is_above);
        }
        assert_eq!(point.score(), hash as f64);
        assert!(Point::of_score(point.score()).distance(point) < 0.4);
    }
}

#[test]
fn a_distance_is_the_angle_between_two_directions() {
    let direction = |Point { longitude, latitude }| {
        let (across, up) = (f64::to_radians(longitude), f64::to_radians(latitude));
        [up.cos() * across.cos(), up.cos() * across.sin(), up.sin()]
    };
    let mut rng = Rng::with_seed(2);
    for _ in 0..10_000 {
        let a = near(&mut rng, ORIGIN, 85.0);
        let opposite = Point { longitude: a.longitude + 180.0, latitude: -a.latitude };
        for b in [near(&mut rng, ORIGIN, 85.0), Point { latitude: 1.0, ..a }, opposite] {
            let cosine: f64 = direction(a).iter().zip(direction(b)).map(|(a, b)| a * b).sum();
            assert!((a.distance(b) - cosine.clamp(-1.0, 1.0).acos() * EARTH_RADIUS_METERS).abs() < 1.0);
        }
    }
}

#[test]
fn the_ranges_of_a_shape_hold_each_point_inside_it_once() {
    let mut rng = Rng::with_seed(3);
    let mut inside = [0; 3];
    for round in 0..3000 {
        let (center, degrees) = (near(&mut rng, ORIGIN, 70.0), 0.5_f64.powi(rng.i32(-2..16)));
        let mut kilometers = || rng.f64() * degrees * 150.0;
        let shape = match round % 3 {
            0 => Shape::circle(center, kilometers(), 1000.0),
            1 => Shape::rectangle(center, kilometers(), kilometers(), 1000.0),
            _ => Shape::polygon((0..5).map(|_| near(&mut rng, center, degrees)).collect()),
        };
        for score in (0..50).map(|_| near(&mut rng, center, degrees).score()) {
            if shape.distance_if_inside(Point::of_score(score)).is_some() {
                assert_eq!(shape.score_ranges().filter(|range| range.contains(&score)).count(), 1);
                inside[round % 3] += 1;
            }
        }
    }
    assert!(inside.iter().all(|count| (1000..49_000).contains(count)), "{inside:?}");
}

#[test]
fn a_polygon_may_be_concave() {
    let point = |(longitude, latitude)| Point { longitude, latitude };
    let notched = Shape::polygon([(0.0, 0.0), (4.0, 0.0), (4.0, 4.0), (2.0, 1.0), (0.0, 4.0)].map(point).into());
    let places = [(0.5, 2.0), (2.0, 2.0), (3.5, 2.0), (5.0, 2.0)].map(point);
    assert_eq!(places.map(|place| notched.distance_if_inside(place).is_some()), [true, false, true, false]);
}
