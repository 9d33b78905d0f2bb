//! Commands.

use crate::dispatch::Command;

pub const COMMANDS: &[&[Command]] = &[];
