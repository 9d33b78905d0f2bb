//! Commands.

use crate::differential::command::{Command, arguments};
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[];

pub fn read_whole(key: &[u8]) -> Vec<Command> {
    vec![arguments!["LRANGE", key, "0", "-1"]]
}
