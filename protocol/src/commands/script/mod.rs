//! Lua scripts: running them, and the server's cache of them.

mod function;

use super::introspection::help;
use crate::dispatch::{Call, Categories, Command, CommandError, Flags, KeyFlags, KeySpec, ON_ALL_NODES, Outcome};
use crate::script::{self, Interpreter, Invocation, Sha};

pub const COMMANDS: &[&[Command]] = &[SCRIPTS, function::COMMANDS];

const ON_ANY_SHARD: &[&str] = &["request_policy:all_shards", "response_policy:one_succeeded"];

const SCRIPTS: &[Command] = &[
    runner("eval", eval).summary("Runs a Lua script as one step."),
    runner("evalsha", evalsha).summary("Runs a script that the server knows by its SHA-1."),
    reader("eval_ro", eval).summary("Does what EVAL does, for a script that writes nothing."),
    reader("evalsha_ro", evalsha).summary("Does what EVALSHA does, for a script that writes nothing."),
    Command::container("script", SUBCOMMANDS).summary("Manages the server's scripts."),
];

const SUBCOMMANDS: &[Command] = &[
    scripting("script|load", 3, load)
        .summary("Has the server keep a script until the next flush, and returns its SHA-1.")
        .flags(&[Flags::STALE])
        .tips(ON_ALL_NODES)
        .in_lane(),
    scripting("script|exists", -3, exists)
        .summary("Tells which of some SHA-1s are those of scripts that the server knows.")
        .flags(&[Flags::STALE])
        .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"]),
    scripting("script|show", 3, show).summary("Returns a script's source.").flags(&[Flags::STALE]),
    scripting("script|flush", -2, flush).summary("Forgets all scripts.").flags(&[Flags::STALE]).tips(ON_ALL_NODES),
    scripting("script|kill", 2, |call| kill(call, false))
        .summary("Ends the script that has run longest, unless it has written.")
        .flags(&[Flags::ALLOW_BUSY])
        .tips(ON_ANY_SHARD),
    scripting("script|debug", -3, debug).summary("Takes only NO: there is no debugger."),
    helper("script|help"),
];

const fn scripting(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).flags(&[Flags::NOSCRIPT]).categories(&[Categories::SCRIPTING])
}

const fn helper(name: &'static str) -> Command {
    Command::new(name, 2, help)
        .summary("Lists these subcommands.")
        .flags(&[Flags::LOADING, Flags::STALE])
        .categories(&[Categories::SCRIPTING])
}

const fn runner(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    scripting(name, -3, run)
        .flags(&[Flags::STALE, Flags::SKIP_MONITOR, Flags::NO_MANDATORY_KEYS])
        .keys(const { &[KeySpec::at(2, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE]).counted(1)] })
        .in_lane()
}

const fn reader(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    runner(name, run)
        .flags(&[Flags::READONLY])
        .keys(const { &[KeySpec::at(2, &[KeyFlags::RO, KeyFlags::ACCESS]).counted(1)] })
}

/// Checks what argument 2 has said.
#[inline]
fn key_count(call: &Call<'_>, count: i64) -> Result<usize, CommandError> {
    match usize::try_from(count) {
        Ok(count) if count <= call.args.len() - 3 => Ok(count),
        Ok(_) => Err(CommandError::Fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(CommandError::Fixed("ERR Number of keys can't be negative")),
    }
}

fn eval(call: &mut Call<'_>) -> Outcome {
    run(call, Sha::of(call.args[1]), Some(call.args[1]))
}

fn evalsha(call: &mut Call<'_>) -> Outcome {
    run(call, Sha::read(call.args[1]).ok_or(CommandError::NO_SCRIPT)?, None)
}

fn run(call: &mut Call<'_>, sha: Sha, source: Option<&[u8]>) -> Outcome {
    let keys = key_count(call, call.integer(2)?)?;
    Interpreter::with(call, |call, interpreter| {
        let (found, code) = interpreter.script(call, sha, source)?;
        let invocation = Invocation { code, is_function: false, flags: found.flags, roams: found.roams, keys };
        script::run(call, interpreter, invocation)
    })
}

fn load(call: &mut Call<'_>) -> Outcome {
    let sha = Sha::of(call.args[2]);
    // Others may evict it between the two steps.
    loop {
        Interpreter::with(call, |call, interpreter| interpreter.script(call, sha, Some(call.args[2])).map(drop))?;
        if call.service.scripts.cache.keep(&sha) {
            call.reply.bulk(&sha.0);
            return Ok(());
        }
    }
}

fn exists(call: &mut Call<'_>) -> Outcome {
    call.reply.array(call.args.len() - 2);
    for text in &call.args[2..] {
        call.reply.integer(Sha::read(text).and_then(|sha| call.service.scripts.cache.get(&sha)).is_some().into());
    }
    Ok(())
}

fn show(call: &mut Call<'_>) -> Outcome {
    let script = Sha::read(call.args[2]).and_then(|sha| call.service.scripts.cache.get(&sha));
    call.reply.bulk(&script.ok_or(CommandError::NO_SCRIPT)?.source);
    Ok(())
}

/// Whether the subcommand has no argument, or SYNC or ASYNC, which do the same.
fn has_flush_mode(call: &Call<'_>) -> bool {
    call.args.len() == 2 || (call.args.len() == 3 && call.choice(2, &[("sync", ()), ("async", ())]).is_ok())
}

fn flush(call: &mut Call<'_>) -> Outcome {
    if !has_flush_mode(call) {
        return Err(CommandError::Fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    call.service.scripts.cache.flush();
    call.reply.ok();
    Ok(())
}

fn kill(call: &mut Call<'_>, is_function: bool) -> Outcome {
    call.service.scripts.running.kill(is_function).map(|()| call.reply.ok())
}

fn debug(call: &mut Call<'_>) -> Outcome {
    match call.choice(2, &[("no", false), ("yes", true), ("sync", true)]) {
        Ok(false) => call.reply.ok(),
        Ok(true) => return Err(CommandError::Fixed("ERR this server has no debugger for scripts")),
        Err(_) => return Err(CommandError::Fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
