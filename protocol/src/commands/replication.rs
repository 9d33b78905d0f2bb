//! Replication's commands.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use almandine_core::durable::HistoryId;

use crate::clients::{ReplyMode, Traits};
use crate::dispatch::{Call, Categories, Command, CommandError, Flags, Outcome, Timeout};
use crate::replication::{Address, CAPABILITY, Handover, IDENTITY, Outlet, Petition, Replication, Role, SHARD};
use crate::resp::parse_integer;

const FOLLOWS: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::STALE, Flags::NO_ASYNC_LOADING];
const SYNCS: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::NO_ASYNC_LOADING, Flags::NO_MULTI];

pub const COMMANDS: &[Command] = &[
    Command::new("replicaof", 3, replicaof)
        .summary("Follows an Almandine, Redis or Valkey server, or with NO ONE takes writes again.")
        .flags(FOLLOWS),
    Command::new("slaveof", 3, replicaof).summary("The older name of REPLICAOF.").flags(FOLLOWS),
    Command::new("failover", -1, failover)
        .summary("Changes places with a replica, once that has every write.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::STALE]),
    Command::new("replconf", -1, replconf)
        .summary("For a replica: says what it is, and how far it has come.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::LOADING, Flags::STALE, Flags::ALLOW_BUSY]),
    Command::new("psync", -3, psync).summary("For a replica: asks for the stream of writes.").flags(SYNCS),
    Command::new("sync", 1, sync).summary("Sends the data as an RDB file, for redis-cli --rdb.").flags(SYNCS),
    Command::new("role", 1, role)
        .summary("Says whether this server is a primary or a replica, and how far the others have come.")
        .flags(&[Flags::NOSCRIPT, Flags::LOADING, Flags::STALE, Flags::FAST])
        .categories(&[Categories::ADMIN, Categories::DANGEROUS]),
    Command::new("wait", 3, wait)
        .summary("Waits until so many replicas have every earlier write.")
        .flags(&[Flags::BLOCKING])
        .categories(&[Categories::CONNECTION])
        .tips(&["request_policy:all_shards", "response_policy:agg_min"]),
    switch("readonly", |call| read_here(call, true))
        .summary("Has a replica serve this client's reads, and not redirect them."),
    switch("readwrite", |call| read_here(call, false)).summary("Undoes READONLY."),
];

const fn switch(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, 1, run).flags(&[Flags::LOADING, Flags::STALE, Flags::FAST]).categories(&[Categories::CONNECTION])
}

fn read_here(call: &mut Call<'_>, is_on: bool) -> Outcome {
    call.client.traits.set(Traits::READS_HERE, is_on);
    call.reply.ok();
    Ok(())
}

pub fn replication<'a>(call: &Call<'a>) -> Result<&'a Arc<dyn Replication>, CommandError> {
    call.service.replication.get().ok_or(CommandError::Fixed("ERR this server has no replication"))
}

fn host(text: &[u8]) -> Result<String, CommandError> {
    let host = Address::is_fit_host(text).then(|| String::from_utf8_lossy(text).into_owned());
    host.ok_or(CommandError::Fixed("ERR the host is neither a name nor an address"))
}

fn port(text: &[u8]) -> Option<u16> {
    parse_integer(text)?.try_into().ok()
}

fn replicaof(call: &mut Call<'_>) -> Outcome {
    call.refuse_in_cluster("ERR REPLICAOF not allowed in cluster mode.")?;
    let primary = match call.args[1..] {
        [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
        _ => Some(Address {
            port: port(call.args[2]).ok_or(CommandError::Fixed("ERR Invalid master port"))?,
            host: host(call.args[1])?,
        }),
    };
    let (replication, mut is_new) = (replication(call)?, Ok(true));
    let mut follow = |done| is_new = replication.follow(primary.clone(), done);
    let outcome = if call.may_wait() {
        call.defer_until_done("ERR ", follow)
    } else {
        follow(Box::new(|_| ()));
        Ok(())
    };
    if is_new == Ok(true) && outcome.is_err() {
        return outcome;
    }
    call.client.deferred = None;
    call.reply.simple(if is_new.map_err(CommandError::Fixed)? {
        "OK"
    } else {
        "OK Already connected to specified master"
    });
    Ok(())
}

fn failover(call: &mut Call<'_>) -> Outcome {
    call.refuse_in_cluster("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.")?;
    let (mut handover, mut position) = (Handover::default(), 1);
    let aborts = matches!(call.args[1..], [word] if word.eq_ignore_ascii_case(b"abort"));
    while let Some(word) = call.args.get(position).filter(|_| !aborts) {
        let operands = call.args.len() - position - 1;
        position += if word.eq_ignore_ascii_case(b"timeout") && operands >= 1 && handover.timeout.is_none() {
            let millis = u64::try_from(call.integer(position + 1)?).ok().filter(|&millis| millis > 0);
            let millis = millis.ok_or(CommandError::Fixed("ERR FAILOVER timeout must be greater than 0"))?;
            handover.timeout = Some(Duration::from_millis(millis));
            2
        } else if word.eq_ignore_ascii_case(b"to") && operands >= 2 && handover.target.is_none() {
            // No replica has such a port.
            let port = call.integer(position + 2)?.try_into().unwrap_or(0);
            handover.target = Some(Address { host: host(call.args[position + 1])?, port });
            3
        } else if word.eq_ignore_ascii_case(b"force") && !handover.is_forced {
            handover.is_forced = true;
            1
        } else {
            return Err(CommandError::SYNTAX);
        };
    }
    replication(call)?.hand_over((!aborts).then_some(handover)).map_err(CommandError::Fixed)?;
    call.reply.ok();
    Ok(())
}

fn replconf(call: &mut Call<'_>) -> Outcome {
    let (pairs, []) = call.args[1..].as_chunks() else { return Err(CommandError::SYNTAX) };
    let may_be_silent = call.may_wait() && call.client.reply_mode == ReplyMode::On;
    let candidate = call.client.candidate.get_or_insert_default();
    for &[name, value] in pairs {
        let is = |word: &str| name.eq_ignore_ascii_case(word.as_bytes());
        if is("ack") || is("getack") {
            let offset = |text: &[u8]| u64::try_from(parse_integer(text)?).ok();
            let synced =
                pairs.iter().find(|[name, _]| name.eq_ignore_ascii_case(b"fack")).and_then(|[_, text]| offset(text));
            candidate.outlet.iter_mut().filter(|_| is("ack")).for_each(|outlet| outlet.confirm(offset(value), synced));
            if may_be_silent {
                call.client.reply_mode = ReplyMode::Skip;
            }
            break;
        } else if is("listening-port") {
            candidate.port = port(value).ok_or(CommandError::NOT_AN_INTEGER)?;
        } else if is("ip-address") {
            candidate.host = Some(host(value)?);
        } else if is("capa") {
            let identity =
                value.strip_prefix(IDENTITY.as_bytes()).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
            candidate.identity = identity.or(candidate.identity);
            if let Some(shard) = value.strip_prefix(SHARD.as_bytes()).filter(|shard| shard.len() <= 40) {
                candidate.shard = Some(String::from_utf8_lossy(shard).into());
            }
            candidate.takes_our_stream |= value == CAPABILITY.as_bytes();
            candidate.takes_unsized_files |= value.eq_ignore_ascii_case(b"eof");
        } else if is("rdb-filter-only") {
            return Err(CommandError::Fixed(
                "ERR an RDB file always has all of the data. FUNCTION DUMP gives the functions alone",
            ));
        } else if !is("rdb-only") && !is("version") {
            return Err(CommandError::quoting("ERR Unrecognized REPLCONF option: ", name, ""));
        }
    }
    call.reply.ok();
    Ok(())
}

fn psync(call: &mut Call<'_>) -> Outcome {
    // As in Redis, it names the first byte that it lacks, counted from 1.
    let offset = u64::try_from(call.integer(2)?.saturating_sub(1)).ok();
    let Some(candidate) = call.client.candidate.as_ref().filter(|candidate| candidate.takes_our_stream) else {
        return Err(CommandError::Fixed(
            "ERR only another Almandine can follow this server. redis-cli --rdb gives a copy that Redis loads",
        ));
    };
    let host = candidate.host.as_deref().or(call.client.handle.endpoints.peer_ip()).unwrap_or("?").into();
    let petition = Petition {
        address: Address { host, port: candidate.port },
        place: HistoryId::parse(call.args[1]).zip(offset),
        hands_over: call.args.get(3).is_some_and(|word| word.eq_ignore_ascii_case(b"failover")),
        is_forced: call.args.get(4).is_some_and(|word| word.eq_ignore_ascii_case(b"force")),
        identity: candidate.identity,
        shard: candidate.shard.clone(),
    };
    feed(call, |replication| replication.attach(petition))
}

fn sync(call: &mut Call<'_>) -> Outcome {
    if !call.client.candidate.as_ref().is_some_and(|candidate| candidate.takes_unsized_files) {
        return Err(CommandError::Fixed(
            "ERR the file's size is not known ahead, so SYNC needs REPLCONF capa eof first",
        ));
    }
    feed(call, |replication| replication.dump())
}

/// The outlet has the reply.
fn feed(call: &mut Call<'_>, open: impl FnOnce(&dyn Replication) -> Result<Box<dyn Outlet>, &'static str>) -> Outcome {
    let is_plain = call.client.subscriptions.is_empty() && call.client.tracker.is_none();
    if !is_plain || call.client.traits.intersects(Traits::REPLICA | Traits::MONITOR) {
        return Err(CommandError::Fixed("ERR this connection is in use for something else"));
    }
    let outlet = open(&**replication(call)?).map_err(CommandError::Fixed)?;
    call.client.candidate.get_or_insert_default().outlet = Some(outlet);
    call.client.traits |= Traits::REPLICA | Traits::NO_EVICT;
    call.client.reply_mode = ReplyMode::Off;
    Ok(())
}

fn role(call: &mut Call<'_>) -> Outcome {
    let (role, reply) = (replication(call)?.role(), &mut *call.reply);
    match role {
        Role::Primary(offset, replicas) => {
            reply.array(3);
            reply.bulk(b"master");
            reply.integer(offset as i64);
            reply.array(replicas.len());
            for (Address { host, port }, offset) in replicas {
                reply.bulks([host, port.to_string(), offset.to_string()].into_iter());
            }
        }
        Role::Replica(Address { host, port }, state, offset) => {
            reply.array(5);
            [&b"slave"[..], host.as_bytes()].into_iter().for_each(|text| reply.bulk(text));
            reply.integer(port.into());
            reply.bulk(state.as_bytes());
            reply.integer(offset.map_or(-1, |offset| offset as i64));
        }
    }
    Ok(())
}

/// Counts the replicas that have every write so far, in memory or on disk. Those of a transaction that is running are with none.
pub fn counter(call: &Call<'_>, is_on_disk: bool) -> impl Fn(Option<&std::task::Waker>) -> i64 + use<> {
    let replication = call.service.replication.get().filter(|_| !call.store.has_written()).cloned();
    // With no stream yet, any replica will have the writes in its snapshot.
    let offset = call.service.durability.offset().unwrap_or(0);
    move |waker| {
        replication.as_ref().map_or(0, |replication| replication.count_confirmed(offset, is_on_disk, waker) as i64)
    }
}

/// A failover's wait is not yet that of a replica.
pub fn is_replica(call: &Call<'_>) -> bool {
    call.service.stance.is_special() && call.service.posture().primary.is_some()
}

fn wait(call: &mut Call<'_>) -> Outcome {
    if is_replica(call) {
        return Err(CommandError::Fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that if a replica is configured to be writable \
             (which is not the default) writes to replicas are just local and are not propagated.",
        ));
    }
    let (wanted, timeout, count) = (call.integer(1)?, Timeout::millis(call, 2)?, counter(call, false));
    let confirmed = count(None);
    if confirmed >= wanted || !call.may_wait() {
        call.reply.integer(confirmed);
        return Ok(());
    }
    call.client.handle.profile().awaits_log = true;
    call.defer(Some(timeout), move |waker, reply, is_late| match count(Some(waker)) {
        confirmed if confirmed < wanted && !is_late => Poll::Pending,
        confirmed => {
            reply.integer(confirmed);
            Poll::Ready(Ok(()))
        }
    })
}
