//! Adding, finding and removing the members of sets.

mod algebra;

use smallvec::SmallVec;

use super::elements::{self, BY_CHANCE, DELETE, IN_ANY_ORDER, INSERT, LOOK, READ, TAKE, random, scan};
use crate::dispatch::{Call, Categories, Command, Events, Flags, KeySpec, Outcome, Step, Target, view_of};
use crate::resp::Reply;
use crate::types::set::Set;
use crate::types::{Draft, View};

pub const COMMANDS: &[&[Command]] = &[MEMBERS, algebra::COMMANDS];

const MEMBERS: &[Command] = &[
    writer("sadd", -3, sadd)
        .aims_at::<Set>(Target::Found)
        .summary("Adds members to a set.")
        .flags(&[Flags::DENYOOM])
        .keys(&[INSERT]),
    writer("srem", -3, elements::remove::<Set>)
        .aims_at::<Set>(Target::Found)
        .summary("Removes members from a set.")
        .keys(&[DELETE]),
    writer("spop", -2, spop)
        .summary("Removes members of a set by chance, and returns them.")
        .keys(&[TAKE])
        .tips(BY_CHANCE),
    writer("smove", 4, smove)
        .tells(Events::Moves(&[Step::Source("srem"), Step::Emptied, Step::New, Step::Destination("sadd")]))
        .summary("Moves a member from one set to another.")
        .keys(&[TAKE, KeySpec { start: 2, ..INSERT }]),
    reader("scard", 2, elements::length::<Set>)
        .summary("Counts the members of a set.")
        .flags(&[Flags::FAST])
        .keys(&[LOOK]),
    reader("sismember", 3, elements::contains::<Set>)
        .aims_at::<Set>(Target::Found)
        .summary("Tells whether a set has a member.")
        .flags(&[Flags::FAST])
        .keys(&[LOOK]),
    reader("smismember", -3, smismember)
        .aims_at::<Set>(Target::Found)
        .summary("Tells which of several members a set has.")
        .flags(&[Flags::FAST]),
    reader("smembers", 2, smembers).summary("Returns all members of a set.").tips(IN_ANY_ORDER),
    reader("srandmember", -2, random::pick::<Set>)
        .summary("Returns members of a set, by chance.")
        .tips(BY_CHANCE)
        .costly(),
    reader("sscan", -3, scan::scan::<Set>)
        .summary("Returns some members of a set, and a cursor from which to go on.")
        .tips(BY_CHANCE)
        .costly(),
];

const fn set(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::SET])
}

const fn writer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    set(name, arity, run).flags(&[Flags::WRITE, Flags::FAST])
}

const fn reader(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    set(name, arity, run).flags(&[Flags::READONLY]).keys(&[READ])
}

fn sadd(call: &mut Call<'_>) -> Outcome {
    let (key, names) = (call.key(1), &call.args[2..]);
    let added = call.store.edit::<Set, _>(key, |set| Ok(names.iter().filter(|name| set.insert(name)).count()))?;
    call.reply.count(added);
    Ok(())
}

fn spop(call: &mut Call<'_>) -> Outcome {
    let (key, count) = (call.key(1), elements::pop_count(call)?);
    call.store.edit::<Set, _>(key, |set| {
        match count {
            None => pop_one(call.reply, set),
            Some(count) if count < set.view().len() => {
                call.reply.set(count);
                (0..count).for_each(|_| pop_one(call.reply, set));
            }
            Some(_) => {
                write_members(call.reply, set.view());
                set.clear();
            }
        }
        Ok(())
    })
}

fn pop_one(reply: &mut Reply, set: &mut Draft<'_, Set>) {
    let Some((member, ())) = set.view().draws().next() else { return reply.null() };
    let name = SmallVec::<[u8; 64]>::from_slice(member.as_ref());
    reply.bulk(&name);
    set.remove(&name);
}

fn smove(call: &mut Call<'_>) -> Outcome {
    let (source, destination, name) = (call.key(1), call.key(2), call.args[3]);
    let set = view_of::<Set>(call.store.peek(source)?)?;
    let has_it = set.contains(name);
    if set.exists() && call.args[1] != call.args[2] {
        // The destination comes first, since it is what may fail.
        call.store.edit::<Set, _>(destination, |set| Ok(has_it && set.insert(name)))?;
        call.store.edit::<Set, _>(source, |set| Ok(set.remove(name)))?;
    }
    call.reply.integer(has_it.into());
    Ok(())
}

fn smismember(call: &mut Call<'_>) -> Outcome {
    let (set, names) = (call.store.view::<Set>(call.key(1))?, &call.args[2..]);
    call.reply.array(names.len());
    names.iter().for_each(|name| call.reply.integer(set.contains(name).into()));
    Ok(())
}

fn smembers(call: &mut Call<'_>) -> Outcome {
    write_members(call.reply, call.store.view::<Set>(call.key(1))?);
    Ok(())
}

fn write_members(reply: &mut Reply, set: View<'_, Set>) {
    reply.set(set.len());
    set.members().for_each(|member| reply.bulk(member.as_ref()));
}
