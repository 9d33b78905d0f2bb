//! What operators see of commands and clients, and how they hold them up.

use std::time::Duration;

use almandine_harness::{Client, Value, wait_until};

use crate::launch::almandine;
use crate::scenes::{answer, batch, blocked, eval, expect, together};

/// A field of INFO that only `everything` has.
fn field(client: &mut Client, name: &str) -> String {
    let text = client.run("INFO everything").text();
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().into()
}

fn logged(client: &mut Client, log: &str) -> Vec<String> {
    let entries = client.run(&format!("COMMANDLOG GET -1 {log}"));
    entries.items().iter().map(|entry| entry.items()[3].items()[0].text()).collect()
}

#[test]
fn calls_failures_and_refusals_are_counted_on_all_workers_until_a_reset() {
    let server = almandine(2).start();
    together(&server, 4, |_, client| batch(client, std::iter::repeat_n("GET k", 20_000)));
    let (mut client, mut waiter) = (server.client(), blocked(&server, "BLPOP list 0"));
    batch(&mut client, ["RPUSH list a b", "GET list", "GET", "MULTI", "GET k", "EXEC"]);
    eval(&mut client, "return redis.call('get', 'k')");
    answer(&mut waiter);
    let line = field(&mut client, "cmdstat_get");
    assert!(line.starts_with("calls=80003,") && line.ends_with(",rejected_calls=1,failed_calls=1"), "{line}");
    assert!(!line.contains("usec=0,") && field(&mut client, "cmdstat_blpop").starts_with("calls=1,"));
    assert_eq!([client.info("errorstat_WRONGTYPE"), client.info("errorstat_ERR")], ["count=1", "count=1"]);
    assert!(field(&mut client, "latency_percentiles_usec_get").starts_with("p50="));
    let calls = client.run("LATENCY HISTOGRAM get").items()[1].items()[1].integer();
    assert!((80_003 - 256..=80_003).contains(&calls), "{calls}");
    assert!(!client.run("INFO").text().contains("cmdstat_"));

    batch(&mut client, ["SET k v PX 1", "SET j v"]);
    client.wait_for_info("expired_keys", "1");
    let report = batch(&mut client, ["CONFIG RESETSTAT", "GET j", "INFO everything"])[2].text();
    for line in ["total_commands_processed:2", "expired_keys:0", "keyspace_hits:1", "total_error_replies:0"] {
        assert!(report.lines().any(|own| own == line), "{line}");
    }
    assert!(
        report.contains("cmdstat_get:calls=1,") && !report.contains("cmdstat_blpop") && !report.contains("errorstat_")
    );
    wait_until("a rate shows", || client.figure("instantaneous_ops_per_sec") > 0);
}

#[test]
fn slow_and_large_commands_are_logged_though_most_go_untimed() {
    let server = almandine(1).args(["--enable-debug-command", "yes", "--latency-monitor-threshold", "250"]).start();
    let mut client = server.client();
    client.run("CONFIG SET slowlog-log-slower-than 250000");
    batch(&mut client, (0..20_000).flat_map(|_| ["SET k v", "GET k"]));
    let large = format!("SET k {}", "x".repeat(1 << 20));
    batch(&mut client, ["CLIENT SETNAME me", &large, "GET k", "MULTI", &large, "EXEC", "DEBUG SLEEP 0.26"]);
    assert_eq!(logged(&mut client, "large-request"), ["SET", "SET"]);
    assert_eq!(logged(&mut client, "large-reply"), ["GET"]);
    let slow = client.run("SLOWLOG GET 1").items()[0].clone();
    assert!(slow.items()[2].integer() >= 260_000 && slow.items()[5] == Value::bulk("me"), "{slow:?}");
    let latest = client.run("LATENCY LATEST").items()[0].clone();
    assert!(latest.items()[0] == Value::bulk("command") && latest.items()[2].integer() >= 260, "{latest:?}");
    assert!(
        client.run("LATENCY GRAPH command").text().contains("###")
            && client.run("LATENCY DOCTOR").text().contains("command: ")
    );
    assert_eq!(format!("{:?}", batch(&mut client, ["LATENCY RESET command", "LATENCY HISTORY command"])), "[1, []]");

    let many = format!("DEL {} {}", "y".repeat(130), "k ".repeat(40).trim());
    batch(&mut client, ["CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 3", "GET k", "GET k", &many]);
    let entries = client.run("SLOWLOG GET");
    let words = entries.items()[0].items()[3].items();
    assert_eq!((entries.items().len(), words.len(), words[31].text()), (3, 32, "... (11 more arguments)".into()));
    assert_eq!(words[1].text(), "y".repeat(128) + "... (2 more bytes)");
    assert_eq!(logged(&mut client, "slow"), ["SLOWLOG", "DEL", "GET"]);
}

#[test]
fn a_monitor_sees_each_command_once_and_as_text() {
    let server = almandine(2).start();
    let (mut client, mut monitor) = (server.client(), server.client());
    batch(&mut client, std::iter::repeat_n("GET k", 20_000));
    monitor.run("MONITOR");
    client.call(&[&b"SET"[..], b"k", b"a\r\n\"'\xff\x07"]);
    batch(&mut client, ["SELECT 2", "MULTI", "GET k", "EXEC", "BLPOP k 0.001"]);
    assert!(client.run("CLIENT LIST").text().contains(" flags=O "));
    eval(&mut client, "redis.call('get', 'k')");
    let address = client.local_address().unwrap().to_string();
    for expected in [
        r#"[0 me] "SET" "k" "a\r\n\"'\xff\a""#,
        r#"[2 me] "SELECT" "2""#,
        r#"[2 me] "MULTI""#,
        r#"[2 me] "GET" "k""#,
        r#"[2 me] "EXEC""#,
        r#"[2 me] "BLPOP" "k" "0.001""#,
        r#"[2 me] "EVAL" "redis.call('get', 'k')" "0""#,
        r#"[2 lua] "get" "k""#,
    ] {
        assert_eq!(monitor.receive().unwrap().text().split_once(' ').unwrap().1.replace(&address, "me"), expected);
    }
    assert_eq!(monitor.run("RESET"), Value::simple("RESET"));
    client.run("GET k");
    assert_eq!(monitor.run("PING"), Value::simple("PONG"));

    monitor.run("MONITOR");
    batch(&mut client, std::iter::repeat_n(format!("SET k {}", "x".repeat(900_000)), 80));
    client.wait_for_info("client_output_buffer_limit_disconnections", "1");
}

#[test]
fn a_pause_holds_up_writes_or_all_until_it_ends() {
    let server = almandine(2).start();
    let mut admin = server.client();
    admin.run("CLIENT PAUSE 600000 WRITE");
    let mut writers =
        ["INCR n\r\nGET n\r\n", "EVAL \"return redis.call('incr', 'm')\" 0\r\n", "MULTI\r\nINCR o\r\nEXEC\r\n"].map(
            |requests| {
                let mut writer = server.client();
                writer.send_raw(requests.as_bytes()).unwrap();
                writer
            },
        );
    crate::expiry::let_pass(&mut admin, 100);
    expect(&mut admin, "DBSIZE -> 0\nEVAL_RO return(1) 0 -> 1");
    assert_eq!(admin.info("paused_actions"), "write");
    admin.run("CLIENT UNPAUSE");
    assert_eq!(writers.each_mut().map(answer), ["1", "1", r#"simple "OK""#]);
    admin.wait_for_info("db0", "keys=3,expires=0,avg_ttl=0");

    let replies = batch(&mut admin, ["TIME", "CLIENT PAUSE 150", "TIME"]);
    let [before, after] = [0, 2].map(|at| {
        let [seconds, micros] = [0, 1].map(|part| replies[at].items()[part].text().parse().unwrap());
        Duration::from_secs(seconds) + Duration::from_micros(micros)
    });
    assert!(after - before >= Duration::from_millis(149));
}

#[test]
fn an_idle_client_is_dropped_unless_it_waits_or_listens() {
    let server = almandine(2).start();
    let (mut waiter, [mut subscriber, mut idle, mut admin]) =
        (blocked(&server, "BLPOP k 0"), [(); 3].map(|()| server.client()));
    subscriber.run("SUBSCRIBE news");
    idle.run("PING");
    admin.run("CONFIG SET timeout 1");
    admin.wait_for_info("connected_clients", "3");
    assert_eq!(idle.receive_until_closed().unwrap(), b"");
    assert_eq!(batch(&mut admin, ["RPUSH k v", "PUBLISH news v"])[1], Value::Integer(1));
    assert_eq!(answer(&mut waiter), r#"["k", "v"]"#);
}

#[test]
fn a_client_may_read_without_touching() {
    let server = almandine(1).start();
    let mut client = server.client();
    batch(&mut client, ["SET k v", "CLIENT NO-TOUCH ON"]);
    wait_until("the key is idle", || batch(&mut client, ["GET k", "OBJECT IDLETIME k"])[1].integer() >= 2);
    assert!(batch(&mut client, ["TOUCH k", "OBJECT IDLETIME k"])[1].integer() <= 1);
}

#[test]
fn an_idle_connection_takes_at_most_16_kb() {
    const CLIENTS: u64 = 900;
    let server = almandine(2).start();
    let connect = |count: u64| {
        let greeted = |mut client: Client| (client.run("GET k"), client).1;
        Vec::from_iter((0..count).map(|_| greeted(server.client())))
    };
    let (_first, before) = (connect(20), server.resident_bytes());
    let _rest = connect(CLIENTS);
    let each = server.resident_bytes().saturating_sub(before) / CLIENTS;
    assert!(each <= 16 << 10, "{each}");
}
