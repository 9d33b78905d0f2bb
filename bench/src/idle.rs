//! `idle`: what a server costs when it is empty, with no clients and with many idle ones. It runs unpinned, with its default threads.

use std::thread;
use std::time::{Duration, Instant};

use almandine_harness::Client;
use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::lineup::Lineup;
use crate::report::{megabytes, print_heading, print_row};

/// Keeps the work of starting up out of the figure.
const SETTLING_TIME: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    /// How long to watch each server. The kernel counts processor time in steps of 10 ms
    #[arg(long, default_value = "10", value_parser = crate::seconds)]
    seconds: Duration,
    /// How many connections to open afterwards. Each sends one command
    #[arg(long, default_value_t = 10_000, value_parser = crate::count(1..=1_000_000))]
    connections: usize,
}

pub fn main(options: &Options) -> Result<()> {
    let contenders = options.lineup.contenders(&[])?;
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    print_heading(
        &format!("Idle and empty for {:?}:", options.seconds),
        &["Server", "Resident MB", "% of a core", "KB for each idle connection"],
    );
    for contender in contenders {
        let server = contender.with(&["--maxclients", &(options.connections + 10).to_string()]).start(None)?;
        thread::sleep(SETTLING_TIME);
        let (began, used_before) = (Instant::now(), server.cpu_time());
        thread::sleep(options.seconds);
        let share = (server.cpu_time() - used_before).div_duration_f64(began.elapsed());
        let (empty, connect) = (server.resident_bytes(), || {
            let mut client = Client::connect(server.address())?;
            client.try_call(&["GET", "key"]).map(|_| client)
        });
        let clients = std::iter::repeat_with(connect).take(options.connections).collect::<std::io::Result<Vec<_>>>()?;
        thread::sleep(SETTLING_TIME);
        let each = server.resident_bytes().saturating_sub(empty) as f64 / clients.len() as f64 / 1e3;
        print_row(&[contender.name, megabytes(empty), format!("{:.2}", share * 100.0), format!("{each:.1}")]);
    }
    Ok(())
}
