//! The memory cap: refusing, evicting, and what is counted.

use std::ops::Range;
use std::thread;

use almandine_harness::{Client, Contents, Server, Value, wait_until};

use crate::launch::almandine;

const MB: u64 = 1 << 20;
const CAP: u64 = 8 * MB;
const OOM: &str = "OOM command not allowed when used memory > 'maxmemory'.";

/// About so many keys with this value fit under `CAP`.
const FITTING: usize = 24_000;
const VALUE: &[u8] = &[b'v'; 256];

fn capped(bytes: u64, policy: &str) -> (Server, Client) {
    let server = almandine(2).args(["--maxmemory", &bytes.to_string(), "--maxmemory-policy", policy]).start();
    let client = server.client();
    (server, client)
}

/// Sends `command key rest` for each key, a few hundred at a time.
fn each(client: &mut Client, command: &str, prefix: &str, numbers: Range<usize>, rest: &[&[u8]]) -> Vec<Value> {
    let keys: Vec<String> = numbers.map(|number| format!("{prefix}{number}")).collect();
    let request = |key: &String| -> Vec<Vec<u8>> {
        [command.as_bytes(), key.as_bytes()].iter().chain(rest).map(|word| word.to_vec()).collect()
    };
    keys.chunks(200).flat_map(|keys| client.pipeline(keys.iter().map(request))).collect()
}

#[track_caller]
fn fill(client: &mut Client, prefix: &str, numbers: Range<usize>, rest: &[&[u8]]) {
    assert_eq!(each(client, "SET", prefix, numbers, rest).into_iter().find(Value::is_error), None);
}

/// Which does not count as a use.
fn present(client: &mut Client, prefix: &str, numbers: Range<usize>) -> usize {
    each(client, "TYPE", prefix, numbers, &[]).iter().filter(|reply| reply.text() != "none").count()
}

#[track_caller]
fn assert_near_cap(client: &mut Client, cap: u64) {
    let used = client.figure("used_memory") - client.figure("mem_not_counted_for_evict");
    assert!((cap * 85 / 100..cap + cap / 50).contains(&used), "{used} of {cap}");
}

#[test]
fn noeviction_refuses_what_needs_memory_and_loses_nothing() {
    let (_server, mut client) = capped(CAP, "noeviction");
    let replies = each(&mut client, "SET", "k", 0..2 * FITTING, &[VALUE]);
    let taken = replies.iter().filter(|reply| !reply.is_error()).count();
    assert_eq!(replies.last().unwrap().error_text(), OOM);
    assert_near_cap(&mut client, CAP);
    assert_eq!((client.run("DBSIZE").integer() as usize, client.figure("evicted_keys")), (taken, 0));

    assert_eq!(client.run("CONFIG SET maxmemory 7mb"), Value::ok());
    assert_eq!(client.run("RPUSH list x").error_text(), OOM);
    assert_eq!(client.run("GET k0"), Value::bulk(VALUE));
    assert!(client.run("MEMORY DOCTOR").text().contains("Writes are refused"));
    each(&mut client, "DEL", "k", 0..FITTING / 2, &[]);
    assert_eq!(client.run("RPUSH list x"), Value::Integer(1));
}

#[test]
fn a_transaction_is_refused_whole_when_it_is_queued_or_when_it_runs() {
    let (server, mut client) = capped(0, "noeviction");
    client.pipeline([&["SET", "a", "1"][..], &["MULTI"], &["DEL", "a"], &["SET", "b", "1"]]);
    server.client().run("CONFIG SET maxmemory 1");
    assert_eq!(client.run("EXEC").error_text(), format!("EXECABORT Transaction discarded because of: {OOM}"));
    let replies = client.pipeline([&["MULTI"][..], &["DEL", "a"], &["SET", "b", "1"], &["EXEC"]]);
    assert_eq!(replies[2].error_text(), OOM);
    assert!(replies[3].error_text().starts_with("EXECABORT"));
    let replies = client.pipeline([&["MULTI"][..], &["DEL", "a"], &["EXEC"]]);
    assert_eq!(replies[2], Value::Array(vec![Value::Integer(1)]));
}

#[test]
fn an_emptied_database_makes_room_at_once() {
    for (flush, policy) in [("FLUSHDB", "noeviction"), ("FLUSHALL", "noeviction"), ("FLUSHDB", "volatile-lru")] {
        let (_server, mut client) = capped(0, policy);
        fill(&mut client, "k", 0..2 * FITTING, &[VALUE]);
        client.run("CONFIG SET maxmemory 8mb");
        let replies = client.pipeline([&["SET", "a", "1"][..], &[flush], &["SET", "a", "1"]]);
        assert_eq!(replies, [Value::error(OOM), Value::ok(), Value::ok()]);
    }
}

#[test]
fn every_policy_keeps_the_cap_and_the_volatile_ones_spare_keys_with_no_expiry() {
    for policy in
        ["lru", "lfu", "random"].map(|order| [format!("allkeys-{order}"), format!("volatile-{order}")]).concat()
    {
        let (server, mut client) = capped(CAP, &policy);
        fill(&mut client, "lasting", 0..FITTING / 4, &[VALUE]);
        thread::scope(|scope| {
            for prefix in ["a", "b"] {
                let mut client = server.client();
                scope.spawn(move || fill(&mut client, prefix, 0..2 * FITTING, &[VALUE, b"EX", b"9000"]));
            }
        });
        assert_near_cap(&mut client, CAP);
        let counts = client.pipeline([&["MULTI"][..], &["DBSIZE"], &["INFO", "stats"], &["EXEC"]]).remove(3);
        let gone = 4 * FITTING + FITTING / 4 - counts.items()[0].integer() as usize;
        assert!(counts.items()[1].text().contains(&format!("evicted_keys:{gone}\r")), "{policy}");
        let lasting = present(&mut client, "lasting", 0..FITTING / 4);
        assert!(
            if policy.starts_with("volatile") { lasting == FITTING / 4 } else { lasting < FITTING / 16 },
            "{policy}"
        );
    }
}

#[test]
fn a_volatile_policy_refuses_writes_once_no_key_has_an_expiry() {
    let (_server, mut client) = capped(CAP, "volatile-ttl");
    fill(&mut client, "brief", 0..FITTING / 2, &[VALUE, b"EX", b"9000"]);
    assert_eq!(each(&mut client, "SET", "k", 0..2 * FITTING, &[VALUE]).last().unwrap().error_text(), OOM);
    assert_eq!(present(&mut client, "brief", 0..FITTING / 2), 0);
}

#[test]
fn volatile_ttl_takes_the_nearest_expiries_first() {
    let (_server, mut client) = capped(CAP, "volatile-ttl");
    fill(&mut client, "late", 0..FITTING / 2, &[VALUE, b"EX", b"90000"]);
    fill(&mut client, "soon", 0..2 * FITTING, &[VALUE, b"EX", b"9000"]);
    assert_eq!(present(&mut client, "late", 0..FITTING / 2), FITTING / 2);
    assert!(present(&mut client, "soon", 0..FITTING) < FITTING / 20);
}

#[test]
fn keys_that_have_been_read_survive_a_scan_and_give_way_to_a_new_working_set() {
    for policy in ["allkeys-lru", "allkeys-lfu"] {
        let (_server, mut client) = capped(CAP, policy);
        let (hot, scanned) = (FITTING / 2, 5 * FITTING);
        fill(&mut client, "hot", 0..hot, &[VALUE]);
        each(&mut client, "GET", "hot", 0..hot, &[]);
        fill(&mut client, "scan", 0..scanned, &[VALUE]);
        assert!(present(&mut client, "hot", 0..hot) >= hot * 99 / 100, "{policy}");
        assert!(present(&mut client, "scan", scanned - 500..scanned) >= 490, "{policy}");

        // A loop that would fit, but is longer than the room that the old keys leave.
        let mut hits = 0;
        for _ in 0..12 {
            hits = 0;
            for start in (0..FITTING * 3 / 4).step_by(200) {
                let found = each(&mut client, "GET", "next", start..start + 200, &[]);
                let missed = (start..).zip(&found).filter(|(_, reply)| reply.is_null());
                let sets: Vec<_> = missed
                    .map(|(number, _)| [b"SET".into(), format!("next{number}").into_bytes(), VALUE.into()])
                    .collect();
                hits += 200 - client.pipeline(sets).len();
            }
        }
        assert!(hits > FITTING * 3 / 4 * 9 / 10, "{policy}: {hits}");
    }
}

#[test]
fn lowering_the_cap_evicts_with_no_write_and_aborts_a_watch() {
    let (server, mut client) = capped(0, "allkeys-random");
    fill(&mut client, "k", 0..2 * FITTING, &[VALUE]);
    client.run("WATCH k0");
    let mut other = server.client();
    other.run("CONFIG SET maxmemory 8mb");
    wait_until("the store is under its cap", || other.figure("used_memory") <= CAP);
    assert_near_cap(&mut other, CAP);
    other.run("CONFIG SET maxmemory 1");
    wait_until("all keys have gone", || other.run("DBSIZE").integer() == 0);
    assert!(client.pipeline([["MULTI"], ["PING"], ["EXEC"]])[2].is_null());
    assert_eq!(client.run("SET k v").error_text(), OOM);
}

#[test]
fn resident_memory_follows_a_shifting_mix_of_values() {
    const CAP: u64 = 48 * MB;
    let (server, mut client) = capped(CAP, "allkeys-lru");
    // The code of a test build takes several times a release's 5 MB.
    let allowed = server.resident_bytes() + CAP + CAP / 10 + 25 * MB;
    let fields: Vec<Vec<u8>> = (0..400).map(|number| format!("{number:040}").into_bytes()).collect();
    let fields: Vec<&[u8]> = fields.iter().map(Vec::as_slice).collect();
    for (round, size) in [400, 3000, 40_000, 16_000, 1000].into_iter().enumerate() {
        let (prefix, keys) = (format!("{round}:"), 0..2 * CAP as usize / size);
        match size {
            16_000 => assert!(!each(&mut client, "HSET", &prefix, keys.clone(), &fields).iter().any(Value::is_error)),
            _ => fill(&mut client, &prefix, keys.clone(), &[&vec![b'v'; size]]),
        }
        assert!(server.resident_bytes() < allowed, "{size}: {}", server.resident_bytes());
        let stored = if size == 16_000 { 29_000 } else { size };
        assert!(present(&mut client, &prefix, keys) * stored > CAP as usize * 2 / 5, "{size}");
    }
}

#[test]
fn evictions_are_in_the_log_and_in_checkpoints() {
    let folder = tempfile::tempdir().unwrap();
    let launch = || almandine(2).args(["--appendonly", "yes", "--dir", folder.path().to_str().unwrap()]);
    let mut server = launch().args(["--maxmemory", "8mb", "--maxmemory-policy", "allkeys-lru"]).start();
    let mut client = server.client();
    for prefix in ["a", "b", "c"] {
        client.run("BGSAVE SCHEDULE");
        fill(&mut client, prefix, 0..FITTING, &[VALUE]);
    }
    // Reading all keys takes buffers, for which more would go.
    client.run("CONFIG SET maxmemory 0");
    let contents = Contents::of(&server);
    assert!(contents.0.len() < FITTING + FITTING / 10 && !client.run("COMMITAOF").is_error());
    server.kill();
    Contents::of(&launch().start()).assert_same(&contents);
}

#[test]
fn clients_that_do_not_read_neither_empty_the_store_nor_fill_the_process() {
    const CAP: u64 = 64 * MB;
    let (server, mut client) = capped(CAP, "allkeys-lru");
    fill(&mut client, "k", 0..4000, &[&[b'v'; 10_000]]);
    let mut sleepers: Vec<Client> = (0..8).map(|_| server.client()).collect();
    sleepers.iter_mut().for_each(|sleeper| sleeper.send_raw(&b"GET k0\r\n".repeat(5000)).unwrap());
    wait_until("their replies are counted", || client.figure("mem_clients_normal") > 3 * MB);
    for sleeper in &mut sleepers {
        (0..5000).for_each(|_| assert_eq!(sleeper.receive().unwrap().bytes().len(), 10_000));
        assert!(server.resident_bytes() < CAP + CAP / 10 + 30 * MB);
    }
    assert_eq!(client.run("DBSIZE").integer(), 4000);
    drop(sleepers);
    wait_until("nothing of theirs is counted", || client.figure("mem_clients_normal") < 2 * MB);
}

#[test]
fn a_client_whose_request_takes_half_the_cap_is_told_and_closed() {
    let (server, mut client) = capped(64 * MB, "noeviction");
    let mut greedy = server.client();
    greedy.send_raw(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$500000000\r\n").unwrap();
    greedy.send_raw(&vec![b'v'; 34 << 20]).unwrap();
    assert!(greedy.receive().unwrap().error_text().contains("half of maxmemory"));
    assert_eq!(client.figure("evicted_clients"), 1);

    // A value that is in the store can be read, however large.
    assert_eq!(client.run("SETRANGE long 50000000 x").integer(), 50_000_001);
    assert_eq!(client.run("GET long").bytes().len(), 50_000_001);
}

#[test]
fn the_sizes_of_keys_add_up_to_the_datasets() {
    let (_server, mut client) = capped(0, "allkeys-lfu");
    client.run("SET small 12345678");
    client.run("SETRANGE long 100000 x");
    (0..1000).for_each(|number| _ = client.run(&format!("ZADD board {number} member{number}")));
    let sizes = ["small", "long", "board"].map(|key| client.run(&format!("MEMORY USAGE {key}")).integer());
    assert!(
        sizes[0] == 40 && (100_000..101_000).contains(&sizes[1]) && (17_000..100_000).contains(&sizes[2]),
        "{sizes:?}"
    );
    assert!(client.run("MEMORY USAGE nothing").is_null());
    let statistics = client.run("MEMORY STATS");
    let stated = |name| statistics.field(name).unwrap().integer();
    assert!(stated("dataset.bytes").abs_diff(sizes.iter().sum()) < 100 && stated("keys.count") == 3);
    assert_eq!(stated("total.allocated"), stated("dataset.bytes") + stated("overhead.total"));
    assert_eq!(client.figure("used_memory_dataset") as i64, stated("dataset.bytes"));

    let heats = [0, 1, 20].map(|reads| {
        (0..reads).for_each(|_| _ = client.run("GET small"));
        client.run("OBJECT FREQ small").integer()
    });
    assert_eq!(heats, [1, 3, 15]);
    assert!(client.run("OBJECT IDLETIME small").error_text().contains("policy is selected"));
}

#[test]
fn garnets_sizes_for_objects_name_their_replacement() {
    for (flag, replacement) in [("--obj-total-memory", "--maxmemory"), ("--obj-index", "--index")] {
        let output = almandine(1).args([flag, "1g"]).try_start().unwrap_err().output;
        assert!(output.contains(flag) && output.contains(&format!("use {replacement}\n")), "{output}");
    }
}

#[test]
fn no_request_or_watch_of_one_client_empties_a_small_cache() {
    let watch: Vec<Vec<u8>> =
        [b"WATCH".into()].into_iter().chain((0..50_000).map(|key| format!("w{key}").into())).collect();
    for request in [vec![b"SET".to_vec(), b"k".to_vec(), vec![b'v'; 2 * CAP as usize]], watch] {
        let (server, mut client) = capped(CAP, "allkeys-lru");
        fill(&mut client, "k", 0..FITTING / 3, &[VALUE]);
        let _ = server.client().try_call(&request);
        client.wait_for_info("evicted_clients", "1");
        assert!(client.run("DBSIZE").integer() as usize > FITTING / 4);
    }
}

#[test]
fn slow_readers_of_values_that_the_store_has_dropped_are_counted() {
    let (server, mut client) = capped(64 * MB, "allkeys-lru");
    let mut sleepers: Vec<Client> = (0..3).map(|_| server.client()).collect();
    for sleeper in &mut sleepers {
        client.run("SETRANGE long 25000000 x");
        sleeper.send(&["GET", "long"]).unwrap();
        sleeper.receive_raw(1).unwrap();
        client.run("DEL long");
    }
    wait_until("some are closed", || client.figure("evicted_clients") > 0);
}

#[test]
fn neither_timers_nor_an_old_index_keep_keys_out_of_a_small_cap() {
    let (_server, mut client) = capped(0, "allkeys-lru");
    fill(&mut client, "k", 0..250_000, &[b"v"]);
    assert!(client.figure("store_index_bytes") > 2 * MB);
    client.run("CONFIG SET maxmemory 2mb");
    wait_until("the index has shrunk", || client.figure("store_index_bytes") == MB);
    fill(&mut client, "k", 0..100_000, &[b"v", b"EX", b"9000"]);
    assert!(client.run("DBSIZE").integer() > 3000);
}

#[test]
fn a_few_large_hot_keys_leave_room_for_new_ones() {
    let (_server, mut client) = capped(32 * MB, "allkeys-lru");
    fill(&mut client, "large", 0..1500, &[&[b'v'; 20_000]]);
    each(&mut client, "STRLEN", "large", 0..1500, &[]);
    fill(&mut client, "small", 0..2 * FITTING, &[VALUE]);
    assert!(present(&mut client, "small", 0..2 * FITTING) > FITTING / 2);
    // The small ones are all newer, and if all stayed, they would leave room for about 550.
    let large = present(&mut client, "large", 0..1500);
    assert!(large > 300, "{large}");
}

#[test]
fn memory_bounds_the_data_alone() {
    let server = almandine(2).args(["--memory", "2m"]).start();
    let mut client = server.client();
    assert_eq!(each(&mut client, "SET", "k", 0..FITTING, &[VALUE]).last().unwrap().error_text(), OOM);
    client.run("CONFIG SET maxmemory-policy allkeys-lru");
    fill(&mut client, "k", 0..FITTING, &[VALUE]);
    assert!((MB * 19 / 10..MB * 21 / 10).contains(&client.figure("used_memory_dataset")));
}

#[test]
fn a_higher_threshold_keeps_the_index_smaller() {
    let [low, high] = ["5", "300"].map(|percent| {
        let server = almandine(1).args(["--index", "64kb", "--index-resize-threshold", percent]).start();
        let mut client = server.client();
        fill(&mut client, "k", 0..12_000, &[b"v"]);
        if percent == "5" {
            wait_until("the index has doubled twice", || client.figure("store_index_bytes") >= 256 << 10);
        }
        client.figure("store_index_bytes")
    });
    assert_eq!((low, high), (256 << 10, 64 << 10));
}
