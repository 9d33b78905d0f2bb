//! What clients ask about replicas and clusters, as a server with neither answers it.

use std::task::Poll;

use crate::dispatch::{Call, Categories, Command, CommandError, Flags, Outcome, Timeout};

pub const COMMANDS: &[Command] = &[
    Command::new("role", 1, role)
        .summary("Says that this server is a primary, with no replica.")
        .flags(&[Flags::NOSCRIPT, Flags::LOADING, Flags::STALE, Flags::FAST])
        .categories(&[Categories::ADMIN, Categories::DANGEROUS]),
    Command::new("wait", 3, wait)
        .summary("Waits for so many replicas, of which there are none, until a timeout.")
        .flags(&[Flags::BLOCKING])
        .categories(&[Categories::CONNECTION])
        .tips(&["request_policy:all_shards", "response_policy:agg_min"]),
    inert("readonly").summary("Has no effect on a primary."),
    inert("readwrite").summary("Has no effect on a primary."),
    Command::new("cluster", -2, no_cluster).flags(&[Flags::LOADING]).unlisted(),
    Command::new("asking", 1, no_cluster).unlisted(),
];

const fn inert(name: &'static str) -> Command {
    let run = |call: &mut Call<'_>| {
        call.reply.ok();
        Ok(())
    };
    Command::new(name, 1, run).flags(&[Flags::LOADING, Flags::STALE, Flags::FAST]).categories(&[Categories::CONNECTION])
}

fn no_cluster(_: &mut Call<'_>) -> Outcome {
    Err(CommandError::Fixed("ERR This instance has cluster support disabled"))
}

fn role(call: &mut Call<'_>) -> Outcome {
    call.reply.array(3);
    call.reply.bulk(b"master");
    call.reply.integer(0);
    call.reply.array(0);
    Ok(())
}

fn wait(call: &mut Call<'_>) -> Outcome {
    let (replicas, timeout) = (call.integer(1)?, Timeout::millis(call, 2)?);
    if replicas <= 0 || !call.may_wait() {
        call.reply.integer(0);
        return Ok(());
    }
    call.client.handle.profile().awaits_log = true;
    call.defer(Some(timeout), |_, reply, is_late| {
        if !is_late {
            return Poll::Pending;
        }
        reply.integer(0);
        Poll::Ready(Ok(()))
    })
}
