//! `run`: load for a server that is already running.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::driver::Connections;
use crate::report::{print_heading, print_row};
use crate::workload::{Dataset, Keys, POOL_REQUESTS, Pool, Template};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Operation {
    /// SET every key once, however long that takes
    Load,
    /// GET keys that `load` has written with the same --keys and --value-size
    Get,
    Set,
    Ping,
    /// GET and SET, in the ratio of --get-percent
    Mix,
}

#[derive(clap::Args)]
pub struct Options {
    operation: Operation,
    /// The server's name or address
    #[arg(long, default_value = "127.0.0.1")]
    host: String,
    /// The server's TCP port
    #[arg(long, default_value_t = 6379)]
    port: u16,
    /// Connect to this Unix socket instead
    #[arg(long, value_name = "PATH", conflicts_with_all = ["host", "port"])]
    unixsocket: Option<PathBuf>,
    #[command(flatten)]
    dataset: Dataset,
    /// Requests that a connection sends before it waits for their replies
    #[arg(long, default_value_t = 1024, value_parser = crate::count(1..=10_000_000))]
    pipeline: usize,
    /// Connections, each with one batch in flight
    #[arg(long, default_value_t = 4, value_parser = crate::count(1..=100_000))]
    connections: usize,
    /// Draw keys from a Zipf distribution with this exponent, such as 0.99, rather than uniformly
    #[arg(long, value_name = "EXPONENT")]
    zipf: Option<f64>,
    /// The share of GETs in `mix`
    #[arg(long, default_value_t = 90, value_parser = crate::count(0..=100))]
    get_percent: usize,
    /// How long to run
    #[arg(long, default_value = "5", value_parser = crate::seconds)]
    seconds: Duration,
}

impl Options {
    /// The requests and their weights. `load` has none: it is not random.
    fn mix(&self) -> Option<Vec<(usize, Template)>> {
        let Self { dataset, get_percent, .. } = *self;
        match self.operation {
            Operation::Load => None,
            Operation::Get => Some(vec![(1, dataset.get())]),
            Operation::Set => Some(vec![(1, dataset.set())]),
            Operation::Ping => Some(vec![(1, Template::ping())]),
            Operation::Mix => Some(vec![(get_percent, dataset.get()), (100 - get_percent, dataset.set())]),
        }
    }

    fn connect(&self) -> Result<Connections> {
        let Self { host, port, connections, .. } = self;
        match &self.unixsocket {
            Some(path) => {
                Connections::unix(path, *connections).context(format!("cannot connect to {}", path.display()))
            }
            None => Connections::tcp((host.as_str(), *port), *connections)
                .context(format!("cannot connect to {host}, port {port}")),
        }
    }
}

pub fn main(options: &Options) -> Result<()> {
    let Options { dataset, pipeline, seconds, .. } = *options;
    let keys = options.zipf.map_or(Ok(Keys::Uniform(dataset.keys)), |exponent| Keys::zipf(dataset.keys, exponent))?;
    let connections = options.connect()?;
    let measurement = match options.mix() {
        None => connections.drive(dataset.load(pipeline), None)?,
        Some(mix) => {
            eprintln!("building the batches");
            connections.drive(Pool::new(&mix, &keys, pipeline, POOL_REQUESTS).endless(), Some(seconds))?
        }
    };

    print_heading(
        "Throughput, and the latency of a whole batch in microseconds:",
        &["Operations", "Seconds", "Million a second", "p50", "p90", "p99", "p99.9", "Worst"],
    );
    let mut row = vec![
        measurement.operations.to_string(),
        format!("{:.2}", measurement.elapsed.as_secs_f64()),
        format!("{:.3}", measurement.per_second() / 1e6),
    ];
    row.extend([50.0, 90.0, 99.0, 99.9, 100.0].map(|at| format!("{:.0}", measurement.latencies.micros_at(at))));
    print_row(&row);
    Ok(())
}
