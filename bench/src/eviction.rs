//! `evict` and `bound`: how well a server caches under `maxmemory`, and whether it stays there.

use std::time::Duration;

use almandine_harness::{Client, Server, Value, encode};
use anyhow::{Context, Result, ensure};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::driver::Connections;
use crate::lineup::{Contender, Kind, Lineup, Peer, split_cores};
use crate::report::{median, megabytes, print_heading, print_row, ratio};
use crate::workload::{Batch, Dataset, Keys, MARK, MAX_KEYS, POOL_REQUESTS, Pool, key_text};

pub const MB: u64 = 1 << 20;

/// The trace has so many keys, and twice so many requests, for each kilobyte of the cap. The last third is measured.
const KEYS_PER_KB: usize = 40;
const VALUE_BYTES: usize = 100;
const ZIPF_EXPONENT: f64 = 0.9;

/// The requests that a client of the cache has on their way at one time.
const LOOKUPS: usize = 256;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    /// The cap in MB [default: 64 for `evict`, 256 for `bound`]
    #[arg(long, value_parser = crate::count(16..=2048))]
    cap: Option<usize>,
    /// Runs of SET for each server
    #[arg(long, default_value_t = 5, value_parser = crate::count(1..=1000))]
    runs: usize,
    /// The length of one of them
    #[arg(long, default_value = "2", value_parser = crate::seconds)]
    seconds: Duration,
}

fn start(contender: &Contender, core: usize, cap: u64) -> Result<Server> {
    ensure!(contender.kind != Kind::Floor, "the floor has no cap");
    let server = contender.start(Some(core))?;
    let settings = ["CONFIG", "SET", "maxmemory", &cap.to_string(), "maxmemory-policy", "allkeys-lru"];
    let reply = Client::connect(server.address())?.try_call(&settings)?;
    ensure!(reply == Value::ok(), "{settings:?} got {reply:?}");
    Ok(server)
}

/// Looks each key up, and sets it after a miss. Returns the share of hits.
fn follow(server: &Server, trace: &[[u8; 8]]) -> Result<f64> {
    let (mut client, value, mut hits) = (Client::connect(server.address())?, [b'v'; VALUE_BYTES], 0);
    for keys in trace.chunks(LOOKUPS) {
        let found = client.pipeline(keys.iter().map(|key| [&b"GET"[..], key]));
        let mut missed: Vec<_> =
            keys.iter().zip(found).filter(|(_, found)| found.is_null()).map(|(key, _)| key).collect();
        hits += keys.len() - missed.len();
        missed.sort_unstable();
        missed.dedup();
        let replies = client.pipeline(missed.into_iter().map(|key| [&b"SET"[..], key, &value]));
        ensure!(!replies.iter().any(Value::is_error), "a SET was refused");
    }
    Ok(hits as f64 / trace.len() as f64)
}

pub fn evict(options: &Options) -> Result<()> {
    let (mut contenders, core) = (options.lineup.contenders(&[Peer::Valkey])?, split_cores()?);
    contenders.sort_by_key(|contender| contender.kind != Kind::Valkey);
    let full_cap = options.cap.unwrap_or(64) as u64 * MB;
    let keys = (full_cap >> 10) as usize * KEYS_PER_KB;
    let (zipf, mut random) = (Keys::zipf(keys, ZIPF_EXPONENT)?, SmallRng::seed_from_u64(1));
    let trace: Vec<[u8; 8]> = (0..2 * keys).map(|_| key_text(zipf.draw(&mut random))).collect();
    let (warming, measured) = trace.split_at(trace.len() * 2 / 3);

    let (mut subjects, mut valkeys_resident) = (Vec::new(), None);
    for contender in &contenders {
        // The others' caps are lowered until they take no more memory than Valkey.
        let mut cap = full_cap;
        subjects.push(loop {
            eprintln!("following the trace with {} under {} MB", contender.name, megabytes(cap));
            let server = start(contender, core, cap)?;
            let hits = follow(&server, warming).and_then(|_| follow(&server, measured));
            let (hits, resident) = (hits.with_context(|| contender.failure(&server))?, server.resident_bytes());
            valkeys_resident = valkeys_resident.or((contender.kind == Kind::Valkey).then_some(resident));
            match valkeys_resident.filter(|&valkeys| resident > valkeys) {
                Some(valkeys) => cap = cap.checked_sub(resident - valkeys + MB).context("no cap is low enough")?,
                None => break (server, cap, resident, hits, Vec::new()),
            }
        });
    }

    let dataset = Dataset { keys: MAX_KEYS as usize, value_size: VALUE_BYTES };
    let pool = Pool::new(&[(1, dataset.set())], &Keys::Uniform(dataset.keys), 1024, POOL_REQUESTS);
    let mut batches: Vec<_> = subjects.iter().map(|_| pool.endless()).collect();
    for _ in 0..options.runs {
        for ((server, .., speeds), batches) in subjects.iter_mut().zip(&mut batches) {
            speeds.push(Connections::tcp(server.address(), 4)?.drive(batches, Some(options.seconds))?.per_second());
        }
    }
    print_heading(
        &format!(
            "allkeys-lru, {VALUE_BYTES}-byte values: Zipf {ZIPF_EXPONENT} on {keys} keys, and then SET of new keys."
        ),
        &["Server", "Cap MB", "Resident MB", "Hits %", "Million SETs a second", "To Valkey"],
    );
    let valkeys_speed = valkeys_resident.map(|_| median(subjects[0].4.iter().copied()));
    for (contender, (_, cap, resident, hits, speeds)) in contenders.iter().zip(&subjects) {
        let speed = median(speeds.iter().copied());
        let figures = [format!("{:.1}", hits * 100.0), format!("{:.2}", speed / 1e6), ratio(speed, valkeys_speed)];
        print_row(&[[contender.name.clone(), megabytes(*cap), megabytes(*resident)], figures].concat());
    }
    Ok(())
}

/// A command, the bytes of a value, and how many writes in a row go to one key.
pub type Phase = (&'static str, usize, usize);

pub const WORKLOADS: &[(&str, &[Phase])] = &[
    ("Strings of 100 bytes", &[("SET", 100, 1)]),
    ("Strings of 200 bytes", &[("SET", 200, 1)]),
    ("Strings of 1 KB", &[("SET", 1 << 10, 1)]),
    ("Strings of 100 KB", &[("SET", 100 << 10, 1)]),
    ("Hashes of 10 fields", &[("HSET", 100, 10)]),
    ("Hashes of 1,000 fields", &[("HSET", 100, 1000)]),
    ("Lists of 10,000 elements", &[("RPUSH", 100, 10_000)]),
    ("Sorted sets of 1,000 members", &[("ZADD", 100, 1000)]),
    (
        "All in turn, and strings of 1 KB and 10 KB",
        &[
            ("SET", 100, 1),
            ("SET", 1 << 10, 1),
            ("HSET", 100, 1000),
            ("SET", 10 << 10, 1),
            ("ZADD", 100, 1000),
            ("SET", 100 << 10, 1),
            ("RPUSH", 100, 10_000),
            ("HSET", 100, 10),
        ],
    ),
];

pub fn key_of(prefix: u8, number: usize) -> Vec<u8> {
    [&[prefix][..], &key_text(number)].concat()
}

/// Writes of about so many `bytes`, to keys that begin with `prefix`. Each value begins with its number.
pub fn writes((command, size, per_key): Phase, prefix: u8, bytes: usize) -> impl Iterator<Item = Batch<'static>> {
    let (operations, mut value) = (((128 << 10) / size).max(1), vec![b'v'; size]);
    (0..bytes / size).step_by(operations).map(move |first| {
        let mut requests = Vec::new();
        for number in first..(first + operations).min(bytes / size) {
            let (key, element) = (key_of(prefix, number / per_key), key_text(number));
            value[..element.len()].copy_from_slice(&element);
            match command {
                "HSET" | "ZADD" => encode(&mut requests, &[command.as_bytes(), &key, &element, &value]),
                _ => encode(&mut requests, &[command.as_bytes(), &key, &value]),
            }
        }
        encode(&mut requests, &["ECHO", "end-of-batch"]);
        Batch { requests: requests.into(), replies: MARK.into(), operations }
    })
}

pub fn bound(options: &Options) -> Result<()> {
    let (contenders, cap) = (options.lineup.contenders(&[])?, options.cap.unwrap_or(256) as u64 * MB);
    let (core, names) = (split_cores()?, contenders.iter().map(|contender| contender.name.as_str()));
    print_heading(
        &format!("Peak resident MB under a cap of {} MB, with ten times that in writes.", cap / MB),
        &["Writes"].into_iter().chain(names).collect::<Vec<_>>(),
    );
    for (name, phases) in WORKLOADS {
        let mut row = vec![name.to_string()];
        for contender in &contenders {
            let server = start(contender, core, cap)?;
            let bytes = 10 * cap as usize / phases.len();
            let batches = phases.iter().zip(b'a'..).flat_map(|(&phase, prefix)| writes(phase, prefix, bytes));
            Connections::tcp(server.address(), 4)?.drive(batches, None).with_context(|| contender.failure(&server))?;
            row.push(megabytes(server.peak_resident_bytes()));
        }
        print_row(&row);
    }
    Ok(())
}
