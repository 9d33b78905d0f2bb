//! Meeting, forgetting, restarts, the node's file, and who may use the bus.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use almandine_harness::{Authority, Client, Cluster, Value, node_ports, wait_until};
use rustix::process::{Pid, Signal, kill_process};
use rustls::version::TLS13;

use super::node;

fn known(cluster: &Cluster, node: usize) -> usize {
    cluster.run(node, "CLUSTER NODES").text().lines().count()
}

#[test]
fn a_whole_cluster_comes_back_from_a_crash_as_it_was() {
    let mut cluster = Cluster::formed(&node().args(["--appendonly", "yes", "--appendfsync", "always"]), 2, 1);
    assert_eq!(cluster.router().run("SET a 1"), Value::ok());
    cluster.ok(0, &format!("CLUSTER SETSLOT 5 MIGRATING {}", cluster.id(1)));
    let before = cluster.run(0, "CLUSTER SLOTS");
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    (0..3).for_each(|node| cluster.restart(node));
    assert_eq!(cluster.router().run("GET a"), Value::bulk("1"));
    wait_until("all is as before", || cluster.run(0, "CLUSTER SLOTS") == before);
    assert!(cluster.run(0, "CLUSTER NODES").text().contains(&format!("[5->-{}]", cluster.id(1))));
}

#[test]
fn a_forgotten_node_stays_out_until_it_is_met_again() {
    let cluster = Cluster::formed(&node(), 2, 1);
    let id = cluster.id(2);
    cluster.ok(1, &format!("CLUSTER FORGET {id}"));
    wait_until("both have forgotten it", || known(&cluster, 0) == 2);
    cluster.ok(2, "CLUSTER FAILOVER TAKEOVER");
    cluster.nodes[2].wait_for_output("has failed");
    assert_eq!((known(&cluster, 0), cluster.run(0, "SET b 1")), (2, Value::ok()));

    cluster.ok(2, "CLUSTER RESET");
    assert_eq!((cluster.id(2), known(&cluster, 2)), (id.clone(), 1));
    cluster.meet();
    cluster.ok(2, &format!("CLUSTER REPLICATE {}", cluster.id(0)));
    wait_until("it has the key", || cluster.run(2, "DBSIZE") == Value::Integer(1));
    cluster.ok(2, "CLUSTER RESET HARD");
    assert!(cluster.id(2) != id && cluster.run(2, "DBSIZE") == Value::Integer(0));
}

#[test]
fn the_file_of_the_first_format_opens_and_a_bad_one_is_refused_by_name() {
    let start =
        |text: &str| node().port(node_ports(1)).file("nodes.conf", text).args(["--cluster-enabled", "yes"]).try_start();
    let first = include_str!("format-1.json");
    let server = start(first).unwrap();
    let nodes = server.client().run("CLUSTER NODES").text();
    assert!(
        nodes.starts_with(&"a1".repeat(20)) && nodes.contains(&format!(" 7 connected 0-99 [5->-{}]", "b2".repeat(20))),
        "{nodes}"
    );
    let second =
        node().port(node_ports(1)).args(["--cluster-enabled", "yes", "--dir"]).args([server.dir()]).try_start();
    assert!(second.unwrap_err().output.contains("nodes.conf: another server has it"));
    for (text, cause) in [
        (&first[..first.len() / 2], "it is damaged"),
        (&first.replace("\"last\": 99", "\"last\": 9999"), "it is damaged"),
        (&first.replace("\"format\": 1", "\"format\": 2"), "a later release"),
        (&format!("{} :0@0 myself,master - 0 0 0 connected\n", "a".repeat(40)), "it is Redis's"),
    ] {
        assert!(start(text).unwrap_err().output.contains(cause), "{cause}");
    }
}

#[test]
fn the_bus_takes_nothing_from_a_node_with_another_secret_nor_from_noise() {
    let mut cluster = Cluster::formed(&node().args(["--cluster-secret", "ours"]), 2, 0);
    cluster.add(&node().args(["--cluster-secret", "theirs"]));
    cluster.ok(2, &format!("CLUSTER MEET 127.0.0.1 {}", cluster.nodes[0].port()));
    cluster.nodes[0].wait_for_output("it has another secret");
    for noise in [&[0xff; 4000][..], b"\x05\0\0\0\0\0\0\0hello", b"*1\r\n$4\r\nPING\r\n"] {
        let mut socket = TcpStream::connect(("127.0.0.1", cluster.nodes[0].port() + 10_000)).unwrap();
        socket.write_all(noise).unwrap();
        assert!(matches!(socket.read(&mut [0]), Ok(0) | Err(_)));
    }
    assert_eq!([0, 2].map(|node| known(&cluster, node)), [2, 1]);
    cluster.ok(2, "CONFIG SET cluster-secret ours");
    cluster.meet();
}

#[test]
fn the_bus_jobs_and_migrate_use_tls_and_a_tls_client_is_sent_to_tls_ports() {
    let authority = Authority::new("cluster");
    let secure = |authority: &Authority| {
        let identity = authority.issue();
        let folder = tempfile::tempdir().unwrap();
        let mut launch = node().args(["--tls-cluster", "yes", "--tls-port", almandine_harness::SECOND_PORT]);
        for (name, text) in [
            ("tls-cert-file", identity.certificate),
            ("tls-key-file", identity.key),
            ("tls-ca-cert-file", authority.pem()),
        ] {
            std::fs::write(folder.path().join(name), text).unwrap();
            launch = launch.args([format!("--{name}").into(), folder.path().join(name)]);
        }
        (launch, folder)
    };
    let ((ours, _folder), (theirs, _other)) = (secure(&authority), secure(&Authority::new("another")));
    let (mut cluster, buses) = (Cluster::apart(&ours, 0), [(); 3].map(|()| node_ports(1).to_string()));
    [&ours, &ours, &theirs]
        .into_iter()
        .zip(&buses)
        .for_each(|(launch, bus)| cluster.add(&launch.clone().args(["--cluster-port", bus])));
    cluster.ok(0, "CLUSTER ADDSLOTSRANGE 0 16383");
    (1..3).for_each(|node| cluster.ok(node, &format!("CLUSTER MEET 127.0.0.1 1 {}", buses[0])));
    cluster.nodes[2].wait_for_output("the bus has refused");
    wait_until("two have met", || cluster.run(1, "CLUSTER INFO").text().contains("cluster_state:ok"));
    assert_eq!(known(&cluster, 0), 2);

    let (config, far) = (authority.client(Some(&authority.issue()), &TLS13), cluster.nodes[1].second_address());
    let mut client = Client::connect_tls(cluster.nodes[0].second_address(), &config).unwrap();
    client.run("SETRANGE a 3000000 x");
    client.run("SET b 1");
    assert_eq!(
        client.call(&["MIGRATE", "127.0.0.1", &far.port().to_string(), "", "0", "5000", "SLOTS", "15495"]),
        Value::ok()
    );
    assert_eq!(cluster.await_job(0), "success");
    assert_eq!(client.run("GET a"), Value::error(format!("MOVED 15495 {far}")));
    assert_eq!(cluster.run(1, "STRLEN a"), Value::Integer(3_000_001));
    cluster.ok(1, &format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster.id(0)));
    assert_eq!(client.run(&format!("MIGRATE 127.0.0.1 {} b 0 5000", far.port())), Value::ok());
}

#[test]
fn the_demo_serves_until_it_is_interrupted_and_leaves_nothing_behind() {
    let port = node_ports(6);
    let mut demo = Command::new(env!("CARGO_BIN_EXE_almandine"));
    let mut demo = demo.args(["cluster", "demo", "--port", &port.to_string()]).stdout(Stdio::piped()).spawn().unwrap();
    let lines: Vec<String> = BufReader::new(demo.stdout.take().unwrap()).lines().take(7).map(Result::unwrap).collect();
    let slots = (lines.len() == 7).then(|| Client::connect(([127, 0, 0, 1], port + 5)).unwrap().run("CLUSTER SLOTS"));
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success());
    assert_eq!(slots.unwrap().items().iter().map(|run| run.items().len()).collect::<Vec<_>>(), [4; 3]);
    assert!(
        lines[..6].iter().all(|line| !std::fs::exists(format!("/proc/{}", line.rsplit(' ').next().unwrap())).unwrap())
    );
}
