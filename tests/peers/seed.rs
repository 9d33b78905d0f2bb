//! The seed and the size of the random tests.

use std::env;

/// `ALMANDINE_TEST_SEED`, or 1. It is printed, so a failing test shows how to repeat it.
pub fn seed() -> u64 {
    let seed = number("ALMANDINE_TEST_SEED").unwrap_or(1);
    println!("repeat this run with ALMANDINE_TEST_SEED={seed}");
    seed
}

/// How many commands a differential run sends: `ALMANDINE_TEST_COMMANDS`, or a few seconds' worth.
pub fn command_count() -> usize {
    number("ALMANDINE_TEST_COMMANDS").map_or(20_000, |count| count as usize)
}

/// The value of a variable, if it is set.
pub fn number(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a whole number, not {text:?}")))
}
