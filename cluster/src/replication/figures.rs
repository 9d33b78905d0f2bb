//! What INFO and ROLE say of replication, under Redis's names, which Sentinel reads.

use std::time::Instant;

use almandine_core::durable::{Durability, HistoryId};
use almandine_protocol::replication::Role;

use super::{Break, FailoverPhase, Stage, State, Upstream};

pub(super) fn role(state: &State, durability: &Durability) -> Role {
    let own = durability.offset().unwrap_or(0);
    let Some(Upstream { address, stage, foreign_offset, .. }) = &state.upstream else {
        let online = state.roster.members().filter_map(|member| Some((member.address.clone()?, member.offset?)));
        return Role::Primary(own, online.collect());
    };
    let name = match stage {
        Stage::Down => "connect",
        Stage::Greeting => "handshake",
        Stage::Loading => "sync",
        Stage::Up => "connected",
    };
    Role::Replica(address.clone(), name, (*stage == Stage::Up).then(|| foreign_offset.unwrap_or(own)))
}

pub(super) fn all(state: &State, durability: &Durability, now: Instant) -> Vec<(String, String)> {
    let (State { settings, upstream, failover, roster, .. }, mut fields) = (state, Vec::new());
    let mut add = |name: &str, value: &dyn ToString| fields.push((name.to_owned(), value.to_string()));
    let seconds_since =
        |then: Option<Instant>| then.map_or(-1, |then| now.saturating_duration_since(then).as_secs() as i64);
    let place = durability.place();
    let offset = place.as_ref().map_or(0, |place| place.offset);

    add("role", &if upstream.is_some() { "slave" } else { "master" });
    if let Some(Upstream { address, stage, heard_at, down_since, error, foreign_offset, loaded_bytes }) = upstream {
        add("master_host", &address.host);
        add("master_port", &address.port);
        add("master_link_status", &if *stage == Stage::Up { "up" } else { "down" });
        add("master_last_io_seconds_ago", &seconds_since(heard_at.filter(|_| *stage == Stage::Up)));
        add("master_sync_in_progress", &u8::from(*stage == Stage::Loading));
        add("slave_repl_offset", &foreign_offset.unwrap_or(offset));
        if *stage == Stage::Loading {
            add("master_sync_read_bytes", loaded_bytes);
        }
        if *stage != Stage::Up {
            add("master_link_down_since_seconds", &seconds_since(*down_since));
        }
        if let Some(error @ (Break::Passing(reason) | Break::Fatal(reason))) = error {
            add("master_link_error", reason);
            add("master_link_stopped", &u8::from(matches!(error, Break::Fatal(_))));
        }
        // No sentinel may promote data that has gone wrong.
        add("slave_priority", &if matches!(error, Some(Break::Fatal(_))) { 0 } else { settings.priority });
        add("slave_read_only", &1);
        add("replica_announced", &u8::from(settings.is_announced));
    }

    let replicas: Vec<_> = roster.members().filter_map(|member| Some((member.address.as_ref()?, member))).collect();
    add("connected_slaves", &replicas.len());
    if settings.least_replicas > 0 && !settings.longest_lag.is_zero() {
        add("min_slaves_good_slaves", &roster.count_good(now, settings.longest_lag));
    }
    for (number, (address, member)) in replicas.into_iter().enumerate() {
        let (state, lag) =
            (if member.offset.is_some() { "online" } else { "send_bulk" }, seconds_since(Some(member.heard_at)));
        let line = format!(
            "ip={},port={},state={state},offset={},lag={lag}",
            address.host,
            address.port,
            member.offset.unwrap_or(0)
        );
        add(&format!("slave{number}"), &line);
    }
    let phase = match failover.as_ref().map(|failover| failover.phase) {
        None => "no-failover",
        Some(FailoverPhase::Asked | FailoverPhase::CatchingUp(_)) => "waiting-for-sync",
        Some(FailoverPhase::Yielding | FailoverPhase::Answered(_)) => "failover-in-progress",
    };
    add("master_failover_state", &phase);

    let (parent, extent) = (place.as_ref().and_then(|place| place.ancestors.first()), durability.backlog_extent());
    add("master_replid", &place.as_ref().map_or_else(HistoryId::default, |place| place.id));
    add("master_replid2", &parent.map_or_else(HistoryId::default, |&(id, _)| id));
    add("master_repl_offset", &offset);
    add("second_repl_offset", &parent.map_or(-1, |&(_, until)| until as i64 + 1));
    add("repl_backlog_active", &u8::from(place.is_some()));
    add("repl_backlog_size", &settings.backlog_bytes);
    add("repl_backlog_first_byte_offset", &extent.map_or(0, |(start, _)| start + 1));
    add("repl_backlog_histlen", &extent.map_or(0, |(start, _)| offset.saturating_sub(start)));
    add("repl_backlog_memory", &extent.map_or(0, |(_, bytes)| bytes));
    fields
}
