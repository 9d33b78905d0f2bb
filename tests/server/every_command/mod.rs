//! Kinds of fault that any one command could have. Each test goes through every command in the table that has keys.

mod races;
mod rights;
mod samples;

use std::collections::BTreeSet;

use almandine_harness::{Client, Value, wait_until};
use samples::{Sample, TYPES, fill, state};

use crate::launch::almandine;
use crate::scenes::{answer, batch, blocked, expect, let_pass, spill_all};

fn in_both_forms() -> impl Iterator<Item = (Sample, bool)> {
    samples::all().flat_map(|sample| [(sample, false), (sample, true)])
}

fn states(client: &mut Client) -> [(String, Value, bool); 3] {
    ["k", "j", "d"].map(|key| state(client, key))
}

fn has_flag(client: &mut Client, sample: Sample, flag: &str) -> bool {
    let info = client.call(&["COMMAND", "INFO", sample.line.split(' ').next().unwrap()]);
    info.items()[0].items()[2].items().contains(&Value::simple(flag))
}

#[test]
fn every_command_with_keys_has_a_sample_that_works() {
    let server = almandine(1).start();
    let mut client = server.client();
    let table = client.run("COMMAND");
    let entries = table.items().iter().flat_map(|entry| [entry].into_iter().chain(entry.items()[9].items()));
    // A script does whatever its commands do, and a shard channel is no key.
    let is_on_data = |entry: &&Value| {
        !["@scripting", "@pubsub"].iter().any(|name| entry.items()[6].items().contains(&Value::simple(name)))
    };
    let names: Vec<String> = entries
        .filter(is_on_data)
        .filter(|entry| !entry.items()[8].items().is_empty())
        .map(|entry| entry.items()[0].text())
        .collect();
    assert!(names.len() > 200, "{}", names.len());
    for name in names {
        let start = name.replace('|', " ") + " ";
        assert!(samples::all().any(|sample| sample.line.starts_with(&start)), "{name} has no sample");
    }
    for sample in samples::all().filter(|sample| !sample.has("freq")) {
        sample.prepare(&mut client, true);
        let reply = client.run(sample.line);
        assert!(!reply.is_error(), "{sample:?} gave {reply:?}");
    }
}

#[test]
fn a_key_of_another_type_is_refused_and_nothing_changes() {
    let server = almandine(1).start();
    let mut client = server.client();
    let suits_any = |sample: Sample| samples::all().filter(|other| other.line == sample.line).count() > 1;
    for (sample, is_large) in in_both_forms().filter(|&(sample, _)| !suits_any(sample)) {
        let accepted: &[&str] = match sample.kind {
            _ if sample.line.starts_with("sort") => &["list", "set", "zset"],
            "zset" if ["zdiff", "zinter", "zunion"].iter().any(|name| sample.line.starts_with(name)) => {
                &["zset", "set"]
            }
            "hll" => &[],
            "geo" => &["zset"],
            _ => &[sample.kind],
        };
        for key in ["k", "j"].into_iter().filter(|key| sample.has(key)) {
            for other in TYPES.into_iter().filter(|other| !accepted.contains(other)) {
                sample.prepare(&mut client, is_large);
                fill(&mut client, key, other, is_large);
                let (before, reply) = (states(&mut client), format!("{:?}", client.run(sample.line)));
                let complaint = if sample.has("lcs") { "must contain string values" } else { "WRONGTYPE" };
                assert!(reply.contains(complaint), "{sample:?} gave {reply} with a {other} in {key}");
                assert_eq!(states(&mut client), before, "{sample:?} with a {other} in {key}");
            }
        }
    }
}

#[test]
fn a_destination_of_any_type_is_replaced_with_its_expiry() {
    let server = almandine(1).start();
    let mut client = server.client();
    for (sample, is_large) in in_both_forms().filter(|(sample, _)| sample.has("d")) {
        sample.prepare(&mut client, is_large);
        let expected = (client.run(sample.line), states(&mut client));
        for other in TYPES {
            sample.prepare(&mut client, is_large);
            fill(&mut client, "d", other, is_large);
            client.run("EXPIRE d 9000");
            assert_eq!((client.run(sample.line), states(&mut client)), expected, "{sample:?} over a {other}");
        }
    }
}

#[test]
fn an_expired_key_is_an_absent_key() {
    let server = almandine(1).start();
    let mut client = server.client();
    for (sample, is_large) in in_both_forms().filter(|(sample, _)| sample.has("k")) {
        let outcomes = ["DEL k", "PEXPIRE k 1"].map(|removal| {
            sample.prepare(&mut client, is_large);
            client.run(removal);
            // On another key, so that the sample is mostly the first to come across this one.
            if removal != "DEL k" {
                let_pass(&mut client, 1);
            }
            (client.run(sample.line), states(&mut client))
        });
        assert_eq!(outcomes[0], outcomes[1], "{sample:?}");
    }
}

#[test]
fn an_expired_element_is_an_absent_element() {
    let server = almandine(1).start();
    let mut client = server.client();
    for sample in samples::all().filter(|sample| sample.has("k") && !sample.is_momentary()) {
        let removals = match sample.kind {
            "hash" => ["HDEL k m", "HPEXPIRE k 1 FIELDS 1 m"],
            "zset" | "geo" => ["ZREM k m", "ZPEXPIRE k 1 MEMBERS 1 m"],
            _ => continue,
        };
        let outcomes = removals.map(|removal| {
            sample.prepare(&mut client, true);
            client.run(removal);
            let_pass(&mut client, 1);
            (batch(&mut client, ["MULTI", sample.line, "EXEC"]), states(&mut client))
        });
        assert_eq!(outcomes[0], outcomes[1], "{sample:?}");
    }
}

#[test]
fn a_change_aborts_a_watch_and_leaves_no_empty_collection() {
    let server = almandine(2).start();
    let (mut client, mut watcher) = (server.client(), server.client());
    let mut emptied = 0;
    for (sample, is_large) in in_both_forms() {
        for key in ["k", "j", "d"].into_iter().filter(|key| sample.has(key)) {
            sample.prepare(&mut client, is_large);
            let before = state(&mut client, key);
            watcher.call(&["WATCH", key]);
            client.run(sample.line);
            let (after, is_aborted) = (state(&mut client, key), batch(&mut watcher, ["MULTI", "EXEC"])[1].is_null());
            assert!(is_aborted || after == before, "{sample:?} changed {key} unseen");
            assert!(!is_aborted || !has_flag(&mut client, sample, "readonly"), "{sample:?} aborts a watch");
            assert!(after.0 == "stream" || after.1 != Value::Array(vec![]), "{sample:?} left {key} empty");
            emptied += usize::from(before.0 != "none" && after.0 == "none");
        }
    }
    assert!(emptied > 100, "{emptied}");
}

#[test]
fn a_change_to_a_collection_keeps_its_expiry_and_spares_its_copy() {
    let server = almandine(1).start();
    let mut client = server.client();
    for (sample, is_large) in in_both_forms().filter(|(sample, _)| sample.has("k")) {
        sample.prepare(&mut client, is_large);
        batch(&mut client, ["EXPIRE k 9000", "COPY k copy"]);
        let before = state(&mut client, "k");
        client.run(sample.line);
        let (kind, _, has_expiry) = state(&mut client, "k");
        assert!(has_expiry || kind == "none" || sample.has("persist") || sample.has("getset"), "{sample:?}");
        assert_eq!(state(&mut client, "copy"), before, "{sample:?}");
    }
}

#[test]
fn any_write_to_a_tagged_key_advances_its_tag_by_one() {
    let server = almandine(1).start();
    let mut client = server.client();
    for sample in samples::all().filter(|sample| sample.kind == "string" && !sample.has("setifgreater")) {
        for key in ["k", "d"].into_iter().filter(|key| sample.has(key)) {
            sample.prepare(&mut client, false);
            batch(&mut client, [format!("SETIFGREATER {key} 1 5"), format!("WATCH {key}")]);
            client.run(sample.line);
            let is_written = batch(&mut client, ["MULTI", "EXEC"])[1].is_null();
            if let Value::Array(parts) = client.call(&["GETWITHETAG", key]) {
                assert_eq!(parts[0].integer(), 5 + i64::from(is_written), "{sample:?}");
            }
        }
    }
}

#[test]
fn a_reply_is_the_same_at_once_inside_multi_and_after_a_wait() {
    let server = almandine(2).start();
    let mut client = server.client();
    for (sample, is_large) in in_both_forms().filter(|(sample, _)| !sample.has("watch") && !sample.is_momentary()) {
        sample.prepare(&mut client, is_large);
        let at_once = batch(&mut client, [sample.line, "ECHO next"]);
        assert_eq!(at_once[1], Value::bulk("next"), "{sample:?}");
        sample.prepare(&mut client, is_large);
        assert_eq!(batch(&mut client, ["MULTI", sample.line, "ECHO next", "EXEC"])[3].items(), at_once, "{sample:?}");

        if has_flag(&mut client, sample, "blocking") && (is_large || !sample.has("xreadgroup")) {
            let line = sample.line.replace("0.001", "0").replace(" streams", " block 0 streams");
            sample.prepare(&mut client, is_large);
            batch(&mut client, ["COPY k full", if sample.has("xreadgroup") { "XTRIM k MAXLEN 0" } else { "DEL k" }]);
            let mut waiter = blocked(&server, &line);
            client.run("RENAME full k");
            assert_eq!(answer(&mut waiter), format!("{:?}", at_once[0]), "{sample:?}");
        }
    }
    expect(
        &mut client,
        r#"
        ZADD a 1 x 2 y -> 2
        BZMPOP 0 2 a b MIN COUNT 2 -> ["a", [["x", "1"], ["y", "2"]]]
    "#,
    );
}

#[test]
fn a_change_invalidates_a_tracked_key() {
    let server = almandine(2).start();
    let (mut client, mut tracker) = (server.client(), server.client());
    batch(&mut tracker, ["HELLO 3", "CLIENT TRACKING ON"]);
    let mut heard = |line: &str| {
        tracker.send(&line.split(' ').collect::<Vec<_>>()).unwrap();
        std::iter::repeat_with(|| tracker.receive().unwrap())
            .take_while(|value| matches!(value, Value::Push(_)))
            .count()
    };
    for (sample, is_large) in in_both_forms() {
        for key in ["k", "j", "d"].into_iter().filter(|key| sample.has(key)) {
            sample.prepare(&mut client, is_large);
            let before = state(&mut client, key);
            heard(&format!("EXISTS {key}"));
            client.run(sample.line);
            assert!(heard("PING") > 0 || state(&mut client, key) == before, "{sample:?} changed {key} untold");
        }
    }
}

#[test]
fn extreme_numbers_cost_no_panic_and_no_memory() {
    #[rustfmt::skip]
    const EXTREMES: [&str; 13] = [
        "9223372036854775807", "-9223372036854775808", "-9223372036854775807", "4611686018427387903", "-4611686018427387903",
        "18446744073709551615", "4294967296", "-4294967296", "nan", "inf", "-inf", "1e308", "-0",
    ];
    let server = almandine(1).start();
    let mut client = server.client();
    for (sample, is_large) in in_both_forms() {
        let words: Vec<&str> = sample.line.split(' ').collect();
        for position in (1..words.len()).filter(|&at| words[at].contains(|letter: char| letter.is_ascii_digit())) {
            for extreme in EXTREMES {
                sample.prepare(&mut client, is_large);
                let line = [&words[..position], &[extreme], &words[position + 1..]].concat().join(" ");
                let replies = batch(&mut client, ["MULTI", &line, "ECHO next", "EXEC"]);
                assert_eq!(replies[3].items()[1], Value::bulk("next"), "{line}");
            }
        }
    }
    assert!(server.peak_resident_bytes() < 100 << 20, "{}", server.peak_resident_bytes());
}

#[test]
fn a_huge_collections_memory_is_counted_and_comes_back() {
    let server = almandine(1).start();
    let mut client = server.client();
    let adds = ["RPUSH k N", "SADD k N", "HSET k N v", "ZADD k 1 N", "XADD k * N v"];
    for (add, removal) in adds.into_iter().zip(["DEL k", "UNLINK k", "SET k v", "PEXPIRE k 1", "FLUSHDB"]) {
        client.run("DEL k");
        batch(&mut client, (0..100_000).map(|number| add.replace(" N", &format!(" element-{number}"))));
        assert!(client.info("store_heap_bytes").parse::<u64>().unwrap() > 1_200_000, "{add}");
        client.run(removal);
        wait_until("the heap is empty", || client.info("store_heap_bytes") == "0");
    }
}

#[test]
fn prefetching_bears_any_request_on_any_key() {
    let server = almandine(1).start();
    let mut client = server.client();
    for kind in TYPES.into_iter().chain(["hll"]) {
        for line in
            samples::all().map(|sample| sample.line).filter(|line| !line.starts_with("watch")).collect::<BTreeSet<_>>()
        {
            ["k", "j"].into_iter().for_each(|key| fill(&mut client, key, kind, true));
            // Queued requests are prefetched too. Each is cut short in every way, on two keys in turn.
            let words: Vec<&str> = line.split(' ').collect();
            let cuts =
                (1..=words.len()).map(|len| words[..len].join(" ")).flat_map(|cut| [cut.replacen(" k", " j", 1), cut]);
            let replies = batch(&mut client, ["MULTI".into()].into_iter().chain(cuts).chain(["DISCARD".into()]));
            assert_eq!(replies.last(), Some(&Value::ok()), "{line} on a {kind}");
        }
    }
}

#[test]
fn a_key_on_disk_is_a_key_in_memory() {
    let server = almandine(1).args(["--storage-tier", "yes", "--save", ""]).start();
    let mut client = server.client();
    // Every third runs inside a transaction.
    for ((sample, is_large), number) in
        in_both_forms().filter(|(sample, _)| sample.has("k") && !sample.has("freq")).zip(0..)
    {
        let is_queued = number % 3 == 0 && !sample.has("watch");
        let outcomes = [false, true].map(|is_cold| {
            sample.prepare(&mut client, is_large);
            if is_cold {
                spill_all(&mut client);
            }
            let replies = if is_queued {
                batch(&mut client, ["MULTI", sample.line, "EXEC"])
            } else {
                vec![client.run(sample.line)]
            };
            (if sample.is_momentary() { Vec::new() } else { replies }, states(&mut client))
        });
        assert_eq!(outcomes[0], outcomes[1], "{sample:?}");
    }
}
