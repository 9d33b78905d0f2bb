//! Setting, reading and removing expiries.

use std::time::Duration;

use almandine_harness::Value;

use crate::differential::command::Argument;
use crate::differential::dice::Unit::{Millis, Seconds};
use crate::differential::dice::{Dice, Unit};
use crate::differential::generator::Comparison::Judged;
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[
    Generator::new("expire", 25, |dice| expire(dice, Dice::lifetime, Seconds)),
    Generator::new("expireat", 25, |dice| expire(dice, Dice::deadline, Seconds)),
    Generator::new("expiretime", 15, |dice| vec![dice.key()]).compared(Judged(|a, b, by| same_time(a, b, by, Seconds))),
    Generator::new("persist", 15, |dice| vec![dice.key()]),
    Generator::new("pexpire", 25, |dice| expire(dice, Dice::lifetime, Millis)),
    Generator::new("pexpireat", 25, |dice| expire(dice, Dice::deadline, Millis)),
    Generator::new("pexpiretime", 30, |dice| vec![dice.key()]).compared(Judged(|a, b, by| same_time(a, b, by, Millis))),
    Generator::new("pttl", 15, |dice| vec![dice.key()]).compared(Judged(|a, b, by| close(a, b, by, Millis))),
    Generator::new("ttl", 15, |dice| vec![dice.key()]).compared(Judged(|a, b, by| close(a, b, by, Seconds))),
];

fn expire(dice: &mut Dice, time: fn(&mut Dice, Unit) -> Argument, unit: Unit) -> Vec<Argument> {
    [vec![dice.key(), time(dice, unit)], expire_options(dice)].concat()
}

pub fn expire_options(dice: &mut Dice) -> Vec<Argument> {
    let count = dice.pick(&[0, 0, 1, 1, 1, 2, 3]);
    dice.repeat(count..=count, |dice| vec![dice.one_of(&["nx", "xx", "gt", "lt"])])
}

pub fn close(ours: &Value, valkey: &Value, drift: Duration, unit: Unit) -> bool {
    match (ours, valkey) {
        (Value::Integer(ours @ 0..), Value::Integer(valkey @ 0..)) => {
            u128::from(ours.abs_diff(*valkey)) <= drift.as_millis() * unit as u128 / 1000 + 1
        }
        _ => ours == valkey,
    }
}

pub fn same_time(ours: &Value, valkey: &Value, drift: Duration, unit: Unit) -> bool {
    match valkey {
        Value::Integer(time) if unit.is_absolute(*time) => ours == valkey,
        _ => close(ours, valkey, drift, unit),
    }
}
