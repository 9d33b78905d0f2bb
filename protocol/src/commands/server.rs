//! Commands about the server as a whole.

use std::sync::Arc;
use std::task::Poll;
use std::time::{SystemTime, UNIX_EPOCH};

use almandine_core::durable::Closing;

use crate::dispatch::{Call, Command, CommandError, Flags, Outcome};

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
];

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
