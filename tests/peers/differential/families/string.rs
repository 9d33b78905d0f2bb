//! The string family.

use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::{Dice, Unit};
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[
    Generator::new("append", 40, pair),
    Generator::new("decr", 15, |dice| vec![dice.key()]),
    Generator::new("decrby", 25, |dice| vec![dice.key(), dice.integer(-1000..=1000)]),
    Generator::new("delifeq", 25, pair),
    Generator::new("get", 80, |dice| vec![dice.key()]),
    Generator::new("getdel", 15, |dice| vec![dice.key()]),
    Generator::new("getex", 40, |dice| [vec![dice.key()], options(dice, |dice| option(dice, GETEX_OPTIONS))].concat()),
    Generator::new("getrange", 30, range),
    Generator::new("getset", 15, pair),
    Generator::new("incr", 25, |dice| vec![dice.key()]),
    Generator::new("incrby", 25, |dice| vec![dice.key(), dice.integer(-1000..=1000)]),
    Generator::new("incrbyfloat", 50, |dice| vec![dice.key(), dice.float()]),
    Generator::new("lcs", 15, lcs).within(after_setting_lcs_inputs),
    Generator::new("mget", 25, Dice::keys),
    Generator::new("mset", 25, pairs),
    Generator::new("msetex", 40, msetex).within(then_reap_expired_keys),
    Generator::new("msetnx", 20, pairs),
    Generator::new("psetex", 10, |dice| vec![dice.key(), dice.lifetime(Unit::Millis), dice.value()]),
    Generator::new("set", 160, |dice| [pair(dice), options(dice, |dice| option(dice, SET_OPTIONS))].concat()),
    Generator::new("setex", 10, |dice| vec![dice.key(), dice.lifetime(Unit::Seconds), dice.value()]),
    Generator::new("setnx", 15, pair),
    Generator::new("setrange", 35, |dice| vec![dice.key(), offset(dice), dice.value()]),
    Generator::new("strlen", 15, |dice| vec![dice.key()]),
    Generator::new("substr", 10, range),
];

const SET_OPTIONS: &[&str] = &["nx", "xx", "ifeq", "ifeq", "get", "get", "ex", "px", "exat", "pxat", "keepttl"];
const GETEX_OPTIONS: &[&str] = &["ex", "px", "exat", "pxat", "persist"];
const MSETEX_OPTIONS: &[&str] = &["nx", "xx", "ex", "px", "exat", "pxat", "keepttl"];

fn pair(dice: &mut Dice) -> Vec<Argument> {
    vec![dice.key(), dice.value()]
}

fn pairs(dice: &mut Dice) -> Vec<Argument> {
    dice.keys().into_iter().flat_map(|key| [key, dice.value()]).collect()
}

/// Options are drawn independently, so they repeat and conflict.
pub fn options(dice: &mut Dice, option: fn(&mut Dice) -> Vec<Argument>) -> Vec<Argument> {
    let count = dice.pick(&[0, 0, 0, 1, 1, 1, 2, 2, 3]);
    dice.repeat(count..=count, option)
}

/// One of `own`, or now and then an option of a sibling command.
pub fn option(dice: &mut Dice, own: &[&str]) -> Vec<Argument> {
    let choices = if dice.one_in(15) { dice.pick(&[SET_OPTIONS, GETEX_OPTIONS]) } else { own };
    let name = dice.pick(choices);
    let operand = match name {
        "ex" => Some(dice.lifetime(Unit::Seconds)),
        "px" => Some(dice.lifetime(Unit::Millis)),
        "exat" => Some(dice.deadline(Unit::Seconds)),
        "pxat" => Some(dice.deadline(Unit::Millis)),
        "ifeq" => Some(dice.value()),
        _ => None,
    };
    [dice.word(name)].into_iter().chain(operand).collect()
}

fn offset(dice: &mut Dice) -> Argument {
    let most = if dice.one_in(30) { 120_000 } else { 40 };
    dice.integer(-2..=most)
}

fn range(dice: &mut Dice) -> Vec<Argument> {
    let reach = dice.pick(&[3, 15, 15, 100, 20_000]);
    vec![dice.key(), dice.integer(-reach..=reach), dice.integer(-reach..=reach)]
}

fn msetex(dice: &mut Dice) -> Vec<Argument> {
    let pairs = pairs(dice);
    let count = if dice.one_in(8) { dice.integer(-1..=4) } else { (pairs.len() / 2).to_string().into() };
    [vec![count], pairs, options(dice, |dice| option(dice, MSETEX_OPTIONS))].concat()
}

/// Given a past expiry, Valkey's MSETEX stores keys that DBSIZE counts until something looks at them.
fn then_reap_expired_keys(_: &mut Dice, command: Command) -> Vec<Command> {
    let exists = [arguments!["EXISTS"], command[1..].to_vec()].concat();
    vec![command, exists]
}

fn lcs(dice: &mut Dice) -> Vec<Argument> {
    let keys = vec![dice.key(), dice.key()];
    let options = dice.repeat(0..=3, |dice| match dice.pick(&["len", "idx", "idx", "withmatchlen", "minmatchlen"]) {
        "minmatchlen" => vec![dice.word("minmatchlen"), dice.integer(-1..=4)],
        flag => vec![dice.word(flag)],
    });
    [keys, options].concat()
}

/// LCS takes quadratic time, so its inputs are either short or too long to be accepted.
fn after_setting_lcs_inputs(dice: &mut Dice, command: Command) -> Vec<Command> {
    let length = if dice.one_in(40) { 12_000..=12_000 } else { 0..=dice.pick(&[8, 30, 200]) };
    let mut commands: Vec<Command> = (command.iter().skip(1).take(2))
        .map(|key| match dice.below(10) {
            0 => arguments!["DEL", key],
            _ => arguments!["SET", key, dice.text(b"ab1\0", length.clone())],
        })
        .collect();
    commands.push(command);
    commands
}
