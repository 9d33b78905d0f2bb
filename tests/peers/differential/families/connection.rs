//! Commands on the connection itself.

use almandine_harness::Value;

use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::Comparison::Normalized;
use crate::differential::generator::{Generator, help_shape};

pub const GENERATORS: &[Generator] = &[
    Generator::new("client", 2, |dice| vec![dice.junk()]),
    Generator::new("client|getname", 4, |_| vec![]),
    Generator::new("client|help", 1, |_| vec![]).compared(Normalized(help_shape)),
    Generator::new("client|setinfo", 4, |dice| vec![dice.one_of(&["lib-name", "lib-ver", "lib"]), name(dice)]),
    Generator::new("client|setname", 4, |dice| vec![name(dice)]),
    Generator::new("echo", 5, |dice| vec![dice.value()]),
    Generator::new("hello", 8, hello).compared(Normalized(without_identity)).within(then_restore_protocol),
    Generator::new("ping", 5, |dice| dice.repeat(0..=1, |dice| vec![dice.value()])),
    Generator::new("reset", 2, |_| vec![]).within(then_restore_protocol),
];

fn name(dice: &mut Dice) -> Argument {
    dice.pick(&["worker", "worker-2", "!~", "", "a b", "a\nb", "a\0b", "a\x7f", "naïve"]).into()
}

fn hello(dice: &mut Dice) -> Vec<Argument> {
    let version = if dice.one_in(5) { dice.integer(0..=4) } else { dice.pick(&["2", "3"]).into() };
    let options = dice.repeat(0..=2, |dice| match dice.below(3) {
        0 => arguments![dice.word("auth"), dice.pick(&["default", "default", "nobody"]), "secret"],
        _ => vec![dice.word("setname"), name(dice)],
    });
    if dice.one_in(10) { vec![] } else { [vec![version], options].concat() }
}

/// Looks at the name and, by the form of a null, the protocol that the command left.
fn then_restore_protocol(dice: &mut Dice, command: Command) -> Vec<Command> {
    vec![command, arguments!["CLIENT", "GETNAME"], arguments!["GET", "missing"], dice.hello()]
}

/// Blanks the fields in which each server describes itself, and keeps their types.
fn without_identity(mut reply: Value) -> Value {
    let blank = |name: &Value, value: &mut Value| match (name.bytes(), value) {
        (b"server" | b"version", Value::Bulk(text)) => text.clear(),
        (b"id", Value::Integer(id)) => *id = 0,
        (b"modules", Value::Array(modules)) => modules.clear(),
        _ => {}
    };
    match &mut reply {
        Value::Map(entries) => entries.iter_mut().for_each(|(name, value)| blank(name, value)),
        Value::Array(items) => items.as_chunks_mut().0.iter_mut().for_each(|[name, value]| blank(name, value)),
        _ => {}
    }
    reply
}
