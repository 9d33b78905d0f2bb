//! The registry of command families.

mod bitmap;
mod connection;
mod database;
mod dump;
mod elements;
mod expiry;
mod geo;
mod hash;
mod hyperloglog;
mod key;
mod list;
mod script;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod transaction;

use std::collections::HashMap;
use std::sync::LazyLock;

use super::command::{Command, arguments};
use super::dice::Dice;
use super::generator::{Comparison, Generator};

const FAMILIES: &[&[Generator]] = &[
    bitmap::GENERATORS,
    geo::GENERATORS,
    hash::GENERATORS,
    hyperloglog::GENERATORS,
    list::GENERATORS,
    script::GENERATORS,
    set::GENERATORS,
    sort::GENERATORS,
    sorted_set::GENERATORS,
    stream::GENERATORS,
    connection::GENERATORS,
    database::GENERATORS,
    dump::GENERATORS,
    expiry::GENERATORS,
    key::GENERATORS,
    string::GENERATORS,
    transaction::GENERATORS,
];

/// The commands that read all of a key whose TYPE is `kind`.
pub fn read_whole(kind: &str, key: &[u8]) -> Vec<Command> {
    match kind {
        "string" => vec![arguments!["GET", key]],
        "hash" => hash::read_whole(key),
        "list" => list::read_whole(key),
        "set" => set::read_whole(key),
        "stream" => stream::read_whole(key),
        "zset" => sorted_set::read_whole(key),
        _ => panic!("name the commands that read a {kind} in read_whole"),
    }
}

/// All generators, or with `ALMANDINE_TEST_COMMAND_NAMES=xa,xr` those whose names begin so. That finds rare cases sooner.
fn chosen() -> &'static [&'static Generator] {
    static CHOSEN: LazyLock<Vec<&Generator>> = LazyLock::new(|| {
        let names = std::env::var("ALMANDINE_TEST_COMMAND_NAMES").unwrap_or_default();
        generators().filter(|generator| names.split(',').any(|start| generator.name.starts_with(start))).collect()
    });
    &CHOSEN
}

pub fn generators() -> impl Iterator<Item = &'static Generator> {
    FAMILIES.iter().copied().flatten()
}

/// One random command, with whatever must surround it.
pub fn generate(dice: &mut Dice) -> Vec<Command> {
    if dice.one_in(200) {
        return vec![dice.repeat(1..=5, |dice| vec![dice.junk()])];
    }
    draw(dice, chosen()).generate(dice)
}

fn draw(dice: &mut Dice, among: &[&'static Generator]) -> &'static Generator {
    let mut ticket = dice.below(among.iter().map(|generator| generator.weight as usize).sum());
    for generator in among {
        match ticket.checked_sub(generator.weight as usize) {
            Some(rest) => ticket = rest,
            None => return generator,
        }
    }
    unreachable!("the ticket is below the sum of the weights")
}

pub fn comparison(command: &Command) -> Comparison {
    static BY_NAME: LazyLock<HashMap<&[u8], Comparison>> =
        LazyLock::new(|| generators().map(|generator| (generator.name.as_bytes(), generator.comparison)).collect());
    let named = |words: usize| BY_NAME.get(&command.get(..words)?.join(&b'|').to_ascii_lowercase()[..]).copied();
    named(2).or_else(|| named(1)).unwrap_or(Comparison::Exact)
}
