//! The `almandine` program.

use std::process::ExitCode;

fn main() -> ExitCode {
    almandine::run([])
}
