//! The HyperLogLog family.
//!
//! When PFADD splits a two-byte run that the string cuts short, Valkey keeps a byte past the string's end and reads it
//! later. Other families' writes could make such a string. So PFADD gives elements only to keys of this file's own, or
//! to a key that has just been removed.

use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[
    Generator::new("pfadd", 130, |dice| [vec![key(dice)], elements(dice)].concat()).within(on_a_sound_key),
    Generator::new("pfcount", 55, |dice| dice.repeat(1..=2, |dice| vec![key(dice)])).within(now_and_then_forged),
    Generator::new("pfdebug", 20, debug).within(now_and_then_forged),
    Generator::new("pfmerge", 40, |dice| dice.repeat(1..=3, |dice| vec![key(dice)])).within(now_and_then_forged),
    // It keeps Valkey busy for a quarter of a second, so it nearly always gets arguments and is refused.
    Generator::new("pfselftest", 1, |dice| dice.repeat(2..=3, |dice| vec![dice.junk()])),
];

const OWN: &str = "sketch";

fn own_key(dice: &mut Dice) -> Argument {
    format!("{OWN}{}", dice.below(6)).into()
}

fn key(dice: &mut Dice) -> Argument {
    if dice.one_in(6) { dice.key_of("hll") } else { own_key(dice) }
}

fn elements(dice: &mut Dice) -> Vec<Argument> {
    match dice.below(20) {
        0 => dice.many_elements(),
        1 | 2 => dice.repeat(0..=400, |dice| vec![dice.text(b"abcdefgh", 0..=20)]),
        _ => dice.repeat(0..=3, |dice| vec![dice.element()]),
    }
}

/// Valkey answers SIMD with two replies unless ON or OFF follows.
fn debug(dice: &mut Dice) -> Vec<Argument> {
    match dice.below(40) {
        0..3 => vec![dice.word("simd"), dice.one_of(&["on", "off"])],
        3 => vec![dice.word("getreg"), key(dice)],
        4 => vec![dice.junk(), key(dice)],
        _ => vec![dice.one_of(&["decode", "decode", "encoding", "todense"]), key(dice)],
    }
}

fn on_a_sound_key(dice: &mut Dice, command: Command) -> Vec<Command> {
    let [_, key, _, ..] = &command[..] else { return vec![command] };
    let mut read = vec![arguments!["GET", key]];
    // If a damaged sketch takes one element and refuses a later one, only Almandine aborts a WATCH.
    read.extend((command.len() > 3).then(|| arguments!["UNWATCH"]));
    match key.starts_with(OWN.as_bytes()) {
        true => [now_and_then_forged(dice, command), read].concat(),
        false => [vec![arguments!["DEL", key], command], read].concat(),
    }
}

fn now_and_then_forged(dice: &mut Dice, command: Command) -> Vec<Command> {
    match dice.below(24) {
        0 => vec![arguments!["DEL", own_key(dice)], command],
        1 | 2 => vec![arguments!["SET", own_key(dice), forgery(dice)], command],
        _ => vec![command],
    }
}

/// A string that PFADD would not have made. Most are valid all the same.
fn forgery(dice: &mut Dice) -> Argument {
    let is_dense = dice.one_in(5);
    let cache = [dice.text(b"\0\x01\xff", 7..=7), vec![dice.pick(&[0, 0x7f, 0x80, 0x80, 0xff])]].concat();
    let header = [b"HYLL".to_vec(), vec![u8::from(!is_dense)], dice.text(b"\0x", 3..=3), cache].concat();
    let mut bytes = [header, if is_dense { dense_body(dice) } else { sparse_body(dice) }].concat();
    match dice.below(30) {
        0 => bytes[dice.below(5)] ^= dice.pick(&[1, 2]),
        1 => bytes.truncate(dice.below(bytes.len())),
        2 => bytes.extend(dice.text(b"\0\x80\x7f", 1..=3)),
        _ => {}
    }
    if !is_dense && bytes.last().is_some_and(|last| last >> 6 == 1) {
        bytes.push(0);
    }
    if is_dense && bytes.get(4) == Some(&1) {
        bytes.push(0);
    }
    bytes
}

/// Registers of a few values, which reach past what any element gives.
fn dense_body(dice: &mut Dice) -> Vec<u8> {
    let lowest = dice.pick(&[0, 0, 0, 5, 30, 45, 50, 51, 60]);
    let values = dice.pick(&[1, 2, 4, 64]).min(64 - lowest);
    let mut triple = || (0..4).fold(0, |triple, _| triple << 6 | (lowest + dice.below(values))).to_le_bytes();
    (0..4096).flat_map(|_| triple().into_iter().take(3)).collect()
}

/// Runs that could often be joined or written shorter. Some bodies are near the size at which they become dense.
fn sparse_body(dice: &mut Dice) -> Vec<u8> {
    let (mut body, mut left) = (Vec::new(), 16384);
    let (most_bytes, most_zeros) = dice.pick(&[(10, 5000), (200, 300), (2975, 16), (2975, 16), (6000, 2)]);
    while left > 0 {
        let is_last = body.len() >= most_bytes;
        let has_value = !is_last && !dice.one_in(3);
        let len = if is_last { left } else { left.min(1 + dice.below(if has_value { 4 } else { most_zeros })) };
        if has_value {
            body.push(0x80 | dice.pick(&[0, 0, 0, 1, 1, 31]) << 2 | (len - 1) as u8);
        } else if len > 64 || dice.one_in(10) {
            body.extend((0x4000 | (len - 1) as u16).to_be_bytes());
        } else {
            body.push((len - 1) as u8);
        }
        left -= len;
    }
    body
}
