//! What the generators for hashes, sets and sorted sets have in common.

use std::collections::{BTreeMap, BTreeSet};

use almandine_harness::{Client, Value};

use super::key::{cursor, scan_steps};
use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Dice;

/// A few elements, and now and then very many.
pub fn names(dice: &mut Dice) -> Vec<Argument> {
    if dice.one_in(12) { dice.many_elements() } else { dice.repeat(1..=4, |dice| vec![dice.element()]) }
}

pub fn key_and_name(dice: &mut Dice, kind: &str) -> Vec<Argument> {
    vec![dice.key_of(kind), dice.element()]
}

pub fn key_and_names(dice: &mut Dice, kind: &str) -> Vec<Argument> {
    [vec![dice.key_of(kind)], names(dice)].concat()
}

/// The arguments, after their number or now and then a wrong one. So many of them count as one.
pub fn counted(dice: &mut Dice, arguments: Vec<Argument>, width: usize) -> Vec<Argument> {
    let count = if dice.one_in(15) { dice.integer(-1..=4) } else { (arguments.len() / width).to_string().into() };
    // Valkey's HSETEX doubles the count, and takes one that wraps round to 2 for right.
    let wraps = width == 2 && count == (i64::MIN + 1).to_string().as_bytes();
    [vec![if wraps { "-1".into() } else { count }], arguments].concat()
}

/// A count or an index, within a small collection or a large one.
pub fn number(dice: &mut Dice) -> Argument {
    let reach = dice.pick(&[3, 3, 10, 150, 1500]);
    dice.integer(-reach..=reach)
}

pub fn pop(dice: &mut Dice, kind: &str) -> Vec<Argument> {
    [vec![dice.key_of(kind)], dice.repeat(0..=1, |dice| vec![number(dice)])].concat()
}

pub fn limit(dice: &mut Dice) -> Vec<Argument> {
    vec![dice.word("limit"), dice.integer(-1..=5)]
}

/// A vast negative count would keep Valkey busy for ever, so it comes only with a key that nothing writes.
pub fn pick(dice: &mut Dice, kind: &str, option: &str) -> Vec<Argument> {
    let count = number(dice);
    let is_vast = count.starts_with(b"-") && count.len() > 6;
    let mut arguments = vec![if is_vast { "absent".into() } else { dice.key_of(kind) }, count, dice.word(option)];
    arguments.truncate(dice.pick(&[1, 2, 2, 3]));
    arguments
}

/// Elements as names and values, from any of the shapes that replies have.
pub fn pairs(items: &[Value], with_values: bool) -> Vec<(Value, Value)> {
    let pair = |pair: &[Value]| (pair[0].clone(), pair[1].clone());
    match items {
        _ if !with_values => items.iter().map(|name| (name.clone(), Value::Null)).collect(),
        [Value::Array(_), ..] => items.iter().map(|item| pair(item.items())).collect(),
        _ => items.chunks(2).map(pair).collect(),
    }
}

/// What a reply of chosen elements shows, if all are among `all`: its type, its shape and its length, and whether they
/// are distinct where they must be.
pub fn describe_choice(command: &Command, reply: Value, all: &[(Value, Value)]) -> Value {
    let all: BTreeMap<_, _> = all.iter().cloned().collect();
    let (kind, items) = match &reply {
        Value::Bulk(_) if all.contains_key(&reply) => return Value::simple("an element"),
        Value::Array(items) => ("array", items),
        Value::Set(items) => ("set", items),
        _ => return reply,
    };
    let with_values = command.len() == 4;
    let chosen = pairs(items, with_values);
    if !chosen.iter().all(|(name, value)| all.get(name).is_some_and(|own| !with_values || own == value)) {
        return reply;
    }
    let is_distinct = command[2].starts_with(b"-") || BTreeSet::from_iter(&chosen).len() == chosen.len();
    Value::simple(format!("{kind} of {} with {} elements; distinct: {is_distinct}", items.len(), chosen.len()))
}

/// What `read` says that the command's key has. That is nothing, if it is of another type.
pub fn content(client: &mut Client, read: &[Command], with_values: bool) -> Vec<(Value, Value)> {
    match client.call(&read[0]) {
        Value::Array(items) | Value::Set(items) => pairs(&items, with_values),
        Value::Map(entries) => entries,
        _ => Vec::new(),
    }
}

/// The command's key, if it has one.
pub fn key_in(command: &Command) -> &[u8] {
    command.get(1).map_or(b"", Vec::as_slice)
}

pub fn scan(dice: &mut Dice, kind: &str) -> Vec<Argument> {
    let start = vec![dice.key_of(kind), cursor(dice)];
    let options = dice.repeat(0..=3, |dice| match dice.below(20) {
        0 => arguments!["TYPE", "string"],
        1..5 => vec![dice.one_of(&["novalues", "noscores"])],
        5..8 => vec![dice.word("match"), dice.pattern()],
        8..12 => arguments![dice.word("match"), dice.pick(&["e1*", "*7", "[a-c]*", "-*", ""])],
        _ => vec![dice.word("count"), dice.integer(-1..=300)],
    });
    [start, options].concat()
}

/// Follows the cursor to its end. Returns the map of elements, or the first reply that is not a step of a walk.
pub fn walk(client: &mut Client, command: &Command, has_values: bool) -> Value {
    let (mut options, mut with_values) = (command.iter().skip(3).map(|word| word.to_ascii_lowercase()), has_values);
    while let Some(option) = options.next() {
        match &option[..] {
            b"novalues" | b"noscores" => with_values = false,
            _ => drop(options.next()),
        }
    }
    match scan_steps(client, command, 2) {
        Ok(items) => Value::Map(BTreeSet::from_iter(pairs(&items, with_values)).into_iter().collect()),
        Err(reply) => reply,
    }
}
