//! What a family says about each of its commands: how to make one, and how to compare the replies.

use std::time::Duration;

use almandine_harness::{Client, Value};

use super::command::{Argument, Command, arguments};
use super::dice::Dice;

#[derive(Clone, Copy)]
pub enum Comparison {
    Exact,
    /// Equal once the function has removed what may differ.
    Normalized(fn(Value) -> Value),
    /// The function judges our reply, Valkey's, and by how much the clock can have set them apart.
    Judged(fn(&Value, &Value, Duration) -> bool),
    /// Not pipelined: the function talks to each server in turn, and its results must be equal.
    Dialogue(fn(&mut Client, &Command) -> Value),
}

pub struct Generator {
    /// As COMMAND spells it: `get`, `object|encoding`.
    pub name: &'static str,
    pub weight: u32,
    pub comparison: Comparison,
    arguments: fn(&mut Dice) -> Vec<Argument>,
    context: fn(&mut Dice, Command) -> Vec<Command>,
}

impl Generator {
    /// `arguments` makes what follows the name. Wrong arity and stray words are added for it.
    pub const fn new(name: &'static str, weight: u32, arguments: fn(&mut Dice) -> Vec<Argument>) -> Self {
        Self { name, weight, comparison: Comparison::Exact, arguments, context: |_, command| vec![command] }
    }

    pub const fn compared(mut self, comparison: Comparison) -> Self {
        self.comparison = comparison;
        self
    }

    /// `context` puts commands before or after the one that was made.
    pub const fn within(mut self, context: fn(&mut Dice, Command) -> Vec<Command>) -> Self {
        self.context = context;
        self
    }

    /// For a command that may block. Inside MULTI it answers at once.
    pub const fn blocking(self) -> Self {
        self.within(|_, command| vec![arguments!["MULTI"], command, arguments!["EXEC"]])
    }

    pub fn generate(&self, dice: &mut Dice) -> Vec<Command> {
        let mut arguments = (self.arguments)(dice);
        if dice.one_in(15) {
            spoil(dice, &mut arguments);
        }
        let command = self.name.split('|').map(|part| dice.word(part)).chain(arguments).collect();
        (self.context)(dice, command)
    }
}

/// No change here moves a number into another's place, where it could become a short expiry or a vast offset.
fn spoil(dice: &mut Dice, arguments: &mut Vec<Argument>) {
    let position = dice.below(arguments.len() + 1);
    match dice.below(3) {
        0 if position < arguments.len() => drop(arguments.remove(position)),
        1 => arguments.truncate(position),
        _ => arguments.insert(position, dice.junk()),
    }
}

pub fn sorted(reply: Value) -> Value {
    match reply {
        Value::Array(mut items) => {
            items.sort();
            Value::Array(items)
        }
        Value::Set(mut items) => {
            items.sort();
            Value::Set(items)
        }
        other => other,
    }
}

/// Help texts are each server's own; only their shape is compared.
pub fn help_shape(reply: Value) -> Value {
    match &reply {
        Value::Array(lines) if !lines.is_empty() && lines.iter().all(|line| matches!(line, Value::Simple(_))) => {
            Value::simple("lines of help")
        }
        _ => reply,
    }
}
