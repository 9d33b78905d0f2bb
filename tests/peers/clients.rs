//! Redis's own tools and redis-py work unchanged.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::process::Command;

use almandine_harness::{Server, Value, encode, peer};

use crate::launch::almandine;

/// Runs a peer to its end and returns what it printed. It must succeed and complain of nothing.
fn run(server: &Server, program: &str, arguments: &[&str], input: &[u8]) -> String {
    let input_path = server.dir().join("input");
    fs::write(&input_path, input).unwrap();
    let output = (Command::new("timeout").arg("120").arg(peer(program)).args(arguments))
        .stdin(File::open(input_path).unwrap())
        .output()
        .unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(
        output.status.success() && stderr.is_empty(),
        "{program} {arguments:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout.into_owned()
}

fn tool(server: &Server, program: &str, line: &str, input: &[u8]) -> String {
    let line = format!("-h 127.0.0.1 -p {} {line}", server.port());
    run(server, program, &line.split_whitespace().collect::<Vec<_>>(), input)
}

fn cli(server: &Server, line: &str) -> String {
    tool(server, "redis-cli", line, b"")
}

#[test]
fn redis_cli_runs_commands() {
    let server = almandine(2).start();
    assert_eq!(cli(&server, "SET greeting hello"), "OK\n");
    assert_eq!(cli(&server, "--no-raw MGET greeting missing"), "1) \"hello\"\n2) (nil)\n");
    assert_eq!(cli(&server, "--no-raw INCR greeting"), "(error) ERR value is not an integer or out of range\n");
    assert_eq!(cli(&server, "-n 3 EXISTS greeting"), "0\n");
    assert_eq!(tool(&server, "redis-cli", "", b"SET n 41\nINCR n\n"), "OK\n42\n");
}

#[test]
fn redis_cli_speaks_resp3() {
    let server = almandine(2).start();
    assert_eq!(cli(&server, "-3 MSET a ohmytext b mynewtext"), "OK\n");
    assert_eq!(cli(&server, "-3 --json LCS a b IDX"), "{\"matches\":[[[4,7],[5,8]],[[2,3],[0,1]]],\"len\":6}\n");
    assert!(cli(&server, "-3 CLIENT INFO").contains(" resp=3"));
}

#[test]
fn redis_cli_loads_through_a_pipe_and_scans() {
    let server = almandine(2).start();
    let keys: BTreeSet<String> = (0..20_000).map(|number| format!("key:{number}")).collect();
    let mut wire = Vec::new();
    keys.iter().for_each(|key| encode(&mut wire, &["SET", key, "value"]));
    let report = tool(&server, "redis-cli", "--pipe", &wire);
    assert!(report.contains("errors: 0, replies: 20000"), "{report}");

    let scan = |line| cli(&server, line).lines().map(str::to_owned).collect::<BTreeSet<_>>();
    assert!(scan("--scan") == keys, "--scan does not list exactly the keys that were loaded");
    assert_eq!(scan("--scan --pattern key:1999?"), (19_990..20_000).map(|number| format!("key:{number}")).collect());
}

#[test]
fn redis_benchmark_runs_with_and_without_a_pipeline() {
    for pipeline in [1, 16] {
        let server = almandine(2).start();
        let line = format!("-n 3200 -c 10 -d 20 -P {pipeline} --csv");
        let report = tool(&server, "redis-benchmark", &line, b"");
        for test in ["PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "SPOP", "HSET", "ZPOPMIN", "MSET (10 keys)"] {
            assert!(report.contains(&format!("\n\"{test}\",")), "{test} is missing from\n{report}");
        }
        let mut client = server.client();
        assert_eq!(client.run("GET counter:__rand_int__"), Value::bulk("3200"));
        assert_eq!(client.run("STRLEN key:__rand_int__").integer(), 20);
    }
}

#[test]
fn redis_py_works_in_both_protocols() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/redis_py.py");
    for protocol in ["2", "3"] {
        let server = almandine(2).start();
        run(&server, "python", &[script, &server.port().to_string(), protocol], b"");
        assert_eq!(server.client().run("GET finished"), Value::bulk(protocol));
    }
}

#[test]
fn redis_cli_finds_large_keys_and_follows_the_figures() {
    let server = almandine(2).start();
    server.client().pipeline(
        ["SET s value", "RPUSH l a b c", "HSET h f v", "SADD e a", "ZADD z 1 a", "XADD x * f v"]
            .map(|line| line.split(' ').collect::<Vec<_>>()),
    );
    let sizes = cli(&server, "--bigkeys");
    assert!(sizes.contains("Sampled 6 keys") && sizes.contains("has 3 items"), "{sizes}");
    let memory = cli(&server, "--memkeys");
    assert!(memory.contains("1 streams with") && !memory.contains("1 streams with 0 bytes"), "{memory}");

    // It has no end of its own.
    let mut stat = Command::new("timeout");
    stat.args(["1", "stdbuf", "-oL"]).arg(peer("redis-cli")).args([
        "-p",
        &server.port().to_string(),
        "--stat",
        "-i",
        "0.1",
    ]);
    let output = String::from_utf8(stat.output().unwrap().stdout).unwrap();
    let row: Vec<&str> = output.lines().nth(2).unwrap_or_default().split_whitespace().collect();
    assert!(row.len() > 5 && row[0] == "6" && row[1].ends_with(['K', 'M']) && row[3] == "0", "{output}");
}
