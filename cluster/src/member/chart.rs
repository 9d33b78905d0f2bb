//! The state, as the service is to see it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use almandine_core::UnixMillis;
use almandine_core::slots::{SLOTS, Slots};
use almandine_protocol::cluster::{Chart, Health, Node};

use super::State;
use crate::council::{Id, Office};

pub fn draw(state: &State, now: u64) -> Chart {
    let (council, time) = (&state.council, UnixMillis::now());
    let (atlas, own) = (council.atlas(), council.id());
    let ids: Vec<Id> = [own].into_iter().chain(council.peers.keys().copied()).collect();
    let numbers: BTreeMap<Id, usize> = ids.iter().copied().zip(0..).collect();
    let leader = |shard: Id| numbers.get(&atlas.primary(shard)?).copied();
    let node = |&id: &Id| {
        let (profile, peer) = (&atlas.nodes[&id], council.peers.get(&id));
        let health = match council.failed.contains(&id) {
            true if council.is_cut_off => Health::Doubtful,
            true => Health::Failed,
            false => Health::Sound,
        };
        Node {
            id: id.to_string(),
            shard: profile.shard.to_string(),
            ip: profile.contact.ip.clone(),
            hostname: profile.contact.hostname.clone(),
            ports: profile.contact.ports,
            is_primary: atlas.primary(profile.shard) == Some(id),
            never_takes_over: profile.contact.never_takes_over,
            epoch: atlas.shards.get(&profile.shard).map_or(0, |charter| charter.epoch),
            health,
            heard_at: peer.and_then(|peer| peer.heard_at).map(|at| UnixMillis(time.0 - now.saturating_sub(at) as i64)),
            offset: peer.map_or_else(|| council.report(), |peer| peer.report).progress.map(|progress| progress.offset),
        }
    };
    let nodes: Vec<Node> = ids.iter().map(node).collect();

    let mut runs: Vec<(RangeInclusive<u16>, usize)> = Vec::new();
    for (run, owner) in atlas.runs.iter().filter_map(|run| Some((run, leader(run.claim.shard?)?))) {
        match runs.last_mut() {
            Some((range, last)) if *last == owner && range.end() + 1 == run.first => *range = *range.start()..=run.last,
            _ => runs.push((run.first..=run.last, owner)),
        }
    }
    let served = runs.iter().filter(|(_, owner)| nodes[*owner].health == Health::Sound).map(|(range, _)| range.len());
    let is_covered = served.sum::<usize>() == usize::from(SLOTS) || !council.settings.needs_all_slots;
    let marks =
        |marks: &BTreeMap<u16, Id>| marks.iter().filter_map(|(&slot, &shard)| Some((slot, leader(shard)?))).collect();

    let is_in_office = state.is_in_office();
    let is_about_to_serve = council.is_taking_office() || (council.desk.office == Office::Held && !is_in_office);
    let own_awaited = if is_about_to_serve { council.owned.clone() } else { Slots::default() };
    let arriving = &state.jobs.slots(|job| job.holds && !job.record.is_export) - &council.owned;
    Chart {
        leaving: marks(&council.ledger.leaving),
        arriving: marks(&council.ledger.arriving),
        frozen: &(&council.frozen() | &arriving) | &state.jobs.slots(|job| job.holds && job.record.is_export),
        awaited: &own_awaited | &arriving,
        hidden: state.strays(),
        is_ok: is_covered && council.has_voters() && !council.is_cut_off,
        is_in_office,
        epoch: atlas.epoch,
        preference: council.settings.preference,
        nodes,
        runs,
    }
}
