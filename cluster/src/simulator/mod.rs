//! The simulator: real servers on one thread, with a virtual clock, a network that fails and disks that forget.
//!
//! A seed decides the requests, the faults and the order of all steps. `ALMANDINE_TEST_SEED` is the first seed and
//! `ALMANDINE_TEST_SEEDS` their number. A single seed tells what it does.

mod bus;
mod cluster;
mod machine;
mod network;
mod replication;
mod scale;
mod world;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{env, panic, thread};

use almandine_core::UnixMillis;
use almandine_core::simulation::TIME;

const FIRST_MILLIS: i64 = 1_800_000_000_000;

thread_local! {
    static SEEN: RefCell<BTreeSet<&'static str>> = const { RefCell::new(BTreeSet::new()) };
    static IS_TRACED: bool = number("ALMANDINE_TEST_SEEDS") == Some(1);
}

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{variable} must be a whole number")))
}

fn now() -> Instant {
    machine::epoch() + Duration::from_millis((UnixMillis::now().0 - FIRST_MILLIS) as u64)
}

fn pass_time(millis: i64) {
    TIME.set(Some(UnixMillis(UnixMillis::now().0 + millis)));
}

fn trace(line: impl FnOnce() -> String) {
    if IS_TRACED.with(|&is_traced| is_traced) {
        println!("{} {}", UnixMillis::now().0 - FIRST_MILLIS, line());
    }
}

fn seen(situation: &'static str) {
    trace(|| format!("({situation})"));
    SEEN.with_borrow_mut(|seen| seen.insert(situation));
}

/// Runs so many seeds of a scenario, unless the environment says otherwise. Each of `situations` must occur in one of fifty.
fn explore(seeds: u64, situations: &[&str], scenario: fn(fastrand::Rng)) {
    let (first, count) = (number("ALMANDINE_TEST_SEED").unwrap_or(1), number("ALMANDINE_TEST_SEEDS").unwrap_or(seeds));
    let (next, tally, failed) = (AtomicU64::new(0), Mutex::new(BTreeMap::<&str, u64>::new()), Mutex::new(Vec::new()));
    let work = || {
        let seeds =
            std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&offset| offset < count);
        for seed in seeds.take_while(|_| failed.lock().unwrap().len() < 5).map(|offset| first.wrapping_add(offset)) {
            fastrand::seed(seed);
            TIME.set(Some(UnixMillis(FIRST_MILLIS)));
            if panic::catch_unwind(|| scenario(fastrand::Rng::with_seed(seed))).is_err() {
                println!("that was seed {seed}");
                failed.lock().unwrap().push(seed);
            }
            SEEN.take().into_iter().for_each(|situation| *tally.lock().unwrap().entry(situation).or_default() += 1);
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from)).for_each(|_| _ = scope.spawn(work))
    });
    let (tally, failed) = (tally.into_inner().unwrap(), failed.into_inner().unwrap());
    assert!(failed.is_empty(), "repeat each of {failed:?} with ALMANDINE_TEST_SEEDS=1 ALMANDINE_TEST_SEED=<seed>");
    println!("of {count} seeds, so many had each situation: {tally:#?}");
    let is_rare = |situation: &&&str| count >= seeds && tally.get(*situation).is_none_or(|&seeds| seeds < count / 50);
    assert_eq!(situations.iter().filter(is_rare).collect::<Vec<_>>(), [&""; 0], "these situations are too rare");
}
