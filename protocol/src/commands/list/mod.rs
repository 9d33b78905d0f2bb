//! Lists: adding elements, reading them, and changing the middle.

mod pop;

use super::arguments::ranks;
use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome, Target};
use crate::types::list::{End, List};
use crate::types::place;

pub const COMMANDS: &[&[Command]] = &[OWN, pop::COMMANDS];

const READ: &[KeySpec] = &[KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS])];
const INSERT: &[KeySpec] = &[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::INSERT])];
const DELETE: &[KeySpec] = &[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::DELETE])];

const OWN: &[Command] = &[
    pusher("lpush", |call| push(call, End::Left, true))
        .aims_at::<List>(Target::First)
        .summary("Adds elements to the head of a list."),
    pusher("rpush", |call| push(call, End::Right, true))
        .aims_at::<List>(Target::Last)
        .summary("Adds elements to the tail of a list."),
    pusher("lpushx", |call| push(call, End::Left, false))
        .tells(Events::Edits(&["lpush"]))
        .aims_at::<List>(Target::First)
        .summary("Adds elements to the head of a list that exists."),
    pusher("rpushx", |call| push(call, End::Right, false))
        .tells(Events::Edits(&["rpush"]))
        .aims_at::<List>(Target::Last)
        .summary("Adds elements to the tail of a list that exists."),
    list("llen", 2, llen)
        .summary("Counts a list's elements.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .keys(&[KeySpec::at(1, &[KeyFlags::RO])]),
    list("lindex", 3, lindex).summary("Returns the element at an index.").flags(&[Flags::READONLY]).keys(READ),
    list("lrange", 4, lrange)
        .summary("Returns the elements from one index through another.")
        .flags(&[Flags::READONLY])
        .keys(READ),
    list("lpos", -3, lpos)
        .summary("Finds the indexes at which a list has an element.")
        .costly()
        .flags(&[Flags::READONLY])
        .keys(READ),
    list("lset", 4, lset)
        .summary("Replaces the element at an index.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::UPDATE])]),
    list("linsert", 5, linsert)
        .summary("Adds an element before or after the first that equals another.")
        .costly()
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(INSERT),
    list("lrem", 4, lrem)
        .summary("Removes some or all of the elements that equal one, from the head or the tail.")
        .costly()
        .flags(&[Flags::WRITE])
        .keys(DELETE),
    list("ltrim", 4, ltrim)
        .summary("Keeps only the elements from one index through another.")
        .costly()
        .flags(&[Flags::WRITE])
        .keys(DELETE),
];

const fn list(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::LIST])
}

const fn pusher(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    list(name, -3, run).flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST]).keys(INSERT)
}

fn push(call: &mut Call<'_>, end: End, may_create: bool) -> Outcome {
    call.store.edit::<List, _>(call.key(1), |list| {
        if may_create || list.view().exists() {
            call.args[2..].iter().for_each(|element| list.push(end, element));
        }
        call.reply.count(list.view().len());
        Ok(())
    })
}

fn llen(call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.store.view::<List>(call.key(1))?.len());
    Ok(())
}

fn lindex(call: &mut Call<'_>) -> Outcome {
    let list = call.store.view::<List>(call.key(1))?;
    let index = if list.exists() { place(call.integer(2)?, list.len()) } else { None };
    match index.and_then(|index| list.elements_from(index).next()) {
        Some(element) => call.reply.bulk(element),
        None => call.reply.null(),
    }
    Ok(())
}

fn lrange(call: &mut Call<'_>) -> Outcome {
    let (first, last) = (call.integer(2)?, call.integer(3)?);
    let list = call.store.view::<List>(call.key(1))?;
    let indexes = ranks(first, last, list.len());
    call.reply.array(indexes.len());
    list.elements_from(indexes.start).take(indexes.len()).for_each(|element| call.reply.bulk(element));
    Ok(())
}

/// A count's sign says from which end it counts.
fn starting_end(count: i64) -> End {
    if count < 0 { End::Right } else { End::Left }
}

/// A limit of 0 is none.
fn or_all(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn lpos(call: &mut Call<'_>) -> Outcome {
    const NO_RANK: CommandError = CommandError::Fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start \
         from the end of the list",
    );
    let (mut rank, mut count, mut looked_at) = (1, None, 0);
    for position in (4..=call.args.len()).step_by(2) {
        let is =
            |name: &str| position < call.args.len() && call.args[position - 1].eq_ignore_ascii_case(name.as_bytes());
        match () {
            () if is("rank") => rank = Some(call.signed_count(position)?).filter(|&rank| rank != 0).ok_or(NO_RANK)?,
            () if is("count") => count = Some(call.at_least(position, 0, "ERR COUNT can't be negative")?),
            () if is("maxlen") => looked_at = call.at_least(position, 0, "ERR MAXLEN can't be negative")?,
            () => return Err(CommandError::SYNTAX),
        }
    }
    let list = call.store.view::<List>(call.key(1))?;
    let walk = list.walk(starting_end(rank)).take(or_all(looked_at)).enumerate();
    let matches = walk.filter(|&(_, element)| element == call.args[2]).skip(rank.unsigned_abs() as usize - 1);
    let mut indexes = matches.map(|(steps, _)| if rank < 0 { list.len() - 1 - steps } else { steps });
    match count {
        Some(count) => {
            let indexes: Vec<usize> = indexes.take(or_all(count)).collect();
            call.reply.array(indexes.len());
            indexes.into_iter().for_each(|index| call.reply.count(index));
        }
        None => match indexes.next() {
            Some(index) => call.reply.count(index),
            None => call.reply.null(),
        },
    }
    Ok(())
}

fn lset(call: &mut Call<'_>) -> Outcome {
    let index = call.integer(2);
    call.store.edit::<List, _>(call.key(1), |list| {
        if !list.view().exists() {
            return Err(CommandError::Fixed("ERR no such key"));
        }
        let index = place(index?, list.view().len()).ok_or(CommandError::Fixed("ERR index out of range"))?;
        list.splice(index, 1, call.args[3]);
        call.reply.ok();
        Ok(())
    })
}

fn linsert(call: &mut Call<'_>) -> Outcome {
    let shift = call.choice(2, &[("before", 0), ("after", 1)])?;
    call.store.edit::<List, _>(call.key(1), |list| {
        let pivot = list.view().walk(End::Left).position(|element| element == call.args[3]);
        if let Some(pivot) = pivot {
            list.splice(pivot + shift, 0, call.args[4]);
        }
        call.reply.integer(if pivot.is_none() && list.view().exists() { -1 } else { list.view().len() as i64 });
        Ok(())
    })
}

fn lrem(call: &mut Call<'_>) -> Outcome {
    let count = call.signed_count(2)?;
    call.store.edit::<List, _>(call.key(1), |list| {
        call.reply.count(list.remove_equal(starting_end(count), call.args[3], or_all(count.unsigned_abs() as usize)));
        Ok(())
    })
}

fn ltrim(call: &mut Call<'_>) -> Outcome {
    let (first, last) = (call.integer(2)?, call.integer(3)?);
    call.note_as_written(1)?;
    call.store.edit::<List, _>(call.key(1), |list| {
        let len = list.view().len();
        let kept = ranks(first, last, len);
        list.discard(End::Right, len - kept.end);
        list.discard(End::Left, kept.start);
        call.reply.ok();
        Ok(())
    })
}
