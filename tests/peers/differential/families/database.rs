//! Commands on whole databases.

use crate::differential::command::Argument;
use crate::differential::dice::Dice;
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[
    Generator::new("dbsize", 20, |_| vec![]),
    Generator::new("flushall", 1, flush_mode),
    Generator::new("flushdb", 3, flush_mode),
    Generator::new("select", 15, |dice| vec![dice.database()]),
    Generator::new("swapdb", 8, |dice| vec![dice.database(), dice.database()]),
];

fn flush_mode(dice: &mut Dice) -> Vec<Argument> {
    dice.repeat(0..=2, |dice| vec![dice.one_of(&["sync", "async"])])
}
