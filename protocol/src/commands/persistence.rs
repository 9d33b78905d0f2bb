//! Checkpoints and the operation log, under the names of Redis's snapshots and append-only file.

use std::task::Poll;

use almandine_core::durable::{NotCommitted, Purposes, Status};

use super::replication::{counter, is_replica};
use crate::dispatch::{Call, Categories, Command, CommandError, Flags, Outcome, Timeout};
use crate::resp::Reply;

const SAVES: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::NO_ASYNC_LOADING];

pub const COMMANDS: &[Command] = &[
    Command::new("save", 1, save)
        .summary("Takes a checkpoint, and replies once it is on disk. Other clients go on.")
        .flags(SAVES)
        .flags(&[Flags::NO_MULTI]),
    Command::new("bgsave", -1, bgsave).summary("Starts a checkpoint, or cancels one.").flags(SAVES),
    Command::new("bgrewriteaof", 1, bgrewriteaof)
        .summary("Starts a checkpoint, which cuts the operation log.")
        .flags(SAVES),
    Command::new("lastsave", 1, lastsave)
        .summary("Returns when the last checkpoint was complete, in seconds since 1970.")
        .flags(&[Flags::LOADING, Flags::STALE, Flags::FAST])
        .categories(&[Categories::ADMIN, Categories::DANGEROUS])
        .tips(&["nondeterministic_output"]),
    Command::new("commitaof", 1, commitaof)
        .summary("Syncs the operation log, and replies once every earlier write is on disk.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::NO_MULTI])
        .not_in_valkey(),
    Command::new("waitaof", 4, waitaof)
        .summary("Waits until every earlier write is on disk, here and on so many replicas.")
        .flags(&[Flags::BLOCKING])
        .categories(&[Categories::CONNECTION])
        .tips(&["request_policy:all_shards", "response_policy:agg_min"]),
];

const SAVE: Purposes = Purposes { save: true, rewrite: false };
const REWRITE: Purposes = Purposes { save: false, rewrite: true };

/// One that is running already may lack this client's writes, so another follows it.
fn save(call: &mut Call<'_>) -> Outcome {
    let durability = &call.service.durability;
    call.defer_until_done("ERR ", |done| durability.save(SAVE, Some(done)))
}

/// Whether a checkpoint that is running or asked for has a purpose.
fn has_one(status: &Status, purpose: fn(Purposes) -> bool) -> bool {
    status.running.map(|(purposes, _)| purposes).into_iter().chain(status.requested).any(purpose)
}

fn bgsave(call: &mut Call<'_>) -> Outcome {
    let durability = &call.service.durability;
    let is_scheduled = match &call.args[1..] {
        [] => false,
        [word] if word.eq_ignore_ascii_case(b"schedule") => true,
        [word] if word.eq_ignore_ascii_case(b"cancel") && durability.cancel_save() => {
            call.reply.simple("Background saving cancelled");
            return Ok(());
        }
        [word] if word.eq_ignore_ascii_case(b"cancel") => {
            return Err(CommandError::Fixed("ERR Background saving is currently not in progress or scheduled"));
        }
        _ => return Err(CommandError::SYNTAX),
    };
    let status = durability.status();
    if call.may_wait() && has_one(&status, |purposes| purposes.save) {
        return Err(CommandError::Fixed("ERR Background save already in progress"));
    }
    durability.save(SAVE, None);
    let is_later = !call.may_wait() || (is_scheduled && has_one(&status, |purposes| purposes.rewrite));
    call.reply.simple(if is_later { "Background saving scheduled" } else { "Background saving started" });
    Ok(())
}

fn bgrewriteaof(call: &mut Call<'_>) -> Outcome {
    let status = call.service.durability.status();
    if call.may_wait() && has_one(&status, |purposes| purposes.rewrite) {
        return Err(CommandError::Fixed("ERR Background append only file rewriting already in progress"));
    }
    call.service.durability.save(REWRITE, None);
    call.reply.simple(match !call.may_wait() || has_one(&status, |purposes| purposes.save) {
        true => "Background append only file rewriting scheduled",
        false => "Background append only file rewriting started",
    });
    Ok(())
}

fn lastsave(call: &mut Call<'_>) -> Outcome {
    call.reply.integer(call.service.durability.status().saved_at.0 / 1000);
    Ok(())
}

fn not_committed(status: Status) -> CommandError {
    // Waiters hear of a failure a moment before the status has it.
    let cause = status.log_error.unwrap_or_else(|| "the log has failed or ended before it had these writes".into());
    CommandError::new(format!("MISCONF Errors writing to the AOF file: {cause}"))
}

fn commitaof(call: &mut Call<'_>) -> Outcome {
    let durability = call.service.durability.clone();
    let position =
        durability.logged().ok_or(CommandError::Fixed("ERR COMMITAOF cannot be used when appendonly is disabled"))?;
    call.defer(None, move |waker, reply, _| {
        let committed = durability.poll_commit(position, waker);
        committed
            .map_ok(|()| reply.simple("AOF file committed"))
            .map_err(|NotCommitted| not_committed(durability.status()))
    })
}

fn waitaof(call: &mut Call<'_>) -> Outcome {
    let wants_local = match call.integer(1)? {
        number @ (0 | 1) => number == 1,
        _ => return Err(CommandError::Fixed("ERR value is out of range, value must between 0 and 1")),
    };
    let replicas = call.at_least(2, 0, "ERR value is out of range, must be positive")?;
    let timeout = Timeout::millis(call, 3)?;
    if is_replica(call) {
        return Err(CommandError::Fixed(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and \
             are not propagated.",
        ));
    }
    let (durability, count) = (call.service.durability.clone(), counter(call, true));
    let position = durability.logged();
    if wants_local && position.is_none() {
        return Err(CommandError::Fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled."));
    }
    let answer = |reply: &mut Reply, is_local: bool, confirmed: i64| {
        reply.array(2);
        [is_local.into(), confirmed].into_iter().for_each(|count| reply.integer(count));
    };
    if !call.may_wait() {
        let is_committed = position.is_some_and(|position| durability.is_committed(position));
        answer(call.reply, is_committed && !call.store.has_written(), count(None));
        return Ok(());
    }
    call.client.handle.profile().awaits_log = true;
    call.defer(Some(timeout), move |waker, reply, is_late| {
        let local = match position {
            Some(position) if wants_local => durability.poll_commit(position, waker),
            Some(position) if durability.is_committed(position) => Poll::Ready(Ok(())),
            _ => Poll::Pending,
        };
        let confirmed = count((replicas > 0).then_some(waker));
        match local {
            Poll::Ready(Err(NotCommitted)) => Poll::Ready(Err(not_committed(durability.status()))),
            _ if !is_late && (confirmed < replicas as i64 || (wants_local && local.is_pending())) => Poll::Pending,
            _ => {
                answer(reply, local.is_ready(), confirmed);
                Poll::Ready(Ok(()))
            }
        }
    })
}
