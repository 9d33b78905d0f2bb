//! Rounds of `kill -9` under load, on one folder. `ALMANDINE_TEST_KILLS` says how many.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use almandine_harness::{Client, Value, encode, wait_until};

use super::folder::{ALWAYS, EVERYSEC, Folder};
use crate::seed::{number, seed};

const WRITERS: usize = 4;

/// Ways to count: commands that add one to the count at `K`, and one that reads it. `N` is the new count, and `V` that with
/// some padding. A writer goes through them in turn, so the counts tell which of its steps have survived, and how often.
const COUNTERS: &[(&str, &str)] = &[
    ("INCR K", "GET K"),
    ("SET K V", "GET K"),
    ("APPEND K x", "STRLEN K"),
    ("RPUSH K N", "LLEN K"),
    ("HINCRBY K field 1", "HGET K field"),
    ("HSET K N x", "HLEN K"),
    ("SADD K N", "SCARD K"),
    ("ZADD K N N", "ZCARD K"),
    ("XADD K * count N", "XLEN K"),
    ("SETBIT K N 1", "BITCOUNT K"),
    ("MULTI; INCR K; SELECT 1; INCR total; SELECT 0; EXEC", "GET K"),
];

/// Each has several keys, and the last way's keys add up to `total`.
const SLOTS: usize = 5 * COUNTERS.len();

fn commands(script: &str, writer: usize, step: usize) -> Vec<Vec<String>> {
    let count = step / SLOTS + 1;
    let fill = |word: &str| match word {
        "K" => format!("{writer}:{}", step % SLOTS),
        "N" => count.to_string(),
        "V" => format!("{count}{}", " ".repeat([0, 20, 3000, 0, 100_000, 0, 500][step % 7])),
        _ => word.to_owned(),
    };
    script.split(';').map(|line| line.split_whitespace().map(fill).collect()).collect()
}

fn count_in(reply: &Value) -> usize {
    match reply {
        Value::Integer(count) => *count as usize,
        _ if reply.is_null() => 0,
        _ => reply.text().trim_end().parse().unwrap(),
    }
}

/// How many of a writer's steps have been acknowledged, and how many sent.
#[derive(Clone, Copy, Debug, Default)]
struct Progress {
    acknowledged: usize,
    sent: usize,
}

/// Goes on from step `from` until the server is gone.
fn write(mut client: Client, writer: usize, from: usize, all_steps: &AtomicUsize) -> Progress {
    let mut progress = Progress { acknowledged: from, sent: from };
    loop {
        progress.sent += [1, 3, 16, 100][writer];
        let script = |step: usize| commands(COUNTERS[step % COUNTERS.len()].0, writer, step);
        let (steps, mut wire) = ((progress.acknowledged..progress.sent).map(script).collect::<Vec<_>>(), Vec::new());
        steps.iter().flatten().for_each(|command| encode(&mut wire, command));
        let _ = client.send_raw(&wire);
        for step in steps {
            for command in step {
                let Ok(reply) = client.receive() else { return progress };
                assert!(!reply.is_error(), "{}: {reply:?}", command[0]);
            }
            progress.acknowledged += 1;
            all_steps.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// The highest total that a reader is shown.
fn read(mut client: Client) -> usize {
    let mut shown = 0;
    let _ = client.try_call(&["SELECT", "1"]);
    while let Ok(total) = client.try_call(&["GET", "total"]) {
        shown = count_in(&total);
        thread::yield_now();
    }
    shown
}

/// How many steps of each writer the server has, and the total. Panics unless they are its first steps, each once and whole.
fn survey(client: &mut Client) -> ([usize; WRITERS], usize) {
    let mut total = 0;
    let steps = std::array::from_fn(|writer| {
        let reads = (0..SLOTS).flat_map(|slot| commands(COUNTERS[slot % COUNTERS.len()].1, writer, slot));
        let counts: Vec<usize> = client.pipeline(reads).iter().map(count_in).collect();
        let steps: usize = counts.iter().sum();
        let expected: Vec<usize> = (0..SLOTS).map(|slot| (steps + SLOTS - 1 - slot) / SLOTS).collect();
        assert_eq!(counts, expected, "writer {writer} has a gap, or a step twice");
        total += steps / COUNTERS.len();
        steps
    });
    client.run("SELECT 1");
    assert_eq!(count_in(&client.run("GET total")), total, "a transaction is torn");
    (steps, total)
}

fn kill_under_load(level: &[&str], more: &[&str], rounds: u64) {
    let (folder, mut random) = (Folder::new(), fastrand::Rng::with_seed(seed()));
    // So that kills also meet checkpoints, and changes of the log's file.
    let launch = folder.launch(level).args(["--auto-aof-rewrite-min-size", "2mb", "--index", "64kb"]).args(more);
    let (mut progress, mut shown) = ([Progress::default(); WRITERS], 0);
    for round in 0..=rounds {
        let server = launch.start();
        let (steps, total) = survey(&mut server.client());
        for (steps, progress) in steps.into_iter().zip(progress) {
            let least = if level == ALWAYS { progress.acknowledged } else { 0 };
            assert!((least..=progress.sent).contains(&steps), "round {round}: {steps} steps after {progress:?}");
        }
        assert!(level != ALWAYS || total >= shown, "round {round}: {shown} was shown, and {total} is left");
        if round == rounds {
            return println!("{} steps have survived {rounds} kills", steps.iter().sum::<usize>());
        }

        let all_steps = &AtomicUsize::new(0);
        (progress, shown) = thread::scope(|scope| {
            // Moved here so that a panic kills it, which ends the threads.
            let server = &mut { server };
            let writers: [_; WRITERS] = std::array::from_fn(|writer| {
                let client = server.client();
                scope.spawn(move || write(client, writer, steps[writer], all_steps))
            });
            let (reader, wanted) = (server.client(), random.usize(1..4000));
            let reader = scope.spawn(move || read(reader));
            wait_until("the writers get on", || all_steps.load(Ordering::Relaxed) >= wanted);
            if random.bool() {
                server.client().run("BGSAVE");
                thread::sleep(Duration::from_micros(random.u64(0..30_000)));
            }
            server.kill();
            (writers.map(|writer| writer.join().unwrap()), reader.join().unwrap())
        });
        if random.u8(0..4) == 0 {
            // Recovery must survive a kill too.
            let _server = launch.spawn();
            thread::sleep(Duration::from_micros(random.u64(0..60_000)));
        }
    }
}

#[test]
fn with_always_no_kill_loses_a_write_that_was_acknowledged_or_shown() {
    kill_under_load(ALWAYS, &[], number("ALMANDINE_TEST_KILLS").unwrap_or(8));
}

#[test]
fn with_everysec_a_kill_leaves_the_first_writes_of_each_client() {
    kill_under_load(EVERYSEC, &[], number("ALMANDINE_TEST_KILLS").unwrap_or(4));
}

#[test]
fn nor_does_one_lose_a_write_while_keys_go_to_disk() {
    let tier = ["--storage-tier", "yes", "--memory", "256kb", "--segment", "256kb"];
    kill_under_load(ALWAYS, &tier, number("ALMANDINE_TEST_KILLS").unwrap_or(6));
}
