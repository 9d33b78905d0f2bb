//! Walking the keys, and what OBJECT says about them.

use std::collections::BTreeSet;
use std::ops::Range;
use std::thread;

use almandine_harness::{Client, Value, wait_until};

use crate::launch::almandine;

fn fill(client: &mut Client, prefix: &str, numbers: Range<usize>) {
    let replies = client.pipeline(numbers.map(|n| ["SET".to_owned(), format!("{prefix}:{n}"), n.to_string()]));
    assert!(replies.iter().all(|reply| *reply == Value::ok()));
}

const STABLE_KEYS: usize = 2000;

/// One whole walk, which must return every stable key. `between_steps` runs while the cursor is held.
fn walk_finds_the_stable_keys(client: &mut Client, count: usize, mut between_steps: impl FnMut()) {
    let mut missing: BTreeSet<String> = (0..STABLE_KEYS).map(|n| format!("stable:{n}")).collect();
    let mut cursor = "0".to_owned();
    loop {
        let reply = client.run(&format!("SCAN {cursor} COUNT {count} MATCH stable:*"));
        for key in reply.items()[1].items() {
            missing.remove(&key.text());
        }
        cursor = reply.items()[0].text();
        if cursor == "0" {
            break;
        }
        between_steps();
    }
    assert!(missing.is_empty(), "SCAN missed {} keys, among them {:?}", missing.len(), missing.first());
}

#[test]
fn scan_returns_every_stable_key_when_the_index_grows_between_its_steps() {
    let server = almandine(2).args(["--index", "64kb"]).start();
    let (mut scanner, mut writer) = (server.client(), server.client());
    fill(&mut writer, "stable", 0..STABLE_KEYS);
    let mut batches = 0..100;
    walk_finds_the_stable_keys(&mut scanner, 10, || {
        if let Some(batch) = batches.next() {
            fill(&mut writer, "new", batch * 2000..(batch + 1) * 2000);
        }
    });
    assert!(batches.is_empty(), "the walk ended before the index had grown: COUNT is not heeded");
}

#[test]
fn scan_returns_every_stable_key_while_writers_grow_the_index_and_move_records() {
    const KEYS_EACH: usize = 100_000;
    let server = almandine(4).args(["--index", "64kb", "--page", "64kb"]).start();
    let mut scanner = server.client();
    fill(&mut scanner, "stable", 0..STABLE_KEYS);
    thread::scope(|scope| {
        let writers = ["left", "right"].map(|prefix| {
            let mut client = server.client();
            scope.spawn(move || {
                for first in (0..KEYS_EACH).step_by(1000) {
                    fill(&mut client, prefix, first..first + 1000);
                    let stable = (0..100).map(|n| format!("stable:{}", (first / 10 + n) % STABLE_KEYS));
                    client.pipeline(stable.map(|key| ["APPEND".to_owned(), key, "x".repeat(30)]));
                }
            })
        });
        loop {
            walk_finds_the_stable_keys(&mut scanner, 100, || ());
            if writers.iter().all(|writer| writer.is_finished()) {
                break;
            }
        }
    });

    assert_eq!(scanner.run("DBSIZE").integer(), (STABLE_KEYS + 2 * KEYS_EACH) as i64);
    for prefix in ["left", "right"] {
        let values = scanner.pipeline((0..KEYS_EACH).map(|n| ["GET".to_owned(), format!("{prefix}:{n}")]));
        for (n, value) in values.into_iter().enumerate() {
            assert_eq!(value, Value::bulk(n.to_string()));
        }
    }
}

#[test]
fn an_index_at_its_maximum_size_still_takes_keys() {
    let server = almandine(2).args(["--index", "64kb", "--index-max-size", "64kb"]).start();
    let mut client = server.client();
    fill(&mut client, "stable", 0..STABLE_KEYS);
    fill(&mut client, "more", 0..50_000);
    assert_eq!(client.run("DBSIZE").integer(), STABLE_KEYS as i64 + 50_000);
    assert_eq!(client.run("MGET more:0 more:49999").items(), [Value::bulk("0"), Value::bulk("49999")]);
    walk_finds_the_stable_keys(&mut client, 1000, || ());
}

#[test]
fn randomkey_reaches_every_key_of_its_database_and_no_other() {
    let server = almandine(2).start();
    let mut client = server.client();
    fill(&mut client, "elsewhere", 0..1000);
    assert_eq!(client.run("SELECT 1"), Value::ok());
    fill(&mut client, "here", 0..5);
    let mut seen = BTreeSet::new();
    wait_until("five keys have been drawn", || {
        seen.extend(client.pipeline([["RANDOMKEY"]; 50]).iter().map(Value::text));
        seen.len() >= 5
    });
    assert_eq!(seen, (0..5).map(|n| format!("here:{n}")).collect());
}

#[test]
fn idle_time_grows_until_a_key_is_touched_or_read() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(client.run("MSET touched 1 read 1 left 1"), Value::ok());
    wait_until("the keys have been idle", || client.run("OBJECT IDLETIME left").integer() >= 3);
    assert_eq!(client.run("TOUCH touched missing").integer(), 1);
    assert_eq!(client.run("GET read"), Value::bulk("1"));
    assert_eq!(client.run("EXISTS left").integer(), 1);
    let [touched, read, left] =
        ["touched", "read", "left"].map(|key| client.call(&["OBJECT", "IDLETIME", key]).integer());
    assert!(left >= 3 && touched <= left - 2 && read <= left - 2, "touched {touched}, read {read}, left {left}");
}

#[test]
fn the_encoding_of_a_string_follows_from_its_content_and_it_is_never_shared() {
    let server = almandine(2).start();
    let mut client = server.client();
    for (value, encoding) in [("-123", "int"), ("0123", "embstr"), ("text", "embstr"), (&"x".repeat(1000), "raw")] {
        let (head, tail) = value.split_at(1);
        client.pipeline([["SET", "whole", value], ["SET", "pieced", head], ["APPEND", "pieced", tail]]);
        for key in ["whole", "pieced"] {
            assert_eq!(client.call(&["OBJECT", "ENCODING", key]), Value::bulk(encoding), "{key}");
            assert_eq!(client.call(&["OBJECT", "REFCOUNT", key]).integer(), 1);
        }
    }
}
