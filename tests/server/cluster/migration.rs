//! Slots move, as blocks and key by key, while clients go on.

use std::collections::BTreeSet;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use almandine_harness::requests::Requests;
use almandine_harness::{Client, Cluster, Contents, Signal, Value, wait_until};

use super::{moved, node, stored_keys};
use crate::scenes::{batch, spill_all};

fn fill(client: &mut Client, tag: &str, count: usize) {
    batch(client, (0..count).map(|number| format!("SET {{{tag}}}{number} {number}")));
}

fn export(cluster: &Cluster, from: usize, slots: &str, to: usize) {
    cluster.ok(from, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slots} NODE {}", cluster.id(to)));
}

fn contents(cluster: &Cluster, node: usize) -> Contents {
    let mut client = cluster.nodes[node].client();
    client.run("READONLY");
    Contents::read_first(&mut client)
}

/// Has counters and queues change until `work` is done, and then checks that they are exact.
fn under_writes(cluster: &Cluster, work: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    let write = |writer: usize| {
        let (mut router, mut rounds) = (cluster.router(), 0);
        while !is_over.load(Ordering::Relaxed) {
            rounds += 1;
            for tag in ["b", "c"] {
                assert_eq!(router.run(&format!("INCR {{{tag}}}counter{writer}")), Value::Integer(rounds));
                assert_eq!(router.run(&format!("RPUSH {{{tag}}}queue{writer} {rounds}")), Value::Integer(1));
                let pop = ["EVAL", "return redis.call('lpop', KEYS[1])", "1", &format!("{{{tag}}}queue{writer}")];
                assert_eq!(router.call(&pop), Value::bulk(rounds.to_string()));
            }
        }
    };
    thread::scope(|scope| {
        (0..2).for_each(|writer| _ = scope.spawn(move || write(writer)));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn keys_of_every_type_move_whole_from_memory_and_from_disk_and_reach_the_replicas() {
    let cluster = Cluster::apart(&node().args(["--storage-tier", "yes"]), 4);
    cluster.ok(0, "CLUSTER ADDSLOTSRANGE 0 16383");
    cluster.meet();
    (0..2).for_each(|primary| cluster.ok(primary + 2, &format!("CLUSTER REPLICATE {}", cluster.id(primary))));
    cluster.settle();
    let (mut client, mut requests) =
        (cluster.nodes[0].client(), Requests::new(fastrand::Rng::with_seed(5)).for_real_time());
    let mut write = |client: &mut Client| {
        let commands =
            (0..600).flat_map(|_| requests.draw().commands).filter(|command| !command[0].starts_with(b"FLUSH"));
        client.pipeline(commands.collect::<Vec<_>>());
    };
    write(&mut client);
    batch(&mut client, (0..30_000).map(|number| format!("ZADD large {number} m{number}")));
    spill_all(&mut client);
    write(&mut client);
    crate::scenes::let_pass(&mut client, 1100);
    let before = contents(&cluster, 0);
    assert!(before.0.len() > 20);

    export(&cluster, 0, "0 16383", 1);
    assert_eq!(cluster.await_job(0), "success");
    [1, 3].into_iter().for_each(|node| wait_until("it serves them", || cluster.run(node, "DBSIZE").integer() > 0));
    [1, 3].into_iter().for_each(|node| contents(&cluster, node).assert_same(&before));
    assert_eq!([cluster.run(0, "DBSIZE"), cluster.run(0, "KEYS *")], [Value::Integer(0), Value::Array(Vec::new())]);
    wait_until("the copies have gone", || stored_keys(&cluster, 0) + stored_keys(&cluster, 2) == 0);
}

#[test]
fn counters_stay_exact_while_their_slots_go_back_and_forth() {
    let cluster = Cluster::formed(&node(), 2, 2);
    fill(&mut cluster.nodes[0].client(), "b", 10_000);
    under_writes(&cluster, || {
        for from in [0, 1, 0, 1] {
            cluster.settle();
            export(&cluster, from, "3000 3999 7365 7365", 1 - from);
            assert_eq!(cluster.await_job(from), "success");
            assert_eq!(cluster.await_job(1 - from), "success");
            let job = cluster.run(1 - from, "CLUSTER GETSLOTMIGRATIONS");
            assert!(job.items()[0].field("keys_sent").unwrap().integer() > 5000, "{job:?}");
        }
    });
    wait_until("each has its own", || [0, 1, 2, 3].map(|node| stored_keys(&cluster, node)) == [10_004, 0, 10_004, 0]);
}

#[test]
fn keys_move_one_by_one_under_the_same_writes() {
    let cluster = Cluster::formed(&node(), 2, 0);
    fill(&mut cluster.nodes[0].client(), "b", 300);
    under_writes(&cluster, || {
        for from in [0, 1, 0, 1, 0] {
            let (to, mut source) = (1 - from, cluster.nodes[from].client());
            cluster.ok(to, &format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster.id(from)));
            cluster.ok(from, &format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster.id(to)));
            assert_eq!(source.run("GET {b}absent"), moved(&cluster, "ASK", 3300, to));
            while let keys @ [_, ..] = source.run("CLUSTER GETKEYSINSLOT 3300 20").items() {
                let start = ["MIGRATE", "127.0.0.1", &cluster.nodes[to].port().to_string(), "", "0", "5000", "KEYS"]
                    .map(String::from);
                assert!(
                    !source.call(&start.into_iter().chain(keys.iter().map(Value::text)).collect::<Vec<_>>()).is_error()
                );
            }
            [to, from]
                .into_iter()
                .for_each(|node| cluster.ok(node, &format!("CLUSTER SETSLOT 3300 NODE {}", cluster.id(to))));
        }
    });
    assert_eq!([0, 1].map(|node| cluster.run(node, "CLUSTER COUNTKEYSINSLOT 3300").integer()), [0, 302]);
}

#[test]
fn a_slots_keys_are_counted_and_named_through_the_disk_a_restart_and_a_flush() {
    let mut cluster = Cluster::formed(&node().args(["--storage-tier", "yes", "--appendonly", "yes"]), 1, 0);
    let mut client = cluster.nodes[0].client();
    let check = |client: &mut Client, numbers: std::ops::Range<usize>| {
        assert_eq!(client.run("CLUSTER COUNTKEYSINSLOT 3300"), Value::Integer(numbers.len() as i64));
        let names: BTreeSet<String> =
            client.run("CLUSTER GETKEYSINSLOT 3300 9999").items().iter().map(Value::text).collect();
        assert_eq!(names, numbers.map(|number| format!("{{b}}{number}")).collect());
    };
    ["a", "b", "c"].into_iter().for_each(|tag| fill(&mut client, tag, 500));
    check(&mut client, 0..500);
    spill_all(&mut client);
    batch(&mut client, ["SAVE", "DEL {b}0", "PEXPIRE {b}1 1", "RENAME {b}2 {b}500", "APPEND {b}3 x", "GET {b}4"]);
    wait_until("one has expired", || client.run("EXISTS {b}1") == Value::Integer(0));
    check(&mut client, 3..501);
    cluster.nodes[0].signal(Signal::TERM);
    cluster.nodes[0].wait();
    cluster.restart(0);
    let mut client = cluster.nodes[0].client();
    check(&mut client, 3..501);
    assert_eq!(
        batch(&mut client, ["MULTI", "CLUSTER GETKEYSINSLOT 0 1", "CLUSTER GETKEYSINSLOT 7365 2", "EXEC"])[3].items()
            [1]
        .items()
        .len(),
        2
    );
    batch(&mut client, ["FLUSHALL", "SET {b}0 0"]);
    check(&mut client, 0..1);
}

#[test]
fn a_job_that_is_cancelled_or_loses_its_target_leaves_the_keys_where_they_were() {
    let patient = node().args(["--appendonly", "yes", "--cluster-node-timeout", "60000"]);
    let mut cluster = Cluster::formed(&patient, 2, 2);
    fill(&mut cluster.nodes[0].client(), "b", 2000);
    // The target waits for its replica, with all of the keys.
    cluster.nodes[3].signal(Signal::STOP);
    for ending in ["cancelled", "failed"] {
        export(&cluster, 0, "3300 3300", 1);
        wait_until("the keys have come", || stored_keys(&cluster, 1) == 2000);
        assert_eq!([cluster.run(1, "DBSIZE"), cluster.run(0, "CLUSTER MTASKS")], [0, 1].map(Value::Integer));
        assert!(cluster.run(0, "CLUSTER DELSLOTS 3300").error_text().contains("being migrated"));
        if ending == "cancelled" {
            cluster.ok(0, "CLUSTER CANCELSLOTMIGRATIONS")
        } else {
            cluster.nodes[1].kill()
        }
        assert_eq!(cluster.await_job(0), ending);
        if ending == "failed" {
            cluster.nodes[3].signal(Signal::CONT);
            cluster.restart(1);
        }
        wait_until("the copies have gone", || stored_keys(&cluster, 1) == 0);
        assert_eq!(batch(&mut cluster.nodes[0].client(), ["INCR {b}0", "DBSIZE"])[1], Value::Integer(2000));
    }
    assert_eq!(cluster.run(0, "GET {b}0"), Value::bulk("2"));
    wait_until("they have left its replica too", || stored_keys(&cluster, 3) == 0);
}

#[test]
fn a_target_that_is_full_or_has_keys_of_its_own_says_so() {
    let cluster = Cluster::formed(&node(), 2, 0);
    batch(&mut cluster.nodes[0].client(), (0..40).map(|number| format!("SETRANGE {{b}}{number} 500000 x")));
    let fails_with = |cause: &str| {
        export(&cluster, 0, "3300 3300", 1);
        assert_eq!(cluster.await_job(0), "failed");
        let message = cluster.run(0, "CLUSTER GETSLOTMIGRATIONS").items()[0].field("message").unwrap().text();
        assert!(message.contains(cause), "{message}");
    };
    cluster.ok(1, "CONFIG SET maxmemory 12mb");
    fails_with("maxmemory");
    wait_until("the copies have gone", || stored_keys(&cluster, 1) == 0);
    let arrives = format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster.id(0));
    batch(&mut cluster.nodes[1].client(), [&arrives, "ASKING", "SET b only", "CLUSTER SETSLOT 3300 STABLE"]);
    fails_with("keys of its own in slot 3300");
    assert_eq!([0, 1].map(|node| cluster.run(node, "DBSIZE").integer()), [40, 1]);
}

#[test]
fn rebalance_gives_new_primaries_their_shares() {
    let mut cluster = Cluster::formed(&node(), 2, 0);
    let mut router = cluster.router();
    (0..300).for_each(|number| _ = router.run(&format!("SET key{number} {number}")));
    (0..2).for_each(|_| cluster.add(&node()));
    cluster.meet();
    cluster.settle();
    let address = cluster.nodes[3].address().to_string();
    let output =
        Command::new(env!("CARGO_BIN_EXE_almandine")).args(["cluster", "rebalance", &address]).output().unwrap();
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stdout).contains("Moved 8192 slots"),
        "{output:?}"
    );
    assert!((0..4).all(|node| cluster.run(node, "DBSIZE").integer() > 40));
    assert!((0..300).all(|number| router.run(&format!("GET key{number}")) == Value::bulk(number.to_string())));
}

#[test]
fn keys_stay_when_their_slot_is_given_away_without_them() {
    let cluster = Cluster::formed(&node(), 3, 0);
    ["b", "{b}2"].into_iter().for_each(|key| cluster.ok(0, &format!("SET {key} only")));
    for named in [1, 2] {
        cluster.ok(3 - named, &format!("CLUSTER SETSLOT 3300 NODE {}", cluster.id(named)));
        assert_eq!(cluster.run(3 - named, "GET b"), moved(&cluster, "MOVED", 3300, 0));
    }
    cluster.ok(1, &format!("CLUSTER SETSLOT 3300 NODE {}", cluster.id(1)));
    wait_until("it has gone", || cluster.run(0, "GET b") == moved(&cluster, "MOVED", 3300, 1));
    // A job's copies go, and by then these would have too.
    cluster.ok(0, "SET f x");
    export(&cluster, 0, "3168 3168", 2);
    wait_until("the copy has gone", || stored_keys(&cluster, 0) == 2);
    assert_eq!(cluster.run(0, "CLUSTER COUNTKEYSINSLOT 3300"), Value::Integer(2));
}
