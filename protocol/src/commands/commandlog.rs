//! SLOWLOG and COMMANDLOG: the latest commands that were slow, or had a large request or reply.

use super::introspection::help;
use crate::dispatch::{Call, Command, CommandError, Flags, ON_ALL_NODES, Outcome};
use crate::monitoring::{CommandLog, Logged};

pub const COMMANDS: &[Command] = &[
    Command::container("slowlog", SLOWLOG).summary("Shows the latest slow commands."),
    Command::container("commandlog", COMMANDLOG).summary("Shows the latest slow or large commands."),
];

const VARYING: &[&str] = &["request_policy:all_nodes", "nondeterministic_output"];
const SUMMED: &[&str] = &["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"];

const SLOWLOG: &[Command] = &[
    admin("slowlog|get", -2, |call| get(call, &call.service.recorder.slow))
        .summary("Returns the latest ten entries, or so many, or with -1 all.")
        .tips(VARYING),
    admin("slowlog|len", 2, |call| len(call, &call.service.recorder.slow)).summary("Counts the entries.").tips(SUMMED),
    admin("slowlog|reset", 2, |call| reset(call, &call.service.recorder.slow))
        .summary("Forgets the entries.")
        .tips(ON_ALL_NODES),
    Command::new("slowlog|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

const COMMANDLOG: &[Command] = &[
    admin("commandlog|get", 4, |call| get(call, named(call)?))
        .summary("Returns so many entries of one log: slow, large-request or large-reply.")
        .tips(VARYING),
    admin("commandlog|len", 3, |call| len(call, named(call)?)).summary("Counts one log's entries.").tips(SUMMED),
    admin("commandlog|reset", 3, |call| reset(call, named(call)?)).summary("Empties one log.").tips(ON_ALL_NODES),
    Command::new("commandlog|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

const fn admin(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).flags(&[Flags::ADMIN, Flags::LOADING, Flags::STALE])
}

/// The log that the last argument names.
fn named<'a>(call: &Call<'a>) -> Result<&'a CommandLog, CommandError> {
    let number = call.choice(call.args.len() - 1, &[("slow", 0), ("large-request", 1), ("large-reply", 2)]);
    let number = number.map_err(|_| {
        CommandError::Fixed("ERR type should be one of the following: slow, large-request, large-reply")
    })?;
    Ok(call.service.recorder.logs()[number])
}

fn get(call: &mut Call<'_>, log: &CommandLog) -> Outcome {
    let count = match call.command.name == "slowlog|get" && call.optional_operand()?.is_none() {
        true => 10,
        false => call
            .integer(2)
            .ok()
            .filter(|&count| count >= -1)
            .ok_or(CommandError::Fixed("ERR count should be greater than or equal to -1"))?,
    };
    let (entries, reply) = (log.latest(count.try_into().unwrap_or(usize::MAX)), &mut *call.reply);
    reply.array(entries.len());
    for Logged { id, time, amount, args, peer, client_name } in entries {
        reply.array(6);
        [id as i64, time.0 / 1000, amount as i64].into_iter().for_each(|number| reply.integer(number));
        reply.bulks(args.iter());
        reply.bulk(peer.as_bytes());
        reply.bulk(&client_name);
    }
    Ok(())
}

fn len(call: &mut Call<'_>, log: &CommandLog) -> Outcome {
    call.reply.count(log.len());
    Ok(())
}

fn reset(call: &mut Call<'_>, log: &CommandLog) -> Outcome {
    log.clear();
    call.reply.ok();
    Ok(())
}
