//! Hashes, and the expiries of their fields.

use std::time::Duration;

use almandine_harness::{Client, Value};

use super::elements::{self, content, counted, describe_choice, key_and_name, key_and_names, key_in, names, pairs};
use super::expiry::{close, expire_options, same_time};
use super::string::{option, options};
use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Unit::{Millis, Seconds};
use crate::differential::dice::{Dice, Unit, steady};
use crate::differential::generator::Comparison::{Dialogue, Judged, Normalized};
use crate::differential::generator::{Generator, sorted};

const KIND: &str = "hash";

pub const GENERATORS: &[Generator] = &[
    Generator::new("hdel", 15, |dice| key_and_names(dice, KIND)),
    Generator::new("hexists", 5, |dice| key_and_name(dice, KIND)),
    Generator::new("hexpire", 7, |dice| expire(dice, Dice::lifetime, Seconds)),
    Generator::new("hexpireat", 7, |dice| expire(dice, Dice::deadline, Seconds)),
    Generator::new("hexpiretime", 5, key_and_fields).compared(Judged(|a, b, by| each(same_time, a, b, by, Seconds))),
    Generator::new("hget", 10, |dice| key_and_name(dice, KIND)),
    Generator::new("hgetall", 6, key).compared(Normalized(sorted_by_field)),
    Generator::new("hgetdel", 8, key_and_fields),
    Generator::new("hgetex", 14, hgetex).within(with_a_key),
    Generator::new("hincrby", 12, |dice| [key_and_name(dice, KIND), vec![dice.integer(-9..=9)]].concat()),
    Generator::new("hincrbyfloat", 12, |dice| [key_and_name(dice, KIND), vec![dice.float()]].concat()),
    Generator::new("hkeys", 3, key).compared(Normalized(sorted)),
    Generator::new("hlen", 4, key),
    Generator::new("hmget", 6, |dice| key_and_names(dice, KIND)),
    Generator::new("hmset", 5, |dice| [key(dice), fields_and_values(dice)].concat()),
    Generator::new("hpersist", 8, key_and_fields),
    Generator::new("hpexpire", 7, |dice| expire(dice, Dice::lifetime, Millis)),
    Generator::new("hpexpireat", 7, |dice| expire(dice, Dice::deadline, Millis)),
    Generator::new("hpexpiretime", 6, key_and_fields).compared(Judged(|a, b, by| each(same_time, a, b, by, Millis))),
    Generator::new("hpttl", 4, key_and_fields).compared(Judged(|a, b, by| each(close, a, b, by, Millis))),
    Generator::new("hrandfield", 8, |dice| elements::pick(dice, KIND, "withvalues")).compared(Dialogue(pick)),
    Generator::new("hscan", 6, |dice| elements::scan(dice, KIND)).compared(Dialogue(walk_with_expiries)),
    Generator::new("hset", 45, |dice| [key(dice), fields_and_values(dice)].concat()),
    Generator::new("hsetex", 22, hsetex).within(with_a_key),
    Generator::new("hsetnx", 7, |dice| [key_and_name(dice, KIND), vec![value(dice)]].concat()),
    Generator::new("hstrlen", 4, |dice| key_and_name(dice, KIND)),
    Generator::new("httl", 4, key_and_fields).compared(Judged(|a, b, by| each(close, a, b, by, Seconds))),
    Generator::new("hvals", 3, key).compared(Normalized(sorted)),
];

/// The comparison of HSCAN reads the expiries too.
pub fn read_whole(key: &[u8]) -> Vec<Command> {
    vec![arguments!["HGETALL", key], arguments!["HSCAN", key, "0", "COUNT", "1000", "NOVALUES"]]
}

fn key(dice: &mut Dice) -> Vec<Argument> {
    vec![dice.key_of(KIND)]
}

fn value(dice: &mut Dice) -> Argument {
    if dice.one_in(4) { dice.value() } else { dice.element() }
}

fn fields_and_values(dice: &mut Dice) -> Vec<Argument> {
    let names = names(dice);
    let value = if names.len() > 4 { |dice: &mut Dice| dice.integer(0..=99) } else { value };
    names.into_iter().flat_map(|name| [name, value(dice)]).collect()
}

fn fields(dice: &mut Dice) -> Vec<Argument> {
    let names = names(dice);
    [vec![dice.word("fields")], counted(dice, names, 1)].concat()
}

fn key_and_fields(dice: &mut Dice) -> Vec<Argument> {
    [key(dice), fields(dice)].concat()
}

fn expire(dice: &mut Dice, time: fn(&mut Dice, Unit) -> Argument, unit: Unit) -> Vec<Argument> {
    [key(dice), vec![time(dice, unit)], expire_options(dice), fields(dice)].concat()
}

fn hgetex(dice: &mut Dice) -> Vec<Argument> {
    [key(dice), options(dice, |dice| option(dice, &["ex", "px", "exat", "pxat", "persist"])), fields(dice)].concat()
}

fn hsetex(dice: &mut Dice) -> Vec<Argument> {
    const OPTIONS: &[&str] = &["nx", "xx", "fnx", "fxx", "ex", "px", "exat", "pxat", "keepttl"];
    let (options, pairs) = (options(dice, |dice| option(dice, OPTIONS)), fields_and_values(dice));
    [key(dice), options, vec![dice.word("fields")], counted(dice, pairs, 2)].concat()
}

/// Valkey takes a key that is named FIELDS for the keyword.
fn with_a_key(_: &mut Dice, mut command: Command) -> Vec<Command> {
    if key_in(&command).eq_ignore_ascii_case(b"fields") {
        command[1] = "k0".into();
    }
    vec![command]
}

fn each(judge: fn(&Value, &Value, Duration, Unit) -> bool, a: &Value, b: &Value, drift: Duration, unit: Unit) -> bool {
    match (a, b) {
        (Value::Array(a), Value::Array(b)) if a.len() == b.len() => {
            a.iter().zip(b).all(|(a, b)| judge(a, b, drift, unit))
        }
        _ => a == b,
    }
}

fn sorted_by_field(reply: Value) -> Value {
    match reply {
        Value::Map(mut entries) => {
            entries.sort();
            Value::Map(entries)
        }
        Value::Array(items) => {
            sorted(Value::Array(pairs(&items, true).into_iter().map(|pair| Value::Map(vec![pair])).collect()))
        }
        other => other,
    }
}

fn pick(client: &mut Client, command: &Command) -> Value {
    describe_choice(command, client.call(command), &content(client, &read_whole(key_in(command)), true))
}

fn walk_with_expiries(client: &mut Client, command: &Command) -> Value {
    let found = elements::walk(client, command, true);
    let Value::Map(fields) = &found else { return found };
    if fields.is_empty() {
        return found;
    }
    let mut question = arguments!["HPEXPIRETIME", command[1], "FIELDS", fields.len().to_string()];
    question.extend(fields.iter().map(|(name, _)| name.bytes().to_vec()));
    let expiries = client.call(&question).items().iter().map(|time| Value::Integer(steady(time.integer()))).collect();
    Value::Array(vec![found, Value::Array(expiries)])
}
