//! The bitmap family.

use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[
    Generator::new("bitcount", 35, |dice| [vec![key(dice)], span(dice)].concat()),
    Generator::new("bitfield", 70, |dice| fields(dice, &["get", "set", "set", "incrby", "incrby", "overflow"])),
    Generator::new("bitfield_ro", 15, |dice| {
        let words: &[&str] = if dice.one_in(8) { &["get", "set", "incrby", "overflow"] } else { &["get"] };
        fields(dice, words)
    }),
    Generator::new("bitop", 30, |dice| {
        let sources = dice.pick(&[1, 1, 2, 3, 20]);
        let operation = dice.one_of(&["and", "or", "xor", "not"]);
        [vec![operation, key(dice)], dice.repeat(1..=sources, |dice| vec![key(dice)])].concat()
    }),
    Generator::new("bitpos", 40, |dice| [vec![key(dice), bit(dice)], span(dice)].concat()).within(after_filling),
    Generator::new("getbit", 15, |dice| {
        vec![key(dice), if dice.one_in(4) { dice.integer(0..=9) } else { offset(dice) }]
    }),
    Generator::new("setbit", 45, |dice| vec![key(dice), offset(dice), bit(dice)]),
];

fn key(dice: &mut Dice) -> Argument {
    if dice.one_in(5) { dice.key() } else { dice.key_of("bits") }
}

fn bit(dice: &mut Dice) -> Argument {
    if dice.one_in(15) { dice.integer(-1..=2) } else { dice.pick(&["0", "1"]).into() }
}

/// An offset to write at: refused, or within a string that is quick to compare.
fn offset(dice: &mut Dice) -> Argument {
    const REFUSED: [&str; 8] =
        ["-1", "4294967296", "9223372036854775807", "-9223372036854775808", "", "#", "1.0", "01"];
    match dice.below(100) {
        0..5 => dice.pick(&REFUSED).into(),
        5 => dice.below(200_000).to_string().into(),
        6..20 => dice.below(3000).to_string().into(),
        _ => dice.below(100).to_string().into(),
    }
}

fn span(dice: &mut Dice) -> Vec<Argument> {
    let reach = dice.pick(&[3, 20, 100, 3000, 200_000]);
    let unit = dice.one_of(&["bit", "bit", "byte"]);
    let mut span = vec![dice.integer(-reach..=reach), dice.integer(-reach..=reach), unit];
    span.truncate(dice.pick(&[0, 1, 2, 3, 3]));
    span
}

/// Searches get long stretches of equal bits to pass over.
fn after_filling(dice: &mut Dice, command: Command) -> Vec<Command> {
    let Some(key) = command.get(1).filter(|_| dice.one_in(3)) else { return vec![command] };
    let most = dice.pick(&[2, 20, 600]);
    let value = [vec![dice.pick(&[0, 0xff]); dice.below(most)], dice.text(b"\0\x01\x80\xfe\xff", 0..=2)].concat();
    vec![arguments!["SET", key, value], command]
}

fn fields(dice: &mut Dice, words: &[&str]) -> Vec<Argument> {
    let mut arguments = vec![key(dice)];
    for _ in 0..dice.pick(&[0, 1, 1, 1, 2, 2, 3, 4, 10]) {
        let word = dice.pick(words);
        if word == "overflow" || dice.one_in(3) {
            arguments.extend([dice.word("overflow"), dice.one_of(&["wrap", "sat", "sat", "fail"])]);
        }
        if word != "overflow" {
            arguments.extend([dice.word(word), field_type(dice), field_offset(dice)]);
        }
        if word == "set" || word == "incrby" {
            let reach = dice.pick(&[1, 2, 300, 1 << 33, i64::MAX]);
            arguments.push(dice.integer(-reach..=reach));
        }
    }
    arguments
}

fn field_type(dice: &mut Dice) -> Argument {
    match dice.below(40) {
        0 => dice.pick(&["u64", "i65", "i0", "u", "", "I8", "u-1", "u08", "x8", "i4294967304"]).into(),
        1..20 => dice.pick(&["i1", "u1", "i8", "u8", "i32", "i63", "u63", "i64"]).into(),
        _ => format!("{}{}", dice.pick(&["i", "u"]), 1 + dice.below(63)).into(),
    }
}

fn field_offset(dice: &mut Dice) -> Argument {
    match dice.below(40) {
        0 => dice.pick(&["#-1", "#4294967296", "#9223372036854775807", "#-9223372036854775808", "##1"]).into(),
        1..15 => format!("#{}", dice.below(4)).into(),
        _ => offset(dice),
    }
}
