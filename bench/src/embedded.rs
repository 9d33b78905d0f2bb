//! The store inside this process, with no sockets: how its work scales with threads.

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use almandine_core::{Access, Batch, Database, Key, Session, Store};
use anyhow::Result;
use futures::executor::block_on;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::report;

/// Operations between two looks at the clock.
const ROUND: usize = 32 * Batch::PREFETCH_KEYS;

#[derive(clap::Args)]
pub struct Options {
    /// How many 8-byte keys, each with an 8-byte value
    #[arg(long, default_value_t = 10_000_000, value_parser = crate::count(1..=u32::MAX.into()))]
    keys: usize,
    /// The number of threads to compare with one
    #[arg(long, default_value_t = 2, value_parser = crate::count(2..=1024))]
    threads: usize,
    /// How many alternating runs each median is of
    #[arg(long, default_value_t = 5, value_parser = crate::count(1..=1000))]
    runs: usize,
    /// The length of a run
    #[arg(long, default_value = "1", value_parser = crate::seconds)]
    seconds: Duration,
}

/// Does one operation on each key.
type Operation = fn(&mut Session, &[[u8; 8]], Access);

pub fn main(options: &Options) -> Result<()> {
    let store = Store::open(almandine_core::Options::default())?;
    let names: Vec<[u8; 8]> = (0..options.keys as u64).map(u64::to_le_bytes).collect();
    batched(&mut store.session(), &names, Access::Write);

    let many = format!("{} threads", options.threads);
    report::print_heading("The embedded store, in millions of operations a second", &["", "1 thread", &many, "ratio"]);
    for (way, operation) in [("in prefetched batches", batched as Operation), ("one at a time", singly)] {
        for (verb, access) in [("read", Access::Read), ("upsert", Access::Write)] {
            let rate = |threads| rate(&store, options, threads, operation, access);
            let runs: Vec<[f64; 2]> = (0..options.runs).map(|_| [1, options.threads].map(rate)).collect();
            let [one, many] = [0, 1].map(|side| report::median(runs.iter().map(|run| run[side])) / 1e6);
            let ratio = report::ratio(many, Some(one));
            report::print_row(&[format!("{verb}, {way}"), format!("{one:.1}"), format!("{many:.1}"), ratio]);
        }
    }
    Ok(())
}

/// Operations a second on uniformly random keys, over all threads.
fn rate(store: &Store, options: &Options, threads: usize, operation: Operation, access: Access) -> f64 {
    let work = |seed| {
        let (mut session, mut random) = (store.session(), SmallRng::seed_from_u64(seed));
        let (began, mut done) = (Instant::now(), 0);
        while began.elapsed() < options.seconds {
            let names: [_; ROUND] = std::array::from_fn(|_| random.random_range(0..options.keys as u64).to_le_bytes());
            operation(&mut session, &names, access);
            done += ROUND;
        }
        done as f64 / began.elapsed().as_secs_f64()
    };
    thread::scope(|scope| {
        let running: Vec<_> = (0..threads as u64).map(|seed| scope.spawn(move || work(seed))).collect();
        running.into_iter().map(|thread| thread.join().expect("a run does not panic")).sum()
    })
}

fn batched(session: &mut Session, names: &[[u8; 8]], access: Access) {
    let mut keys: Vec<Key<'_>> = Vec::with_capacity(Batch::PREFETCH_KEYS);
    for group in names.chunks(Batch::PREFETCH_KEYS) {
        block_on(session.retry(|batch| {
            keys.clear();
            keys.extend(group.iter().map(|name| batch.key(Database::default(), name)));
            batch.prefetch(keys.iter().map(|key| key.hash()));
            for &key in &keys {
                let mut locked = batch.lock(key.hash(), access)?;
                match access {
                    Access::Read => _ = black_box(locked.read(key).ok().flatten().expect("a hit").bytes()[0]),
                    _ => locked.upsert(key, key.bytes(), None).expect("there is memory"),
                }
            }
            Ok(())
        }));
    }
}

fn singly(session: &mut Session, names: &[[u8; 8]], access: Access) {
    block_on(async {
        for name in names {
            match access {
                Access::Read => {
                    assert!(matches!(session.read(name, |record| black_box(record.bytes()[0])).await, Ok(Some(_))))
                }
                _ => session.upsert(name, name, None).await.expect("there is memory"),
            }
        }
    });
}
