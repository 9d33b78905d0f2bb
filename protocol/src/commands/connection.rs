//! Commands about the connection itself.

use crate::dispatch::{Call, Categories, Command, CommandError, Flags, Outcome};

pub const COMMANDS: &[Command] = &[Command::new("ping", -1, ping)
    .summary("Answers PONG, or the given text.")
    .flags(&[Flags::FAST])
    .categories(&[Categories::CONNECTION])];

fn ping(call: &mut Call<'_>) -> Outcome {
    match call.args {
        [_] => call.reply.simple("PONG"),
        [_, text] => call.reply.bulk(text),
        _ => return Err(CommandError::wrong_arity(call.command.name)),
    }
    Ok(())
}
