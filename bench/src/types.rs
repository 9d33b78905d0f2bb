//! `types` and `growth`: collections, transactions and scripts, side by side as in `compare`.

use std::thread;
use std::time::Duration;

use almandine_harness::Server;
use anyhow::{Context, Result};

use crate::driver::Connections;
use crate::lineup::{Contender, Kind, Lineup, Peer, split_cores};
use crate::report::{median, megabytes, print_heading, print_row, ratio};
use crate::script::{batches, endless};
use crate::workload::Batch;

pub const PIPELINE: usize = 1024;
const CONNECTIONS: usize = 4;

/// The commands that are built for a row, and sent round and round.
const POOL_COMMANDS: usize = 2_000_000;

/// A name, the script that loads the data and its rounds, and the script that is measured.
type Row = (&'static str, (&'static str, usize), &'static str);

const NO_DATA: (&str, usize) = ("", 0);
const SMALL_HASHES: (&str, usize) = ("HSET {:#/10} field{#%10} {:#}", 1_000_000);
const LARGE_HASHES: (&str, usize) = ("HSET {:#%1024} field{#/1024} {:#}", 1_024_000);
const STRINGS: (&str, usize) = ("SET {:#} {:#}", 1024);

#[rustfmt::skip]
const SPEED_ROWS: &[Row] = &[
    ("ZADD/ZREM, 1,024 sets of 32", ("ZADD {:1024} {1000000} m{64}", 45_000), "ZADD {:1024} {1000000} m{64}; ZREM {:1024} m{64}"),
    ("ZADD/ZREM, 1,024 sets of 1,000", ("ZADD {:1024} {1000000} m{2000}", 1_400_000), "ZADD {:1024} {1000000} m{2000}; ZREM {:1024} m{2000}"),
    ("PFADD, 1,024 dense sketches", ("PFADD {:#%1024} a{#} b{#} c{#} d{#}", 1_024_000), "PFADD {:1024} {:100000000}"),
    ("PFADD, a million sparse sketches", NO_DATA, "PFADD {:1000000} {:100000000}"),
    ("HSET, 100,000 hashes of 10", SMALL_HASHES, "HSET {:100000} field{10} {:100000000}"),
    ("HSET, 1,024 hashes of 1,000", LARGE_HASHES, "HSET {:1024} field{1000} {:100000000}"),
    ("HGET, 100,000 hashes of 10", SMALL_HASHES, "HGET {:100000} field{10}"),
    ("HGET, 1,024 hashes of 1,000", LARGE_HASHES, "HGET {:1024} field{1000}"),
    ("LPUSH/RPOP, 1,024 lists of 10", ("LPUSH {:#%1024} {:#}", 10_240), "LPUSH {:1024} {:#}; RPOP {:=}"),
    ("LPUSH/RPOP, 1,024 lists of 1,000", ("LPUSH {:#%1024} {:#}", 1_024_000), "LPUSH {:1024} {:#}; RPOP {:=}"),
    ("SADD, 100,000 sets growing to 10", NO_DATA, "SADD {:100000} m{10}"),
    ("SADD, 1,024 sets growing to 2,000", NO_DATA, "SADD {:1024} m{100000000}"),
    ("XADD, 1,024 streams", NO_DATA, "XADD {:1024} * field {:#}"),
    ("Transaction: 4 GET", STRINGS, "MULTI; GET {:1024}; GET {:1024}; GET {:1024}; GET {:1024}; EXEC"),
    ("Transaction: 4 SET", STRINGS, "MULTI; SET {:1024} {:#}; SET {:1024} {:#}; SET {:1024} {:#}; SET {:1024} {:#}; EXEC"),
    ("Transaction: 4 GET, 4 SET", STRINGS, "MULTI; GET {:1024}; GET {:1024}; GET {:1024}; GET {:1024}; \
        SET {:1024} {:#}; SET {:1024} {:#}; SET {:1024} {:#}; SET {:1024} {:#}; EXEC"),
    ("Transaction: 4 WATCH, 4 GET, 4 SET", STRINGS, "WATCH {:1024}; WATCH {:#%1013}; WATCH {:#%1021}; WATCH {:#%1019}; MULTI; \
        GET {:=}; GET {:#%1013}; GET {:#%1021}; GET {:#%1019}; \
        SET {:1024} {:#}; SET {:1024} {:#}; SET {:1024} {:#}; SET {:1024} {:#}; EXEC"),
    ("EVALSHA: GET of a declared key", ("SET {:#} {:#}; SCRIPT LOAD return(redis.call('get',KEYS[1]))", 1024),
        "EVALSHA c77382aa965ed715a9230ae8a1d2409e254c2b00 1 {:1024}"),
    ("EVALSHA: INCR of an undeclared key", ("SCRIPT LOAD return(redis.call('incr',ARGV[1]))", 1),
        "EVALSHA 3d393efcf13376d1aeb586236b2b9a16c99810e1 0 {:1024}"),
];

/// Each a million rounds.
const MEMORY_ROWS: &[(&str, &str)] = &[
    (
        "A million hashes of 5 fields",
        "HSET user:{#} name name{#} email {#}@example.com age {100} city city{1000} plan pro",
    ),
    ("A sorted set of a million", "ZADD board {1000000000} member:{#}"),
];

/// What fills one collection, and the operations on it. `N` is its size.
#[rustfmt::skip]
pub const GROWTH_ROWS: &[(&str, &[&str])] = &[
    ("HSET k {:#} v", &["HGET k {:N}", "HSET k {:N} {:#}", "HRANDFIELD k"]),
    ("SADD k m{#}", &["SISMEMBER k m{N}", "SREM k m{N}; SADD k m{=}", "SRANDMEMBER k"]),
    ("ZADD k {1000000000} {:#}", &["ZSCORE k {:N}", "ZADD k {1000000000} {:N}", "ZRANK k {:N}", "ZRANGE k {N} {=}"]),
    ("RPUSH k {:#}", &["LPUSH k {:#}; RPOP k", "LINDEX k {N}", "LSET k {N} {:#}"]),
    ("XADD k {#}-1 field {:#}", &["XRANGE k {N} + COUNT 1", "XADD k MAXLEN ~ N * field {:#}"]),
];
pub const SIZES: [usize; 6] = [10, 100, 1000, 10_000, 100_000, 1_000_000];

/// One of the scripts of `GROWTH_ROWS`, for a collection of this size.
pub fn at_size(script: &str, size: usize) -> String {
    script.replace("N}", &format!("{size}}}")).replace(" N ", &format!(" {size} "))
}

pub fn command_names(script: &str) -> String {
    script.split(';').filter_map(|command| command.split_whitespace().next()).collect::<Vec<_>>().join("/")
}

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    /// Only the rows that have this text in their names; repeat it for several
    #[arg(long)]
    only: Vec<String>,
    /// Runs for each row and server
    #[arg(long, default_value_t = 5, value_parser = crate::count(1..=1000))]
    runs: usize,
    /// The length of one run [default: 1 for types, 0.1 for growth]
    #[arg(long, value_parser = crate::seconds)]
    seconds: Option<Duration>,
}

impl Options {
    fn wants(&self, name: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|text| name.contains(text))
    }
}

/// Servers that have just been started, so that no row inherits another's heap.
struct Field<'a>(Vec<(&'a Contender, Server)>);

impl<'a> Field<'a> {
    fn start(contenders: &'a [Contender], core: usize, (script, rounds): (&str, usize)) -> Result<Self> {
        let load: Vec<Batch<'_>> = batches(script, rounds, 256).collect();
        let start = |contender: &'a Contender| {
            let server = contender.start(Some(core))?;
            let loaded = Connections::tcp(server.address(), 1)?.drive(endless(&load).take(load.len()), None);
            loaded.with_context(|| contender.failure(&server)).map(|_| (contender, server))
        };
        contenders.iter().map(start).collect::<Result<_>>().map(Self)
    }

    /// Each server's median, in commands a second. With `flushes`, each run starts with no data.
    fn measure(
        &self,
        script: &str,
        commands: usize,
        flushes: bool,
        runs: usize,
        seconds: Duration,
    ) -> Result<Vec<f64>> {
        let per_round = script.split(';').count();
        let pool: Vec<Batch<'_>> = batches(script, commands / per_round, PIPELINE).collect();
        let mut speeds = vec![Vec::new(); self.0.len()];
        for _ in 0..runs {
            for ((contender, server), speeds) in self.0.iter().zip(&mut speeds) {
                let run = Connections::tcp(server.address(), CONNECTIONS)?.drive(endless(&pool), Some(seconds));
                speeds.push(run.with_context(|| contender.failure(server))?.per_second() * per_round as f64);
                if flushes {
                    server.client().run("FLUSHALL SYNC");
                    // The next server has the same core.
                    thread::sleep(Duration::from_millis(200));
                }
            }
        }
        Ok(speeds.into_iter().map(median).collect())
    }
}

fn print_columns(title: &str, contenders: &[Contender], last: &str) {
    let names = contenders.iter().map(|contender| contender.name.as_str());
    print_heading(title, &["Row"].into_iter().chain(names).chain([last]).collect::<Vec<_>>());
}

pub fn types(options: &Options) -> Result<()> {
    let (contenders, core) = (options.lineup.contenders(&[Peer::Valkey, Peer::Redis])?, split_cores()?);
    let seconds = options.seconds.unwrap_or(Duration::from_secs(1));
    let best_of = |kinds: &[Kind], figures: &[f64]| {
        contenders
            .iter()
            .zip(figures)
            .filter(|(each, _)| kinds.contains(&each.kind))
            .map(|(_, &figure)| figure)
            .reduce(f64::max)
    };

    let title = format!("Millions of commands a second: medians of {} runs of {seconds:?}.", options.runs);
    print_columns(&title, &contenders, "The first to the faster peer");
    for &(name, load, script) in SPEED_ROWS.iter().filter(|row| options.wants(row.0)) {
        let speeds = Field::start(&contenders, core, load)?.measure(
            script,
            POOL_COMMANDS,
            load == NO_DATA,
            options.runs,
            seconds,
        )?;
        let cells = speeds.iter().map(|speed| format!("{:.2}", speed / 1e6));
        let last = ratio(speeds[0], best_of(&[Kind::Valkey, Kind::Redis], &speeds));
        print_row(&[name.to_owned()].into_iter().chain(cells).chain([last]).collect::<Vec<_>>());
    }

    print_columns("Resident MB:", &contenders, "The first to Valkey");
    for &(name, script) in MEMORY_ROWS.iter().filter(|row| options.wants(row.0)) {
        let field = Field::start(&contenders, core, (script, 1_000_000))?;
        thread::sleep(Duration::from_secs(1));
        let resident: Vec<f64> = field.0.iter().map(|(_, server)| server.resident_bytes() as f64).collect();
        let (cells, last) = (
            resident.iter().map(|&bytes| megabytes(bytes as u64)),
            ratio(resident[0], best_of(&[Kind::Valkey], &resident)),
        );
        print_row(&[name.to_owned()].into_iter().chain(cells).chain([last]).collect::<Vec<_>>());
    }
    Ok(())
}

pub fn growth(options: &Options) -> Result<()> {
    let (contenders, core) = (options.lineup.contenders(&[Peer::Valkey])?, split_cores()?);
    let seconds = options.seconds.unwrap_or(Duration::from_millis(100));
    let columns = ["Commands", "Server"].map(String::from).into_iter().chain(SIZES.map(|size| size.to_string()));
    print_heading("Nanoseconds a command, by the size of the collection:", &columns.collect::<Vec<_>>());
    for &(load, scripts) in GROWTH_ROWS.iter().filter(|row| options.wants(row.0)) {
        let line = |script| contenders.iter().map(move |contender| vec![command_names(script), contender.name.clone()]);
        let mut lines: Vec<Vec<String>> = scripts.iter().copied().flat_map(line).collect();
        for size in SIZES {
            let field = Field::start(&contenders, core, (load, size))?;
            for (script, lines) in scripts.iter().zip(lines.chunks_mut(contenders.len())) {
                let speeds = field.measure(&at_size(script, size), size.max(50_000), false, options.runs, seconds)?;
                lines.iter_mut().zip(speeds).for_each(|(line, speed)| line.push(format!("{:.0}", 1e9 / speed)));
            }
        }
        lines.iter().for_each(|line| print_row(line));
    }
    Ok(())
}
