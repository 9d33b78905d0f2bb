//! Changing places.

use std::thread;

use almandine_harness::{Signal, Value, wait_until};

use super::{assert_equal, catch_up, following, replica_of, syncs};
use crate::launch::almandine;
use crate::scenes::{answer, batch, blocked, expect};

#[test]
fn after_a_promotion_the_others_go_on_unless_they_have_diverged() {
    let old = almandine(2).start();
    let (heir, sibling) = (replica_of(&old, &[]), replica_of(&old, &[]));
    batch(&mut old.client(), ["SET shared 1", "WAIT 2 0"]);
    expect(&mut heir.client(), "REPLICAOF NO ONE -> simple \"OK\"\nINCR own -> 1");
    let follow = format!("REPLICAOF 127.0.0.1 {}", heir.port());
    assert_eq!(
        batch(&mut sibling.client(), [&follow, &follow])[1],
        Value::simple("OK Already connected to specified master")
    );
    assert_equal(&heir, &sibling);
    assert_eq!(syncs(&heir), [0, 1]);

    // An entry of the same length, so that the offsets agree and only the histories tell.
    let mut waiter = blocked(&old, "BLPOP queue 0");
    batch(&mut old.client(), ["INCR odd", &follow]);
    assert!(answer(&mut waiter).contains("instance state changed"));
    assert_equal(&heir, &old);
    assert_eq!((syncs(&heir), old.client().run("EXISTS odd")), ([1, 1], Value::Integer(0)));
}

#[test]
fn a_failover_loses_no_write_and_needs_no_snapshot() {
    let old = almandine(2).start();
    let (heir, sibling) = (replica_of(&old, &[]), replica_of(&old, &[]));
    let last = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut client = old.client();
            let replies = std::iter::repeat_with(|| client.run("INCR n"));
            replies.take_while(|reply| !reply.is_error()).last().unwrap()
        });
        let mut client = old.client();
        wait_until("it writes", || client.run("EXISTS n") == Value::Integer(1));
        assert_eq!(client.run(&format!("FAILOVER TO 127.0.0.1 {}", heir.port())), Value::ok());
        writer.join().unwrap()
    });
    assert_eq!(heir.client().run("INCR n").integer(), last.integer() + 1);
    assert_equal(&heir, &old);
    assert_equal(&old, &sibling);
    assert_eq!((syncs(&heir), syncs(&old)[0]), ([0, 1], 2));
}

#[test]
fn a_failover_that_times_out_or_is_aborted_lets_the_waiting_writes_run() {
    let primary = almandine(2).start();
    let mut client = primary.client();
    expect(&mut client, "FAILOVER -> error \"ERR FAILOVER requires connected replicas.\"");
    let mut replica = replica_of(&primary, &[]);
    replica.signal(Signal::STOP);
    batch(&mut client, ["INCR n", "FAILOVER TIMEOUT 100"]);
    primary.wait_for_output("no replica has caught up in time");
    batch(&mut client, ["INCR n", "FAILOVER"]);
    client.wait_for_info("paused_actions", "write");
    let mut writer = primary.client();
    writer.send(&["INCR", "n"]).unwrap();
    crate::expiry::let_pass(&mut client, 50);
    expect(
        &mut client,
        "GET n -> \"2\"\nREPLICAOF NO ONE -> error \"ERR REPLICAOF not allowed while failing over.\"\nFAILOVER ABORT -> simple \"OK\"",
    );
    assert_eq!(answer(&mut writer), "3");
    replica.signal(Signal::CONT);
    assert_equal(&primary, &replica);
    assert_eq!(syncs(&primary)[0], 1);
}

#[test]
fn writes_need_their_replicas_and_reads_their_link_if_the_settings_say_so() {
    let mut primary = almandine(2).args(["--min-replicas-to-write", "1", "--min-replicas-max-lag", "1"]).start();
    let (mut upper, refusal) = (primary.client(), Value::error("NOREPLICAS Not enough good replicas to write."));
    assert_eq!(upper.run("SET k v"), refusal);
    let mut replica = replica_of(&primary, &[]);
    wait_until("a write is taken", || upper.run("SET k v") == Value::ok());
    replica.signal(Signal::STOP);
    wait_until("the replica no longer counts", || upper.run("SET k v") == refusal);
    replica.signal(Signal::CONT);
    catch_up(&primary, &replica);

    let mut lower = replica.client();
    expect(&mut lower, "CONFIG SET replica-serve-stale-data no -> simple \"OK\"\nGET k -> \"v\"");
    primary.kill();
    lower.wait_for_info("master_link_status", "down");
    assert!(lower.run("GET k").error_text().starts_with("MASTERDOWN"));
    expect(&mut lower, "CONFIG SET replica-serve-stale-data yes -> simple \"OK\"\nGET k -> \"v\"");
}

#[test]
fn a_role_is_rewritten_to_the_file_from_inside_a_transaction() {
    let primary = almandine(2).start();
    let launch = almandine_harness::Launch::new(env!("CARGO_BIN_EXE_almandine"));
    let server = launch.file("redis.conf", "").args(["redis.conf", "--threads", "1"]).start();
    let (mut client, file) = (server.client(), || std::fs::read_to_string(server.dir().join("redis.conf")).unwrap());
    batch(&mut client, ["MULTI", &format!("SLAVEOF 127.0.0.1 {}", primary.port()), "CONFIG REWRITE", "EXEC"]);
    assert!(file().contains(&format!("replicaof 127.0.0.1 {}\n", primary.port())), "{}", file());
    client.wait_for_info("role", "slave");
    catch_up(&primary, &server);
    batch(&mut client, ["REPLICAOF NO ONE", "CONFIG REWRITE"]);
    assert!(!file().contains("127.0.0.1"), "{}", file());
    assert!(client.call(&["REPLICAOF", "a\r\nrole:master", "1"]).is_error());
}

#[test]
fn a_stream_that_nobody_has_used_for_its_time_ends() {
    let primary = almandine(2).args(["--repl-backlog-ttl", "1"]).start();
    drop(replica_of(&primary, &[]));
    let mut client = primary.client();
    client.wait_for_info("repl_backlog_active", "0");
    client.run("SET k v");
    assert_eq!(client.figure("mem_aof_buffer"), 0);
    assert_equal(&primary, &replica_of(&primary, &[]));
}

#[test]
fn a_failover_whose_target_cannot_be_asked_is_given_up() {
    let primary = almandine(2).start();
    let replica = replica_of(&primary, &[]);
    replica.client().run("CONFIG SET requirepass unknown-to-the-primary");
    let mut client = primary.client();
    assert_eq!(client.run("FAILOVER"), Value::ok());
    primary.wait_for_output("cannot be asked");
    expect(&mut client, "INCR n -> 1\nWAIT 1 0 -> 1");
}

#[test]
fn replicas_at_one_address_both_count() {
    let primary = almandine(2).start();
    let _replicas = [(); 2].map(|()| following(almandine(2), &primary).args(["--replica-announce-port", "7"]).start());
    let mut client = primary.client();
    expect(&mut client, "WAIT 2 0 -> 2\nINCR n -> 1\nWAIT 2 0 -> 2");
    assert_eq!(syncs(&primary), [2, 0]);
}
