//! The geo family.
//!
//! When COUNT cuts a sorted result short, Valkey leaves members at one distance in no set order. So COUNT goes only to
//! an atlas: a key of this file's own, in which no two members share a place.

use fastrand::Rng;

use crate::differential::command::{Argument, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[
    Generator::new("geoadd", 60, geoadd),
    Generator::new("geodist", 15, |dice| {
        [vec![key(dice), member(dice), member(dice)], dice.repeat(0..=1, |dice| vec![unit(dice).0])].concat()
    }),
    Generator::new("geohash", 10, key_and_members),
    Generator::new("geopos", 10, key_and_members),
    Generator::new("georadius", 25, |dice| radius(dice, point, 3)),
    Generator::new("georadius_ro", 10, |dice| radius(dice, point, 30)),
    Generator::new("georadiusbymember", 20, |dice| radius(dice, |dice| vec![member(dice)], 3)),
    Generator::new("georadiusbymember_ro", 10, |dice| radius(dice, |dice| vec![member(dice)], 30)),
    Generator::new("geosearch", 60, |dice| search(dice, false)),
    Generator::new("geosearchstore", 30, |dice| search(dice, true)),
];

const ATLAS: &str = "atlas";

/// Places gather around these: on the equator, at the date line, and where cells get narrow.
const CENTERS: [(f64, f64); 6] =
    [(13.4, 38.1), (13.4, 38.1), (0.0, 0.0), (179.9, -20.0), (-70.0, 67.0), (100.0, -83.0)];

fn key(dice: &mut Dice) -> Argument {
    if dice.one_in(3) { format!("{ATLAS}{}", dice.below(2)).into() } else { dice.key_of("geo") }
}

fn is_atlas(key: &[u8]) -> bool {
    key.starts_with(ATLAS.as_bytes())
}

fn member(dice: &mut Dice) -> Argument {
    if dice.one_in(8) { dice.element() } else { dice.pick(&["a", "b", "c", "d", "e1", "e2", "store"]).into() }
}

fn key_and_members(dice: &mut Dice) -> Vec<Argument> {
    [vec![key(dice)], dice.repeat(0..=3, |dice| vec![member(dice)])].concat()
}

fn rng(dice: &mut Dice) -> Rng {
    Rng::with_seed(dice.below(usize::MAX) as u64)
}

fn near(rng: &mut Rng, (longitude, latitude): (f64, f64), degrees: f64) -> Vec<Argument> {
    let mut shift = || (rng.f64() * 2.0 - 1.0) * degrees;
    let longitude = (longitude + shift() + 540.0) % 360.0 - 180.0;
    let latitude = latitude + shift() * degrees.min(85.0 - latitude.abs()) / degrees;
    arguments![longitude.to_string(), latitude.to_string()]
}

fn spread(dice: &mut Dice) -> f64 {
    dice.pick(&[0.00002, 0.002, 0.2, 0.2, 2.0, 20.0, 180.0])
}

fn point(dice: &mut Dice) -> Vec<Argument> {
    match dice.below(50) {
        0 => vec![dice.float(), dice.float()],
        1..4 => arguments![
            dice.pick(&["180", "-180", "0", "-0", "90", "179.9999999", "180.0000001"]),
            dice.pick(&["85.05112878", "-85.05112878", "0", "66", "-80", "85.05112879"]),
        ],
        _ => near(&mut rng(dice), dice.pick(&CENTERS), spread(dice)),
    }
}

/// One of two places that only this member has.
fn place_in_atlas(dice: &mut Dice, name: &[u8]) -> Vec<Argument> {
    let seed =
        name.iter().fold(1 + dice.below(2) as u64, |seed, &byte| seed.wrapping_mul(257).wrapping_add(byte.into()));
    let mut rng = Rng::with_seed(seed);
    let (center, degrees) = (rng.choice(CENTERS).unwrap(), rng.choice([2.0, 20.0]).unwrap());
    near(&mut rng, center, degrees)
}

fn geoadd(dice: &mut Dice) -> Vec<Argument> {
    let options = dice.pick(&[0, 0, 0, 1, 1, 2]);
    let mut arguments =
        [vec![key(dice)], dice.repeat(options..=options, |dice| vec![dice.one_of(&["nx", "xx", "ch"])])].concat();
    let is_many = dice.one_in(25);
    for name in if is_many { dice.many_elements() } else { dice.repeat(1..=4, |dice| vec![member(dice)]) } {
        arguments.extend(match is_atlas(&arguments[0]) {
            true => place_in_atlas(dice, &name),
            false if is_many => near(&mut rng(dice), dice.pick(&CENTERS), spread(dice)),
            false => point(dice),
        });
        arguments.push(name);
    }
    arguments
}

/// With its meters.
fn unit(dice: &mut Dice) -> (Argument, f64) {
    let (word, meters) = dice.pick(&[("m", 1.0), ("km", 1000.0), ("ft", 0.3), ("mi", 1600.0)]);
    (if dice.one_in(50) { dice.junk() } else { dice.word(word) }, meters)
}

fn lengths(dice: &mut Dice, count: usize) -> Vec<Argument> {
    let ((unit, meters), degrees) = (unit(dice), spread(dice));
    let length = |dice: &mut Dice| (rng(dice).f64() * degrees * 200_000.0 / meters).to_string().into();
    (0..count).map(|_| if dice.one_in(15) { dice.float() } else { length(dice) }).chain([unit]).collect()
}

/// The vertices of a wide polygon near a pole have a mean that is off the map, where Valkey reads unset memory.
fn polygon(dice: &mut Dice) -> Vec<Argument> {
    let (center, count) = (dice.pick(&CENTERS), dice.pick(&[2, 3, 3, 4, 4, 5, 12]));
    let degrees = spread(dice).min(if center.1.abs() > 60.0 { 2.0 } else { 40.0 });
    let announced = if dice.one_in(15) { dice.integer(-1..=5) } else { count.to_string().into() };
    let mut rng = rng(dice);
    [dice.word("bypolygon"), announced]
        .into_iter()
        .chain((0..count).flat_map(|_| near(&mut rng, center, degrees)))
        .collect()
}

fn options(dice: &mut Dice, source: &[u8], is_stored: bool) -> Vec<Vec<Argument>> {
    let words = ["asc", "desc", "withdist", "withhash", "withcoord"];
    let words = if is_stored && !dice.one_in(15) { &words[..2] } else { &words };
    let mut options: Vec<_> = (0..dice.below(4)).map(|_| vec![dice.one_of(words)]).collect();
    if is_atlas(source) && !dice.one_in(4) {
        options.push(vec![dice.word("count"), dice.integer(0..=12)]);
    }
    if dice.one_in(if is_atlas(source) { 3 } else { 60 }) {
        options.push(vec![dice.word("any")]);
    }
    options
}

/// Never an atlas, since distances as scores would share places.
fn destination(dice: &mut Dice) -> Argument {
    match dice.below(10) {
        0 => dice.pick(&["store", "STOREDIST"]).into(),
        1..3 => dice.key_of("geo"),
        _ => dice.key(),
    }
}

fn shuffled(dice: &mut Dice, mut options: Vec<Vec<Argument>>) -> Vec<Argument> {
    rng(dice).shuffle(&mut options);
    options.concat()
}

fn radius(dice: &mut Dice, center: fn(&mut Dice) -> Vec<Argument>, odds_of_storing: usize) -> Vec<Argument> {
    let (source, is_stored) = (key(dice), dice.one_in(odds_of_storing));
    let mut options = options(dice, &source, is_stored);
    for _ in 0..if is_stored { dice.pick(&[1, 1, 1, 2]) } else { 0 } {
        options.push(vec![dice.one_of(&["store", "storedist"]), destination(dice)]);
    }
    [vec![source], center(dice), lengths(dice, 1), shuffled(dice, options)].concat()
}

fn search(dice: &mut Dice, is_stored: bool) -> Vec<Argument> {
    let source = key(dice);
    let mut options = options(dice, &source, is_stored);
    if dice.one_in(if is_stored { 2 } else { 50 }) {
        options.push(vec![dice.word("storedist")]);
    }
    let mut geometry = |kind: usize| match kind {
        0 => vec![dice.word("frommember"), member(dice)],
        1 => [vec![dice.word("fromlonlat")], point(dice)].concat(),
        2 => [vec![dice.word("byradius")], lengths(dice, 1)].concat(),
        3 => [vec![dice.word("bybox")], lengths(dice, 2)].concat(),
        _ => polygon(dice),
    };
    let parts = [0, 1, 2, 3, 4, 4].map(&mut geometry);
    let kinds = match dice.below(12) {
        0 => (0..dice.below(4)).map(|_| dice.below(parts.len())).collect(),
        1..4 => vec![4],
        _ => vec![dice.below(2), 2 + dice.below(2)],
    };
    options.extend(kinds.into_iter().map(|kind| parts[kind].clone()));
    let destination = if is_stored { vec![destination(dice)] } else { vec![] };
    [destination, vec![source], shuffled(dice, options)].concat()
}
