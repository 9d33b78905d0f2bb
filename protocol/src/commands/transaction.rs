//! MULTI and WATCH. The dispatcher does the queueing, and runs an EXEC that has a MULTI.

use crate::dispatch::{Call, Categories, Command, CommandError, Flags, KeyFlags, KeySpec, Outcome};

pub const COMMANDS: &[Command] = &[
    transaction("multi", 1, multi).summary("Begins a transaction: commands are queued until EXEC.").flags(&[
        Flags::FAST,
        Flags::NO_MULTI,
        Flags::ALLOW_BUSY,
    ]),
    transaction("exec", 1, |_| Err(CommandError::Fixed("ERR EXEC without MULTI")))
        .summary("Runs the queued commands as one step, unless a watched key has changed.")
        .flags(&[Flags::SKIP_COMMANDLOG])
        .immediate(),
    transaction("discard", 1, discard)
        .summary("Drops the queued commands and the watches.")
        .flags(&[Flags::FAST, Flags::ALLOW_BUSY])
        .immediate(),
    transaction("watch", -2, watch)
        .summary("Has the next EXEC run nothing if one of these keys is written or expires before it.")
        .flags(&[Flags::FAST, Flags::NO_MULTI, Flags::ALLOW_BUSY])
        .keys(&[KeySpec::at(1, &[KeyFlags::RO]).and_every(1)]),
    transaction("unwatch", 1, unwatch).summary("Drops the watches.").flags(&[Flags::FAST, Flags::ALLOW_BUSY]),
];

const fn transaction(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run)
        .flags(&[Flags::NOSCRIPT, Flags::LOADING, Flags::STALE])
        .categories(&[Categories::TRANSACTION])
}

fn multi(call: &mut Call<'_>) -> Outcome {
    call.client.multi.open();
    call.reply.ok();
    Ok(())
}

fn discard(call: &mut Call<'_>) -> Outcome {
    if !call.client.multi.is_open() {
        return Err(CommandError::Fixed("ERR DISCARD without MULTI"));
    }
    call.client.end_transaction(&call.service.store);
    call.reply.ok();
    Ok(())
}

fn watch(call: &mut Call<'_>) -> Outcome {
    for position in 1..call.args.len() {
        if call.client.watched_bytes() > call.limits.query_buffer_bytes {
            call.client.watches.spoil();
            return Err(CommandError::Fixed("ERR watching so many keys would pass client-query-buffer-limit"));
        }
        call.store.watch(call.key(position), &mut call.client.watches)?;
    }
    call.reply.ok();
    Ok(())
}

fn unwatch(call: &mut Call<'_>) -> Outcome {
    call.service.store.unwatch(&mut call.client.watches);
    call.reply.ok();
    Ok(())
}
