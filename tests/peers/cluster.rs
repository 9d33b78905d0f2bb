//! A cluster answers as Valkey's does, and Redis's tools and clients cannot tell it from one.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use almandine_harness::{Cluster, Launch, Value, peer, wait_until};

use crate::applications::program;
use crate::launch::almandine;
use crate::scenes::words;

fn node() -> Launch {
    almandine(1).args(["--save", "", "--cluster-node-timeout", "1500"])
}

/// Each line is a node's number and a command, in which `<0>` stands for the first node's id.
fn play(launch: &Launch, protocol: &str) -> Vec<String> {
    let cluster = Cluster::formed(launch, 2, 1);
    let ids = [0, 1, 2].map(|node| cluster.id(node));
    assert_eq!(cluster.nodes[0].client().pipeline([["SET", "b", "1"], ["WAIT", "1", "0"]])[1], Value::Integer(1));
    wait_until("the replica is listed", || {
        (0..3).all(|node| cluster.run(node, "CLUSTER SLOTS").items()[0].items().len() == 4)
    });
    let mut clients = [0, 1, 2].map(|node| cluster.nodes[node].client());
    clients.iter_mut().for_each(|client| _ = client.call(&["HELLO", protocol]));
    let lines = include_str!("scenes/cluster.txt").lines().map(|line| {
        let command = words(&(0..3).fold(line.to_owned(), |line, node| line.replace(&format!("<{node}>"), &ids[node])));
        let reply = format!("{:?}", clients[command[0].parse::<usize>().unwrap()].call(&command[1..]));
        let mask = |text: String, node: usize| {
            text.replace(&ids[node], "ID").replace(&cluster.nodes[node].port().to_string(), &format!("<{node}>"))
        };
        format!("{line}: {}", (0..3).fold(reply, mask))
    });
    lines.collect()
}

#[test]
fn redirects_and_the_cluster_command_are_as_valkeys() {
    for protocol in ["2", "3"] {
        let valkey = Launch::peer("valkey-server").args(["--repl-diskless-sync-delay", "0"]);
        let [ours, valkey] = [node(), valkey].map(|launch| play(&launch, protocol));
        let differences: Vec<_> = ours.iter().zip(&valkey).filter(|(ours, valkey)| ours != valkey).collect();
        assert!(differences.is_empty(), "Valkey's is the second: {differences:#?}");
    }
}

#[track_caller]
fn manage(line: &str) -> String {
    let output = Command::new("timeout")
        .arg("120")
        .arg(peer("redis-cli"))
        .arg("--cluster")
        .args(line.split(' '))
        .arg("--cluster-yes")
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.success() && !text.contains("[ERR]") && !text.contains("[WARNING] Node"),
        "{line}: {}",
        &text[text.len().saturating_sub(3000)..]
    );
    text
}

#[test]
fn redis_cli_manages_a_cluster_and_its_clients_carry_on_through_reshards_and_a_failover() {
    let mut cluster = Cluster::apart(&node(), 8);
    let addresses: Vec<String> = cluster.nodes.iter().map(|node| node.address().to_string()).collect();
    let (entry, ids) = (&addresses[1], (0..8).map(|node| cluster.id(node)).collect::<Vec<_>>());
    manage(&format!("create {} --cluster-replicas 1", addresses[..6].join(" ")));
    manage(&format!("add-node {} {entry}", addresses[6]));
    manage(&format!("add-node {} {entry} --cluster-slave --cluster-master-id {}", addresses[7], ids[6]));
    cluster.settle();

    let mut clients = [("python", "cluster_client.py"), ("node", "ioredis_cluster.js")].map(|(interpreter, file)| {
        let mut child =
            program(interpreter, file, &cluster.nodes[1]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert_eq!(lines.next().unwrap().unwrap(), "writing");
        (child, lines)
    });
    manage(&format!("reshard {entry} --cluster-from {} --cluster-to {} --cluster-slots 100", ids[0], ids[6]));
    let job = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 100 1380 NODE {}", ids[6]);
    for (from, job) in
        [(0, &job[..]), (1, &job.replace("100 1380", "5461 6810")), (2, &job.replace("100 1380", "10923 12270"))]
    {
        cluster.ok(from, job);
        assert_eq!(cluster.await_job(from), "success");
    }
    cluster.settle();
    assert!(manage(&format!("rebalance {entry} --cluster-threshold 0.1")).contains("Moving"));
    cluster.nodes[0].kill();
    wait_until("it has been replaced", || {
        let nodes = cluster.run(1, "CLUSTER NODES");
        nodes.text().lines().any(|line| line.starts_with(&ids[0]) && line.ends_with("disconnected"))
    });
    cluster.restart(0);
    cluster.settle();
    for (child, lines) in &mut clients {
        drop(child.stdin.take());
        assert_eq!(lines.next().unwrap().unwrap(), "finished");
        assert!(child.wait().unwrap().success());
    }
    manage(&format!("del-node {entry} {}", ids[7]));
    assert!(manage(&format!("check {entry} --cluster-search-multiple-owners")).contains("All 16384 slots covered"));
    assert_eq!([1, 7].map(|node| cluster.run(node, "CLUSTER NODES").text().lines().count()), [7, 1]);
}

#[test]
fn a_partition_between_network_namespaces_heals() {
    let (folder, script) = (
        tempfile::tempdir().unwrap(),
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers/applications/partition.py"),
    );
    let mut command = Command::new("timeout");
    command
        .args(["120", "unshare", "--map-root-user", "--net", "--mount", "--pid", "--kill-child"])
        .arg(peer("python"))
        .arg(script);
    let output = command.arg(peer("ip")).arg(env!("CARGO_BIN_EXE_almandine")).current_dir(&folder).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "finished\n", "{}", String::from_utf8_lossy(&output.stderr));
}
