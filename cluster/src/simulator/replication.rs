//! Three servers replicate random writes of every type, through broken links, crashes, restarts and changes of role.
//!
//! Two servers at one place in one history must hold the same, no replica may show half a transaction, the replica that is
//! furthest ahead must have every write that WAIT has confirmed, and in the end all must be equal.

use std::sync::Arc;
use std::time::Duration;

use almandine_core::durable::{Fsync, Policy};
use almandine_core::{Cap, Eviction, Order};
use almandine_harness::Value;
use almandine_harness::requests::{Requests, words};
use almandine_protocol::Line;
use almandine_protocol::replication::{Address, Settings};
use fastrand::Rng;

use super::machine::{Setup, parse, wire};
use super::world::World;
use super::{explore, pass_time, seen, trace};

const MACHINES: usize = 3;
const ROUNDS: usize = 300;

const SITUATIONS: &[&str] = &[
    "a confirmed write outlives its primary",
    "a failover is complete",
    "a full sync follows a history that has diverged or is too old",
    "a partial sync",
    "a partial sync follows a restart",
    "a replica feeds another",
    "a replica is killed during a full sync",
    "a snapshot has keys from the disk",
    "two servers are compared on the way",
    "writes go on during a full sync",
];

/// A client of the primary, and how many replies it waits for.
struct Writer {
    line: Line,
    owed: usize,
    /// The marker that the last of those, WAIT's, is about.
    marker: Option<u64>,
    turns: usize,
}

struct Run {
    world: World,
    requests: Requests,
    primary: usize,
    writers: Vec<Writer>,
    /// Whether keys may go that no request of this file names.
    may_lose_keys: bool,
    last_marker: u64,
    /// The markers that WAIT has confirmed, since a replica last forgot anything.
    confirmed: Vec<u64>,
    restarted: [bool; MACHINES],
}

fn address(machine: usize) -> Address {
    Address { host: "simulated".into(), port: machine as u16 + 1 }
}

fn setup(machine: usize, evicts: bool, random: &mut Rng) -> Setup {
    let (memory, data_bytes) = (random.u8(..4), [2, 12][random.usize(..2)] << 10);
    let cap = match memory {
        0 => Cap { data_bytes, ..Cap::default() },
        _ if evicts => Cap { data_bytes, eviction: Eviction::AnyKey(Order::Random), ..Cap::default() },
        _ => Cap::default(),
    };
    let policy = Policy {
        save_points: if random.u8(..4) > 0 { vec![(Duration::from_secs(20), 1)] } else { Vec::new() },
        log: [None, None, Some(Fsync::EverySecond), Some(Fsync::Always)][random.usize(..4)],
        spills: memory == 0,
        ..Policy::default()
    };
    let settings = Settings {
        primary: (machine > 0).then(|| address(random.usize(..machine))),
        announced_host: "simulated".into(),
        announced_port: address(machine).port,
        timeout: Duration::from_secs(5),
        backlog_bytes: [2 << 10, 64 << 10, 10 << 20][random.usize(..3)],
        lag_bytes: [16 << 10, 256 << 20, 256 << 20][random.usize(..3)],
        backlog_life: Duration::from_secs([2, 3600][random.usize(..2)]),
        ..Settings::default()
    };
    Setup { policy, cap, replication: Arc::new(settings.into()), cluster: None }
}

impl Run {
    fn follows(&self, machine: usize) -> Option<usize> {
        self.world.machines[machine]
            .setup
            .replication
            .lock()
            .unwrap()
            .primary
            .as_ref()
            .map(|to| usize::from(to.port) - 1)
    }

    fn info(&mut self, machine: usize, field: &str) -> Option<String> {
        self.world.process(machine)?.info(field)
    }

    fn write(&mut self) {
        let Some(service) = self.world.process(self.primary).map(|process| Arc::clone(&process.service)) else {
            return;
        };
        self.writers.retain(|writer| writer.turns < 60 && !writer.line.is_closed());
        if self.writers.len() < 3 {
            self.writers.push(Writer { line: Line::open(&service), owed: 0, marker: None, turns: 0 });
        }
        let Some(writer) = self.writers.iter_mut().find(|writer| writer.owed == 0) else { return };
        let mut commands = self.requests.draw().commands;
        if !self.may_lose_keys {
            commands.retain(|command| command[0] != b"FLUSHALL");
        }
        if self.world.random.u8(..4) == 0 {
            self.last_marker += 1;
            let marker = self.last_marker;
            let lines =
                format!("SELECT 9,MULTI,INCR left,SADD markers {marker},PUBLISH news x,INCR right,EXEC,WAIT 1 0");
            (commands, writer.marker) = (lines.split(',').map(words).collect(), Some(marker));
        }
        trace(|| {
            format!(
                "{} gets {}",
                self.primary,
                commands
                    .iter()
                    .map(|words| format!("{:.60}", words.join(&b' ').escape_ascii().to_string()))
                    .collect::<Vec<_>>()
                    .join("; ")
            )
        });
        (writer.owed, writer.turns) = (commands.len(), 0);
        writer.line.write(&wire(&commands));
    }

    fn serve(writers: &mut [Writer], confirmed: &mut Vec<u64>) {
        for writer in writers.iter_mut().filter(|writer| writer.owed > 0) {
            let replies = parse(&writer.line.turn(usize::MAX));
            (writer.owed, writer.turns) = (writer.owed.saturating_sub(replies.len()), writer.turns + 1);
            writer.marker.take_if(|_| replies.iter().any(Value::is_error));
            if let (0, Some(Value::Integer(1..))) = (writer.owed, replies.last()) {
                confirmed.extend(writer.marker.take());
            }
        }
    }

    /// As an operator does. A machine that is down is told by its file.
    fn point(&mut self, machine: usize, at: Option<usize>) {
        trace(|| format!("{machine} is pointed at {at:?}"));
        let line = at.map_or("REPLICAOF NO ONE".into(), |at| format!("REPLICAOF simulated {}", address(at).port));
        match self.world.process(machine) {
            Some(process) => assert!(!process.run(&line).is_error()),
            None => self.world.machines[machine].setup.replication.lock().unwrap().primary = at.map(address),
        }
    }

    fn promote(&mut self, heir: usize) {
        self.writers.clear();
        self.point(heir, None);
        self.primary = heir;
        (0..MACHINES).filter(|&other| other != heir).for_each(|other| self.point(other, Some(heir)));
    }

    fn kill(&mut self, machine: usize) {
        trace(|| format!("{machine} is killed"));
        if self.info(machine, "master_sync_in_progress").as_deref() == Some("1") {
            seen("a replica is killed during a full sync");
        }
        self.take_stock(machine);
        self.writers.retain(|_| machine != self.primary);
        self.writers.iter_mut().for_each(|writer| writer.marker = None);
        let loses_power = self.world.random.bool();
        self.world.kill(machine, loses_power);
        self.restarted[machine] = true;
    }

    fn replace_primary(&mut self) {
        let Some(place) = self.world.process(self.primary).and_then(|process| process.durability.place()) else {
            return;
        };
        self.kill(self.primary);
        let places =
            (0..MACHINES).filter_map(|machine| Some((machine, self.world.process(machine)?.durability.place()?)));
        let heir =
            places.filter(|(_, own)| place.has_passed(own.oldest_id(), own.offset)).max_by_key(|(_, own)| own.offset);
        let (confirmed, Some((heir, _))) = (std::mem::take(&mut self.confirmed), heir) else { return };
        self.promote(heir);
        let process = self.world.process(heir).expect("it is up");
        process.run("SELECT 9");
        for marker in confirmed.into_iter().filter(|_| !self.may_lose_keys) {
            assert_eq!(
                process.run(&format!("SISMEMBER markers {marker}")),
                Value::Integer(1),
                "{heir} lacks marker {marker}"
            );
            seen("a confirmed write outlives its primary");
        }
    }

    fn fail_over(&mut self) {
        let old = self.primary;
        if self.world.process(old).is_none_or(|process| process.run("FAILOVER TIMEOUT 2000").is_error()) {
            return;
        }
        trace(|| format!("{old} fails over"));
        self.world.network.heal();
        for turn in 0..3000 {
            if self.info(old, "master_failover_state").as_deref() == Some("no-failover") {
                break;
            }
            if turn == 300 {
                self.world.process(old).expect("it is up").run("FAILOVER ABORT");
            }
            self.idle(20);
        }
        let heir = self.follows(old).unwrap_or(old);
        if heir != old {
            seen("a failover is complete");
            assert_eq!(self.info(heir, "role").as_deref(), Some("master"));
        }
        self.confirmed.clear();
        self.promote(heir);
    }

    fn disturb(&mut self) {
        let (machine, other) = (self.world.random.usize(..MACHINES), self.world.random.usize(..MACHINES));
        match self.world.random.u8(..24) {
            0..3 => self.world.cut(),
            3 => self.world.network.part(machine, other),
            4..7 => self.world.network.heal(),
            7..9 => {
                self.kill(machine);
                self.confirmed.clear();
            }
            9 if let Some(process) = self.world.process(machine) => {
                process.shut_down();
                self.kill(machine);
                self.confirmed.clear();
            }
            10..15 => (0..MACHINES).for_each(|machine| self.world.start(machine)),
            15 => self.world.save(machine, &mut || Self::serve(&mut self.writers, &mut self.confirmed)),
            16 | 17 => self.replace_primary(),
            18 => {
                self.confirmed.clear();
                self.promote(machine);
            }
            19 => self.fail_over(),
            20 if machine != self.primary && machine != other && self.follows(other) != Some(machine) => {
                self.confirmed.clear();
                self.writers.iter_mut().for_each(|writer| writer.marker = None);
                self.point(machine, Some(other));
            }
            21 => pass_time([1000, 6000, 30_000][other]),
            _ => self.compare(machine, other),
        }
    }

    fn compare(&mut self, one: usize, other: usize) {
        let mut look = |machine| {
            let process = self.world.process(machine)?;
            let (before, contents) = (process.durability.place()?, process.contents());
            let counters =
                ["left", "right"].map(|name| contents.0.get(&(9, name.into())).map(|parts| parts[2].clone()));
            assert!(
                self.may_lose_keys || counters[0] == counters[1],
                "{machine} shows half a transaction: {counters:?}"
            );
            // Looking removes what has expired from a primary.
            (process.durability.place()? == before).then_some((before, contents))
        };
        let Some(((first, expected), (second, contents))) = look(one).zip(look(other)).filter(|_| one != other) else {
            return;
        };
        if first.offset == second.offset && first.has_passed(second.oldest_id(), second.offset) {
            seen("two servers are compared on the way");
            contents.assert_same(&expected);
        }
    }

    fn take_stock(&mut self, machine: usize) {
        let mut counts = |field| self.info(machine, field).is_some_and(|count| count != "0");
        let (is_partial, is_refused, is_fed) =
            (counts("sync_partial_ok"), counts("sync_partial_err"), counts("connected_slaves"));
        let is_full = counts("sync_full");
        for (situation, has_occurred) in [
            ("a partial sync", is_partial),
            ("a partial sync follows a restart", is_partial && self.restarted[machine] && !is_full),
            ("a full sync follows a history that has diverged or is too old", is_refused),
            ("a replica feeds another", is_fed && machine != self.primary),
            (
                "a snapshot has keys from the disk",
                is_full
                    && self.world.machines[machine].disk.state().image().keys().any(|name| name.ends_with("segment")),
            ),
        ] {
            if has_occurred {
                seen(situation);
            }
        }
    }

    fn idle(&mut self, steps: usize) {
        (0..steps).for_each(|_| self.world.step());
        Self::serve(&mut self.writers, &mut self.confirmed);
        pass_time(self.world.random.i64(0..16));
    }

    fn converge(&mut self) {
        self.writers.clear();
        self.world.network.heal();
        (0..MACHINES).for_each(|machine| self.world.start(machine));
        let primary = self.primary;
        for turn in 0.. {
            assert!(
                turn < 5000,
                "they do not come together: {:#?}",
                [0, 1, 2]
                    .map(|machine| self.world.process(machine).map(|process| process.run("INFO replication").text()))
            );
            self.idle(30);
            let places =
                [0, 1, 2].map(|machine| self.world.process(machine).and_then(|process| process.durability.place()));
            let is_level = |places: &[_]| places.iter().all(|place: &Option<_>| place.is_some() && *place == places[0]);
            if !is_level(&places) {
                continue;
            }
            let all = [0, 1, 2].map(|machine| self.world.process(machine).expect("it is up").contents());
            if self.world.process(primary).expect("it is up").durability.place() == places[primary] {
                all.iter().for_each(|contents| contents.assert_same(&all[primary]));
                break;
            }
        }
        (0..MACHINES).for_each(|machine| self.take_stock(machine));
    }
}

fn simulate(mut random: Rng) {
    let (may_lose_keys, requests, odds) = (random.u8(..3) == 0, Requests::new(random.fork()), random.u8(4..24));
    let setups = (0..MACHINES).map(|machine| setup(machine, may_lose_keys && random.bool(), &mut random)).collect();
    let (world, (writers, confirmed, restarted)) = (World::new(setups, random.fork()), Default::default());
    let mut run = Run { world, requests, primary: 0, writers, may_lose_keys, last_marker: 0, confirmed, restarted };
    run.world.start(0);
    for _ in 0..ROUNDS {
        run.write();
        run.idle([3, 20, 60][random.usize(..3)]);
        if random.u8(..odds) == 0 {
            run.disturb();
            let machine = random.usize(..MACHINES);
            if run.info(machine, "master_sync_in_progress").as_deref() == Some("1") {
                seen("writes go on during a full sync");
            }
        }
    }
    run.converge();
}

#[test]
fn replicas_end_equal_to_their_primary() {
    explore(100, SITUATIONS, simulate);
}
