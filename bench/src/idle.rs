//! `idle`: what a server costs when it is empty and has no clients. It runs unpinned, with its default threads.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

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
}

pub fn main(options: &Options) -> Result<()> {
    let contenders = options.lineup.contenders(&[])?;
    print_heading(&format!("Idle and empty for {:?}:", options.seconds), &["Server", "Resident MB", "% of a core"]);
    for contender in contenders {
        let server = contender.start(None)?;
        thread::sleep(SETTLING_TIME);
        let (began, used_before) = (Instant::now(), server.cpu_time());
        thread::sleep(options.seconds);
        let share = (server.cpu_time() - used_before).div_duration_f64(began.elapsed());
        print_row(&[contender.name, megabytes(server.resident_bytes()), format!("{:.2}", share * 100.0)]);
    }
    Ok(())
}
