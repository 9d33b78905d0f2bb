//! Crashes among threads that race for real: writers, the keeper, the scribe and the driver.
//!
//! A writer's transactions commute with the others', so the number that each has done says what all the data must be.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use almandine_core::durable::{Closing, Fsync, Policy, Purposes, Threads};
use almandine_core::{Cap, Store, simulation};
use fastrand::Rng;

use super::disk::{Disk, Image};
use super::model::Data;
use super::server::{self, Command, Line, Observer, small_options, words};
use super::{number, verdicts};
use crate::Service;
use crate::worker::Workplace;

const WRITERS: usize = 3;
/// With the tier, they go on until it has read and compacted.
const LEAST_ROUNDS: usize = 12;
const MOST_ROUNDS: usize = 200;
/// No writer gets further ahead of the crashes, by so many transactions for each.
const PACE: i64 = 200;

type Counts = [i64; WRITERS];

fn transaction(writer: usize, n: i64) -> Vec<Command> {
    let (few, own) = (n % 7, format!("own{writer}:{}", n % 900));
    let mut lines = vec!["MULTI".into(), format!("INCR count{writer}")];
    lines.push(match n % 8 {
        0 => format!("HINCRBY hash{few} {} {n}", n % 300),
        1 => format!("ZINCRBY zset{few} {n} {}", n % 300),
        2 => format!("SADD set{few} {writer}:{n}"),
        3 => format!("RPUSH list{writer} {n}"),
        4 => format!("XADD stream{writer} {n}-0 n {n}"),
        5 => format!("BITFIELD bits{few} INCRBY u8 #{} 1", n % 500),
        6 => format!("DEL own{writer}:{}", n * 7 % 900),
        _ => format!("INCRBY sum{few} {n}"),
    });
    lines.push(format!("SET {own} {}", n.to_string().repeat(1 + n as usize % 23)));
    if n % 5 == 0 {
        lines.push(format!("COPY count{} seen{writer} REPLACE", (writer + 1) % WRITERS));
    }
    lines.push("EXEC".into());
    lines.iter().map(|line| words(line)).collect()
}

#[derive(Default)]
struct Progress {
    replied: [AtomicI64; WRITERS],
    allowed: AtomicI64,
    is_over: AtomicBool,
}

fn write(service: &Arc<Service>, writer: usize, progress: &Progress) {
    let (mut line, mut sent, mut owed) = (Line::at(&Workplace::without_executor(Arc::clone(service))), 0, 0);
    while !progress.is_over.load(Ordering::Relaxed) {
        if owed == 0 && sent < progress.allowed.load(Ordering::Relaxed) {
            let commands: Vec<Command> = (sent + 1..=sent + 4).flat_map(|n| transaction(writer, n)).collect();
            line.send(&commands);
            (sent, owed) = (sent + 4, commands.len());
        }
        let replies = line.run().1;
        assert!(!replies.iter().any(|reply| reply.is_error()), "{replies:?}");
        owed -= replies.len();
        if owed == 0 {
            progress.replied[writer].store(sent, Ordering::Release);
        }
        if replies.is_empty() {
            thread::sleep(Duration::from_micros(50));
        }
    }
}

/// Removes a string, and returns the number in it.
fn take_number(data: &mut Data, key: String) -> i64 {
    data.remove(&(0, key)).map_or(0, |contents| contents.parts[0].0.items()[1].text().parse().unwrap())
}

/// A server that keeps nothing, and runs one transaction at a time.
struct Twin {
    observer: Observer,
    done: Counts,
}

impl Twin {
    fn new() -> Self {
        let (store, disk) = (simulation::open(Default::default()).unwrap().0, Disk::new(Image::new(), 0));
        let (service, mut keeper) = server::open(store, &disk, Policy::default()).unwrap();
        keeper.recover().unwrap();
        Self { observer: Observer::new(&service), done: Counts::default() }
    }

    fn judge(&mut self, image: &Image, promised: Counts) {
        let mut found = verdicts::recover(image).unwrap();
        let counts: Counts = std::array::from_fn(|writer| take_number(&mut found, format!("count{writer}")));
        if (0..WRITERS).any(|writer| counts[writer] < self.done[writer]) {
            *self = Self::new();
        }
        for writer in 0..WRITERS {
            assert!(counts[writer] >= promised[writer], "{counts:?} are there, and {promised:?} were promised");
            let seen = take_number(&mut found, format!("seen{writer}"));
            assert!(seen <= counts[(writer + 1) % WRITERS], "a write is there, and one that it has read is not");
            let commands: Vec<Command> =
                (self.done[writer] + 1..=counts[writer]).flat_map(|n| transaction(writer, n)).collect();
            self.observer.ask_in(0, &commands);
        }
        self.done = counts;
        let mut expected = self.observer.read_all();
        expected.retain(|(_, key), _| !key.starts_with("count") && !key.starts_with("seen"));
        let wrong = expected.keys().chain(found.keys()).find(|name| expected.get(name) != found.get(name));
        assert_eq!(wrong, None, "after {counts:?} transactions");
    }
}

fn race(log: Option<Fsync>, spills: bool) {
    let mut random = Rng::with_seed(number("ALMANDINE_TEST_SEED").unwrap_or(1));
    let policy = Policy { log, spills, segment_bytes: Some(32 << 10), ..Policy::default() };
    let (disk, cap) =
        (Disk::new(Image::new(), random.u64(..)), Cap { data_bytes: u64::from(spills) * (96 << 10), ..Cap::default() });
    let (service, keeper) = server::open_with_cap(Store::open(small_options()).unwrap(), &disk, policy, cap).unwrap();
    let (recovered, outcome) = mpsc::channel();
    let threads = Threads::start(keeper, move |result| recovered.send(result).unwrap()).unwrap();
    outcome.recv().unwrap().unwrap();

    let (progress, mut crashes) = (Progress::default(), Vec::new());
    let replied = || progress.replied.each_ref().map(|count| count.load(Ordering::Acquire));
    let has_used_tier = || {
        let figures = service.store.session().batch().ok().and_then(|mut batch| batch.lock_nothing().tier_figures());
        figures.is_some_and(|figures| figures.reads > 100 && figures.compacted_bytes > 0)
    };
    thread::scope(|scope| {
        let (service, progress) = (&service, &progress);
        let writers: Vec<_> =
            (0..WRITERS).map(|writer| scope.spawn(move || write(service, writer, progress))).collect();
        let mut saved = Counts::default();
        for _ in (0..MOST_ROUNDS).take_while(|&round| round < LEAST_ROUNDS || (spills && !has_used_tier())) {
            let goal = replied().iter().sum::<i64>() + random.i64(1..PACE);
            progress.allowed.store(replied().into_iter().max().unwrap() + PACE, Ordering::Relaxed);
            while replied().iter().sum::<i64>() < goal && !writers.iter().any(|writer| writer.is_finished()) {
                thread::sleep(Duration::from_micros(50));
            }
            let (before, (done, outcome)) = (replied(), mpsc::channel());
            service
                .durability
                .save(Purposes::default(), Some(Box::new(move |saved| done.send(saved.is_ok()).unwrap())));
            thread::sleep(Duration::from_micros(random.u64(..3000)));
            let promised = if log == Some(Fsync::Always) { replied() } else { saved };
            crashes.push((disk.state().image_after_power_cut(), promised));
            if outcome.recv().unwrap() {
                saved = before;
            }
        }
        progress.is_over.store(true, Ordering::Relaxed);
    });
    service
        .durability
        .close(Closing { saves: Some(log.is_none()), is_forced: false }, Box::new(|closed| closed.unwrap()));
    threads.join();
    crashes.push((disk.state().image_after_power_cut(), replied()));

    assert_eq!(service.durability.status().saves, crashes.len() as u64);
    assert_eq!(has_used_tier(), spills);
    let mut twin = Twin::new();
    crashes.iter().for_each(|(image, promised)| twin.judge(image, *promised));
}

#[test]
fn racing_writers_with_checkpoints_alone() {
    race(None, false);
}

#[test]
fn racing_writers_with_everysec() {
    race(Some(Fsync::EverySecond), false);
}

#[test]
fn racing_writers_with_always() {
    race(Some(Fsync::Always), false);
}

#[test]
fn racing_writers_with_checkpoints_and_the_tier() {
    race(None, true);
}

#[test]
fn racing_writers_with_always_and_the_tier() {
    race(Some(Fsync::Always), true);
}
