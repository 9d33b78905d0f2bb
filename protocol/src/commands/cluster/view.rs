//! The subcommands that describe the cluster, in the forms that clients and tools read.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use almandine_core::slots::Slots;

use super::orders::id;
use crate::cluster::{BusLink, Chart, Health, Migration, Node};
use crate::dispatch::{Call, CommandError, Outcome};
use crate::resp::Reply;

enum Field<'a> {
    Text(&'a str),
    Number(u64),
}

use Field::{Number, Text};

fn write_fields(reply: &mut Reply, fields: &[(&str, Field<'_>)]) {
    reply.map(fields.len());
    for (name, value) in fields {
        reply.bulk(name.as_bytes());
        match *value {
            Text(text) => reply.bulk(text.as_bytes()),
            Number(number) => reply.integer(number as i64),
        }
    }
}

/// A node that has yet to meet another names itself by the address that the client has used.
fn chart(call: &Call<'_>) -> Result<Chart, CommandError> {
    let mut chart = call.cluster()?.chart();
    if let (Ok(local), true) =
        (call.client.handle.endpoints.local.parse::<std::net::SocketAddr>(), chart.nodes[0].ip.is_empty())
    {
        chart.nodes[0].ip = local.ip().to_string();
    }
    Ok(chart)
}

/// The numbers of each shard's nodes, the primary first.
fn by_shard(chart: &Chart) -> BTreeMap<&str, Vec<usize>> {
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    chart.nodes.iter().enumerate().for_each(|(number, node)| shards.entry(&*node.shard).or_default().push(number));
    shards.values_mut().for_each(|members| members.sort_by_key(|&number| !chart.nodes[number].is_primary));
    shards
}

fn find(chart: &Chart, argument: &[u8]) -> Result<usize, CommandError> {
    let number = chart.nodes.iter().position(|node| node.id.as_bytes() == argument);
    number.ok_or_else(|| CommandError::new(format!("ERR Unknown node {}", id(argument))))
}

pub fn own(call: &mut Call<'_>, part: fn(&Node) -> &String) -> Outcome {
    call.reply.bulk(part(&call.cluster()?.chart().nodes[0]).as_bytes());
    Ok(())
}

pub fn info(call: &mut Call<'_>) -> Outcome {
    let (chart, figures) = (chart(call)?, call.cluster()?.figures());
    let slots = |health| {
        let runs = chart.runs.iter().filter(|(_, owner)| chart.nodes[*owner].health == health);
        runs.map(|(range, _)| range.len() as u64).sum::<u64>()
    };
    let [sound, doubtful, failed] = [Health::Sound, Health::Doubtful, Health::Failed].map(slots);
    let fields = [
        ("cluster_slots_assigned", sound + doubtful + failed),
        ("cluster_slots_ok", sound),
        ("cluster_slots_pfail", doubtful),
        ("cluster_slots_fail", failed),
        ("cluster_known_nodes", chart.nodes.len() as u64),
        ("cluster_size", chart.runs.iter().map(|(_, owner)| owner).collect::<BTreeSet<_>>().len() as u64),
        ("cluster_current_epoch", chart.epoch),
        ("cluster_my_epoch", chart.nodes[0].epoch),
    ];
    let is_ok = chart.is_ok && (chart.is_in_office || chart.runs.iter().all(|&(_, owner)| owner != 0));
    let mut text = format!("cluster_state:{}\r\n", if is_ok { "ok" } else { "fail" });
    fields.into_iter().chain(figures).for_each(|(name, value)| _ = write!(text, "{name}:{value}\r\n"));
    call.reply.verbatim(text.as_bytes());
    Ok(())
}

fn line(chart: &Chart, number: usize, members: &[usize], is_tls: bool) -> String {
    let (node, first) = (&chart.nodes[number], &chart.nodes[members[0]]);
    let flags = [
        (number == 0, "myself"),
        (true, if node.is_primary { "master" } else { "slave" }),
        (node.health == Health::Doubtful, "fail?"),
        (node.health == Health::Failed, "fail"),
        (node.never_takes_over, "nofailover"),
    ];
    let mut line = format!(
        "{} {}:{}@{}{}{} {} {} 0 {} {} {}",
        node.id,
        node.ip,
        node.port(is_tls),
        node.ports[2],
        if node.hostname.is_empty() { "" } else { "," },
        node.hostname,
        flags.into_iter().filter(|&(is_so, _)| is_so).map(|(_, flag)| flag).collect::<Vec<_>>().join(","),
        if first.is_primary && !node.is_primary { &first.id } else { "-" },
        node.heard_at.map_or(0, |time| time.0),
        node.epoch,
        if node.health == Health::Sound { "connected" } else { "disconnected" },
    );
    for (first, last) in chart.slots_of(number).ranges().map(|range| range.into_inner()) {
        let _ = if first == last { write!(line, " {first}") } else { write!(line, " {first}-{last}") };
    }
    for (arrow, marks) in [("->-", &chart.leaving), ("-<-", &chart.arriving)].into_iter().filter(|_| number == 0) {
        marks.iter().for_each(|(slot, &other)| _ = write!(line, " [{slot}{arrow}{}]", chart.nodes[other].id));
    }
    line
}

pub fn nodes(call: &mut Call<'_>) -> Outcome {
    let (chart, is_tls) = (chart(call)?, call.client.handle.endpoints.is_tls);
    let shards = by_shard(&chart);
    let lines =
        chart.nodes.iter().enumerate().map(|(number, node)| line(&chart, number, &shards[&*node.shard], is_tls) + "\n");
    call.reply.verbatim(lines.collect::<String>().as_bytes());
    Ok(())
}

pub fn replicas(call: &mut Call<'_>) -> Outcome {
    let (chart, is_tls) = (chart(call)?, call.client.handle.endpoints.is_tls);
    let primary = &chart.nodes[find(&chart, call.args[2])?];
    if !primary.is_primary {
        return Err(CommandError::Fixed("ERR The specified node is not a master"));
    }
    let members = &by_shard(&chart)[&*primary.shard];
    call.reply.bulks(members[1..].iter().map(|&number| line(&chart, number, members, is_tls)));
    Ok(())
}

pub fn failure_reports(call: &mut Call<'_>) -> Outcome {
    let chart = chart(call)?;
    call.reply.count(usize::from(chart.nodes[find(&chart, call.args[2])?].health != Health::Sound));
    Ok(())
}

pub fn slots(call: &mut Call<'_>) -> Outcome {
    let (chart, is_tls, reply) = (chart(call)?, call.client.handle.endpoints.is_tls, &mut *call.reply);
    let (shards, names_hosts) = (by_shard(&chart), chart.preference.names_hosts);
    reply.array(chart.runs.len());
    for (range, owner) in &chart.runs {
        let members = shards[&*chart.nodes[*owner].shard].iter().map(|&number| &chart.nodes[number]);
        let members: Vec<_> = members.filter(|node| node.is_primary || node.health != Health::Failed).collect();
        reply.array(2 + members.len());
        [range.start(), range.end()].into_iter().for_each(|&slot| reply.integer(slot.into()));
        for node in members {
            reply.array(4);
            match chart.endpoint(node) {
                Some(endpoint) => reply.bulk(endpoint.as_bytes()),
                None => reply.null(),
            }
            reply.integer(node.port(is_tls).into());
            reply.bulk(node.id.as_bytes());
            let others = [
                (names_hosts != Some(false)).then_some(("ip", Text(&node.ip))),
                (names_hosts != Some(true) && !node.hostname.is_empty()).then_some(("hostname", Text(&node.hostname))),
            ];
            write_fields(reply, &others.into_iter().flatten().collect::<Vec<_>>());
        }
    }
    Ok(())
}

pub fn shards(call: &mut Call<'_>) -> Outcome {
    let (chart, reply) = (chart(call)?, &mut *call.reply);
    let shards = by_shard(&chart);
    reply.array(shards.len());
    for (shard, members) in shards {
        let ends: Vec<u16> =
            chart.slots_of(members[0]).ranges().flat_map(|range| [*range.start(), *range.end()]).collect();
        reply.map(3);
        reply.bulk(b"slots");
        reply.array(ends.len());
        ends.into_iter().for_each(|slot| reply.integer(slot.into()));
        reply.bulk(b"nodes");
        reply.array(members.len());
        for node in members.into_iter().map(|number| &chart.nodes[number]) {
            let health = match node.health {
                Health::Failed => "fail",
                _ if node.offset.is_none() && !node.is_primary => "loading",
                _ => "online",
            };
            let fields = [
                Some(("id", Text(&node.id))),
                (node.ports[0] != 0).then_some(("port", Number(node.ports[0].into()))),
                (node.ports[1] != 0).then_some(("tls-port", Number(node.ports[1].into()))),
                Some(("ip", Text(&node.ip))),
                Some(("endpoint", Text(chart.endpoint(node).unwrap_or("")))),
                (!node.hostname.is_empty()).then_some(("hostname", Text(&node.hostname))),
                Some(("role", Text(if node.is_primary { "master" } else { "replica" }))),
                Some(("replication-offset", Number(node.offset.unwrap_or(0)))),
                Some(("health", Text(health))),
            ];
            write_fields(reply, &fields.into_iter().flatten().collect::<Vec<_>>());
        }
        ["id", shard].into_iter().for_each(|text| reply.bulk(text.as_bytes()));
    }
    Ok(())
}

pub fn links(call: &mut Call<'_>) -> Outcome {
    let links = call.cluster()?.links();
    call.reply.array(links.len());
    for BusLink { node, is_outgoing, created, unsent_bytes: [used, allocated] } in &links {
        let fields = [
            ("direction", Text(if *is_outgoing { "to" } else { "from" })),
            ("node", Text(node)),
            ("create-time", Number(created.0 as u64)),
            ("events", Text(if *used > 0 { "rw" } else { "r" })),
            ("send-buffer-allocated", Number(*allocated as u64)),
            ("send-buffer-used", Number(*used as u64)),
        ];
        write_fields(call.reply, &fields);
    }
    Ok(())
}

fn spell(slots: &Slots) -> String {
    slots.ranges().map(|range| format!("{}-{}", range.start(), range.end())).collect::<Vec<_>>().join(" ")
}

pub fn migrations(call: &mut Call<'_>) -> Outcome {
    let migrations = call.cluster()?.migrations();
    call.reply.array(migrations.len());
    for Migration { name, is_export, slots, ends: [source, target], times, state, message, keys, .. } in &migrations {
        let (ranges, [created, updated, heard]) = (spell(slots), times.map(|time| Number(time.0 as u64 / 1000)));
        let fields = [
            ("name", Text(name)),
            ("operation", Text(if *is_export { "EXPORT" } else { "IMPORT" })),
            ("slot_ranges", Text(&ranges)),
            ("target_node", Text(target)),
            ("source_node", Text(source)),
            ("create_time", created),
            ("last_update_time", updated),
            ("last_ack_time", heard),
            ("state", Text(state)),
            ("message", Text(message)),
            ("keys_sent", Number(keys[0])),
            ("keys_total", Number(keys[1])),
        ];
        write_fields(call.reply, &fields);
    }
    Ok(())
}

pub fn tasks(call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.cluster()?.migrations().iter().filter(|job| job.is_export && !job.is_over).count());
    Ok(())
}
