//! Lists.

use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[
    Generator::new("blmove", 6, |dice| [two_ends(dice), vec![dice.timeout()]].concat()).blocking(),
    Generator::new("blmpop", 6, |dice| [vec![dice.timeout()], multi_pop(dice)].concat()).blocking(),
    Generator::new("blpop", 6, |dice| [keys(dice), vec![dice.timeout()]].concat()).blocking(),
    Generator::new("brpop", 6, |dice| [keys(dice), vec![dice.timeout()]].concat()).blocking(),
    Generator::new("brpoplpush", 4, |dice| vec![key(dice), key(dice), dice.timeout()]).blocking(),
    Generator::new("lindex", 15, |dice| vec![key(dice), index(dice)]),
    Generator::new("linsert", 15, |dice| {
        vec![key(dice), dice.one_of(&["before", "after"]), dice.element(), dice.element()]
    }),
    Generator::new("llen", 6, |dice| vec![key(dice)]),
    Generator::new("lmove", 12, two_ends),
    Generator::new("lmpop", 10, multi_pop),
    Generator::new("lpop", 12, pop),
    Generator::new("lpos", 20, lpos),
    Generator::new("lpush", 25, push),
    Generator::new("lpushx", 6, push),
    Generator::new("lrange", 15, |dice| vec![key(dice), index(dice), index(dice)]),
    Generator::new("lrem", 15, |dice| vec![key(dice), dice.integer(-3..=3), dice.element()]),
    Generator::new("lset", 15, |dice| vec![key(dice), narrow_index(dice), dice.element()]),
    Generator::new("ltrim", 6, |dice| vec![key(dice), index(dice), index(dice)]),
    Generator::new("rpop", 12, pop),
    Generator::new("rpoplpush", 6, |dice| vec![key(dice), key(dice)]),
    Generator::new("rpush", 25, push),
    Generator::new("rpushx", 6, push),
];

pub fn read_whole(key: &[u8]) -> Vec<Command> {
    vec![arguments!["LRANGE", key, "0", "-1"]]
}

fn key(dice: &mut Dice) -> Argument {
    dice.key_of("list")
}

fn keys(dice: &mut Dice) -> Vec<Argument> {
    dice.repeat(1..=3, |dice| vec![key(dice)])
}

fn index(dice: &mut Dice) -> Argument {
    let reach = dice.pick(&[3, 10, 150, 1500]);
    dice.integer(-reach..=reach)
}

/// Valkey's LSET looks only at the low 32 bits of its index, and so overwrites an element that was not meant.
fn narrow_index(dice: &mut Dice) -> Argument {
    let index = index(dice);
    let number = String::from_utf8_lossy(&index).parse::<i64>();
    if number.is_ok_and(|number| i32::try_from(number).is_err()) { i32::MIN.to_string().into() } else { index }
}

fn end(dice: &mut Dice) -> Argument {
    dice.one_of(&["left", "right"])
}

fn two_ends(dice: &mut Dice) -> Vec<Argument> {
    vec![key(dice), key(dice), end(dice), end(dice)]
}

fn push(dice: &mut Dice) -> Vec<Argument> {
    let elements = if dice.one_in(10) { dice.many_elements() } else { dice.repeat(1..=4, |dice| vec![dice.element()]) };
    [vec![key(dice)], elements].concat()
}

fn pop(dice: &mut Dice) -> Vec<Argument> {
    if dice.one_in(2) { vec![key(dice)] } else { vec![key(dice), index(dice)] }
}

fn multi_pop(dice: &mut Dice) -> Vec<Argument> {
    let keys = keys(dice);
    let count = if dice.one_in(10) { dice.integer(-1..=5) } else { keys.len().to_string().into() };
    let most = if dice.one_in(10) { 2 } else { 1 };
    [vec![count], keys, vec![end(dice)], dice.repeat(0..=most, |dice| vec![dice.word("count"), index(dice)])].concat()
}

fn lpos(dice: &mut Dice) -> Vec<Argument> {
    let options = dice.repeat(0..=3, |dice| match dice.below(3) {
        0 => vec![dice.word("rank"), dice.integer(-3..=3)],
        1 => vec![dice.word("count"), dice.integer(-1..=4)],
        _ => vec![dice.word("maxlen"), dice.integer(-1..=200)],
    });
    [vec![key(dice), dice.element()], options].concat()
}
