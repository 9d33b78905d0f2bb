//! Commands about the server as a whole.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use almandine_core::durable::Closing;

use crate::clients::Traits;
use crate::dispatch::{Call, Command, CommandError, Flags, Outcome};
use crate::resp::parse_double;

pub const COMMANDS: &[Command] = &[
    Command::new("time", 1, time)
        .summary("Reads the server's clock: seconds since 1970, and microseconds.")
        .flags(&[Flags::LOADING, Flags::STALE, Flags::FAST])
        .tips(&["nondeterministic_output"]),
    Command::new("shutdown", -1, shutdown).summary("Saves the data, and stops the server.").flags(&[
        Flags::ADMIN,
        Flags::NOSCRIPT,
        Flags::LOADING,
        Flags::STALE,
        Flags::NO_MULTI,
        Flags::ALLOW_BUSY,
    ]),
    Command::new("monitor", 1, monitor)
        .summary("Has this connection get a line for each command that the server runs.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::LOADING, Flags::STALE]),
    Command::new("debug", -2, debug)
        .summary(
            "With SLEEP, holds up this connection's worker for so many seconds, if enable-debug-command allows that.",
        )
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::LOADING, Flags::STALE]),
    Command::new("lolwut", -1, lolwut)
        .summary("Draws a gem, and gives the version.")
        .flags(&[Flags::READONLY, Flags::FAST]),
];

fn monitor(call: &mut Call<'_>) -> Outcome {
    if !call.may_wait() {
        return Err(CommandError::Fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    call.client.handle.inbox().messages.set_limit(call.limits.subscriber_output.hard_bytes);
    call.client.traits |= Traits::MONITOR;
    call.service.recorder.monitors.set(&call.client.handle, true);
    call.reply.ok();
    Ok(())
}

fn debug(call: &mut Call<'_>) -> Outcome {
    call.check_enabled(call.limits.debug_command, "DEBUG")?;
    match call.args[1..] {
        [word, seconds] if word.eq_ignore_ascii_case(b"sleep") => {
            let span = parse_double(seconds).and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            std::thread::sleep(span.ok_or(CommandError::Fixed("ERR value is not a valid float"))?);
            call.reply.ok();
        }
        [word] if word.eq_ignore_ascii_case(b"help") => {
            call.reply.array(2);
            ["DEBUG has this subcommand:", "SLEEP seconds"].into_iter().for_each(|line| call.reply.simple(line));
        }
        _ => {
            let (before, after) = ("ERR unknown subcommand or wrong number of arguments for '", "'. Try DEBUG HELP.");
            return Err(CommandError::quoting(before, call.args[1], after));
        }
    }
    Ok(())
}

fn lolwut(call: &mut Call<'_>) -> Outcome {
    const GEM: &str = "  ____\n /\\__/\\\n/_/  \\_\\\n\\ \\__/ /\n \\/__\\/\n";
    let version = env!("CARGO_PKG_VERSION");
    call.reply
        .verbatim(format!("{GEM}Almandine {version}, for clients of Redis ver. {}\n", super::REDIS_VERSION).as_bytes());
    Ok(())
}

fn time(call: &mut Call<'_>) -> Outcome {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    call.reply.array(2);
    for number in [now.as_secs(), now.subsec_micros().into()] {
        call.reply.bulk(itoa::Buffer::new().format(number).as_bytes());
    }
    Ok(())
}

/// With no replica to wait for and no slot to hand over, every shutdown is already what NOW and SAFE ask for, and none has a
/// stage at which it could be aborted.
fn shutdown(call: &mut Call<'_>) -> Outcome {
    const OPTIONS: [&str; 7] = ["save", "nosave", "now", "force", "safe", "failover", "abort"];
    let mut given = [false; OPTIONS.len()];
    for argument in &call.args[1..] {
        let option = OPTIONS.iter().position(|option| argument.eq_ignore_ascii_case(option.as_bytes()));
        given[option.ok_or(CommandError::SYNTAX)?] = true;
    }
    let [save, nosave, _, force, _, failover, abort] = given;
    if (save && nosave) || (abort && given.iter().filter(|&&is_given| is_given).count() > 1) {
        return Err(CommandError::SYNTAX);
    }
    if abort {
        return Err(CommandError::Fixed("ERR No shutdown in progress."));
    }
    if failover {
        call.refuse_in_cluster("ERR SHUTDOWN FAILOVER is not supported. Send CLUSTER FAILOVER to a replica first")?;
        return Err(CommandError::Fixed("ERR SHUTDOWN FAILOVER is only supported in cluster mode."));
    }
    let running = &call.service.scripts.running;
    if running.is_overdue() && !nosave {
        return Err(running.busy_error());
    }
    let handle = &call.client.handle;
    tracing::info!(id = handle.id, peer = handle.endpoints.peer, "a client has sent SHUTDOWN");
    if nosave && !running.kill_all() {
        return abandon(call);
    }
    let (service, closing) = (call.service, Closing { saves: (save || nosave).then_some(save), is_forced: force });
    call.defer_until_done("ERR Errors trying to SHUTDOWN. Check logs. ", |failed| {
        service.shut_down(closing, Some(failed))
    })
}

/// A script that has written may never end, and no part of its work may be kept. So once the log has all that came before, the
/// process ends as in a crash.
fn abandon(call: &mut Call<'_>) -> Outcome {
    let (service, logged) = (Arc::clone(call.service), call.service.durability.logged());
    call.defer(None, move |waker, _, _| {
        if logged.is_some_and(|position| service.durability.poll_commit(position, waker).is_pending()) {
            return Poll::Pending;
        }
        tracing::warn!("stopping in the middle of a script");
        service.host.abandon();
        Poll::Ready(Err(CommandError::Fixed(
            "ERR Errors trying to SHUTDOWN. A script that has written is still running",
        )))
    })
}
