//! Almandine's load generator, and the benchmarks that are built on it.
//!
//! `workload` and `script` make batches of requests, `driver` sends them, and `lineup` starts the servers. The other
//! modules are subcommands. Results go to standard output as Markdown, progress to standard error.

#![forbid(unsafe_code)]

mod churn;
mod cluster;
mod compare;
mod driver;
mod durability;
mod embedded;
mod eviction;
mod fanout;
mod idle;
mod instructions;
mod lineup;
mod replication;
mod report;
mod run;
mod script;
mod stall;
mod tier;
mod types;
mod wire;
mod workload;

use std::process::ExitCode;

use clap::Parser;

/// Measures Almandine, alone or beside Valkey and Redis
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Sends load to a server that is already running
    Run(run::Options),
    /// Starts the servers, measures them in turn, and prints throughput, latency and memory with their ratios
    Compare(compare::Options),
    /// Measures commands on collections, transactions, scripts, and the memory of collections, beside the peers
    Types(types::Options),
    /// Measures commands on one element of a collection as it grows
    Growth(types::Options),
    /// Counts the instructions of those same commands, with Valgrind
    Instructions(instructions::Options),
    /// Measures PUBLISH to many subscribers, beside the peers
    Fanout(fanout::Options),
    /// Measures how long one client waits while others fill the server
    Stall(stall::Options),
    /// Measures SAVE, a restart, and what a checkpoint costs the clients that write meanwhile
    Checkpoint(durability::Options),
    /// Measures SET with no operation log, with `everysec` and with `always`
    Log(durability::Options),
    /// Measures a full sync, SET with a replica attached, and how soon that has caught up, beside Valkey
    Replicate(replication::Options),
    /// Measures moving half of a cluster's keys beside Valkey, and how soon writes resume after a primary's kill
    Reshard(cluster::Options),
    /// Measures the hits of a cache under `maxmemory`, and SET while it evicts, beside Valkey
    Evict(eviction::Options),
    /// Measures the peak resident memory under `maxmemory`, for several kinds of value
    Bound(eviction::Options),
    /// Measures the same with the storage tier and the log, and reads every value back, before and after a kill
    Spill(tier::Options),
    /// Measures GET of keys on disk beside fio's random reads, and the disk's use under endless overwrites
    Cold(tier::Options),
    /// Measures the memory and processor time of an empty server with no clients
    Idle(idle::Options),
    /// Follows resident memory while keys expire, are deleted, grow and shrink, and after FLUSHALL
    Churn(churn::Options),
    /// Measures the store inside this process, on one thread and on several
    Embedded(embedded::Options),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(options) => run::main(&options),
        Command::Compare(options) => compare::main(&options),
        Command::Types(options) => types::types(&options),
        Command::Growth(options) => types::growth(&options),
        Command::Instructions(options) => instructions::main(&options),
        Command::Fanout(options) => fanout::main(&options),
        Command::Stall(options) => stall::main(&options),
        Command::Checkpoint(options) => durability::checkpoint(&options),
        Command::Log(options) => durability::log(&options),
        Command::Replicate(options) => replication::main(&options),
        Command::Reshard(options) => cluster::main(&options),
        Command::Evict(options) => eviction::evict(&options),
        Command::Bound(options) => eviction::bound(&options),
        Command::Spill(options) => tier::spill(&options),
        Command::Cold(options) => tier::cold(&options),
        Command::Idle(options) => idle::main(&options),
        Command::Churn(options) => churn::main(&options),
        Command::Embedded(options) => embedded::main(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Reads an option that is a time in seconds.
fn seconds(text: &str) -> Result<std::time::Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e7).contains(seconds));
    seconds.map(std::time::Duration::from_secs_f64).ok_or("give a number of seconds from 0.001 to 10000000")
}

/// The parser of an option that is a count.
fn count(range: std::ops::RangeInclusive<u64>) -> clap::builder::RangedU64ValueParser<usize> {
    range.into()
}

#[test]
fn the_options_are_consistent() {
    <Command as clap::CommandFactory>::command().debug_assert();
}
