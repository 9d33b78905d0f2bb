//! Channels: subscribing to them, and publishing on them.

use super::introspection::help;
use crate::dispatch::{Call, Command, CommandError, Flags, KeyFlags, KeySpec, Outcome};
use crate::glob;
use crate::hub::Subscriptions;
use crate::hub::Topic::{self, Channel, Pattern, Shard};
use crate::replication::{TO_CHANNEL, TO_SHARD};

const FIRST: KeySpec = KeySpec::at(1, &[KeyFlags::NOT_KEY]);
const ALL: &[KeySpec] = &[FIRST.and_every(1)];

pub const COMMANDS: &[Command] = &[
    own("subscribe", -2, |call| subscribe(call, Channel))
        .summary("Has this connection get what is published on channels."),
    own("psubscribe", -2, |call| subscribe(call, Pattern))
        .summary("Does what SUBSCRIBE does, for the channels that match globs."),
    own("ssubscribe", -2, |call| subscribe(call, Shard))
        .summary("Does what SUBSCRIBE does, for shard channels.")
        .channels(ALL),
    own("unsubscribe", -1, |call| unsubscribe(call, Channel)).summary("Leaves some channels, or all."),
    own("punsubscribe", -1, |call| unsubscribe(call, Pattern)).summary("Leaves some globs, or all."),
    own("sunsubscribe", -1, |call| unsubscribe(call, Shard))
        .summary("Leaves some shard channels, or all.")
        .channels(ALL),
    publisher("publish", publish).summary("Sends a message to a channel's subscribers, and counts them."),
    publisher("spublish", spublish).summary("Does what PUBLISH does, on a shard channel.").channels(&[FIRST]),
    Command::container("pubsub", SUBCOMMANDS).summary("Tells who has subscribed to what."),
];

const SUBCOMMANDS: &[Command] = &[
    pubsub("pubsub|channels", -2, |call| channels(call, Channel))
        .summary("Names the channels that have a subscriber and match a glob."),
    pubsub("pubsub|shardchannels", -2, |call| channels(call, Shard))
        .summary("Does what CHANNELS does, for shard channels."),
    pubsub("pubsub|numsub", -2, |call| numsub(call, Channel)).summary("Counts the subscribers of channels."),
    pubsub("pubsub|shardnumsub", -2, |call| numsub(call, Shard)).summary("Counts the subscribers of shard channels."),
    pubsub("pubsub|numpat", 2, numpat).summary("Counts the globs that have a subscriber."),
    Command::new("pubsub|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

const fn pubsub(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).flags(&[Flags::PUBSUB, Flags::LOADING, Flags::STALE])
}

/// One that is about the connection's own subscriptions.
const fn own(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    pubsub(name, arity, run).flags(&[Flags::NOSCRIPT])
}

const fn publisher(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    pubsub(name, 3, run).flags(&[Flags::FAST]).has_effects().costly()
}

fn confirm(call: &mut Call<'_>, topic: Topic, name: Option<&[u8]>) {
    let count = |topic| call.client.subscriptions.count(topic);
    let count = if topic == Shard { count(Shard) } else { count(Channel) + count(Pattern) };
    call.reply.push(3);
    call.reply.bulk(call.command.name.as_bytes());
    match name {
        Some(name) => call.reply.bulk(name),
        None => call.reply.null(),
    }
    call.reply.count(count);
}

fn subscribe(call: &mut Call<'_>, topic: Topic) -> Outcome {
    let names = &call.args[1..];
    if topic == Shard && !call.may_wait() {
        return Err(CommandError::Fixed("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    if call.client.subscriptions.bytes + names.iter().map(|name| Subscriptions::bytes_for(name)).sum::<usize>()
        > call.limits.query_buffer_bytes
    {
        return Err(CommandError::Fixed("ERR so many subscriptions would pass client-query-buffer-limit"));
    }
    let mut inbox = call.client.handle.inbox();
    inbox.messages.set_limit(call.limits.subscriber_output.hard_bytes);
    inbox.is_subscribed = true;
    drop(inbox);
    call.collect_mail();
    for name in names {
        call.service.hub.topics.subscribe(&call.client.handle, &mut call.client.subscriptions, topic, name);
        confirm(call, topic, Some(name));
    }
    Ok(())
}

/// Each confirmation follows the last message that came by way of its name.
fn unsubscribe(call: &mut Call<'_>, topic: Topic) -> Outcome {
    let leave = |call: &mut Call<'_>, name: &[u8]| {
        call.service.hub.topics.unsubscribe(call.client.handle.id, &mut call.client.subscriptions, topic, name);
        call.client.handle.inbox().is_subscribed = !call.client.subscriptions.is_empty();
        call.collect_mail();
        confirm(call, topic, Some(name));
    };
    match &call.args[1..] {
        [] if call.client.subscriptions.count(topic) == 0 => confirm(call, topic, None),
        [] => {
            while let Some(name) = call.client.subscriptions.first(topic) {
                leave(call, &name);
            }
        }
        names => names.iter().for_each(|name| leave(call, name)),
    }
    Ok(())
}

/// To the replicas, or in a cluster, by way of its bus. A publisher that outruns the bus waits, if it can.
fn pass_on(call: &mut Call<'_>, sort: u8) -> Outcome {
    let (channel, message) = (call.args[1], call.args[2]);
    match call.service.membership.get() {
        None => call.store.pass_on(sort, channel, message),
        Some(membership) if membership.cluster.publish(sort == TO_SHARD, channel, message) => {}
        Some(_) if call.may_wait() => return Err(CommandError::Busy),
        Some(_) => return Err(CommandError::Fixed("ERR too many messages wait for the cluster's bus")),
    }
    Ok(())
}

fn publish(call: &mut Call<'_>) -> Outcome {
    pass_on(call, TO_CHANNEL)?;
    call.reply.count(call.service.hub.topics.publish(call.args[1], call.args[2]));
    call.collect_own_mail();
    Ok(())
}

fn spublish(call: &mut Call<'_>) -> Outcome {
    pass_on(call, TO_SHARD)?;
    call.reply.count(call.service.hub.topics.publish_to_shard(call.args[1], call.args[2]));
    call.collect_own_mail();
    Ok(())
}

fn channels(call: &mut Call<'_>, topic: Topic) -> Outcome {
    let mut names = call.service.hub.topics.names(topic);
    match call.args[2..] {
        [] => {}
        [pattern] => names.retain(|name| glob::matches(pattern, name)),
        _ => return Err(call.misused()),
    }
    call.reply.array(names.len());
    names.iter().for_each(|name| call.reply.bulk(name));
    Ok(())
}

fn numsub(call: &mut Call<'_>, topic: Topic) -> Outcome {
    call.reply.array(2 * (call.args.len() - 2));
    for name in &call.args[2..] {
        call.reply.bulk(name);
        call.reply.count(call.service.hub.topics.subscribers(topic, name));
    }
    Ok(())
}

fn numpat(call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.service.hub.topics.count(Pattern));
    Ok(())
}
