//! The registry of command families.

mod connection;
mod database;
mod expiry;
mod key;
mod string;

use super::command::{Command, arguments};
use super::dice::Dice;
use super::generator::{Comparison, Generator};

const FAMILIES: &[&[Generator]] =
    &[connection::GENERATORS, database::GENERATORS, expiry::GENERATORS, key::GENERATORS, string::GENERATORS];

/// The command that reads all of a key whose TYPE is `kind`.
pub fn read_whole(kind: &str, key: &[u8]) -> Command {
    match kind {
        "string" => arguments!["GET", key],
        _ => panic!("name the command that reads a {kind} in read_whole"),
    }
}

pub fn generators() -> impl Iterator<Item = &'static Generator> {
    FAMILIES.iter().copied().flatten()
}

/// One random command, with whatever must surround it.
pub fn generate(dice: &mut Dice) -> Vec<Command> {
    if dice.one_in(200) {
        return vec![dice.repeat(1..=5, |dice| vec![dice.junk()])];
    }
    let mut ticket = dice.below(generators().map(|generator| generator.weight as usize).sum());
    for generator in generators() {
        match ticket.checked_sub(generator.weight as usize) {
            Some(rest) => ticket = rest,
            None => return generator.generate(dice),
        }
    }
    unreachable!("the ticket is below the sum of the weights")
}

pub fn comparison(command: &Command) -> Comparison {
    let most_specific = generators().filter(|generator| generator.makes(command)).max_by_key(|found| found.name.len());
    most_specific.map_or(Comparison::Exact, |generator| generator.comparison)
}
