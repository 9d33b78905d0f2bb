//! Councils alone, with no stores, in numbers: how long they take to agree, and how much they say. Half of them are replicas, a
//! message takes one step of 10 ms, and the node timeout is 2 seconds.

use std::time::Duration;

use almandine_core::slots::{SLOTS, Slots};
use almandine_protocol::cluster::{Order, Settings};

use crate::council::{Atlas, Council, Facts, Office, Progress, decode};

const STEP_MILLIS: u64 = 10;
const TIMEOUT_MILLIS: u64 = 2000;

struct Crowd {
    /// By port, less one.
    councils: Vec<Option<Council>>,
    letters: Vec<(usize, Vec<u8>)>,
    now: u64,
    bytes: u64,
}

fn settings(number: usize) -> Settings {
    let (port, timeout) = (number as u16 + 1, Duration::from_millis(TIMEOUT_MILLIS));
    Settings { timeout, ip: "10.0.0.1".into(), ports: [port, 0, port], ..Settings::default() }
}

fn obey(council: &mut Council, order: Order) {
    council.obey(order, &|_| false).unwrap();
}

impl Crowd {
    /// One that has formed already.
    fn new(count: usize) -> Self {
        let (mut atlas, shards) = (Atlas::default(), count / 2);
        let mut founders: Vec<Council> =
            (0..count).map(|number| Council::new(None, settings(number), number as u64, 1)).collect();
        let bound = |shard: usize| (shard * usize::from(SLOTS) / shards) as u16;
        for (number, founder) in founders.iter_mut().enumerate() {
            if number < shards {
                obey(founder, Order::SetEpoch(number as u64 + 1));
                obey(founder, Order::AddSlots(Slots::from_iter([bound(number)..=bound(number + 1) - 1])));
            }
            atlas.merge(founder.atlas().clone());
        }
        (shards..count).for_each(|number| {
            atlas.nodes.get_mut(&founders[number].id()).unwrap().shard = founders[number - shards].shard()
        });
        let start = |(number, mut founder): (usize, Council)| {
            founder.ledger.atlas = atlas.clone();
            let mut council = Council::new(Some(founder.ledger), settings(number), (count + number) as u64, 1);
            let progress = Some((council.shard(), Progress::default()));
            council.facts = Facts { is_loaded: true, progress, is_linked: number >= shards, is_halted: false };
            council.desk.office = if number < shards { Office::Held } else { Office::Replica };
            Some(council)
        };
        Self { councils: founders.into_iter().enumerate().map(start).collect(), letters: Vec::new(), now: 1, bytes: 0 }
    }

    fn step(&mut self) {
        self.now += STEP_MILLIS;
        self.councils.iter_mut().flatten().for_each(|council| council.tick(self.now));
        for (to, bytes) in std::mem::take(&mut self.letters) {
            self.councils[to].iter_mut().for_each(|council| council.receive(decode(&bytes).unwrap()));
        }
        for (number, council) in self.councils.iter_mut().enumerate() {
            for letter in council.iter_mut().flat_map(|council| council.outbox.drain(..)) {
                // With the frame around it.
                self.bytes += letter.address.as_ref().map_or(0, |_| letter.bytes.len() as u64 + 40);
                self.letters
                    .push((letter.address.map_or(number, |address| usize::from(address.port) - 1), letter.bytes));
            }
        }
    }

    /// The milliseconds until it is so for all, and the bytes that each has sent meanwhile.
    fn until(&mut self, is_so: impl Fn(&Council) -> bool) -> [u64; 2] {
        let (began, bytes) = (self.now, self.bytes);
        while !self.councils.iter().flatten().all(&is_so) {
            assert!(self.now < began + 30_000, "they do not agree");
            self.step();
        }
        [self.now - began, (self.bytes - bytes) / self.councils.len() as u64]
    }

    fn rest(&mut self, millis: u64) -> u64 {
        let end = self.now + millis;
        self.until(|council| council.now >= end)[1]
    }

    fn first(&mut self) -> &mut Council {
        self.councils[0].as_mut().unwrap()
    }
}

/// Returns the bytes a second at rest, and the milliseconds of a failover.
fn measure(count: usize) -> [u64; 2] {
    let mut crowd = Crowd::new(count);
    crowd.rest(1000);
    let resting = crowd.rest(2000) / 2;

    obey(crowd.first(), Order::DropSlots(Slots::from_iter([0])));
    let told = crowd.until(|council| council.atlas().owner(0).is_none());
    crowd.rest(1000);
    obey(crowd.first(), Order::AddSlots(Slots::from_iter([0])));
    crowd.first().outbox.clear();
    let untold = crowd.until(|council| council.atlas().owner(0).is_some());

    let mut newcomer = Council::new(None, settings(count), u64::MAX, crowd.now);
    obey(&mut newcomer, Order::Meet(([10, 0, 0, 1], 1).into()));
    crowd.councils.push(Some(newcomer));
    let joined = crowd.until(|council| council.peers.len() == count);
    crowd.rest(1000);

    let dead = crowd.councils[0].take().unwrap().id();
    let replaced = crowd
        .until(|council| council.atlas().owner(0) != Some(dead) && !matches!(council.desk.office, Office::Vacant(_)));
    println!(
        "{count} nodes: {resting} bytes a second at rest. In milliseconds and bytes a node: a change {told:?}, \
              one whose news is lost {untold:?}, a new node {joined:?}, a failover {replaced:?}"
    );
    [resting, replaced[0]]
}

#[test]
fn a_node_says_no_more_in_a_larger_cluster_and_a_failover_takes_no_longer() {
    let ([few, _], [many, failover]) = (measure(10), measure(100));
    assert!(many < few + few / 4 && failover < TIMEOUT_MILLIS + 2000, "{few} {many} {failover}");
}

#[test]
#[ignore = "it takes minutes"]
fn a_thousand_nodes_agree() {
    assert!(measure(1000)[1] < TIMEOUT_MILLIS + 2000);
}
