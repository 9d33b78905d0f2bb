//! `reshard`: two nodes as a user would start them, and a client, on whatever cores there are.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use almandine_harness::{Cluster, Value, peer};
use anyhow::{Result, ensure};

use crate::compare::load;
use crate::lineup::{Contender, Kind, Lineup, Peer};
use crate::report::{median, print_heading, print_row, ratio};
use crate::workload::Dataset;

const COUNTERS: usize = 64;
const NODE_TIMEOUT_MILLIS: &str = "2000";

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    #[command(flatten)]
    dataset: Dataset,
    /// How often the slots move, back and forth; and how many primaries are killed
    #[arg(long, default_value_t = 3, value_parser = crate::count(1..=1000))]
    runs: usize,
    /// Leave out `redis-cli --cluster reshard` on Valkey, which takes minutes
    #[arg(long)]
    blocks_only: bool,
}

/// Seconds until the target serves, until the source has removed its keys too, and of the longest wait for a write.
type Lap = [f64; 3];

fn stored_keys(cluster: &Cluster, node: usize) -> usize {
    let line = cluster.nodes[node].client().run("INFO keyspace").text();
    line.split_once("keys=").and_then(|(_, rest)| rest.split(',').next()?.parse().ok()).unwrap_or(0)
}

/// Moves half of the slots by `work`, while counters are incremented.
fn lap(cluster: &Cluster, keys: usize, work: impl FnOnce() -> Result<()>) -> Result<Lap> {
    let (is_over, mut router) = (AtomicBool::new(false), cluster.router());
    (0..COUNTERS).for_each(|counter| _ = router.run(&format!("SET counter{counter} 0")));
    let count = || {
        let mut longest = Duration::ZERO;
        for turn in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            let (began, reply) = (Instant::now(), router.run(&format!("INCR counter{}", turn % COUNTERS)));
            ensure!(
                reply == Value::Integer((turn / COUNTERS + 1) as i64),
                "a counter has come to {reply:?} in turn {turn}"
            );
            longest = longest.max(began.elapsed());
            thread::sleep(Duration::from_millis(1));
        }
        Ok(longest.as_secs_f64())
    };
    thread::scope(|scope| {
        let (counting, began) = (scope.spawn(count), Instant::now());
        let moved = work().map(|()| began.elapsed());
        while moved.is_ok() && stored_keys(cluster, 0) + stored_keys(cluster, 1) > keys + COUNTERS {
            thread::sleep(Duration::from_millis(10));
        }
        let cleaned = began.elapsed();
        is_over.store(true, Ordering::Relaxed);
        let longest = counting.join().expect("it does not panic")?;
        ensure!(
            stored_keys(cluster, 0) + stored_keys(cluster, 1) == keys + COUNTERS || moved.is_err(),
            "keys are missing"
        );
        Ok([moved?.as_secs_f64(), cleaned.as_secs_f64(), longest])
    })
}

fn by_blocks(cluster: &Cluster, from: usize) -> Result<()> {
    cluster.ok(from, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 8191 NODE {}", cluster.id(1 - from)));
    let mut client = cluster.nodes[from].client();
    loop {
        let jobs = client.run("CLUSTER GETSLOTMIGRATIONS");
        match &*jobs.items()[0].field("state").map(Value::text).unwrap_or_default() {
            "success" => return Ok(()),
            state => ensure!(state != "failed", "the job has failed: {jobs:?}"),
        }
        thread::sleep(Duration::from_millis(10));
    }
}

fn by_keys(cluster: &Cluster, from: usize) -> Result<()> {
    let (address, ids) = (cluster.nodes[0].address(), [from, 1 - from].map(|node| cluster.id(node)));
    let line = format!(
        "--cluster reshard {address} --cluster-from {} --cluster-to {} --cluster-slots 8191 --cluster-yes",
        ids[0], ids[1]
    );
    ensure!(Command::new(peer("redis-cli")).args(line.split(' ')).output()?.status.success(), "redis-cli has failed");
    Ok(())
}

/// Seconds from a primary's kill to the next write to one of its slots.
fn fail_over(contender: &Contender) -> f64 {
    let mut cluster = Cluster::formed(&contender.with(&["--cluster-node-timeout", NODE_TIMEOUT_MILLIS]).launch, 3, 3);
    let mut router = cluster.router();
    router.run("SET b 1");
    router.run("WAIT 1 0");
    cluster.nodes[0].kill();
    let began = Instant::now();
    router.run("SET b 2");
    began.elapsed().as_secs_f64()
}

pub fn main(options: &Options) -> Result<()> {
    let (mut rows, keys): (Vec<(String, Kind, Lap)>, _) = (Vec::new(), options.dataset.keys);
    let contenders = options.lineup.contenders(&[Peer::Valkey])?;
    for contender in &contenders {
        ensure!(
            matches!(contender.kind, Kind::Almandine | Kind::Valkey),
            "{} has no jobs that move slots",
            contender.name
        );
        let cluster = Cluster::apart(&contender.with(&["--cluster-allow-replica-migration", "no"]).launch, 2);
        eprintln!("loading {keys} keys into {}", contender.name);
        load(contender.kind, &cluster.nodes[0], options.dataset)?;
        cluster.meet();
        let run = |run: usize, work: fn(&Cluster, usize) -> Result<()>| {
            cluster.settle();
            lap(&cluster, keys, || work(&cluster, run % 2)).inspect(|lap| eprintln!("{} {lap:.3?}", contender.name))
        };
        let laps = (0..options.runs).map(|number| run(number, by_blocks)).collect::<Result<Vec<_>>>()?;
        let middle = [0, 1, 2].map(|figure| median(laps.iter().map(|lap| lap[figure])));
        rows.push((format!("{}, MIGRATESLOTS", contender.name), contender.kind, middle));
        if contender.kind == Kind::Valkey && !options.blocks_only {
            rows.push(("Valkey, redis-cli".into(), Kind::Redis, run(options.runs, by_keys)?));
        }
    }
    print_heading(
        &format!("Moving half of {keys} keys: medians of {} runs, and one of redis-cli.", options.runs),
        &[
            "Way",
            "Moved after s",
            "Old keys gone after s",
            "Longest write ms",
            "To Valkey's MIGRATESLOTS",
            "To redis-cli",
        ],
    );
    let speed_of = |wanted| rows.iter().find(|(_, kind, _)| *kind == wanted).map(|(.., lap)| lap[0].recip());
    for (name, _, [moved, cleaned, longest]) in &rows {
        let [blocks, keys] = [Kind::Valkey, Kind::Redis].map(|kind| ratio(moved.recip(), speed_of(kind)));
        print_row(&[
            name.clone(),
            format!("{moved:.2}"),
            format!("{cleaned:.2}"),
            format!("{:.0}", longest * 1e3),
            blocks,
            keys,
        ]);
    }
    print_heading(
        &format!("From a primary's kill to the next write, with a node timeout of {NODE_TIMEOUT_MILLIS} ms:"),
        &["Server", "Longest s"],
    );
    for contender in contenders.iter().filter(|contender| contender.kind == Kind::Almandine) {
        print_row(&[
            contender.name.clone(),
            format!("{:.2}", (0..options.runs).map(|_| fail_over(contender)).fold(0.0, f64::max)),
        ]);
    }
    Ok(())
}
