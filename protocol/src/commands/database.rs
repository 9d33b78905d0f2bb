//! Commands on whole databases.

use almandine_core::Database;
use almandine_core::durable::Purposes;

use crate::dispatch::{Call, Categories, Command, CommandError, Flags, Outcome};
use crate::resp::parse_integer;

pub const COMMANDS: &[Command] = &[
    Command::new("dbsize", 1, dbsize)
        .summary("Counts the keys of the selected database.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .categories(&[Categories::KEYSPACE])
        .tips(&["request_policy:all_shards", "response_policy:agg_sum"])
        .locks_everything(),
    Command::new("swapdb", 3, swapdb)
        .summary("Exchanges the keys of two databases.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .categories(&[Categories::KEYSPACE, Categories::DANGEROUS])
        .locks_everything(),
    flush("flushdb", flushdb).summary("Empties the selected database."),
    flush("flushall", flushall).summary("Empties every database."),
];

const fn flush(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, -1, run)
        .flags(&[Flags::WRITE])
        .categories(&[Categories::KEYSPACE, Categories::DANGEROUS])
        .tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
        .locks_everything()
}

/// The argument at `position`, as the number of a database.
pub(super) fn database_argument(call: &Call<'_>, position: usize) -> Result<Database, CommandError> {
    const TOO_WIDE: CommandError =
        CommandError::Fixed("ERR value is out of range, value must between -2147483648 and 2147483647");
    let number = i32::try_from(call.integer(position)?).map_err(|_| TOO_WIDE)?;
    numbered(if number > 0 && call.service.is_clustered() { -1 } else { number })
}

fn numbered(number: i32) -> Result<Database, CommandError> {
    usize::try_from(number).ok().and_then(Database::new).ok_or(CommandError::Fixed("ERR DB index is out of range"))
}

fn dbsize(call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.store.count(call.client.database).keys.saturating_sub(call.hidden_keys()) as usize);
    Ok(())
}

fn swapdb(call: &mut Call<'_>) -> Outcome {
    call.refuse_in_cluster("ERR SWAPDB is not allowed in cluster mode")?;
    let number = |position: usize| i32::try_from(parse_integer(call.args[position])?).ok();
    let first = number(1).ok_or(CommandError::Fixed("ERR invalid first DB index"))?;
    let second = number(2).ok_or(CommandError::Fixed("ERR invalid second DB index"))?;
    call.store.swap(numbered(first)?, numbered(second)?)?;
    call.service.hub.tracking.invalidate_all();
    call.reply.ok();
    Ok(())
}

fn flushdb(call: &mut Call<'_>) -> Outcome {
    check_flush_mode(call)?;
    call.store.clear(call.client.database)?;
    call.service.hub.tracking.invalidate_all();
    call.reply.ok();
    Ok(())
}

fn flushall(call: &mut Call<'_>) -> Outcome {
    check_flush_mode(call)?;
    call.store.clear_all()?;
    call.service.hub.tracking.invalidate_all();
    // As in Redis, what has been flushed does not stay on disk until the next save point.
    if !call.service.durability.policy().save_points.is_empty() {
        call.service.durability.save(Purposes::default(), None);
    }
    call.reply.ok();
    Ok(())
}

/// The two modes do the same: the keys go at once, and their memory comes back in the background.
fn check_flush_mode(call: &Call<'_>) -> Outcome {
    match call.args {
        [_] => Ok(()),
        [_, mode] if mode.eq_ignore_ascii_case(b"sync") || mode.eq_ignore_ascii_case(b"async") => Ok(()),
        _ => Err(CommandError::SYNTAX),
    }
}
