//! `compare`: the servers side by side, each on one core.
//!
//! A machine's speed drifts, so the runs of a row alternate between the servers and each figure is a median.

use std::str::FromStr;
use std::time::Duration;
use std::{fmt, thread};

use almandine_harness::{Server, wait_until};
use anyhow::{Context, Result};

use crate::driver::{Connections, Measurement};
use crate::lineup::{Contender, Kind, Lineup, Peer, split_cores};
use crate::report::{median, megabytes, print_heading, print_row, ratio};
use crate::workload::{Dataset, Keys, POOL_REQUESTS, Pool};

/// Time for a server to finish growing its index, and to free the old one.
const SETTLING_TIME: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    #[command(flatten)]
    dataset: Dataset,
    /// The rows, as OPERATION:PIPELINE or OPERATION:PIPELINE:CONNECTIONS. Pipelines from 256 up default to 4
    /// connections, and shorter ones to 32
    #[arg(long, value_delimiter = ',', default_value = "get:1024,set:1024,get:16,set:16,get:1,set:1")]
    rows: Vec<Row>,
    /// Runs for each row and server
    #[arg(long, default_value_t = 5, value_parser = crate::count(1..=1000))]
    runs: usize,
    /// The length of one run
    #[arg(long, default_value = "2", value_parser = crate::seconds)]
    seconds: Duration,
    /// Measure each Almandine build over TLS too
    #[arg(long)]
    tls: bool,
    /// Measure each Almandine build with a restricted default user too
    #[arg(long)]
    restricted: bool,
    /// Measure each Almandine build as the only node of a cluster too
    #[arg(long)]
    clustered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    Get,
    Set,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Row {
    operation: Operation,
    pipeline: usize,
    connections: usize,
}

impl FromStr for Row {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write a row as get:1024 or set:16:32, with numbers from 1 to 65535";
        let number = |text: &str| text.parse::<u16>().ok().filter(|&number| number > 0).map(usize::from).ok_or(FORM);
        let (operation, numbers) = match text.split_once(':') {
            Some(("get", numbers)) => (Operation::Get, numbers),
            Some(("set", numbers)) => (Operation::Set, numbers),
            _ => return Err(FORM),
        };
        let (pipeline, connections) = match numbers.split_once(':') {
            Some((pipeline, connections)) => (number(pipeline)?, number(connections)?),
            None => number(numbers).map(|pipeline| (pipeline, if pipeline >= 256 { 4 } else { 32 }))?,
        };
        Ok(Self { operation, pipeline, connections })
    }
}

impl fmt::Display for Row {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = format!("{:?}", self.operation).to_uppercase();
        write!(formatter, "{name}, pipeline {}, {} connections", self.pipeline, self.connections)
    }
}

pub fn main(options: &Options) -> Result<()> {
    let dataset = options.dataset;
    options.lineup.check(dataset)?;
    let mut contenders = options.lineup.contenders(&[Peer::Valkey, Peer::Redis])?;
    let builds = || contenders.iter().filter(|contender| contender.kind == Kind::Almandine);
    let variants = builds().filter(|_| options.tls).map(Contender::over_tls);
    let variants = variants.chain(builds().filter(|_| options.clustered).map(Contender::clustered));
    let variants: Vec<_> = variants.chain(builds().filter(|_| options.restricted).map(Contender::restricted)).collect();
    contenders.extend(variants);
    let core = split_cores()?;
    let servers = contenders.iter().map(|contender| contender.start(Some(core))).collect::<Result<Vec<_>>>()?;
    for (contender, server) in contenders.iter().zip(&servers) {
        eprintln!("loading {} keys into {}", dataset.keys, contender.name);
        load(contender.kind, server, dataset).with_context(|| contender.failure(server))?;
    }
    thread::sleep(SETTLING_TIME);
    print_memory(&contenders, &servers, dataset);

    // The table is printed at the end so that progress lines do not cut through it.
    let mut lines = Vec::new();
    for &row in &options.rows {
        let runs = measure(row, &contenders, &servers, options)?;
        lines.extend(speed_lines(row, &contenders, &runs));
    }
    let first_build = contenders.iter().find(|contender| contender.kind == Kind::Almandine);
    let to_first = format!("To {}", first_build.map_or("the first build", |contender| &contender.name));
    print_heading(
        &format!("Speed: medians of {} runs of {:?}; latencies are of a whole batch.", options.runs, options.seconds),
        &["Row", "Server", "Million a second", "p50 µs", "p99.9 µs", "To the faster peer", "To the floor", &to_first],
    );
    lines.iter().for_each(|line| print_row(line));
    Ok(())
}

pub fn load(kind: Kind, server: &Server, dataset: Dataset) -> Result<Measurement> {
    // Batches stay small beside the data, so that the server's buffers do not count towards its memory.
    let per_batch = ((8 << 10) / (dataset.value_size + 24)).max(1);
    let connections = Connections::tcp(server.address(), 4)?;
    let is_clustered = kind != Kind::Floor && server.client().info("cluster_enabled") == "1";
    if is_clustered {
        server.client().run("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_until("it serves", || server.client().run("CLUSTER INFO").text().contains("cluster_state:ok"));
    }
    match kind {
        _ if is_clustered => connections.drive(dataset.load(per_batch), None),
        Kind::Floor => connections.drive(dataset.load(per_batch), None),
        _ => connections.drive(dataset.load_by_mset(per_batch), None),
    }
}

fn print_memory(contenders: &[Contender], servers: &[Server], dataset: Dataset) {
    let resident: Vec<u64> = servers.iter().map(Server::resident_bytes).collect();
    let valkey = contenders.iter().position(|each| each.kind == Kind::Valkey).map(|index| resident[index] as f64);
    print_heading(
        &format!("Memory with {} keys of 8 bytes and values of {}:", dataset.keys, dataset.value_size),
        &["Server", "Resident MB", "Bytes a key", "To Valkey"],
    );
    for (contender, bytes) in contenders.iter().zip(resident) {
        let per_key = format!("{:.1}", bytes as f64 / dataset.keys as f64);
        print_row(&[contender.name.clone(), megabytes(bytes), per_key, ratio(bytes as f64, valkey)]);
    }
}

/// Each server's runs.
fn measure(row: Row, contenders: &[Contender], servers: &[Server], options: &Options) -> Result<Vec<Vec<Measurement>>> {
    let template = match row.operation {
        Operation::Get => options.dataset.get(),
        Operation::Set => options.dataset.set(),
    };
    let pool = Pool::new(&[(1, template)], &Keys::Uniform(options.dataset.keys), row.pipeline, POOL_REQUESTS);
    let mut runs: Vec<Vec<Measurement>> = servers.iter().map(|_| Vec::new()).collect();
    for run in 1..=options.runs {
        for ((contender, server), runs) in contenders.iter().zip(servers).zip(&mut runs) {
            let measurement = contender
                .connect(server, row.connections)
                .and_then(|connections| connections.drive(pool.endless(), Some(options.seconds)))
                .with_context(|| contender.failure(server))?;
            eprintln!("{row}, run {run}: {} {:.3} million a second", contender.name, measurement.per_second() / 1e6);
            runs.push(measurement);
        }
    }
    Ok(runs)
}

fn speed_lines(row: Row, contenders: &[Contender], runs: &[Vec<Measurement>]) -> Vec<Vec<String>> {
    let speed = |runs: &[Measurement]| median(runs.iter().map(Measurement::per_second));
    let speeds: Vec<(Kind, f64)> = contenders.iter().zip(runs).map(|(each, runs)| (each.kind, speed(runs))).collect();
    let line = |(contender, runs): (&Contender, &Vec<Measurement>)| {
        let mut line = vec![row.to_string(), contender.name.clone(), format!("{:.3}", speed(runs) / 1e6)];
        line.extend(
            [50.0, 99.9].map(|at| format!("{:.0}", median(runs.iter().map(|run| run.latencies.micros_at(at))))),
        );
        line.extend(references(&speeds).map(|reference| ratio(speed(runs), reference)));
        line
    };
    contenders.iter().zip(runs).map(line).collect()
}

/// The speeds of the faster peer, the floor and the first Almandine build.
fn references(speeds: &[(Kind, f64)]) -> [Option<f64>; 3] {
    let first = |wanted| speeds.iter().find(|&&(kind, _)| kind == wanted).map(|&(_, speed)| speed);
    let faster_peer = first(Kind::Valkey).into_iter().chain(first(Kind::Redis)).reduce(f64::max);
    [faster_peer, first(Kind::Floor), first(Kind::Almandine)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_default_their_connections_by_pipeline() {
        let row = |text: &str| text.parse::<Row>().map(|row| row.to_string());
        assert_eq!(row("get:1024").unwrap(), "GET, pipeline 1024, 4 connections");
        assert_eq!(row("set:16").unwrap(), "SET, pipeline 16, 32 connections");
        assert_eq!(row("get:1:200").unwrap(), "GET, pipeline 1, 200 connections");
        for text in ["get", "del:1", "get:0", "get:1:0", "get:1:2:3"] {
            assert!(row(text).is_err(), "{text}");
        }
    }

    #[test]
    fn ratios_are_to_whichever_peer_wins_the_row() {
        let mut speeds = [(Kind::Almandine, 8.0), (Kind::Almandine, 9.0), (Kind::Valkey, 1.0), (Kind::Redis, 2.0)];
        assert_eq!(references(&speeds), [Some(2.0), None, Some(8.0)]);
        speeds[2].1 = 4.0;
        assert_eq!(references(&speeds).map(|reference| ratio(9.0, reference)), ["2.25", "-", "1.12"]);
    }
}
