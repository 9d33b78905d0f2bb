//! A stored procedure with no transaction: `SUM key...`. Each key is read by itself, and no writer waits for the whole.

use almandine::extension::{Command, CommandError, Flags, Outcome, Procedure};

pub const COMMAND: Command =
    Command::procedure("sum", -2, sum).summary("Adds up the integers in some keys.").flags(&[Flags::READONLY]);

fn sum(procedure: &mut Procedure<'_>) -> Outcome {
    let mut total = 0_i64;
    for key in &procedure.args[1..] {
        let number = procedure.command(&[b"GET", key])?.as_integer().unwrap_or(0);
        total = total.checked_add(number).ok_or_else(|| CommandError::new("ERR the sum is too large"))?;
    }
    procedure.reply().integer(total);
    Ok(())
}
