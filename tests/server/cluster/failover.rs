//! A replica takes over: after a crash, on request, and from a primary that has lost its data.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use almandine_harness::{Cluster, Signal, Value, wait_until};

use super::{moved, node};
use crate::scenes::batch;

fn role(cluster: &Cluster, node: usize) -> String {
    cluster.nodes[node].client().info("role")
}

#[test]
fn the_replica_that_is_furthest_ahead_takes_over_and_the_old_primary_follows_it() {
    let mut cluster = Cluster::formed(&node().args(["--cluster-secret", "shared"]), 3, 4);
    let mut primary = cluster.nodes[0].client();
    assert_eq!(batch(&mut primary, ["SET b 1", "WAIT 2 0"])[1], Value::Integer(2));
    // With equal data, the greater id would win.
    let (behind, ahead) = if cluster.id(3) > cluster.id(6) { (3, 6) } else { (6, 3) };
    cluster.ok(behind, "CONFIG SET masteruser nobody masterauth wrong");
    primary.run("CLIENT KILL TYPE replica");
    assert_eq!(batch(&mut primary, ["SET b 2", "WAIT 1 0"])[1], Value::Integer(1));
    cluster.nodes[0].kill();
    assert_eq!(cluster.router().run("INCR b"), Value::Integer(3));
    assert_eq!([ahead, behind].map(|node| role(&cluster, node)), ["master", "slave"]);
    cluster.restart(0);
    wait_until("it follows", || cluster.run(0, "GET b") == moved(&cluster, "MOVED", 3300, ahead));
    wait_until("it has the key", || {
        batch(&mut cluster.nodes[0].client(), ["READONLY", "GET b"])[1] == Value::bulk("3")
    });
}

#[test]
fn a_failover_on_request_loses_no_write_and_refuses_none() {
    let (cluster, is_over) = (Cluster::formed(&node(), 2, 1), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            let (mut clients, mut at, mut count) = ([0, 2].map(|node| cluster.nodes[node].client()), 0, 0);
            while !is_over.load(Ordering::Relaxed) {
                match clients[at].run("INCR b") {
                    reply if reply == moved(&cluster, "MOVED", 3300, 2 - 2 * at) => at = 1 - at,
                    reply => {
                        count += 1;
                        assert_eq!(reply, Value::Integer(count));
                    }
                }
            }
            assert!(count > 0);
        });
        for heir in [2, 0, 2] {
            cluster.ok(heir, "CLUSTER FAILOVER");
            wait_until("it has taken over", || role(&cluster, heir) == "master" && role(&cluster, 2 - heir) == "slave");
            cluster.settle();
        }
        is_over.store(true, Ordering::Relaxed);
    });
}

#[test]
fn force_needs_only_the_majority_and_takeover_nobody() {
    let mut cluster = Cluster::formed(&node().args(["--cluster-replica-no-failover", "yes"]), 3, 2);
    cluster.nodes[0].kill();
    cluster.nodes[3].wait_for_output("has failed");
    assert!(cluster.run(3, "CLUSTER FAILOVER").error_text().contains("please use CLUSTER FAILOVER FORCE"));
    cluster.ok(3, "CLUSTER FAILOVER FORCE");
    assert_eq!(cluster.router().run("SET b 1"), Value::ok());

    [1, 2].into_iter().for_each(|node| cluster.nodes[node].kill());
    cluster.ok(3, "CONFIG SET cluster-require-full-coverage no");
    wait_until("it is cut off", || cluster.run(3, "SET b 2") == Value::error("CLUSTERDOWN The cluster is down"));
    cluster.ok(4, "CLUSTER FAILOVER TAKEOVER");
    wait_until("two of three are a majority", || cluster.run(3, "SET b 2") == Value::ok());
}

#[test]
fn a_primary_that_restarts_empty_yields_to_its_replica() {
    let mut cluster = Cluster::formed(&node().args(["--cluster-node-timeout", "60000"]), 1, 1);
    assert_eq!(batch(&mut cluster.nodes[0].client(), ["SET b 1", "WAIT 1 0"])[1], Value::Integer(1));
    cluster.nodes[0].kill();
    cluster.restart(0);
    assert_eq!(cluster.router().run("GET b"), Value::bulk("1"));
    wait_until("it has the key again", || cluster.run(0, "DBSIZE") == Value::Integer(1));
}

#[test]
fn a_primary_that_has_slept_through_its_failover_takes_no_write() {
    let mut cluster = Cluster::formed(&node(), 3, 1);
    let mut client = cluster.nodes[0].client();
    client.run("PING");
    cluster.nodes[0].signal(Signal::STOP);
    wait_until("the replica has taken over", || cluster.run(3, "SET b new") == Value::ok());
    client.send(&["SET", "b", "lost"]).unwrap();
    cluster.nodes[0].signal(Signal::CONT);
    assert!(client.receive().unwrap().is_error());
}
