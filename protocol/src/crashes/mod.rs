//! The crash simulation: processes that follow each other on one folder, on a disk that fails and forgets.
//!
//! A seed decides everything: the requests, the clock, the hashes, the faults, and the order of all steps.
//! `ALMANDINE_TEST_SEED` is the first seed and `ALMANDINE_TEST_SEEDS` their number. A single seed tells what it does.

mod clients;
mod coverage;
mod each_call;
mod life;
mod model;
mod server;
mod threads;
mod verdicts;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{env, panic, thread};

use almandine_core::simulation::{HASH_SEED, TIME};
use almandine_core::{Cap, Eviction, Order, UnixMillis};
use almandine_harness::{disk, requests};
use disk::{Disk, Image};
use fastrand::Rng;
use life::World;
use requests::Requests;

const SEEDS: u64 = 150;
const LIVES: usize = 7;

/// Each must occur in one seed of a hundred at least.
const SITUATIONS: &[&str] = &[
    "SAVE, COMMITAOF or WAITAOF succeeds",
    "a blocked client is served",
    "a client writes during a walk",
    "a crash loses nothing",
    "a crash loses writes that were not promised",
    "a damaged record is an error",
    "a key expires",
    "a key is evicted",
    "a log has a torn end",
    "a power cut is judged",
    "a process closes",
    "a process starts with a log that it cannot write",
    "a read of a record fails",
    "a recovery is cut short",
    "a recovery leaves keys on disk",
    "a recovery meets an error",
    "a recovery spills",
    "a reply waits for the disk",
    "a request waits for a read",
    "a second passes with everysec",
    "a segment is compacted",
    "a sync of a file fails",
    "a sync of the folder fails",
    "a write finds the disk full",
    "a write is refused",
    "a write waits for the log or the checkpoint",
    "an older checkpoint stands in for a damaged one",
    "damage costs nothing",
    "damage is refused",
    "keys are spilled during a walk",
    "the index grows during a walk",
    "the level changes",
    "the log is compacted",
    "the tier cannot write",
    "writes are taken again",
];

thread_local! {
    static SEEN: RefCell<BTreeSet<&'static str>> = const { RefCell::new(BTreeSet::new()) };
    static IS_TRACED: bool = number("ALMANDINE_TEST_SEEDS") == Some(1);
}

fn seen(situation: &'static str) {
    assert!(SITUATIONS.contains(&situation));
    trace(|| format!("({situation})"));
    SEEN.with_borrow_mut(|seen| seen.insert(situation));
}

fn trace(line: impl FnOnce() -> String) {
    if IS_TRACED.with(|&is_traced| is_traced) {
        println!("{}", line());
    }
}

fn number(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a whole number, not {text:?}")))
}

fn pass_time(millis: i64) {
    TIME.set(Some(UnixMillis(UnixMillis::now().0 + millis)));
    trace(|| format!("the time is {}", UnixMillis::now().0));
}

fn simulate(seed: u64) {
    let mut random = Rng::with_seed(seed);
    disk::WITNESS.set(seen);
    fastrand::seed(random.u64(..));
    TIME.set(Some(UnixMillis(1_800_000_000_000)));
    let (memory, data_bytes) = (random.u8(..10), [1, 3, 12][random.usize(..3)] << 10);
    let cap = match memory {
        0..4 => Cap { data_bytes, ..Cap::default() },
        4 => Cap { data_bytes, eviction: Eviction::AnyKey(Order::Random), ..Cap::default() },
        _ => Cap::default(),
    };
    let world = Rc::new(World {
        model: RefCell::default(),
        requests: Requests::new(random.fork()).into(),
        random: random.fork().into(),
        has_faults: random.u8(..3) > 0,
        cap,
        spills: matches!(memory, 0..4),
    });
    let mut disk = Disk::new(Image::new(), random.u64(..));
    for _ in 0..LIVES {
        HASH_SEED.set(Some(random.u64(..)));
        let errors = disk.state().errors;
        let has_closed = life::live(&world, &disk);
        pass_time([0, 3, 100, 2000][random.usize(..4)]);
        let mut model = world.model.borrow_mut();
        if has_closed && disk.state().errors == errors {
            let image = disk.state().image();
            let borne: Vec<Image> =
                (0..3).filter_map(|_| verdicts::bear_damage(image.clone(), &model, &mut random)).collect();
            if let Some(image) = borne.into_iter().next().filter(|_| random.bool()) {
                trace(|| "the first damage that was borne stays".into());
                disk = Disk::new(image, random.u64(..));
            }
        }
        if random.bool() {
            trace(|| "the power fails".into());
            let image = disk.state().image_after_power_cut();
            disk = Disk::new(image, random.u64(..));
            model.cut_power();
        }
        let image = disk.state().image();
        let found = verdicts::check_and_recover(&image).unwrap_or_else(|refusal| panic!("{refusal}"));
        model.judge(&found, UnixMillis::now().0, false);
    }
}

#[test]
fn every_recovery_is_a_moment_that_clients_saw_with_all_that_was_promised() {
    let (first, count) = (number("ALMANDINE_TEST_SEED").unwrap_or(1), number("ALMANDINE_TEST_SEEDS").unwrap_or(SEEDS));
    let (next, tally, failed) = (AtomicU64::new(0), Mutex::new(BTreeMap::<&str, u64>::new()), Mutex::new(Vec::new()));
    let work = || {
        while let offset = next.fetch_add(1, Ordering::Relaxed)
            && offset < count
            && failed.lock().unwrap().len() < 5
        {
            let seed = first.wrapping_add(offset);
            if panic::catch_unwind(|| simulate(seed)).is_err() {
                println!("that was seed {seed}");
                disk::MEANWHILE.set(None);
                disk::IS_OBSERVING.set(false);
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
    let is_rare = |situation: &&&str| count >= SEEDS && tally.get(*situation).is_none_or(|&seeds| seeds < count / 100);
    assert_eq!(SITUATIONS.iter().filter(is_rare).collect::<Vec<_>>(), [&""; 0], "these situations are too rare");
}
