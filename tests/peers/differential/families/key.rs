//! Commands on keys of any type.

use std::collections::BTreeSet;
use std::time::Duration;

use almandine_harness::{Client, Value};

use crate::differential::command::{Argument, Command};
use crate::differential::dice::Dice;
use crate::differential::generator::Comparison::{Dialogue, Judged, Normalized};
use crate::differential::generator::{Generator, help_shape, sorted};

pub const GENERATORS: &[Generator] = &[
    Generator::new("copy", 35, copy),
    Generator::new("del", 35, Dice::keys),
    Generator::new("exists", 20, Dice::keys),
    Generator::new("keys", 20, |dice| vec![dice.pattern()]).compared(Normalized(sorted)),
    Generator::new("memory|usage", 4, memory_usage).compared(Judged(any_amount)),
    Generator::new("move", 25, |dice| vec![dice.key(), dice.database()]),
    Generator::new("object", 2, |dice| vec![dice.junk(), dice.key()]),
    Generator::new("object|encoding", 6, |dice| vec![dice.key()]).compared(Normalized(any_encoding)),
    Generator::new("object|freq", 3, |dice| vec![dice.key()]),
    Generator::new("object|help", 1, |_| vec![]).compared(Normalized(help_shape)),
    Generator::new("object|idletime", 3, |dice| vec![dice.key()]).compared(Judged(any_amount)),
    Generator::new("object|refcount", 3, |dice| vec![dice.key()]).compared(Judged(one_reference)),
    Generator::new("randomkey", 4, |_| vec![]).compared(Dialogue(random_key_is_present)),
    Generator::new("rename", 25, |dice| vec![dice.key(), dice.key()]),
    Generator::new("renamenx", 20, |dice| vec![dice.key(), dice.key()]),
    Generator::new("scan", 10, scan).compared(Dialogue(walk)),
    Generator::new("touch", 10, Dice::keys),
    Generator::new("type", 10, |dice| vec![dice.key()]),
    Generator::new("unlink", 15, Dice::keys),
];

fn copy(dice: &mut Dice) -> Vec<Argument> {
    let keys = vec![dice.key(), dice.key()];
    let options = dice.repeat(0..=3, |dice| match dice.below(2) {
        0 => vec![dice.word("db"), dice.database()],
        _ => vec![dice.word("replace")],
    });
    [keys, options].concat()
}

/// A cursor means something only to the server that gave it, so a walk starts at zero or not at all.
pub fn cursor(dice: &mut Dice) -> Argument {
    const ODD_CURSORS: [&str; 10] = ["00", "+0", "-0", " 0", "0 ", "", "x", "-1", "0.0", "18446744073709551616"];
    if dice.one_in(10) { dice.pick(&ODD_CURSORS) } else { "0" }.into()
}

fn scan(dice: &mut Dice) -> Vec<Argument> {
    let options = dice.repeat(0..=3, |dice| match dice.below(20) {
        0 => vec![dice.one_of(&["novalues", "noscores"])],
        1..8 => vec![dice.word("match"), dice.pattern()],
        8..15 => vec![dice.word("count"), if dice.one_in(4) { dice.integer(-1..=3) } else { dice.integer(4..=1000) }],
        _ => vec![
            dice.word("type"),
            dice.one_of(&["string", "string", "string", "hash", "list", "set", "stream", "zset", "none", "bogus"]),
        ],
    });
    [vec![cursor(dice)], options].concat()
}

/// Returns the set of keys, or the first reply that is not a step of a walk.
fn walk(client: &mut Client, command: &Command) -> Value {
    let as_set = |keys| Value::Set(BTreeSet::from_iter(keys).into_iter().collect());
    scan_steps(client, command, 1).map_or_else(|reply| reply, as_set)
}

/// Follows the cursor, which is at `position`, to its end. Returns all items, or the first reply that is not a step.
pub fn scan_steps(client: &mut Client, command: &Command, position: usize) -> Result<Vec<Value>, Value> {
    let mut command = command.clone();
    let mut found = Vec::new();
    for _ in 0..1_000_000 {
        let reply = client.call(&command);
        let Value::Array(parts) = &reply else { return Err(reply) };
        let [Value::Bulk(cursor), Value::Array(items)] = &parts[..] else { return Err(reply) };
        found.extend_from_slice(items);
        if cursor == b"0" {
            return Ok(found);
        }
        command[position] = cursor.clone();
    }
    Err(Value::error("the walk does not end"))
}

fn random_key_is_present(client: &mut Client, command: &Command) -> Value {
    let reply = client.call(command);
    if client.run("KEYS *").items().contains(&reply) { Value::simple("a key of the database") } else { reply }
}

/// Which of a type's encodings a value has depends on each server's limits, and on the value's history.
fn any_encoding(reply: Value) -> Value {
    if ["int", "embstr", "raw"].map(Value::bulk).contains(&reply) {
        Value::simple("a string's encoding")
    } else if ["listpack", "intset", "quicklist", "skiplist", "hashtable"].map(Value::bulk).contains(&reply) {
        Value::simple("a collection's encoding")
    } else {
        reply
    }
}

fn memory_usage(dice: &mut Dice) -> Vec<Argument> {
    let mut arguments = vec![dice.key()];
    arguments.extend(dice.repeat(0..=3, |dice| vec![dice.one_of(&["SAMPLES", "samples", "0", "5", "-1", "x"])]));
    arguments
}

fn any_amount(ours: &Value, valkey: &Value, _: Duration) -> bool {
    matches!((ours, valkey), (Value::Integer(0..), Value::Integer(_))) || ours == valkey
}

/// Almandine shares no values between keys.
fn one_reference(ours: &Value, valkey: &Value, _: Duration) -> bool {
    matches!((ours, valkey), (Value::Integer(1), Value::Integer(_))) || ours == valkey
}
