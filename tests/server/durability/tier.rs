//! The storage tier, on a disk that works.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use almandine_harness::{Client, Signal, Value, wait_until};

use super::disk::Disk;
use super::folder::{EVERYSEC, Folder, NOTHING, assert_mentions, run_all};
use crate::scenes::{answer, batch, blocked, expect, let_pass, spill_all};

const MB: u64 = 1 << 20;
pub const TIER: &[&str] = &["--storage-tier", "yes"];

/// Different for each key and version, and never the same for long.
pub fn value(number: usize, version: usize, len: usize) -> String {
    let seed = format!("{number}.{version}/");
    seed.repeat(len / seed.len() + 1)[..len].to_owned()
}

pub fn set_all(client: &mut Client, numbers: Range<usize>, version: usize, len: usize) -> Vec<Value> {
    let set = |&number: &usize| ["SET".into(), format!("key{number}"), value(number, version, len)];
    numbers.collect::<Vec<_>>().chunks(200).flat_map(|numbers| client.pipeline(numbers.iter().map(set))).collect()
}

#[track_caller]
pub fn fill(client: &mut Client, numbers: Range<usize>, version: usize, len: usize) {
    assert_eq!(set_all(client, numbers, version, len).into_iter().find(Value::is_error), None);
}

#[track_caller]
pub fn assert_filled(client: &mut Client, numbers: Range<usize>, version: usize, len: usize) {
    for numbers in numbers.collect::<Vec<_>>().chunks(200) {
        for (&number, reply) in
            numbers.iter().zip(batch(client, numbers.iter().map(|number| format!("GET key{number}"))))
        {
            assert!(reply == Value::bulk(value(number, version, len)), "key{number} is {reply:.100?}");
        }
    }
}

/// With the room that is reserved for them.
fn disk_bytes(folder: &Folder) -> u64 {
    folder.names().iter().filter_map(|name| fs::metadata(folder.file(name)).ok()).map(|file| file.blocks() * 512).sum()
}

#[test]
fn ten_times_the_cap_stays_under_it_and_reads_back_also_after_a_kill() {
    const CAP: u64 = 8 * MB;
    const STRINGS: usize = 40_000;
    let (folder, level) = (Folder::new(), [TIER, EVERYSEC, &["--maxmemory", "8mb"]].concat());
    // The command, how many keys, and how many elements of 1,000 bytes each gets.
    let collections = [("HSET", 3000, 3), ("RPUSH", 100, 100), ("SADD", 10, 1000), ("ZADD", 1000, 10)];
    let elements = |number: usize, count: usize| (0..count).map(move |element| value(number, element, 1000));
    let (mut server, mut client) = folder.start(&level);
    let idle = server.resident_bytes();
    fill(&mut client, 0..STRINGS, 0, 1000);
    for (command, keys, count) in collections {
        let write = |number| {
            let pair = |(at, element): (usize, String)| {
                ["HSET", "ZADD"].contains(&command).then(|| at.to_string()).into_iter().chain([element])
            };
            [command.into(), format!("{command}{number}")]
                .into_iter()
                .chain(elements(number, count).enumerate().flat_map(pair))
                .collect::<Vec<_>>()
        };
        for numbers in (0..keys).collect::<Vec<_>>().chunks(1 + 200 / count) {
            assert!(
                client.pipeline(numbers.iter().copied().map(write)).iter().all(|reply| reply.integer() == count as i64)
            );
        }
    }
    client.run("COMMITAOF");

    for _ in 0..2 {
        assert_eq!(client.run("DBSIZE").integer(), STRINGS as i64 + 4110);
        assert_filled(&mut client, 0..STRINGS, 0, 1000);
        for ((command, keys, count), read) in
            collections.into_iter().zip(["HVALS _", "LRANGE _ 0 -1", "SMEMBERS _", "ZRANGE _ 0 -1"])
        {
            for number in 0..keys {
                let found = client.run(&read.replace('_', &format!("{command}{number}")));
                let found: BTreeSet<String> = found.items().iter().map(Value::text).collect();
                assert!(found == elements(number, count).collect(), "{command}{number}");
            }
        }
        // A debug build's code is large, and the operation log's ring is beyond so small a cap.
        let allowed = idle + CAP + CAP / 10 + 30 * MB + client.figure("mem_not_counted_for_evict");
        assert!(server.peak_resident_bytes() < allowed, "{}", server.peak_resident_bytes());
        assert_eq!(client.figure("evicted_keys"), 0);
        server.kill();
        (server, client) = folder.start(&level);
    }
}

#[test]
fn a_cold_key_costs_one_read_and_then_none_and_is_not_written_again() {
    let folder = Folder::new();
    let (_server, mut client) = folder.start(TIER);
    for (numbers, len) in [(0..2000, 10), (2000..3000, 5000), (3000..3010, 100_000), (3010..3012, 900_000)] {
        fill(&mut client, numbers.clone(), 0, len);
        spill_all(&mut client);
        let before = [client.figure("storage_reads"), client.figure("storage_spilled_bytes")];
        (0..2).for_each(|_| assert_filled(&mut client, numbers.clone(), 0, len));
        assert!(
            batch(&mut client, numbers.clone().map(|number| format!("GET absent{number}"))).iter().all(Value::is_null)
        );
        assert_eq!(client.figure("storage_cached_keys"), numbers.len() as u64);
        spill_all(&mut client);
        assert_eq!(
            [client.figure("storage_reads") - numbers.len() as u64, client.figure("storage_spilled_bytes")],
            before
        );
    }
}

#[test]
fn hot_keys_stay_in_memory_while_all_others_are_read() {
    let folder = Folder::new();
    let (_server, mut client) = folder.start(&[TIER, &["--memory", "2mb"]].concat());
    fill(&mut client, 0..20_000, 0, 500);
    (0..3).for_each(|_| assert_filled(&mut client, 0..1000, 0, 500));
    assert_filled(&mut client, 1000..20_000, 0, 500);
    let before = client.figure("storage_reads");
    assert_filled(&mut client, 0..1000, 0, 500);
    assert!(client.figure("storage_reads") - before < 100);
}

#[test]
fn walks_over_the_keys_find_those_on_disk_and_leave_them_there() {
    let folder = Folder::new();
    let (_server, mut client) = folder.start(TIER);
    fill(&mut client, 0..5000, 0, 20);
    run_all(&mut client, "SETRANGE large 2000000 x; RPUSH list 1 2; SELECT 1; SET other 1; SELECT 0");
    spill_all(&mut client);
    fill(&mut client, 4990..5010, 1, 20);
    let mut all: Vec<String> =
        (0..5010).map(|number| format!("key{number}")).chain(["large".into(), "list".into()]).collect();
    all.sort();
    let sorted = |names: &[Value]| {
        let mut names: Vec<String> = names.iter().map(Value::text).collect();
        names.sort();
        names
    };

    assert_eq!(sorted(client.run("KEYS *").items()), all);
    assert_eq!(sorted(batch(&mut client, ["MULTI", "KEYS *", "EXEC"])[2].items()[0].items()), all);
    for (options, expected) in
        [("COUNT 10", &all[..]), ("COUNT 100000", &all), ("COUNT 500 TYPE list", &["list".to_owned()])]
    {
        let (mut cursor, mut names) = (None, Vec::new());
        while cursor.as_deref() != Some("0") {
            let reply = client.run(&format!("SCAN {} {options}", cursor.as_deref().unwrap_or("0")));
            names.extend_from_slice(reply.items()[1].items());
            cursor = Some(reply.items()[0].text());
        }
        assert_eq!(sorted(&names), expected, "{options}");
    }
    let drawn: BTreeSet<String> = batch(&mut client, ["RANDOMKEY"; 50]).iter().map(Value::text).collect();
    assert!(drawn.len() > 40 && drawn.iter().all(|name| all.contains(name)), "{drawn:?}");
    assert_eq!(client.figure("storage_cached_keys"), 0);

    let sorts = "SORT list BY key* ALPHA GET key*";
    let expected = Value::Array([1, 2].map(|number| Value::bulk(value(number, 0, 20))).into());
    assert_eq!(client.run(sorts), expected);
    spill_all(&mut client);
    assert_eq!(batch(&mut client, ["MULTI", sorts, "EXEC"])[2].items(), [expected]);
}

#[test]
fn a_cursor_in_a_collection_outlasts_its_stays_on_disk() {
    let folder = Folder::new();
    let (_server, mut client) = folder.start(TIER);
    for (add, remove, scan) in
        [("SADD k N", "SREM", "SSCAN"), ("HSET k N v", "HDEL", "HSCAN"), ("ZADD k -N N", "ZREM", "ZSCAN")]
    {
        client.run("DEL k");
        batch(&mut client, (0..1000).map(|number| add.replace('N', &number.to_string())));
        batch(&mut client, (0..1000).step_by(10).map(|number| format!("{remove} k {number}")));
        let (mut cursor, mut seen) = (None, BTreeSet::new());
        while cursor.as_deref() != Some("0") {
            let reply = client.run(&format!("{scan} k {} COUNT 150", cursor.as_deref().unwrap_or("0")));
            seen.extend(reply.items()[1].items().iter().map(Value::text));
            cursor = Some(reply.items()[0].text());
            spill_all(&mut client);
        }
        assert!((0..1000).filter(|number| number % 10 > 0).all(|number| seen.contains(&number.to_string())), "{scan}");
    }
}

#[test]
fn watches_and_waits_go_by_keys_on_disk() {
    let folder = Folder::new();
    let (server, mut client) = folder.start(TIER);
    let mut watcher = server.client();
    for (meanwhile, is_aborted) in [("GET k", false), ("SET k 2", true), ("FLUSHDB", true), ("SWAPDB 0 2", true)] {
        run_all(&mut client, "SET k 1; SELECT 1; SET other 1; SELECT 0");
        watcher.run("WATCH k");
        spill_all(&mut client);
        client.run(meanwhile);
        assert_eq!(batch(&mut watcher, ["MULTI", "EXEC"])[1].is_null(), is_aborted, "{meanwhile}");
    }

    run_all(&mut client, "RPUSH to old; SELECT 3; RPUSH swapped in; SELECT 0");
    let (mut mover, mut popper) =
        (blocked(&server, "BLMOVE from to LEFT RIGHT 0"), blocked(&server, "BLPOP swapped 0"));
    spill_all(&mut client);
    client.run("RPUSH from new");
    assert_eq!(answer(&mut mover), r#""new""#);
    expect(&mut client, r#"LRANGE to 0 -1 -> ["old", "new"]"#);
    client.run("SWAPDB 0 3");
    assert_eq!(answer(&mut popper), r#"["swapped", "in"]"#);
}

#[test]
fn keys_that_expire_or_are_flushed_leave_the_disk_unasked() {
    let folder = Folder::new();
    let (_server, mut client) = folder.start(&[TIER, NOTHING].concat());
    let has_segments = || folder.names().iter().any(|name| name.ends_with(".segment"));
    run_all(
        &mut client,
        "SET brief 1 PX 700; HSETEX fields PX 700 FIELDS 1 a 1; HSETEX partly PX 700 FIELDS 1 a 1; HSET partly b 2",
    );
    batch(&mut client, (0..2000).map(|number| format!("SET key{number} v PX {}", 700 + number / 4)));
    spill_all(&mut client);
    let_pass(&mut client, 700);
    expect(&mut client, "GET brief -> null bulk\nHKEYS partly -> [\"b\"]\nDEL partly -> 1");
    wait_until("all have expired", || client.run("DBSIZE").integer() == 0 && !has_segments());

    for flush in ["FLUSHALL", "FLUSHDB"] {
        fill(&mut client, 0..2000, 0, 100);
        spill_all(&mut client);
        run_all(&mut client, &format!("SELECT 1; SET other 1; SELECT 0; {flush}"));
        expect(&mut client, "DBSIZE -> 0\nGET key1 -> null bulk");
        wait_until("the segments have gone", || !has_segments());
        assert_eq!(client.figure("storage_cold_keys"), 0);
    }
}

#[test]
fn endless_overwrites_keep_the_disk_near_the_live_data_and_a_restart_has_every_key() {
    const KEYS: usize = 8000;
    const LEN: usize = 4000;
    let (folder, level) = (Folder::new(), [TIER, &["--memory", "1mb"]].concat());
    let (mut server, mut client) = folder.start(&level);
    fill(&mut client, 0..KEYS, 0, LEN);
    client.run("SAVE");
    let (mut random, mut versions, mut peak) = (fastrand::Rng::with_seed(1), vec![0; KEYS], 0);
    for version in 1..=300 {
        let numbers: BTreeSet<usize> = (0..100).map(|_| random.usize(..KEYS)).collect();
        numbers.iter().for_each(|&number| versions[number] = version);
        client.pipeline(
            numbers.iter().map(|&number| ["SET".into(), format!("key{number}"), value(number, version, LEN)]),
        );
        peak = peak.max(disk_bytes(&folder));
    }
    assert!(peak < (KEYS * LEN) as u64 * 5 / 2, "{peak}");
    assert!(client.figure("storage_compacted_bytes") > 0 && client.figure("rdb_saves") > 1);
    server.signal(Signal::TERM);
    server.wait();
    let (_server, mut client) = folder.start(&level);
    (0..KEYS).for_each(|number| assert_filled(&mut client, number..number + 1, versions[number], LEN));
}

#[test]
fn a_checkpoint_and_a_restart_leave_what_is_on_disk_alone() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (mut server, mut client) = disk.start(&folder, TIER);
    fill(&mut client, 0..5000, 0, 2000);
    spill_all(&mut client);
    assert_filled(&mut client, 0..2500, 0, 2000);
    disk.fail("read.segment");
    client.run("SAVE");
    assert!(fs::metadata(folder.file(&folder.newest(".checkpoint"))).unwrap().len() < 5000 * 25);
    server.kill();
    // Neither another size of the index nor the lack of the setting keeps the keys from being found.
    let (server, mut client) = disk.start(&folder, &["--index", "4mb"]);
    assert_eq!((client.run("DBSIZE").integer(), disk.has_met("read.segment")), (5000, false));
    server.wait_for_output("the storage tier is on");
    disk.allow("read.segment");
    assert_filled(&mut client, 0..5000, 0, 2000);
}

#[test]
fn a_checkpoint_that_is_kept_keeps_its_segments() {
    let (folder, level) = (Folder::new(), [TIER, NOTHING, &["--checkpoints-kept", "2"]].concat());
    for version in 0..2 {
        let (_server, mut client) = folder.start(&level);
        fill(&mut client, 0..2000, version, 2000);
        spill_all(&mut client);
        client.run("SAVE");
        client.run("DEL key0");
        fill(&mut client, 1..2000, 9, 2000);
        spill_all(&mut client);
    }
    assert_filled(&mut folder.start(&level).1, 0..2000, 1, 2000);
    assert_filled(&mut folder.repaired().start(&[]).1, 0..2000, 1, 2000);
    fs::remove_file(folder.file(&folder.newest(".checkpoint"))).unwrap();
    assert_filled(&mut folder.start(&level).1, 0..2000, 0, 2000);
}

#[test]
fn what_memory_cannot_hold_at_once_is_refused_and_nothing_is_lost() {
    let folder = Folder::new();
    let (_server, mut client) = folder.start(&[TIER, NOTHING, &["--maxmemory", "8mb"]].concat());
    fill(&mut client, 0..40, 0, 1 << 20);
    spill_all(&mut client);
    let keys = (0..40).map(|number| format!(" key{number}")).collect::<String>();
    assert_mentions(&client.run(&format!("DEL{keys}")).error_text(), &["half of maxmemory"]);
    batch(&mut client, (0..40).map(|number| format!("RPUSH numbers {number}")));
    let sorted = batch(&mut client, ["MULTI", "SORT numbers BY key* ALPHA", "EXEC"]);
    assert_mentions(&sorted[2].items()[0].error_text(), &["half of maxmemory"]);
    assert_filled(&mut client, 0..40, 0, 1 << 20);
    // One name may take any amount, in however many databases.
    run_all(&mut client, "SETRANGE k 20000000 x");
    run_all(&mut client, "COPY k k DB 1");
    spill_all(&mut client);
    expect(&mut client, "STRLEN k -> 20000001\nDBSIZE -> 42");

    client.run("FLUSHALL");
    client.run("CONFIG SET maxmemory 1500kb");
    let taken = (0..)
        .step_by(1000)
        .find(|&start| set_all(&mut client, start..start + 1000, 0, 1).iter().any(Value::is_error))
        .unwrap();
    assert!(taken > 50_000, "{taken}");
    assert_filled(&mut client, taken - 2000..taken, 0, 1);
    assert_eq!(client.info("storage_tier"), "1");
}
