//! Taking elements off the ends of lists, at once or when there are some.

use std::ops::Range;

use super::list;
use crate::commands::arguments::MultiPop;
use crate::dispatch::{
    Call, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome, Step, Target, Timeout, Wait, view_of,
};
use crate::resp::Reply;
use crate::types::list::End::{self, Left, Right};
use crate::types::list::List;
use crate::types::{Draft, Type};

const TAKEN: &[KeyFlags] = &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::DELETE];
const TAKE: KeySpec = KeySpec::at(1, TAKEN);
const MOVE: &[KeySpec] = &[TAKE, KeySpec::at(2, &[KeyFlags::RW, KeyFlags::INSERT])];
const ENDS: &[(&str, End)] = &[("left", Left), ("right", Right)];

pub const COMMANDS: &[Command] = &[
    list("lpop", -2, |call| pop(call, Left))
        .aims_at::<List>(Target::First)
        .summary("Takes elements off the head of a list.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(&[TAKE]),
    list("rpop", -2, |call| pop(call, Right))
        .aims_at::<List>(Target::Last)
        .summary("Takes elements off the tail of a list.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(&[TAKE]),
    list("blpop", -3, |call| blocking_pop(call, Left))
        .summary("Takes the head of the first of several lists that has one, or waits for one.")
        .flags(&[Flags::WRITE, Flags::BLOCKING])
        .keys(&[TAKE.and_all_but_last()]),
    list("brpop", -3, |call| blocking_pop(call, Right))
        .summary("Takes the tail of the first of several lists that has one, or waits for one.")
        .flags(&[Flags::WRITE, Flags::BLOCKING])
        .keys(&[TAKE.and_all_but_last()]),
    list("lmpop", -4, lmpop)
        .summary("Takes elements off one end of the first of several lists that has any.")
        .flags(&[Flags::WRITE])
        .keys(&[TAKE.counted(1)]),
    list("blmpop", -5, blmpop)
        .summary("Does what LMPOP does, or waits until it can.")
        .flags(&[Flags::WRITE, Flags::BLOCKING])
        .keys(&[KeySpec::at(2, TAKEN).counted(1)]),
    list("lmove", 5, |call| move_now(call, ends(call)?))
        .summary("Takes an element from one end of a list to one end of another, or of the same.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(MOVE),
    list("blmove", 6, |call| move_or_wait(call, ends(call)?))
        .summary("Does what LMOVE does, or waits until it can.")
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::BLOCKING])
        .keys(MOVE),
    list("rpoplpush", 3, |call| move_now(call, (Right, Left)))
        .summary("Takes the tail of a list to the head of another, or of the same.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(MOVE),
    list("brpoplpush", 4, |call| move_or_wait(call, (Right, Left)))
        .summary("Does what RPOPLPUSH does, or waits until it can.")
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::BLOCKING])
        .keys(MOVE),
];

/// Replies with one element, or with an array of up to `count`, and removes them. The list must exist.
#[inline]
fn take(list: &mut Draft<'_, List>, end: End, count: Option<usize>, reply: &mut Reply) {
    let count = count.map(|count| count.min(list.view().len())).inspect(|&count| reply.array(count)).unwrap_or(1);
    list.view().walk(end).take(count).for_each(|element| reply.bulk(element));
    list.discard(end, count);
}

fn pop(call: &mut Call<'_>, end: End) -> Outcome {
    let count = match call.args {
        [_, _] => None,
        [_, _, _] => Some(call.at_least(2, 0, "ERR value is out of range, must be positive")?),
        _ => return Err(CommandError::wrong_arity(call.command.name)),
    };
    call.store.edit::<List, _>(call.key(1), |list| {
        match count {
            _ if list.view().exists() => take(list, end, count, call.reply),
            Some(_) => call.reply.null_array(),
            None => call.reply.null(),
        }
        Ok(())
    })
}

/// Replies with the first of `keys` that exists, and with what it takes from that. False if there is none.
fn take_from_first(
    call: &mut Call<'_>,
    keys: Range<usize>,
    end: End,
    count: Option<usize>,
) -> Result<bool, CommandError> {
    call.tell(Events::Edits(if end == Left { &["lpop"] } else { &["rpop"] }));
    for position in keys {
        let exists = call.store.edit::<List, _>(call.key(position), |list| {
            let exists = list.view().exists();
            if exists {
                call.reply.array(2);
                call.reply.bulk(call.args[position]);
                take(list, end, count, call.reply);
            }
            Ok(exists)
        })?;
        if exists {
            return Ok(true);
        }
    }
    Ok(false)
}

fn blocking_pop(call: &mut Call<'_>, end: End) -> Outcome {
    let keys = 1..call.args.len() - 1;
    let timeout = Timeout::seconds(call, keys.end)?;
    if take_from_first(call, keys.clone(), end, None)? {
        Ok(())
    } else {
        call.wait(Wait::new(Type::List, keys, timeout))
    }
}

fn lmpop(call: &mut Call<'_>) -> Outcome {
    let MultiPop { keys, side, count } = MultiPop::parse(call, 1, ENDS)?;
    if !take_from_first(call, keys, side, Some(count))? {
        call.reply.null_array();
    }
    Ok(())
}

fn blmpop(call: &mut Call<'_>) -> Outcome {
    let MultiPop { keys, side, count } = MultiPop::parse(call, 2, ENDS)?;
    let timeout = Timeout::seconds(call, 1)?;
    if take_from_first(call, keys.clone(), side, Some(count))? {
        return Ok(());
    }
    call.wait(Wait::new(Type::List, keys, timeout))
}

fn ends(call: &Call<'_>) -> Result<(End, End), CommandError> {
    Ok((call.choice(3, ENDS)?, call.choice(4, ENDS)?))
}

const fn steps(pop: &'static str, push: &'static str) -> [Step; 4] {
    [Step::New, Step::Destination(push), Step::Source(pop), Step::Emptied]
}

/// Moves an element and replies with it. False if the source is absent.
fn try_move(call: &mut Call<'_>, (from, to): (End, End)) -> Result<bool, CommandError> {
    let (source, destination) = (call.key(1), call.key(2));
    let Some(element) = view_of::<List>(call.store.peek(source)?)?.walk(from).next().map(<[u8]>::to_vec) else {
        return Ok(false);
    };
    call.tell(Events::Moves(match (from, to) {
        (Left, Left) => const { &steps("lpop", "lpush") },
        (Left, Right) => const { &steps("lpop", "rpush") },
        (Right, Left) => const { &steps("rpop", "lpush") },
        (Right, Right) => const { &steps("rpop", "rpush") },
    }));
    // The push comes first, so that a destination of the wrong type loses nothing, and a list of one keeps its expiry.
    call.store.edit::<List, _>(destination, |list| {
        list.push(to, &element);
        Ok(())
    })?;
    call.store.edit::<List, _>(source, |list| {
        list.discard(from, 1);
        Ok(())
    })?;
    call.reply.bulk(&element);
    Ok(true)
}

fn move_now(call: &mut Call<'_>, ends: (End, End)) -> Outcome {
    if !try_move(call, ends)? {
        call.reply.null();
    }
    Ok(())
}

fn move_or_wait(call: &mut Call<'_>, ends: (End, End)) -> Outcome {
    let timeout = Timeout::seconds(call, call.args.len() - 1)?;
    if !call.may_wait() {
        return move_now(call, ends);
    }
    if try_move(call, ends)? { Ok(()) } else { call.wait(Wait::new(Type::List, 1..2, timeout)) }
}
