//! `replicate`: a primary on one core, and its replica on the other, which the client shares.

use std::thread;
use std::time::{Duration, Instant};

use almandine_harness::{Client, PATIENCE, Server, Value};
use anyhow::{Context, Result, ensure};

use crate::compare::load;
use crate::driver::Connections;
use crate::lineup::{Contender, Kind, Lineup, Peer, split_cores};
use crate::report::{median, print_heading, print_row, ratio};
use crate::workload::{Dataset, Keys, POOL_REQUESTS, Pool};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    #[command(flatten)]
    dataset: Dataset,
    /// Runs for each server, each with a new replica
    #[arg(long, default_value_t = 3, value_parser = crate::count(1..=1000))]
    runs: usize,
    /// How long the SETs of one run go on
    #[arg(long, default_value = "3", value_parser = crate::seconds)]
    seconds: Duration,
}

/// Seconds for the full sync, SETs a second, and seconds to catch up.
type Lap = [f64; 3];

fn time_until(mut is_over: impl FnMut() -> Result<bool>) -> Result<f64> {
    let began = Instant::now();
    while !is_over()? {
        ensure!(began.elapsed() < 2 * PATIENCE, "the replica does not catch up");
        thread::sleep(Duration::from_millis(5));
    }
    Ok(began.elapsed().as_secs_f64())
}

fn lap(contender: &Contender, primary: &Server, pool: &Pool, options: &Options) -> Result<Lap> {
    // It inherits this thread's core.
    let replica = contender.start(None)?;
    let (mut upper, mut lower) = (Client::connect(primary.address())?, Client::connect(replica.address())?);
    let full_syncs = upper.figure("sync_full");
    lower.try_call(&["REPLICAOF", "127.0.0.1", &primary.port().to_string()])?;
    let sync = time_until(|| Ok(lower.try_call(&["INFO", "replication"])?.text().contains("master_link_status:up")))?;
    ensure!(lower.try_call(&["DBSIZE"])? == Value::Integer(options.dataset.keys as i64), "the replica lacks keys");
    time_until(|| Ok(upper.try_call(&["INFO", "replication"])?.text().contains("state=online")))?;

    let speed = Connections::tcp(primary.address(), 4)?.drive(pool.endless(), Some(options.seconds))?.per_second();
    let end = upper.figure("master_repl_offset");
    let lag = time_until(|| Ok(lower.figure("slave_repl_offset") >= end))?;
    ensure!(upper.figure("sync_full") == full_syncs + 1, "the replica has fallen so far behind that it was dropped");
    Ok([sync, speed, lag])
}

pub fn main(options: &Options) -> Result<()> {
    let (contenders, core, dataset) = (options.lineup.contenders(&[Peer::Valkey])?, split_cores()?, options.dataset);
    // Valkey's quickest way: no wait for further replicas, and no file on either side.
    let settings = ["--repl-diskless-sync-delay", "0", "--repl-diskless-load", "swapdb"];
    let contenders: Vec<Contender> = contenders.iter().map(|contender| contender.with(&settings)).collect();
    let pool = Pool::new(&[(1, dataset.set())], &Keys::Uniform(dataset.keys), 1024, POOL_REQUESTS);
    let mut subjects = Vec::new();
    for contender in &contenders {
        ensure!(contender.kind != Kind::Floor, "the floor has no replicas");
        let server = contender.start(Some(core))?;
        eprintln!("loading {} keys into {}", dataset.keys, contender.name);
        load(contender.kind, &server, dataset).with_context(|| contender.failure(&server))?;
        subjects.push((contender, server, Vec::new()));
    }
    for run in 1..=options.runs {
        for (contender, server, laps) in &mut subjects {
            laps.push(lap(contender, server, &pool, options).with_context(|| contender.failure(server))?);
            eprintln!("run {run}: {} {:.3?}", contender.name, laps[run - 1]);
        }
    }
    let middle = |laps: &[Lap], figure: usize| median(laps.iter().map(|lap| lap[figure]));
    let valkey = subjects.iter().find(|(contender, ..)| contender.kind == Kind::Valkey).map(|(.., laps)| laps);
    print_heading(
        &format!(
            "{} keys and one replica: medians of {} runs, and the longest wait in any.",
            dataset.keys, options.runs
        ),
        &[
            "Server",
            "Full sync s",
            "Times as fast as Valkey",
            "Million SETs a second",
            "To Valkey",
            "Caught up after s",
        ],
    );
    for (contender, _, laps) in &subjects {
        print_row(&[
            contender.name.clone(),
            format!("{:.2}", middle(laps, 0)),
            ratio(middle(laps, 0).recip(), valkey.map(|laps| middle(laps, 0).recip())),
            format!("{:.2}", middle(laps, 1) / 1e6),
            ratio(middle(laps, 1), valkey.map(|laps| middle(laps, 1))),
            format!("{:.2}", laps.iter().map(|lap| lap[2]).fold(0.0, f64::max)),
        ]);
    }
    Ok(())
}
