//! `stall`: how long one client waits while others fill the server, through every growth of its index.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Instant;

use almandine_harness::{Client, Server, Value};
use anyhow::{Context, Result, ensure};

use crate::driver::{Connections, Latencies, Measurement};
use crate::lineup::{Lineup, split_cores};
use crate::report::{print_heading, print_row};
use crate::workload::{Dataset, key_text};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    #[command(flatten)]
    dataset: Dataset,
    /// SETs in each of the loader's batches
    #[arg(long, default_value_t = 1024, value_parser = crate::count(1..=10_000_000))]
    pipeline: usize,
    /// The loader's connections
    #[arg(long, default_value_t = 4, value_parser = crate::count(1..=100_000))]
    connections: usize,
}

pub fn main(options: &Options) -> Result<()> {
    options.lineup.check(options.dataset)?;
    let core = split_cores()?;
    let mut rows = Vec::new();
    for contender in options.lineup.contenders(&[])? {
        eprintln!("loading {} keys into {}", options.dataset.keys, contender.name);
        let server = contender.start(Some(core))?;
        let (load, waits) = measure(&server, options).with_context(|| contender.failure(&server))?;
        let mut row = vec![contender.name, format!("{:.2}", load.elapsed.as_secs_f64()), waits.count().to_string()];
        row.extend([50.0, 99.9, 100.0].map(|at| format!("{:.2}", waits.micros_at(at) / 1e3)));
        rows.push(row);
    }
    print_heading(
        &format!("One GET at a time while {} keys are loaded:", options.dataset.keys),
        &["Server", "Seconds to load", "GETs", "p50 ms", "p99.9 ms", "Worst ms"],
    );
    rows.iter().for_each(|row| print_row(row));
    Ok(())
}

fn measure(server: &Server, options: &Options) -> Result<(Measurement, Latencies)> {
    let (key, value) = (key_text(0), options.dataset.value());
    let mut prober = Client::connect(server.address())?;
    let reply = prober.try_call(&[b"SET".as_slice(), &key, &value])?;
    ensure!(reply == Value::ok(), "SET got {reply:?}");
    let loader = Connections::tcp(server.address(), options.connections)?;

    let loaded = AtomicBool::new(false);
    thread::scope(|scope| {
        let probing = scope.spawn(|| probe(&mut prober, &key, &Value::bulk(&value), &loaded));
        let load = loader.drive(options.dataset.load(options.pipeline), None);
        loaded.store(true, Ordering::Relaxed);
        Ok((load?, probing.join().expect("the probe does not panic")?))
    })
}

/// Keeps one GET in flight at all times, so that no stall can fall between two of them.
fn probe(client: &mut Client, key: &[u8], due: &Value, loaded: &AtomicBool) -> Result<Latencies> {
    let mut waits = Latencies::new();
    loop {
        let sent = Instant::now();
        let reply = client.try_call(&[b"GET", key])?;
        waits.record(sent.elapsed());
        ensure!(reply == *due, "the probe's GET got {reply:?}");
        if loaded.load(Ordering::Relaxed) {
            return Ok(waits);
        }
    }
}
