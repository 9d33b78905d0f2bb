//! Pending entries: listing, acknowledging and claiming them.

use std::ops::RangeInclusive;

use super::id::{parse_id, parse_ids, parse_interval, parse_start, write_id};
use super::{DELETE, READ, UPDATE, VARYING, is_option, no_key_or_group, stream, tell_if_new, write_all, write_entry};
use crate::dispatch::{Call, Command, CommandError, Events, Flags, Outcome};
use crate::resp::{Reply, parse_integer};
use crate::types::stream::{Claim, Claimed, Group, GroupDraft, Id, Log, Stream};

/// XAUTOCLAIM looks at this many pending entries for each that it may claim.
const LOOKS_PER_CLAIM: usize = 10;

pub const COMMANDS: &[Command] = &[
    stream("xack", -4, xack)
        .tells(Events::Edits(&[]))
        .summary("Takes entries off a group's pending list.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(&[UPDATE]),
    stream("xpending", -3, xpending)
        .summary("Sums up or lists the entries that a group's consumers have not acknowledged.")
        .costly()
        .flags(&[Flags::READONLY])
        .tips(VARYING)
        .keys(&[READ]),
    stream("xclaim", -6, xclaim)
        .tells(Events::Edits(&[]))
        .summary("Gives a consumer the named pending entries, if they have been idle long enough.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .tips(VARYING)
        .keys(&[UPDATE]),
    stream("xautoclaim", -6, xautoclaim)
        .tells(Events::Edits(&[]))
        .summary("Gives a consumer the next pending entries that have been idle long enough.")
        .costly()
        .flags(&[Flags::WRITE, Flags::FAST])
        .tips(VARYING)
        .keys(&[DELETE]),
];

fn xack(call: &mut Call<'_>) -> Outcome {
    call.store.edit::<Stream, _>(call.key(1), |stream| {
        let count = stream.edit_group(call.args[2], |group, _| {
            parse_ids(&call.args[3..]).map(|ids| ids.iter().filter(|&&id| group.acknowledge(id)).count())
        });
        call.reply.count(count.unwrap_or(Ok(0))?);
        Ok(())
    })
}

/// `[IDLE min-idle] start end count [consumer]`.
struct Listing<'a> {
    min_idle: i64,
    ids: RangeInclusive<Id>,
    most: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Listing<'a> {
    fn parse(call: &Call<'a>) -> Result<Self, CommandError> {
        if !(6..=9).contains(&call.args.len()) {
            return Err(CommandError::SYNTAX);
        }
        let (min_idle, start) = if is_option(call.args, 3, "idle", 1) { (call.integer(4)?, 5) } else { (0, 3) };
        let [first, last, _, rest @ ..] = &call.args[start..] else { return Err(CommandError::SYNTAX) };
        let most = call.integer(start + 2)?.max(0) as usize;
        Ok(Self { min_idle, ids: parse_interval(first, last)?, most, consumer: rest.first().copied() })
    }
}

fn xpending(call: &mut Call<'_>) -> Outcome {
    let listing = (call.args.len() > 3).then(|| Listing::parse(call)).transpose()?;
    let group = call.store.view::<Stream>(call.key(1))?.groups().get(call.args[2]);
    let group = group.ok_or_else(|| no_key_or_group(call.args[1], call.args[2], "'"))?;
    let Some(Listing { min_idle, ids, most, consumer }) = listing else {
        sum_up(call.reply, group);
        return Ok(());
    };

    let (owner, now) = (consumer.and_then(|name| group.consumers().get(name)), call.store.now().0);
    let most = if consumer.is_some() && owner.is_none() { 0 } else { most };
    let listed = group.pending_in(ids, owner).filter(|(_, pending)| pending.idle(now) >= min_idle).take(most);
    write_all(call.reply, listed, |reply, (id, pending)| {
        reply.array(4);
        write_id(reply, id);
        reply.bulk(&pending.owner);
        reply.integer(pending.idle(now));
        reply.integer(pending.deliveries);
    });
    Ok(())
}

fn sum_up(reply: &mut Reply, group: &Group) {
    reply.array(4);
    reply.count(group.pending().len());
    for end in [group.pending().first_key_value(), group.pending().last_key_value()] {
        match end {
            Some((&id, _)) => write_id(reply, id),
            None => reply.null(),
        }
    }
    if group.pending().is_empty() {
        return reply.null_array();
    }
    let owners = group.consumers().iter().filter(|(_, consumer)| consumer.pending_len() > 0);
    write_all(reply, owners, |reply, (name, consumer)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk(itoa::Buffer::new().format(consumer.pending_len()).as_bytes());
    });
}

/// Changes the group that the request names, and replies.
fn edit_group(call: &mut Call<'_>, edit: impl FnOnce(&mut GroupDraft<'_>, Log<'_>, &mut Reply) -> Outcome) -> Outcome {
    let (key, args) = (call.key(1), call.args);
    tell_if_new(call, key, args[2], args[3]);
    call.store.edit::<Stream, _>(key, |stream| {
        let outcome = stream.edit_group(call.args[2], |group, log| edit(group, log, call.reply));
        outcome.unwrap_or_else(|| Err(no_key_or_group(call.args[1], call.args[2], "'")))
    })
}

/// The number at `position`, which is `what` to `command`.
fn operand(args: &[&[u8]], position: usize, what: &str, command: &str) -> Result<i64, CommandError> {
    parse_integer(args[position]).ok_or_else(|| CommandError::new(format!("ERR Invalid {what} argument for {command}")))
}

fn plain_claim(args: &[&[u8]], now: i64, command: &str) -> Result<Claim, CommandError> {
    let min_idle = operand(args, 4, "min-idle-time", command)?;
    Ok(Claim { now, min_idle, delivered_at: now, deliveries: None, is_delivery: true, is_forced: false })
}

/// The entries of a claim that is a delivery, and otherwise their IDs.
fn write_claimed(reply: &mut Reply, log: &Log<'_>, ids: &[Id], claim: &Claim) {
    reply.array(ids.len());
    if claim.is_delivery {
        ids.iter().filter_map(|&id| log.get(id)).for_each(|entry| write_entry(reply, entry));
    } else {
        ids.iter().for_each(|&id| write_id(reply, id));
    }
}

/// Reads XCLAIM's options into `claim`, and gives LASTID's operand.
fn parse_claim_options(args: &[&[u8]], mut position: usize, claim: &mut Claim) -> Result<Id, CommandError> {
    let (mut last_id, now) = (Id::ZERO, claim.now);
    let sane = |time: i64| if (0..now).contains(&time) { time } else { now };
    while position < args.len() {
        let is = |name: &str, operands: usize| is_option(args, position, name, operands);
        let number = |what: &str| operand(args, position + 1, what, "XCLAIM");
        let operands = usize::from(!is("force", 0) && !is("justid", 0));
        match () {
            () if is("force", 0) => claim.is_forced = true,
            () if is("justid", 0) => claim.is_delivery = false,
            () if is("idle", 1) => claim.delivered_at = sane(now.wrapping_sub(number("IDLE option")?)),
            () if is("time", 1) => claim.delivered_at = sane(number("TIME option")?),
            () if is("retrycount", 1) => claim.deliveries = Some(number("RETRYCOUNT option")?).filter(|&n| n >= 0),
            () if is("lastid", 1) => last_id = parse_id(args[position + 1])?,
            () => return Err(CommandError::quoting("ERR Unrecognized XCLAIM option '", args[position], "'")),
        }
        position += 1 + operands;
    }
    Ok(last_id)
}

fn xclaim(call: &mut Call<'_>) -> Outcome {
    let (args, now) = (call.args, call.store.now().0);
    edit_group(call, |group, log, reply| {
        let mut claim = plain_claim(args, now, "XCLAIM")?;
        let mut ids: Vec<Id> = args[5..].iter().map_while(|text| parse_id(text).ok()).collect();
        let last_id = parse_claim_options(args, 5 + ids.len(), &mut claim)?;
        group.set_progress(group.last_id.max(last_id), group.entries_read);
        group.see(args[3], now);
        ids.retain(|&id| group.claim(&log, args[3], id, &claim) == Claimed::Yes);
        write_claimed(reply, &log, &ids, &claim);
        Ok(())
    })
}

fn xautoclaim(call: &mut Call<'_>) -> Outcome {
    let (args, now) = (call.args, call.store.now().0);
    let (mut claim, start) = (plain_claim(args, now, "XAUTOCLAIM")?, parse_start(args[5])?);
    let (mut most, mut position) = (100, 6);
    while position < args.len() {
        if is_option(args, position, "count", 1) {
            let count = parse_integer(args[position + 1]).filter(|count| (1..=i64::MAX / 16).contains(count));
            (most, position) = (count.ok_or(CommandError::Fixed("ERR COUNT must be > 0"))? as usize, position + 2);
        } else if is_option(args, position, "justid", 0) {
            (claim.is_delivery, position) = (false, position + 1);
        } else {
            return Err(CommandError::SYNTAX);
        }
    }
    edit_group(call, |group, log, reply| {
        group.see(args[3], now);
        let first_from = |group: &Group, id: Id| group.pending().range(id..).next().map(|(&id, _)| id);
        let (mut cursor, mut claimed, mut gone) = (first_from(group, start), Vec::new(), Vec::new());
        for _ in 0..most * LOOKS_PER_CLAIM {
            let Some(id) = cursor.filter(|_| claimed.len() + gone.len() < most) else { break };
            match group.claim(&log, args[3], id, &claim) {
                Claimed::Yes => claimed.push(id),
                Claimed::Gone => gone.push(id),
                Claimed::No => {}
            }
            cursor = id.next().and_then(|next| first_from(group, next));
        }
        reply.array(3);
        write_id(reply, cursor.unwrap_or(Id::ZERO));
        write_claimed(reply, &log, &claimed, &claim);
        write_all(reply, gone.into_iter(), write_id);
        Ok(())
    })
}
