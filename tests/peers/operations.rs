//! Redis's settings and files of settings, `redis-cli --tls`, and Prometheus's tools.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use almandine_harness::{Authority, Client, Launch, SECOND_PORT, Server, Value, peer, wait_until};

use crate::http;
use crate::launch::almandine;

fn settings(client: &mut Client) -> Vec<(String, String)> {
    client.run("CONFIG GET *").pairs().into_iter().map(|(name, value)| (name.text(), value.text())).collect()
}

fn setting(client: &mut Client, name: &str) -> String {
    client.call(&["CONFIG", "GET", name]).field(name).unwrap_or_else(|| panic!("{name} is not classified")).text()
}

/// With the file as the first argument.
fn with_file(content: &str) -> Launch {
    let launch = Launch::new(env!("CARGO_BIN_EXE_almandine")).file("redis.conf", content).args([
        "redis.conf",
        "--port",
        "{port}",
    ]);
    launch.args(["--threads", "1", "--dir", ".", "--pidfile", "pid", "--logfile", "", "--daemonize", "no"])
}

fn run(server: &Server, program: &str, arguments: &str, input: &str) -> String {
    fs::write(server.dir().join("input"), input).unwrap();
    let mut command = Command::new("timeout");
    command.arg("60").arg(peer(program)).args(arguments.split(' ')).current_dir(server.dir());
    let output = command.stdin(File::open(server.dir().join("input")).unwrap()).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn every_setting_of_the_peers_is_known_and_its_default_is_accepted() {
    for name in ["valkey-server", "redis-server"] {
        let theirs = settings(&mut Launch::peer(name).start().client());
        assert!(theirs.len() > 150);
        let server =
            with_file(&theirs.iter().map(|(name, value)| format!("{name} {value:?}\n")).collect::<String>()).start();
        let mut client = server.client();
        for (name, value) in theirs.iter().filter(|(name, _)| !["port", "dir", "pidfile"].contains(&name.as_str())) {
            assert_eq!(setting(&mut client, name), *value, "{name}");
            let reply = client.call(&["CONFIG", "SET", name, value]);
            assert!(reply == Value::ok() || reply.error_text().contains("can't set"), "{name}: {reply:?}");
        }
    }
}

#[test]
fn a_file_that_valkey_has_written_starts() {
    let launch =
        Launch::new(peer("valkey-server")).file("valkey.conf", "").args(["valkey.conf", "--bind", "127.0.0.1"]);
    let valkey = launch.start();
    let changes =
        ["save", "7 8 9 10", "maxmemory", "3gb", "notify-keyspace-events", "Ex", "shutdown-on-sigint", "nosave now"];
    assert_eq!(valkey.client().call(&[&["CONFIG", "SET"], &changes[..]].concat()), Value::ok());
    assert_eq!(valkey.client().run("CONFIG REWRITE"), Value::ok());
    let server = with_file(&fs::read_to_string(valkey.dir().join("valkey.conf")).unwrap()).start();
    for name in changes.into_iter().step_by(2) {
        assert_eq!(setting(&mut server.client(), name), setting(&mut valkey.client(), name));
    }
}

#[test]
fn debians_stock_file_starts() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/peers/redis.conf");
    let server = with_file(&fs::read_to_string(path).expect("scripts/peers has fetched it")).start();
    assert!(setting(&mut server.client(), "client-output-buffer-limit").starts_with("normal 0 0 0 "));
    assert_eq!(fs::read_to_string(server.dir().join("pid")).unwrap(), format!("{}\n", server.pid()));
    assert_eq!(server.stderr().matches("no effect here").count(), 1);
}

#[test]
fn redis_cli_speaks_tls() {
    let authority = Authority::new("test");
    let server = authority.secure(almandine(2)).start();
    let port = server.second_address().port();
    let flags = format!("-h 127.0.0.1 -p {port} --tls --cacert ca.crt --cert server.crt --key server.key");
    let value = "0123456789".repeat(30_000);
    assert_eq!(run(&server, "redis-cli", &format!("{flags} -x SET k"), &value), "OK\n");
    assert!(run(&server, "redis-cli", &format!("{flags} GET k"), "") == value + "\n");
}

/// What the Redis exporter makes of a server, and what it has logged meanwhile.
fn scrape(server: &Server) -> (String, String) {
    let flags = ["-redis.addr", &server.address().to_string(), "-web.listen-address", "127.0.0.1:{port}"];
    let mut exporter = Launch::new(peer("prometheus-redis-exporter")).args(flags).spawn();
    wait_until("the exporter listens", || {
        if exporter.exit_status().is_some() {
            // Another process has taken its port.
            exporter = Launch::new(peer("prometheus-redis-exporter")).args(flags).spawn();
        }
        exporter.is_listening()
    });
    let mut client = exporter.client();
    client.send_raw(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    (String::from_utf8(client.receive_until_closed().unwrap()).unwrap(), exporter.output())
}

#[test]
fn the_exporter_scrapes_a_primary_and_a_replica_with_no_error() {
    let primary = almandine(2).start();
    let replica = almandine(2).args(["--replicaof", "127.0.0.1", &primary.port().to_string()]).start();
    primary.client().pipeline([["SET", "k", "v"], ["WAIT", "1", "0"]]);
    for (server, own) in [(&primary, "redis_connected_slaves 1\n"), (&replica, "redis_master_link_up{")] {
        let (metrics, log) = scrape(server);
        for line in
            ["redis_up 1\n", "redis_exporter_last_scrape_error{err=\"\"} 0\n", "redis_db_keys{db=\"db0\"} 1\n", own]
        {
            assert!(metrics.contains(line), "{line} is not in {metrics}");
        }
        assert!(!log.contains("level=error"), "{log}");
    }
}

#[test]
fn promtool_accepts_the_metrics_and_the_exporter_has_the_same_names() {
    let work = |server: &Server| {
        let mut client = server.client();
        client.pipeline([&["SET", "k", "v", "EX", "100"][..], &["INCR", "k"], &["CONFIG", "GET", "port"], &["SAVE"]]);
        client.run("CONFIG SET appendonly yes");
    };
    let server = almandine(2).args(["--metrics-port", SECOND_PORT, "--storage-tier", "yes"]).start();
    work(&server);
    let (_, metrics) = http::get(&server, "/metrics");
    assert_eq!(run(&server, "promtool", "check metrics", &metrics), "");

    let redis = Launch::peer("redis-server").start();
    work(&redis);
    let (exported, _) = scrape(&redis);
    let names = |text: &str| -> BTreeSet<String> {
        text.lines()
            .filter(|line| line.starts_with("redis_"))
            .map(|line| line.split([' ', '=']).next().unwrap().into())
            .collect()
    };
    // The first label is a part of each name here, and those of this one are our own.
    let (ours, theirs) = (names(&metrics), names(&exported));
    let unknown: Vec<_> = ours.difference(&theirs).filter(|name| !name.starts_with("redis_instance_info")).collect();
    assert!(ours.len() > 30 && unknown.is_empty(), "{unknown:?} are not in {theirs:?}");
}
