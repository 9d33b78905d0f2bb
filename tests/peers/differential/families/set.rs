//! Sets.

use std::collections::BTreeSet;

use almandine_harness::{Client, Value};

use super::elements::{self, content, counted, describe_choice, key_and_name, key_and_names, key_in};
use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::Comparison::{Dialogue, Normalized};
use crate::differential::generator::{Generator, sorted};

const KIND: &str = "set";

pub const GENERATORS: &[Generator] = &[
    Generator::new("sadd", 70, sadd),
    Generator::new("scard", 8, |dice| vec![dice.key_of(KIND)]),
    Generator::new("sdiff", 10, keys).compared(Normalized(sorted)),
    Generator::new("sdiffstore", 8, keys),
    Generator::new("sinter", 10, keys).compared(Normalized(sorted)),
    Generator::new("sintercard", 12, |dice| {
        let keys = keys(dice);
        [counted(dice, keys, 1), dice.repeat(0..=2, elements::limit)].concat()
    }),
    Generator::new("sinterstore", 8, keys),
    Generator::new("sismember", 12, |dice| key_and_name(dice, KIND)),
    Generator::new("smembers", 8, |dice| vec![dice.key_of(KIND)]).compared(Normalized(sorted)),
    Generator::new("smismember", 10, |dice| key_and_names(dice, KIND)),
    Generator::new("smove", 20, |dice| [vec![dice.key_of(KIND)], key_and_name(dice, KIND)].concat()),
    Generator::new("spop", 12, |dice| elements::pop(dice, KIND)).compared(Dialogue(pop_and_put_back)),
    Generator::new("srandmember", 10, |dice| elements::pick(dice, KIND, "withvalues")).compared(Dialogue(pick)),
    Generator::new("srem", 25, |dice| key_and_names(dice, KIND)),
    Generator::new("sscan", 8, |dice| elements::scan(dice, KIND))
        .compared(Dialogue(|client, command| elements::walk(client, command, false))),
    Generator::new("sunion", 10, keys).compared(Normalized(sorted)),
    Generator::new("sunionstore", 8, keys),
];

pub fn read_whole(key: &[u8]) -> Vec<Command> {
    vec![arguments!["SMEMBERS", key]]
}

fn keys(dice: &mut Dice) -> Vec<Argument> {
    let most = if dice.one_in(10) { 12 } else { 3 };
    dice.repeat(1..=most, |dice| vec![dice.key_of(KIND)])
}

/// One key mostly gets integers, so that it is often a set of nothing else.
fn sadd(dice: &mut Dice) -> Vec<Argument> {
    let mut arguments = key_and_names(dice, KIND);
    if arguments[0] == b"set0" && !dice.one_in(10) {
        let scale = dice.pick(&[1, 1, 1, 1000, 1 << 40]);
        arguments[1..].fill_with(|| ((dice.below(1400) as i64 - 700) * scale).to_string().into());
    }
    arguments
}

fn members(client: &mut Client, command: &Command) -> Vec<(Value, Value)> {
    content(client, &read_whole(key_in(command)), false)
}

fn pick(client: &mut Client, command: &Command) -> Value {
    describe_choice(command, client.call(command), &members(client, command))
}

/// Each server pops other members. Unless they were all, they are added again.
fn pop_and_put_back(client: &mut Client, command: &Command) -> Value {
    let before = members(client, command);
    let reply = client.call(command);
    let left = BTreeSet::from_iter(members(client, command));
    let gone: Vec<_> = before.iter().filter(|member| !left.contains(member)).cloned().collect();
    if !left.is_empty() && !gone.is_empty() {
        let names = gone.iter().map(|(name, _)| name.bytes().to_vec());
        client.call(&arguments!["SADD", command[1]].into_iter().chain(names).collect::<Command>());
    }
    Value::Array(vec![describe_choice(command, reply, &gone), Value::Integer(gone.len() as i64)])
}
