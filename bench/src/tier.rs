//! `spill` and `cold`: the storage tier, with ten times the cap in data.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use almandine_harness::{Client, Server, encode};
use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::driver::Connections;
use crate::eviction::{MB, Phase, WORKLOADS, key_of, writes};
use crate::lineup::{Contender, Lineup, split_cores};
use crate::report::{median, megabytes, print_heading, print_row, ratio};
use crate::workload::{Batch, Dataset, Keys, Pool, key_text};

const VALUE_BYTES: usize = 1000;

/// So many connections each have so many GETs on their way. fio has as many reads on its way.
const CONNECTIONS: usize = 8;
const PIPELINE: usize = 64;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    /// The cap in MB
    #[arg(long, default_value_t = 256, value_parser = crate::count(16..=2048))]
    cap: usize,
    /// A folder on the disk that is to be measured
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    dir: PathBuf,
    /// For `spill`: only the rows whose names have this in them
    #[arg(long, default_value = "")]
    only: String,
    /// For `cold`: runs of GET, and of fio
    #[arg(long, default_value_t = 5, value_parser = crate::count(1..=1000))]
    runs: usize,
    /// For `cold`: how many times each key is then overwritten, on average
    #[arg(long, default_value_t = 3)]
    overwrites: usize,
    /// The length of one run
    #[arg(long, default_value = "3", value_parser = crate::seconds)]
    seconds: Duration,
}

impl Options {
    fn spilling(&self, contender: &Contender) -> Result<(Contender, TempDir)> {
        let (folder, cap) = (TempDir::new_in(&self.dir)?, format!("{}mb", self.cap));
        let settings = ["--storage-tier", "yes", "--maxmemory", &cap, "--appendonly", "yes", "--save", "60 10000"];
        Ok((contender.with(&settings).in_folder(folder.path()), folder))
    }
}

/// Requests for all that [`writes`] has written, with the replies that they must get.
fn reads((command, size, per_key): Phase, prefix: u8, bytes: usize) -> impl Iterator<Item = Batch<'static>> {
    let (count, mut value) = (bytes / size, vec![b'v'; size]);
    let operations = ((256 << 10) / size).max(8);
    (0..count).step_by(operations).map(move |first| {
        let (mut requests, mut replies) = (Vec::new(), Vec::new());
        for number in first..count.min(first + operations) {
            let (key, element) = (key_of(prefix, number / per_key), key_text(number));
            value[..element.len()].copy_from_slice(&element);
            let (index, score) = ((number % per_key).to_string(), number.to_string());
            let (request, reply): (&[&[u8]], &[u8]) = match command {
                "HSET" => (&[b"HGET", &key, &element], &value),
                "ZADD" => (&[b"ZSCORE", &key, &value], score.as_bytes()),
                "RPUSH" => (&[b"LINDEX", &key, index.as_bytes()], &value),
                _ => (&[b"GET", &key], &value),
            };
            encode(&mut requests, request);
            replies.extend([format!("${}\r\n", reply.len()).as_bytes(), reply, b"\r\n"].concat());
        }
        Batch { requests: requests.into(), replies: replies.into(), operations }
    })
}

pub fn spill(options: &Options) -> Result<()> {
    let title = format!(
        "With the tier and the log, a cap of {} MB and ten times that in writes. All values are read back.",
        options.cap
    );
    print_heading(
        &title,
        &["Writes", "Server", "Peak MB", "After a kill", "MB written a second", "Restart in seconds"],
    );
    // The index has no room for ten times the cap in the shortest strings.
    for (name, phases) in WORKLOADS[1..].iter().filter(|(name, _)| name.contains(&options.only)) {
        for contender in options.lineup.contenders(&[])? {
            let (contender, _folder) = options.spilling(&contender)?;
            let (all_bytes, mut server) = (10 * options.cap * MB as usize, contender.start(None)?);
            let each = || phases.iter().zip(b'a'..).map(|(&phase, prefix)| (phase, prefix, all_bytes / phases.len()));
            let read_back = |server: &Server| {
                let batches = each().flat_map(|(phase, prefix, bytes)| reads(phase, prefix, bytes));
                Connections::tcp(server.address(), CONNECTIONS)?
                    .drive(batches, None)
                    .with_context(|| contender.failure(server))?;
                anyhow::Ok(megabytes(server.peak_resident_bytes()))
            };
            // On one connection, so that a list's elements are in order.
            let batches = each().flat_map(|(phase, prefix, bytes)| writes(phase, prefix, bytes));
            let written = Connections::tcp(server.address(), 1)?
                .drive(batches, None)
                .with_context(|| contender.failure(&server))?;
            ensure!(!Client::connect(server.address())?.try_call(&["COMMITAOF"])?.is_error(), "the log has failed");
            let (peak, began) = (read_back(&server)?, (server.kill(), Instant::now()).1);
            let server = contender.start(None)?;
            let figures = [all_bytes as f64 / MB as f64 / written.elapsed.as_secs_f64(), began.elapsed().as_secs_f64()];
            let [speed, restart] = [format!("{:.0}", figures[0]), format!("{:.1}", figures[1])];
            print_row(&[name.to_string(), contender.name.clone(), peak, read_back(&server)?, speed, restart]);
        }
    }
    Ok(())
}

/// The random reads a second that one job on `core` gets from the segments in `folder`.
fn fio(folder: &Path, core: usize, duration: Duration) -> Result<f64> {
    let paths = fs::read_dir(folder)?.flatten().map(|file| file.path().display().to_string());
    let segments: Vec<String> = paths
        .filter(|path| path.ends_with(".segment"))
        .map(|path| path.rsplit('/').next().unwrap_or_default().into())
        .collect();
    let output = Command::new("fio")
        .current_dir(folder)
        .args([
            "--readonly",
            "--minimal",
            "--name=cold",
            "--rw=randread",
            "--bs=4k",
            "--direct=1",
            "--ioengine=io_uring",
        ])
        .args(["--time_based", "--file_service_type=random", "--norandommap", "--invalidate=0"])
        .args([format!("--iodepth={}", CONNECTIONS * PIPELINE), format!("--cpus_allowed={core}")])
        .args([format!("--runtime={}ms", duration.as_millis()), format!("--filename={}", segments.join(":"))])
        .output()
        .context("cannot run fio; install it")?;
    let report = String::from_utf8_lossy(&output.stdout);
    let reads =
        report.lines().last().and_then(|line| line.split(';').nth(7)?.parse().ok()).filter(|_| output.status.success());
    reads.with_context(|| format!("fio has failed: {report}{}", String::from_utf8_lossy(&output.stderr)))
}

/// With the room that is reserved for its files.
fn disk_bytes(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.blocks() * 512).sum()
}

pub fn cold(options: &Options) -> Result<()> {
    let (contenders, core) = (options.lineup.contenders(&[])?, split_cores()?);
    let dataset = Dataset { keys: 10 * options.cap * MB as usize / VALUE_BYTES, value_size: VALUE_BYTES };
    let (keys, live_bytes) = (Keys::Uniform(dataset.keys), (dataset.keys * (VALUE_BYTES + key_text(0).len())) as f64);
    print_heading(
        &format!("{} keys of {VALUE_BYTES} bytes under a cap of {} MB, drawn evenly.", dataset.keys, options.cap),
        &[
            "Server",
            "Reads for a cold GET",
            "Cold GETs a second",
            "fio",
            "To fio",
            "Overwrites a second",
            "Peak disk to live data",
            "Peak MB",
        ],
    );
    for contender in &contenders {
        let (contender, folder) = options.spilling(contender)?;
        let server = contender.start(Some(core))?;
        let (connections, mut client) =
            (Connections::tcp(server.address(), CONNECTIONS)?, Client::connect(server.address())?);
        connections.drive(dataset.load(PIPELINE), None).with_context(|| contender.failure(&server))?;

        // The first pass replaces the keys that have yet to be written with those that are only cached.
        let gets = Pool::new(&[(1, dataset.get())], &keys, PIPELINE, dataset.keys);
        let (mut batches, mut runs) = (gets.endless(), Vec::new());
        connections.drive(batches.by_ref().take(dataset.keys / 2 / PIPELINE), None)?;
        client.try_call(&["SAVE"])?;
        for _ in 0..options.runs {
            let mut figures = || ["storage_reads", "storage_fetched_keys"].map(|name| client.figure(name) as f64);
            let (before, run, after) = (figures(), connections.drive(&mut batches, Some(options.seconds))?, figures());
            let (reads, cold) = (after[0] - before[0], after[1] - before[1]);
            runs.push([reads / cold, cold / run.elapsed.as_secs_f64(), fio(folder.path(), core, options.seconds)?]);
        }
        let [reads, speed, disk] = [0, 1, 2].map(|column| median(runs.iter().map(|run| run[column])));

        let (mut random, value) = (<rand::rngs::SmallRng as rand::SeedableRng>::seed_from_u64(2), dataset.value());
        let sets = (0..options.overwrites * dataset.keys / PIPELINE).map(|_| {
            let mut requests = Vec::new();
            (0..PIPELINE)
                .for_each(|_| encode(&mut requests, &[&b"SET"[..], &key_text(keys.draw(&mut random)), &value]));
            Batch { requests: requests.into(), replies: b"+OK\r\n".repeat(PIPELINE).into(), operations: PIPELINE }
        });
        let (overwritten, peak) = thread::scope(|scope| {
            let (writer, mut peak) = (scope.spawn(|| connections.drive(sets, None)), 0);
            while !writer.is_finished() {
                peak = peak.max(disk_bytes(folder.path()));
                thread::sleep(Duration::from_millis(20));
            }
            (writer.join().expect("the writer does not panic"), peak)
        });
        print_row(&[
            contender.name.clone(),
            format!("{reads:.3}"),
            format!("{speed:.0}"),
            format!("{disk:.0}"),
            ratio(speed, Some(disk)),
            format!("{:.0}", overwritten.with_context(|| contender.failure(&server))?.per_second()),
            ratio(peak as f64, Some(live_bytes)),
            megabytes(server.peak_resident_bytes()),
        ]);
    }
    Ok(())
}
