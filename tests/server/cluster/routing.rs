//! Redirects, in every place that a key can be named; and messages.

use almandine_harness::{Cluster, Value, wait_until};

use super::{moved, node};
use crate::scenes::{answer, batch, blocked, expect};

#[test]
fn a_replica_serves_reads_only_to_a_client_that_asks() {
    let cluster = Cluster::formed(&node(), 2, 1);
    let (mut primary, mut replica) = (cluster.nodes[0].client(), cluster.nodes[2].client());
    assert_eq!(batch(&mut primary, ["SET b 1", "WAIT 1 0"])[1], Value::Integer(1));
    let (home, away) = (moved(&cluster, "MOVED", 3300, 0), moved(&cluster, "MOVED", 15495, 1));
    let replies = batch(&mut replica, ["GET b", "READONLY", "GET b", "SET b 2", "GET a", "READWRITE", "GET b"]);
    assert_eq!(replies, [home.clone(), Value::ok(), Value::bulk("1"), home.clone(), away, Value::ok(), home]);
    assert_eq!(replica.run("CLUSTER COUNTKEYSINSLOT 3300"), Value::Integer(1));
}

#[test]
fn transactions_waits_and_shard_channels_follow_a_slot_that_leaves() {
    let cluster = Cluster::formed(&node(), 2, 0);
    let (mut queued, mut subscriber) = (cluster.nodes[0].client(), cluster.nodes[0].client());
    batch(&mut queued, ["MULTI", "SET b 1"]);
    batch(&mut subscriber, ["SSUBSCRIBE c", "SSUBSCRIBE b"]);
    let (mut leaving, mut staying) =
        (blocked(&cluster.nodes[0], "BLPOP {b}jobs 0"), blocked(&cluster.nodes[0], "BLPOP {c}jobs 0"));

    cluster.ok(0, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {}", cluster.id(1)));
    let away = moved(&cluster, "MOVED", 3300, 1);
    assert_eq!(leaving.receive().unwrap(), away);
    assert_eq!(batch(&mut queued, ["EXEC", "PING"]), [away, Value::simple("PONG")]);
    assert_eq!(answer(&mut subscriber), r#"["sunsubscribe", "b", 1]"#);
    cluster.run(0, "RPUSH {c}jobs x");
    assert_eq!(answer(&mut staying), r#"["{c}jobs", "x"]"#);

    let mut waiting = blocked(&cluster.nodes[0], "BLPOP {c}jobs 0");
    cluster.ok(0, "CLUSTER DELSLOTS 0");
    assert_eq!(waiting.receive().unwrap(), Value::error("CLUSTERDOWN The cluster is down"));
    cluster.ok(0, "CONFIG SET cluster-allow-reads-when-down yes");
    expect(
        &mut waiting,
        "EXISTS c -> 0\nSET c 1 -> error \"CLUSTERDOWN The cluster is down and only accepts read commands\"",
    );
    cluster.ok(0, "CONFIG SET cluster-require-full-coverage no");
    assert_eq!(waiting.run("SET c 1"), Value::ok());
}

#[test]
fn a_message_reaches_every_node_once_and_a_shard_message_its_shard() {
    let cluster = Cluster::formed(&node(), 2, 1);
    let mut subscribers: Vec<_> = cluster.nodes.iter().map(|node| node.client()).collect();
    subscribers.iter_mut().for_each(|subscriber| _ = subscriber.run("SUBSCRIBE news"));
    let (mut publisher, large) = (cluster.nodes[0].client(), "x".repeat(3 << 20));
    let texts: Vec<String> =
        (0..500).map(|number| if number == 100 { large.clone() } else { number.to_string() }).collect();
    publisher.pipeline(texts.iter().map(|text| ["PUBLISH", "news", text]));
    for subscriber in &mut subscribers {
        assert!(texts.iter().all(|text| subscriber.receive().unwrap().items()[2].bytes() == text.as_bytes()));
    }
    assert_eq!(subscribers[1].run("SSUBSCRIBE b"), moved(&cluster, "MOVED", 3300, 0));
    for (from, to) in [(0, 2), (2, 0)] {
        subscribers[to].run("SSUBSCRIBE b");
        assert!(!cluster.run(from, "SPUBLISH b hello").is_error());
        assert_eq!(answer(&mut subscribers[to]), r#"["smessage", "b", "hello"]"#);
        subscribers[to].run("SUNSUBSCRIBE b");
    }
}

#[test]
fn announced_names_and_ports_are_what_clients_are_told() {
    let cluster = Cluster::formed(&node(), 2, 0);
    cluster.ok(
        1,
        "CONFIG SET cluster-announce-hostname two.example cluster-announce-port 6000 cluster-announce-ip localhost",
    );
    wait_until("it is known", || cluster.run(0, "GET a") == Value::error("MOVED 15495 localhost:6000"));
    for (kind, host) in [("hostname", "two.example"), ("unknown-endpoint", "")] {
        cluster.ok(0, &format!("CONFIG SET cluster-preferred-endpoint-type {kind}"));
        assert_eq!(cluster.run(0, "GET a"), Value::error(format!("MOVED 15495 {host}:6000")));
    }
    cluster.ok(0, "CLUSTER DELSLOTS 0");
    wait_until("it is reached by its name", || {
        cluster.run(1, "CLUSTER INFO").text().contains("cluster_slots_assigned:16383")
    });
}
