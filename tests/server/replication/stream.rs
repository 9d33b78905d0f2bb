//! What reaches a replica, and what its clients see.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use almandine::Almandine;
use almandine::store::Error;
use almandine_harness::{Authority, Signal, Value, wait_until};
use futures::executor::block_on;

use super::{assert_equal, catch_up, following, replica_of, syncs};
use crate::embedding::open;
use crate::expiry::let_pass;
use crate::extensions::module::shop;
use crate::launch::almandine;
use crate::scenes::{answer, batch, blocked, eval, expect, spill_all};

#[test]
fn a_replica_serves_reads_and_refuses_every_kind_of_write() {
    let primary = almandine(2).start();
    batch(&mut primary.client(), ["SET before 1", "PFADD hll a b"]);
    let replica = replica_of(&primary, &[]);
    primary.client().run("SET after 2");
    catch_up(&primary, &replica);
    let mut client = replica.client();
    expect(
        &mut client,
        r#"
        MGET before after -> ["1", "2"]
        PFCOUNT hll -> 2
        SET k v -> error "READONLY You can't write against a read only replica."
        BLPOP k 0 -> error "READONLY You can't write against a read only replica."
        FUNCTION FLUSH -> error "READONLY You can't write against a read only replica."
        PUBLISH local only -> 0
        "#,
    );
    assert!(eval(&mut client, "return redis.call('del', 'before')").error_text().starts_with("READONLY"));
    assert!(batch(&mut client, ["MULTI", "DEL before", "EXEC"])[2].error_text().starts_with("EXECABORT"));
    let redirect = Value::error(format!("REDIRECT {}", primary.address()));
    let replies = batch(&mut client, ["CLIENT CAPA redirect", "SET k v", "GET after", "READONLY", "GET after"]);
    assert_eq!(replies[1..], [redirect.clone(), redirect, Value::ok(), Value::bulk("2")]);
    primary.client().run("SET last 3");
    assert_equal(&primary, &replica);
    assert_eq!(syncs(&primary), [1, 0]);
}

#[test]
fn no_reader_of_a_replica_sees_half_a_transaction() {
    let primary = almandine(2).start();
    let (replica, is_over) = (replica_of(&primary, &[]), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = primary.client();
            while !is_over.load(Ordering::Relaxed) {
                batch(&mut client, ["MULTI", "INCR a", "SET filler x", "INCR b", "EXEC"].repeat(50));
                eval(&mut client, "redis.call('incr', 'a') redis.call('incr', 'b')");
            }
        });
        let (mut client, mut seen) = (replica.client(), std::collections::BTreeSet::new());
        while seen.len() < 100 && seen.iter().all(|pair: &Value| pair.items()[0] == pair.items()[1]) {
            seen.extend(batch(&mut client, ["MGET a b"; 100]));
        }
        is_over.store(true, Ordering::Relaxed);
        seen.iter().for_each(|pair| assert_eq!(pair.items()[0], pair.items()[1]));
    });
}

#[test]
fn expiry_and_eviction_are_the_primarys() {
    let mut primary = almandine(2).start();
    let replica = replica_of(&primary, &["--maxmemory", "2mb", "--maxmemory-policy", "allkeys-lru"]);
    let (mut upper, mut lower) = (primary.client(), replica.client());
    batch(&mut upper, (0..4000).map(|number| format!("SET key{number} {}", "x".repeat(1000))));
    assert_equal(&primary, &replica);
    upper.run("CONFIG SET maxmemory-policy allkeys-random memory 1mb");
    wait_until("the replica has followed the evictions", || lower.run("DBSIZE").integer() < 1100);
    batch(&mut upper, ["CONFIG SET memory 0", "FLUSHALL", "SET brief v PX 1500", "WAIT 1 0"]);

    primary.signal(Signal::STOP);
    let_pass(&mut lower, 1600);
    expect(&mut lower, "GET brief -> null bulk\nKEYS * -> []\nDBSIZE -> 1");
    assert_eq!([lower.figure("evicted_keys"), lower.figure("expired_keys")], [0, 0]);
    lower.run("REPLICAOF NO ONE");
    wait_until("the new primary has removed it", || lower.figure("expired_keys") == 1);
}

#[test]
fn messages_functions_and_wake_ups_reach_a_replica_of_a_replica() {
    let primary = almandine(2).start();
    let library = |name: &str| {
        format!(
            "#!lua name={name}\nredis.register_function{{function_name='{name}', callback=function() return 7 end, flags={{'no-writes'}}}}"
        )
    };
    primary.client().call(&["FUNCTION", "LOAD", &library("early")]);
    let middle = replica_of(&primary, &[]);
    let last = replica_of(&middle, &[]);
    let (mut subscriber, mut tracker, mut reader) =
        (last.client(), last.client(), blocked(&last, "XREAD BLOCK 0 STREAMS s $"));
    batch(&mut subscriber, ["SUBSCRIBE news", "SSUBSCRIBE shard"]);
    batch(&mut tracker, ["HELLO 3", "CLIENT TRACKING ON", "GET absent"]);

    let mut client = primary.client();
    client.call(&["FUNCTION", "LOAD", &library("late")]);
    batch(&mut client, ["PUBLISH news one", "SPUBLISH shard two", "XADD s 1-1 a b", "SET absent now"]);
    assert_eq!(
        [(); 2].map(|()| answer(&mut subscriber)),
        [r#"["message", "news", "one"]"#, r#"["smessage", "shard", "two"]"#]
    );
    assert_eq!(answer(&mut reader), r#"[["s", [["1-1", ["a", "b"]]]]]"#);
    wait_until("the key is invalidated", || answer(&mut tracker).contains("absent"));
    expect(&mut last.client(), "FCALL early 0 -> 7\nFCALL late 0 -> 7");
}

#[test]
fn an_extensions_type_reaches_an_embedded_replica_whose_sessions_only_read() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let primary = Almandine::builder().module(shop()).listener(listener).open().unwrap();
    let mut upper = almandine_harness::Client::connect(([127, 0, 0, 1], port)).unwrap();
    batch(&mut upper, ["BAG.ADD cart apple 3", "MSET payer 1000 payee a a 0"]);
    let (replica, connect) = open(Almandine::builder().module(shop()).set("replicaof", format!("127.0.0.1 {port}")));
    batch(&mut upper, ["WAIT 1 0", "BAG.ADD cart apple 1", "WAIT 1 0"]);
    expect(&mut connect(), "BAG.COUNT cart apple -> 4");
    let paid = batch(&mut connect(), ["MULTI", "RUNTXP pay payer payee 1", "EXEC"]);
    assert!(format!("{paid:?}").contains("READONLY"), "{paid:?}");
    assert_eq!(block_on(replica.store().session().upsert(b"k", b"v", None)), Err(Error::ReadOnly));
    drop(primary);
}

#[test]
fn keys_on_disk_reach_a_replica_with_or_without_a_storage_tier() {
    let primary = almandine(2).args(["--storage-tier", "yes"]).start();
    let mut client = primary.client();
    batch(&mut client, (0..6000).map(|number| format!("SET key{number} {} EX 90000", "x".repeat(number % 3000))));
    batch(&mut client, (0..30_000).map(|number| format!("ZADD large {number} member{number}")));
    batch(
        &mut client,
        ["SETRANGE frames 3000000 end", "SELECT 7", "HSETEX h EX 90000 FIELDS 1 a 1", "SETWITHETAG tagged v"],
    );
    spill_all(&mut client);
    let (plain, tiered) =
        (replica_of(&primary, &[]), replica_of(&primary, &["--storage-tier", "yes", "--memory", "2mb"]));
    assert!(client.figure("storage_cold_keys") > 6000 && tiered.client().figure("storage_cold_keys") > 0);
    batch(&mut client, ["SELECT 0", "APPEND key1 more", "ZREM large member5", "COPY frames copy", "RENAME key2 key3"]);
    [plain, tiered].iter().for_each(|replica| assert_equal(&primary, replica));
}

#[test]
fn a_replica_logs_in_and_checks_its_primary_over_tls() {
    let authority = Authority::new("ours");
    let primary = authority.secure(almandine(2)).args(["--user", "copier on >secret +psync +replconf"]).start();
    let port = primary.second_address().port().to_string();
    let start = |authority: &Authority, password: &str| {
        let settings = [
            "--tls-replication",
            "yes",
            "--masteruser",
            "copier",
            "--masterauth",
            password,
            "--replicaof",
            "localhost",
            &port,
        ];
        authority.secure(almandine(2)).args(settings).start()
    };
    primary.client().run("SET k v");
    start(&Authority::new("theirs"), "secret").wait_for_output("invalid peer certificate");
    let replica = start(&authority, "wrong-one");
    replica.wait_for_output("WRONGPASS");
    let mut client = replica.client();
    assert!(client.info("master_link_error").contains("WRONGPASS") && !replica.output().contains("wrong-one"));
    client.run("CONFIG SET masterauth secret");
    wait_until("the key has come", || client.run("GET k") == Value::bulk("v"));
    primary.client().wait_for_info("connected_slaves", "1");
    assert!(primary.client().info("slave0").contains(&format!("port={},", replica.second_address().port())));
}

#[test]
fn waitaof_counts_the_replicas_that_have_a_write_on_disk() {
    let primary = almandine(2).start();
    let logging = following(almandine(2), &primary).args(["--appendonly", "yes", "--appendfsync", "no"]).start();
    let _forgetful = replica_of(&primary, &[]);
    catch_up(&primary, &logging);
    expect(
        &mut primary.client(),
        "INCR n -> 1\nWAIT 2 0 -> 2\nWAITAOF 0 1 0 -> [0, 1]\nWAITAOF 0 2 50 -> [0, 1]\nWAIT 3 50 -> 2",
    );
}
