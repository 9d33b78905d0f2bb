//! Three shards move slots under writes, through partitions, lost and late messages, crashes, sleeps, cancels and failovers.
//!
//! No slot may have two owners in one epoch. In the end all nodes must agree, every key that was safe before must be with its
//! slot's owner and that one's replica and nowhere else, and no key that was removed may be back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use almandine_core::Cap;
use almandine_core::durable::{Fsync, Policy};
use almandine_core::slots::{SLOTS, Slots, slot_of};
use almandine_harness::Value;
use almandine_harness::requests::words;
use almandine_protocol::cluster::{self, Cluster, Destination, Manner, Order};
use almandine_protocol::{Line, replication};
use fastrand::Rng;

use super::bus::{Bus, member};
use super::machine::{Setup, parse, wire};
use super::world::World;
use super::{explore, pass_time, seen, trace};
use crate::council::{Id, Office};
use crate::member::Member;

const SHARDS: usize = 3;
const ROUNDS: usize = 350;

/// Each is the hash tag of some keys.
const TAGS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

const SITUATIONS: &[&str] = &[
    "a job is cancelled",
    "a node is killed during a handover",
    "a node is killed during a job",
    "a primary is cut off",
    "a replica has taken over",
    "a write is confirmed during a job",
    "copies are left by a job that has failed",
    "keys move from the disk",
    "slots have moved",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Safety {
    /// Every write is synced. Any number of nodes may crash.
    Log,
    /// Only what was saved at first must stay.
    Checkpoints,
    /// Only a shard's other node has the data, so one fault comes at a time.
    Memory,
}

/// A client of one machine, and the request that it waits for.
struct Writer {
    line: Line,
    owed: usize,
    turns: usize,
    /// The marker that it adds or removes, while nothing has gone wrong.
    marker: Option<(usize, bool)>,
}

struct Run {
    world: World,
    bus: Bus,
    safety: Safety,
    has_replicas: bool,
    is_parted: bool,
    /// A machine that does not run, and for how many more rounds.
    sleeper: Option<(usize, usize)>,
    writers: Vec<Option<Writer>>,
    /// Whether each is sure to be there, or sure not to be.
    markers: Vec<Option<bool>>,
    owners: BTreeMap<(u16, u64), Id>,
}

fn setup(machine: usize, safety: Safety, random: &mut Rng) -> Setup {
    let (port, spills) = (machine as u16 + 1, safety != Safety::Memory && random.u8(..4) == 0);
    let policy = Policy {
        save_points: if safety == Safety::Checkpoints { vec![(Duration::from_secs(5), 1)] } else { Vec::new() },
        log: (safety == Safety::Log).then_some(Fsync::Always),
        spills,
        ..Policy::default()
    };
    let (timeout, handover_timeout) = (Duration::from_millis(600), Duration::from_millis(1000));
    let settings = cluster::Settings {
        timeout,
        handover_timeout,
        ip: "0.0.0.0".into(),
        ports: [port, 0, port],
        needs_all_slots: random.bool(),
        ..Default::default()
    };
    let replication =
        replication::Settings { announced_port: port, timeout: Duration::from_secs(2), ..Default::default() };
    let cap = Cap { data_bytes: if spills { 2 << 10 } else { 0 }, ..Cap::default() };
    Setup { policy, cap, replication: Arc::new(replication.into()), cluster: Some((settings, Arc::default())) }
}

/// What each tag has from the start, and what says so.
fn seeds(tag: &str) -> [(String, String, Value); 4] {
    let members: String = (0..200).map(|number| format!(" {number} m{number}")).collect();
    [
        (
            format!("SET {{{tag}}}string text PXAT 4000000000000"),
            format!("PEXPIRETIME {{{tag}}}string"),
            Value::Integer(4_000_000_000_000),
        ),
        (format!("ZADD {{{tag}}}large{members}"), format!("ZCOUNT {{{tag}}}large 0 199"), Value::Integer(200)),
        (
            format!("HSETEX {{{tag}}}hash PXAT 4000000000000 FIELDS 1 f v"),
            format!("HGET {{{tag}}}hash f"),
            Value::bulk("v"),
        ),
        (format!("XADD {{{tag}}}stream 5-5 f v"), format!("XLEN {{{tag}}}stream"), Value::Integer(1)),
    ]
}

fn tag_of(marker: usize) -> &'static str {
    TAGS[marker % TAGS.len()]
}

impl Run {
    fn members(&mut self) -> Vec<(usize, Arc<Member>)> {
        (0..self.world.machines.len())
            .filter_map(|machine| Some((machine, member(&mut self.world, machine)?)))
            .collect()
    }

    fn order(&mut self, machine: usize, order: Order) -> bool {
        member(&mut self.world, machine).is_some_and(|member| member.obey(order, Box::new(|_| ())).is_ok())
    }

    /// Any that takes itself for the primary of a tag's slot.
    fn owner(&mut self, tag: &str) -> Option<usize> {
        let owns = |(_, member): &(usize, Arc<Member>)| {
            let council = &member.state().council;
            council.is_primary() && council.owned.has(slot_of(tag.as_bytes()))
        };
        let owners: Vec<usize> = self.members().into_iter().filter(owns).map(|(machine, _)| machine).collect();
        self.world.random.choice(owners)
    }

    fn round(&mut self) {
        self.sleeper = self.sleeper.and_then(|(machine, rounds)| Some((machine, rounds.checked_sub(1)?)));
        let sleeps = self.sleeper.map(|(machine, _)| machine);
        for _ in 0..2 {
            for machine in (0..self.world.machines.len()).filter(|&machine| Some(machine) != sleeps) {
                if self.world.random.u8(..4) > 0 {
                    self.bus.serve(&mut self.world, machine);
                }
                let is_clerks_turn = self.world.random.bool();
                let clerk = self.world.process(machine).and_then(|process| process.member.as_mut());
                clerk.filter(|_| is_clerks_turn).map(|(_, clerk)| clerk.step());
                self.serve_writer(machine);
                (0..8).for_each(|_| self.world.step());
                (0..2).for_each(|_| self.bus.carry(&mut self.world, sleeps));
            }
        }
        self.check_owners();
        pass_time(self.world.random.i64(10..40));
    }

    fn check_owners(&mut self) {
        for (machine, member) in self.members() {
            let state = member.state();
            let council = &state.council;
            if council.is_cut_off
                && council.desk.office == Office::Held
                && council.charter().term == 0
                && !self.markers.is_empty()
            {
                seen("a primary is cut off");
            }
            if !state.is_in_office() {
                continue;
            }
            let served = &council.owned - &council.frozen();
            for slot in TAGS.map(|tag| slot_of(tag.as_bytes())).into_iter().filter(|&slot| served.has(slot)) {
                let (epoch, id) = (council.charter().epoch, council.id());
                assert_eq!(
                    *self.owners.entry((slot, epoch)).or_insert(id),
                    id,
                    "two owners of slot {slot} in epoch {epoch}"
                );
                if machine >= SHARDS {
                    seen("a replica has taken over");
                }
            }
        }
    }

    fn write(&mut self) {
        let old = self.world.random.usize(..=self.markers.len());
        let removes = self.markers.get(old) == Some(&Some(true)) && self.world.random.u8(..3) == 0;
        let marker = if removes { old } else { self.markers.len() };
        let tag = tag_of(marker);
        self.markers.extend((!removes).then_some(None));
        let Some(machine) = self.owner(tag) else { return };
        let service = Arc::clone(&self.world.process(machine).expect("it is up").service);
        self.writers[machine].take_if(|writer| writer.turns > 40 || writer.line.is_closed());
        let writer = self.writers[machine].get_or_insert_with(|| Writer {
            line: Line::open(&service),
            owed: 0,
            turns: 0,
            marker: None,
        });
        if writer.owed > 0 {
            return;
        }
        let change = match removes {
            true => format!("DEL {{{tag}}}{marker},SREM {{{tag}}}markers {marker}"),
            false => format!("SET {{{tag}}}{marker} here,SADD {{{tag}}}markers {marker}"),
        };
        let wait = match (self.has_replicas, self.safety) {
            (false, _) => "PING",
            (true, Safety::Memory) => "WAIT 1 0",
            (true, _) => "WAITAOF 1 1 0",
        };
        let commands: Vec<_> = format!("MULTI,{change},EXEC,{wait}").split(',').map(words).collect();
        trace(|| format!("{machine} gets {change}"));
        (writer.owed, writer.turns, writer.marker) = (commands.len(), 0, Some((marker, !removes)));
        writer.line.write(&wire(&commands));
        self.markers[marker] = None;
    }

    fn serve_writer(&mut self, machine: usize) {
        let Some(writer) = self.writers[machine].as_mut().filter(|writer| writer.owed > 0) else { return };
        let replies = parse(&writer.line.turn(usize::MAX));
        (writer.owed, writer.turns) = (writer.owed.saturating_sub(replies.len()), writer.turns + 1);
        writer.marker.take_if(|_| replies.iter().any(Value::is_error));
        if let Some((marker, is_there)) = writer.marker.take_if(|_| writer.owed == 0) {
            trace(|| format!("{machine} confirms {marker}"));
            self.markers[marker] = Some(is_there);
            if self.bus.has_jobs() {
                seen("a write is confirmed during a job");
            }
        }
    }

    fn migrate(&mut self) {
        let random = &mut self.world.random;
        let (tags, target) =
            ([(); 2].map(|()| TAGS[random.usize(..TAGS.len())]), random.usize(..self.world.machines.len()));
        let (Some(source), Some(target)) = (self.owner(tags[0]), member(&mut self.world, target)) else { return };
        let (target, own) =
            (target.state().council.charter().primary, member(&mut self.world, source).expect("it is up"));
        let slots: Slots = tags.map(|tag| slot_of(tag.as_bytes())).into_iter().collect();
        let slots = &slots & &own.state().council.owned;
        if self.order(
            source,
            Order::Migrate(vec![(slots, Destination::Named(target.to_string()))], Some(Duration::from_secs(2))),
        ) {
            trace(|| format!("{source} moves {tags:?} to {target:?}"));
            if self.world.machines[source].disk.state().image().keys().any(|name| name.ends_with("segment")) {
                seen("keys move from the disk");
            }
        }
    }

    fn kill(&mut self, machine: usize) {
        let Some(member) = member(&mut self.world, machine) else { return };
        trace(|| format!("{machine} is killed"));
        for job in member.migrations().iter().filter(|job| !job.is_over) {
            seen(if job.state == "handing-over" {
                "a node is killed during a handover"
            } else {
                "a node is killed during a job"
            });
        }
        self.take_stock(&member);
        self.writers[machine] = None;
        self.bus.drop_jobs_of(machine);
        let loses_power = self.world.random.bool();
        self.world.kill(machine, loses_power);
    }

    fn take_stock(&self, member: &Member) {
        for job in member.migrations() {
            trace(|| format!("a job of {:?} is {} {}", member.state().council.id(), job.state, job.message));
            match job.state {
                "success" => seen("slots have moved"),
                "cancelled" => seen("a job is cancelled"),
                "failed" if !job.is_export && job.keys[0] > 0 => seen("copies are left by a job that has failed"),
                _ => {}
            }
        }
    }

    /// Whether all are up and in touch, and each replica has its primary's stream.
    fn is_whole(&mut self) -> bool {
        let members = self.members();
        let is_sound = |(_, member): &(usize, Arc<Member>)| {
            let state = member.state();
            let (council, charter) = (&state.council, state.council.charter());
            let is_current = council.report().progress.is_some_and(|progress| progress.term == charter.term);
            let has_role = if council.is_primary() { state.is_at_work() } else { member.node.is_linked() };
            has_role
                && is_current
                && council.failed.is_empty()
                && !council.is_cut_off
                && council.peers.len() + 1 == members.len()
        };
        let atlas = |(_, member): &(usize, Arc<Member>)| member.state().council.atlas().clone();
        members.len() == self.world.machines.len()
            && !self.is_parted
            && self.sleeper.is_none()
            && members.iter().all(is_sound)
            && members.iter().all(|member| atlas(member) == atlas(&members[0]))
    }

    fn disturb(&mut self) {
        let count = self.world.machines.len();
        let (machine, other) = (self.world.random.usize(..count), self.world.random.usize(..count));
        let may_fail = self.safety != Safety::Memory || self.is_whole();
        match self.world.random.u8(..20) {
            0 => self.world.cut(),
            1 => self.bus.cut(),
            2 | 3 if may_fail => {
                trace(|| format!("{machine} and {other} are cut off"));
                let is_inside = |one| one == machine || one == other;
                let pairs = (0..count).flat_map(|one| (0..count).map(move |two| (one, two)));
                pairs
                    .filter(|&(one, two)| is_inside(one) && !is_inside(two))
                    .for_each(|(one, two)| self.world.network.part(one, two));
                self.is_parted = true;
            }
            4 if may_fail && machine != other => {
                trace(|| format!("{machine} loses {other}"));
                self.world.network.part(machine, other);
                self.is_parted = true;
            }
            5 | 6 if may_fail => self.kill(machine),
            7 if may_fail => self.sleeper = Some((machine, self.world.random.usize(10..80))),
            8 => _ = self.order(machine, Order::CancelMigrations),
            9 if may_fail && self.order(machine, Order::TakeOver(Manner::Orderly)) => {
                trace(|| format!("{machine} asks to take over"))
            }
            10..15 => {
                trace(|| "the network heals".into());
                self.world.network.heal();
                self.is_parted = false;
            }
            15.. => (0..count).for_each(|machine| self.world.start(machine)),
            _ => {}
        }
    }

    /// The moments of a handover are few, so they get faults of their own.
    fn disturb_handover(&mut self) {
        let is_handing_over =
            |(_, member): &(usize, Arc<Member>)| member.migrations().iter().any(|job| job.state == "handing-over");
        let Some((machine, _)) = self.members().into_iter().filter(is_handing_over).nth(self.world.random.usize(..2))
        else {
            return;
        };
        match self.world.random.u8(..24) {
            0 | 1 if self.safety != Safety::Memory || self.is_whole() => self.kill(machine),
            2 => self.bus.cut(),
            3 => _ = self.order(machine, Order::CancelMigrations),
            4 if self.safety != Safety::Memory => {
                trace(|| format!("{machine} is cut off"));
                (0..self.world.machines.len())
                    .filter(|&other| other != machine)
                    .for_each(|other| self.world.network.part(machine, other));
                self.is_parted = true;
            }
            _ => {}
        }
    }

    fn run_until(&mut self, what: &str, mut is_so: impl FnMut(&mut Self) -> bool) {
        for _ in 0..500 {
            if is_so(self) {
                return;
            }
            (0..4).for_each(|_| self.round());
        }
        for (machine, member) in self.members() {
            let replication =
                self.world.process(machine).expect("it is up").run("INFO replication").text().replace("\r\n", " ");
            let state = member.state();
            let (council, strays) = (&state.council, state.strays().len());
            println!(
                "{machine} {:?} {:?} {:?} {:?} {strays} {:?}",
                council.id(),
                council.desk.office,
                council.facts,
                council.failed,
                council.atlas().shards
            );
            println!("    {replication}");
        }
        panic!("it never comes about that {what}");
    }

    fn form(&mut self) {
        let count = self.world.machines.len();
        (0..count).for_each(|machine| self.world.start(machine));
        let bound = |shard: usize| (shard * usize::from(SLOTS) / SHARDS) as u16;
        for machine in 0..count {
            let slots = (machine < SHARDS)
                .then(|| Order::AddSlots(Slots::from_iter([bound(machine)..=bound(machine + 1) - 1])));
            let orders = slots.into_iter().chain([Order::SetEpoch(machine as u64 + 1)]);
            orders.for_each(|order| assert!(self.order(machine, order)));
        }
        (1..count).for_each(|machine| assert!(self.order(machine, Order::Meet(([0, 0, 0, 0], 1).into()))));
        self.run_until("they meet", Self::is_whole);
        for machine in SHARDS..count {
            let primary = member(&mut self.world, machine - SHARDS).expect("it is up").state().council.id();
            assert!(self.order(machine, Order::Replicate(primary.to_string())));
        }
        for tag in TAGS {
            let owner = self.owner(tag).expect("it has one");
            seeds(tag)
                .iter()
                .for_each(|(line, ..)| assert!(!self.world.process(owner).expect("it is up").run(line).is_error()));
        }
        self.run_until("the replicas have it all", |run| run.is_whole() && run.is_level());
        (0..count)
            .filter(|_| self.safety != Safety::Memory)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|machine| self.world.save(machine, &mut || ()));
    }

    fn is_level(&mut self) -> bool {
        let mut offsets = BTreeMap::new();
        self.members().into_iter().all(|(_, member)| {
            let (state, offset) = (member.state(), member.durability.offset());
            state.strays().is_empty() && *offsets.entry(state.council.shard()).or_insert(offset) == offset
        })
    }

    fn verify(&mut self) {
        for (machine, member) in self.members() {
            self.take_stock(&member);
            let (owned, process) =
                (member.state().council.owned.clone(), self.world.process(machine).expect("it is up"));
            process.run("READONLY");
            let (keys, store) = (process.run("KEYS *"), member.durability.store());
            assert_eq!(keys.items().len() as u64, store.key_count(), "{machine} hides keys");
            assert!(keys.items().iter().all(|key| owned.has(slot_of(key.bytes()))), "{machine} has another's keys");
            for (at, tag) in TAGS.into_iter().enumerate() {
                let slot = slot_of(tag.as_bytes());
                let count = keys.items().iter().filter(|key| slot_of(key.bytes()) == slot).count();
                assert_eq!(store.keys_in_slot(slot), count as u64, "{machine} miscounts {tag}");
                let markers = self
                    .markers
                    .iter()
                    .enumerate()
                    .skip(at)
                    .step_by(TAGS.len())
                    .filter(|_| self.safety != Safety::Checkpoints);
                let markers =
                    markers.filter_map(|(marker, is_there)| Some((marker, Value::Integer((*is_there)?.into()))));
                let questions = markers.flat_map(|(marker, answer)| {
                    [format!("EXISTS {{{tag}}}{marker}"), format!("SISMEMBER {{{tag}}}markers {marker}")]
                        .map(|line| (line, answer.clone()))
                });
                for (line, answer) in
                    questions.chain(seeds(tag).map(|(_, line, answer)| (line, answer))).filter(|_| owned.has(slot))
                {
                    assert_eq!(process.run(&line), answer, "{line} on {machine}, with {:?}", self.safety);
                }
            }
        }
    }
}

fn simulate(mut random: Rng) {
    let (safety, has_replicas) = [
        (Safety::Log, true),
        (Safety::Log, true),
        (Safety::Log, false),
        (Safety::Checkpoints, false),
        (Safety::Memory, true),
    ][random.usize(..5)];
    let count = SHARDS * (1 + usize::from(has_replicas));
    let world = World::new((0..count).map(|machine| setup(machine, safety, &mut random)).collect(), random.fork());
    let (bus, is_parted, sleeper, markers, owners) = Default::default();
    let mut run = Run {
        world,
        bus,
        safety,
        has_replicas,
        is_parted,
        sleeper,
        writers: (0..count).map(|_| None).collect(),
        markers,
        owners,
    };
    run.form();
    let odds = random.u8(6..40);
    run.bus.mishaps = [0, 1, 5][random.usize(..3)];
    for _ in 0..ROUNDS {
        run.write();
        run.round();
        if random.u8(..12) == 0 {
            run.migrate();
        }
        if random.u8(..odds) == 0 {
            run.disturb();
        }
        run.disturb_handover();
    }
    trace(|| "all is mended".into());
    run.world.network.heal();
    (run.is_parted, run.bus.mishaps) = (false, 0);
    run.writers.iter_mut().for_each(|writer| *writer = None);
    (0..count).for_each(|machine| run.world.start(machine));
    run.run_until("they come together", |run| run.is_whole() && run.is_level() && !run.bus.has_jobs());
    run.verify();
}

#[test]
fn every_slot_has_one_owner_and_all_its_keys() {
    explore(50, SITUATIONS, simulate);
}
