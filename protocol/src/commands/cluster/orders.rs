//! The subcommands that change something. They read their arguments, and the cluster does the rest.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll};

use almandine_core::slots::{SLOTS, Slots};
use futures::FutureExt;
use futures::channel::oneshot;

use crate::cluster::{BUS_OFFSET, Destination, Manner, Order, SlotChange};
use crate::dispatch::{Call, CommandError, Outcome};
use crate::resp::parse_integer;

/// Replies once the change is on disk, or inside a transaction at once.
pub fn give(call: &mut Call<'_>, order: Order) -> Outcome {
    let (sender, mut saved) = oneshot::channel();
    let done = Box::new(|outcome: Result<(), &str>| _ = sender.send(outcome.map_err(Arc::<str>::from)));
    let status = call.cluster()?.obey(order, done).map_err(CommandError::new)?;
    if !call.may_wait() {
        call.reply.simple(&status);
        return Ok(());
    }
    call.defer(None, move |waker, reply, _| {
        Poll::Ready(match std::task::ready!(saved.poll_unpin(&mut Context::from_waker(waker))) {
            Ok(Ok(())) => {
                reply.simple(&status);
                Ok(())
            }
            Ok(Err(reason)) => {
                Err(CommandError::new(format!("ERR the change is in force, but is not on disk: {reason}")))
            }
            Err(oneshot::Canceled) => Err(CommandError::Fixed("ERR the server is stopping")),
        })
    })
}

fn is(argument: &[u8], word: &str) -> bool {
    argument.eq_ignore_ascii_case(word.as_bytes())
}

/// Enough of an id for an error to quote.
pub fn id(argument: &[u8]) -> String {
    String::from_utf8_lossy(&argument[..argument.len().min(128)]).into()
}

fn parse_slot(text: &[u8]) -> Result<u16, CommandError> {
    let slot = parse_integer(text).and_then(|slot| u16::try_from(slot).ok()).filter(|&slot| slot < SLOTS);
    slot.ok_or(CommandError::Fixed("ERR Invalid or out of range slot"))
}

/// Single slots, or pairs of a first and a last.
pub fn parse_slots(words: &[&[u8]], is_ranges: bool) -> Result<Slots, CommandError> {
    let mut slots = Slots::default();
    for range in words.chunks(1 + usize::from(is_ranges)) {
        let (first, last) = (parse_slot(range[0])?, parse_slot(range.get(usize::from(is_ranges)).unwrap_or(&&[][..]))?);
        if first > last {
            return Err(CommandError::new(format!(
                "ERR start slot number {first} is greater than end slot number {last}"
            )));
        }
        if let Some(slot) = (first..=last).find(|&slot| !slots.add(slot)) {
            return Err(CommandError::new(format!("ERR Slot {slot} specified multiple times")));
        }
    }
    Ok(slots)
}

pub fn on_slots(call: &mut Call<'_>, is_ranges: bool, order: fn(Slots) -> Order) -> Outcome {
    call.cluster()?;
    if is_ranges && call.args.len() % 2 == 1 {
        return Err(CommandError::wrong_arity(call.command.name));
    }
    give(call, order(parse_slots(&call.args[2..], is_ranges)?))
}

pub fn about_node(call: &mut Call<'_>, order: fn(String) -> Order) -> Outcome {
    call.cluster()?;
    give(call, order(id(call.optional_operand()?.unwrap_or_default())))
}

pub fn set_slot(call: &mut Call<'_>) -> Outcome {
    call.cluster()?;
    let slot = parse_slot(call.args[2])?;
    // Valkey's tools say how long to wait for replicas, which have no part in this here.
    let words = match &call.args[3..] {
        [words @ .., option, millis] if is(option, "timeout") && parse_integer(millis).is_some() => words,
        words => words,
    };
    let change = match *words {
        [action, node] if is(action, "migrating") => SlotChange::Leaves(id(node)),
        [action, node] if is(action, "importing") => SlotChange::Arrives(id(node)),
        [action, node] if is(action, "node") => SlotChange::Belongs(id(node)),
        [action] if is(action, "stable") => SlotChange::Rests,
        _ => {
            return Err(CommandError::Fixed(
                "ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
            ));
        }
    };
    give(call, Order::SetSlot(slot, change))
}

pub fn migrate_slots(call: &mut Call<'_>) -> Outcome {
    call.cluster()?;
    let (mut jobs, mut rest) = (Vec::new(), &call.args[2..]);
    while let [option, words @ ..] = rest {
        let end = words.iter().position(|word| is(word, "node")).filter(|&end| end > 0 && is(option, "slotsrange"));
        let Some((ranges, [_, node, later @ ..])) = end.map(|end| words.split_at(end)) else {
            return Err(CommandError::SYNTAX);
        };
        if jobs.len() == usize::from(SLOTS) {
            return Err(CommandError::Fixed("ERR there are more jobs than slots"));
        }
        jobs.push((parse_slots(ranges, true)?, Destination::Named(id(node))));
        rest = later;
    }
    give(call, Order::Migrate(jobs, None))
}

pub fn meet(call: &mut Call<'_>) -> Outcome {
    call.cluster()?;
    let args = call.args;
    if args.len() > 5 {
        return Err(call.misused());
    }
    let number = |text, before| parse_integer(text).ok_or_else(|| CommandError::quoting(before, text, ""));
    let port = number(args[3], "ERR Invalid base port specified: ")?;
    let bus_port = args.get(4).map(|text| number(text, "ERR Invalid bus port specified: ")).transpose()?;
    let fitting =
        |port: i64, message| u16::try_from(port).ok().filter(|&port| port > 0).ok_or(CommandError::Fixed(message));
    fitting(port, "ERR Port number is out of range")?;
    let bus_port =
        fitting(bus_port.unwrap_or(port + i64::from(BUS_OFFSET)), "ERR Cluster bus port number is out of range")?;
    let ip = str::from_utf8(args[2]).ok().and_then(|text| text.parse::<IpAddr>().ok());
    let ip =
        ip.ok_or_else(|| CommandError::quoting("ERR Invalid node address specified: ", args[2], &format!(":{port}")))?;
    give(call, Order::Meet(SocketAddr::new(ip, bus_port)))
}

pub fn failover(call: &mut Call<'_>) -> Outcome {
    call.cluster()?;
    let manner = match call.optional_operand()? {
        None => Manner::Orderly,
        Some(word) if is(word, "force") => Manner::Forced,
        Some(word) if is(word, "takeover") => Manner::Alone,
        Some(_) => return Err(CommandError::SYNTAX),
    };
    give(call, Order::TakeOver(manner))
}

pub fn set_epoch(call: &mut Call<'_>) -> Outcome {
    call.cluster()?;
    let epoch = call.integer(2)?;
    let epoch =
        u64::try_from(epoch).map_err(|_| CommandError::new(format!("ERR Invalid config epoch specified: {epoch}")))?;
    give(call, Order::SetEpoch(epoch))
}

pub fn reset(call: &mut Call<'_>) -> Outcome {
    call.cluster()?;
    match call.optional_operand()? {
        Some(word) if !is(word, "soft") && !is(word, "hard") => Err(CommandError::SYNTAX),
        word => give(call, Order::Reset(word.is_some_and(|word| is(word, "hard")))),
    }
}
