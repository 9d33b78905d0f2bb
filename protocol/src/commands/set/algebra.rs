//! Unions, intersections and differences of sets.

use std::ops::Range;

use super::{set, write_members};
use crate::commands::elements::{DESTINATION, IN_ANY_ORDER, READ, SOURCE, parse_limit, store};
use crate::dispatch::{Call, Command, CommandError, Flags, Keyspace, Outcome};
use crate::types::Draft;
use crate::types::set::Set;
use crate::types::sorted_set::algebra::{Aggregate, Scored, Source, Weighted, difference, intersection};

pub const COMMANDS: &[Command] = &[
    reader("sunion", sunion).summary("Returns the members that any of several sets has."),
    reader("sinter", |call| list(call, common)).summary("Returns the members that all of several sets have."),
    reader("sdiff", |call| list(call, difference))
        .summary("Returns the members of a set that none of some others has."),
    storer("sunionstore", |call| store(call, union(call, 2)?)).summary("Stores what SUNION would return."),
    storer("sinterstore", |call| store(call, collect(call, common)?)).summary("Stores what SINTER would return."),
    storer("sdiffstore", |call| store(call, collect(call, difference)?)).summary("Stores what SDIFF would return."),
    set("sintercard", -3, sintercard)
        .summary("Counts the members that all of several sets have.")
        .flags(&[Flags::READONLY])
        .keys(&[READ.counted(1)])
        .costly(),
];

const fn reader(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    set(name, -2, run).flags(&[Flags::READONLY]).keys(const { &[READ.and_every(1)] }).tips(IN_ANY_ORDER).costly()
}

const fn storer(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    set(name, -3, run)
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(const { &[DESTINATION, SOURCE.and_every(1)] })
        .costly()
}

type Operation = fn(Vec<Weighted<'_>>) -> Vec<Scored<'_>>;

fn common(operands: Vec<Weighted<'_>>) -> Vec<Scored<'_>> {
    intersection(operands, Aggregate::Sum).collect()
}

/// The sets at these positions. They borrow `store` alone, so that a reply can be written meanwhile.
fn operands<'a>(
    call: &Call<'_>,
    store: &'a Keyspace<'_>,
    positions: Range<usize>,
) -> Result<Vec<Weighted<'a>>, CommandError> {
    positions.map(|position| Ok(Source::Set(store.view(call.key(position))?).into())).collect()
}

/// Of the sets from argument `start` on.
fn union(call: &Call<'_>, start: usize) -> Result<Draft<'static, Set>, CommandError> {
    let operands = operands(call, &call.store, start..call.args.len())?;
    Ok(operands.iter().flat_map(|operand| operand.source.members()).map(|(member, _)| member).collect())
}

fn collect(call: &Call<'_>, operation: Operation) -> Result<Draft<'static, Set>, CommandError> {
    Ok(operation(operands(call, &call.store, 2..call.args.len())?).into_iter().map(|(member, _)| member).collect())
}

fn sunion(call: &mut Call<'_>) -> Outcome {
    let union = union(call, 1)?;
    write_members(call.reply, union.view());
    Ok(())
}

fn list(call: &mut Call<'_>, operation: Operation) -> Outcome {
    let members = operation(operands(call, &call.store, 1..call.args.len())?);
    call.reply.set(members.len());
    members.iter().for_each(|(member, _)| call.reply.bulk(member.as_ref()));
    Ok(())
}

fn sintercard(call: &mut Call<'_>) -> Outcome {
    let end = 2 + call.at_least(1, 1, "ERR numkeys should be greater than 0")?;
    let options = call.args.get(end..);
    let mut limit = usize::MAX;
    for option in
        options.ok_or(CommandError::Fixed("ERR Number of keys can't be greater than number of args"))?.chunks(2)
    {
        limit = match option {
            [word, number] if word.eq_ignore_ascii_case(b"limit") => parse_limit(number)?,
            _ => return Err(CommandError::SYNTAX),
        };
    }
    let count = intersection(operands(call, &call.store, 2..end)?, Aggregate::Sum).take(limit).count();
    call.reply.count(count);
    Ok(())
}
