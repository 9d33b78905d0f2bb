//! `instructions`: the commands of `growth`, counted by callgrind rather than timed, so that neither cache misses nor noise
//! show. A count covers all the server's threads, from receiving a request to sending its reply, but not the kernel.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use almandine_harness::{Launch, Server};
use anyhow::{Context, Result, ensure};

use crate::driver::Connections;
use crate::report::{print_heading, print_row};
use crate::script::batches;
use crate::types::{GROWTH_ROWS, PIPELINE, SIZES, at_size, command_names};

/// The commands that one figure is the mean of.
const COMMANDS: usize = 20_000;

#[derive(clap::Args)]
pub struct Options {
    /// A release build of Almandine with monoio. It runs with one worker, on epoll
    server: PathBuf,
    /// Only the collections whose loading command has this text, such as ZADD
    #[arg(long, default_value = "")]
    only: String,
    /// Leaves out a function and all that it calls. With '*::prefetch_elements', the counts lose the step at the size
    /// where prefetching begins
    #[arg(long, value_name = "PATTERN")]
    without: Option<String>,
}

fn send(server: &Server, script: &str, rounds: usize) -> Result<()> {
    Connections::tcp(server.address(), 1)?.drive(batches(script, rounds, PIPELINE), None).map(drop)
}

fn control(server: &Server, order: &str) -> Result<()> {
    let output = Command::new("callgrind_control").args([order, &server.pid().to_string()]).output()?;
    ensure!(output.status.success(), "callgrind_control {order} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

/// The instructions for each command of `script`. Callgrind numbers a process's dumps from 1.
fn count(server: &Server, script: &str, dump: usize) -> Result<usize> {
    control(server, "--zero")?;
    send(server, script, COMMANDS / script.split(';').count())?;
    control(server, "--dump")?;
    let profile = fs::read_to_string(server.dir().join(format!("profile.{dump}"))).context("callgrind left no dump")?;
    let total = profile.lines().find_map(|line| line.strip_prefix("totals: ")).context("the dump has no total")?;
    Ok(total.parse::<usize>()? / COMMANDS)
}

pub fn main(options: &Options) -> Result<()> {
    Command::new("valgrind").arg("--version").output().context("cannot run valgrind, which must be on PATH")?;
    let program = options.server.canonicalize().with_context(|| format!("cannot find {}", options.server.display()))?;
    // Loading is several times faster with counting off.
    let launch = Launch::new(program)
        .under(["valgrind", "--tool=callgrind", "--instr-atstart=no", "--callgrind-out-file=profile"])
        .under(options.without.iter().map(|pattern| format!("--toggle-collect={pattern}")))
        .under(["--collect-atstart=yes"])
        .args(["--threads", "1", "--io-driver", "epoll"]);

    let columns = ["Commands".to_owned()].into_iter().chain(SIZES.map(|size| size.to_string()));
    print_heading("Instructions a command, by the size of the collection:", &columns.collect::<Vec<_>>());
    for &(load, scripts) in GROWTH_ROWS.iter().filter(|row| row.0.contains(&options.only)) {
        let mut lines: Vec<Vec<String>> = scripts.iter().map(|script| vec![command_names(script)]).collect();
        for size in SIZES {
            let server = launch.try_start().context("cannot start the server under valgrind")?;
            send(&server, load, size)?;
            control(&server, "--instr=on")?;
            for ((script, line), dump) in scripts.iter().zip(&mut lines).zip(1..) {
                line.push(count(&server, &at_size(script, size), dump)?.to_string());
            }
        }
        lines.iter().for_each(|line| print_row(line));
    }
    Ok(())
}
