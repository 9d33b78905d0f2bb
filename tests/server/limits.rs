//! Each limit holds, whether a flag or CONFIG SET gave it, and so does the limit on descriptors.

use std::io::ErrorKind;
use std::process::Command;
use std::time::Duration;

use almandine_harness::{Client, Server, Value, wait_until};

use crate::launch::almandine;

const MB: usize = 1 << 20;

/// Runs `check` once for each way to set the limit. Its client was connected before any CONFIG SET.
fn with_limit(name: &str, value: &str, check: impl Fn(&Server, Client)) {
    println!("{name} from a flag");
    let server = almandine(2).args([&format!("--{name}"), value]).start();
    check(&server, admitted(&server));

    println!("{name} from CONFIG SET");
    let server = almandine(2).start();
    let client = admitted(&server);
    assert_eq!(server.client().call(&["CONFIG", "SET", name, value]), Value::ok());
    check(&server, client);
}

/// A served connection. It may take several tries while the server has yet to notice that others have left.
fn admitted(server: &Server) -> Client {
    let mut client = None;
    wait_until("a connection is served", || {
        client.insert(server.client()).try_call(&["PING"]).is_ok_and(|reply| reply == Value::simple("PONG"))
    });
    client.unwrap()
}

#[test]
fn proto_max_bulk_len_bounds_arguments_and_values() {
    with_limit("proto-max-bulk-len", "1mb", |server, mut client| {
        assert_eq!(client.call(&["SET", "k", &"x".repeat(MB)]), Value::ok());
        let too_long = Value::error("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
        assert_eq!(client.run("APPEND k x"), too_long);
        assert_eq!(client.run(&format!("SETRANGE k {MB} x")), too_long);

        client.send_raw(format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n", MB + 1).as_bytes()).unwrap();
        assert_eq!(client.receive_until_closed().unwrap(), b"-ERR Protocol error: invalid bulk length\r\n");
        assert_eq!(server.client().run("STRLEN k").integer(), MB as i64);
    });
}

fn overflows_the_query_buffer(unfinished_request: &str) {
    with_limit("client-query-buffer-limit", "1mb", |server, mut client| {
        // The limit is on what is held at once, not on what has passed.
        for _ in 0..8 {
            assert_eq!(client.call(&["SET", "fits", &"x".repeat(MB / 2)]), Value::ok());
        }
        // The server may hang up before it has taken everything.
        let _ = client.send_raw(unfinished_request.as_bytes());
        client.receive_until_closed().unwrap();
        wait_until("the log names the cause", || server.stderr().contains("query"));
        assert_eq!(server.client().run("KEYS *").items(), [Value::bulk("fits")]);
    });
}

#[test]
fn client_query_buffer_limit_drops_a_client_with_one_long_argument() {
    overflows_the_query_buffer(&format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n{}", 8 * MB, "x".repeat(3 * MB)));
}

#[test]
fn client_query_buffer_limit_drops_a_client_with_endless_short_arguments() {
    overflows_the_query_buffer(&format!("*2000001\r\n$4\r\nMSET\r\n{}", "$8\r\n12345678\r\n".repeat(400_000)));
}

fn overflows_the_output_buffer(limit: &str) {
    with_limit("client-output-buffer-limit", limit, |server, mut client| {
        let value = "x".repeat(MB / 10);
        assert_eq!(client.call(&["SET", "k", &value]), Value::ok());
        for _ in 0..30 {
            assert_eq!(client.run("GET k"), Value::bulk(&value));
        }
        let id = client.run("CLIENT ID").integer();

        let mut observer = server.client();
        client.send_raw("GET k\r\n".repeat(500).as_bytes()).unwrap();
        wait_until("the client that does not read is dropped", || {
            // This fails once the server has hung up.
            let _ = client.send(&["PING"]);
            observer.run(&format!("CLIENT LIST ID {id}")).bytes().is_empty()
        });
        assert!(client.receive_until_closed().unwrap().len() < 500 * value.len());
        wait_until("the log names the cause", || server.stderr().contains("output"));
    });
}

#[test]
fn the_hard_client_output_buffer_limit_drops_a_client_that_does_not_read() {
    overflows_the_output_buffer("normal 1mb 0 0");
}

#[test]
fn the_soft_client_output_buffer_limit_drops_a_client_that_stays_above_it() {
    overflows_the_output_buffer("normal 0 1mb 1");
}

#[test]
fn maxclients_refuses_a_client_until_another_leaves() {
    with_limit("maxclients", "3", |server, mut first| {
        let (_second, third) = (admitted(server), admitted(server));
        assert_eq!(server.client().receive_until_closed().unwrap(), b"-ERR max number of clients reached\r\n");
        assert_ne!(first.info("rejected_connections"), "0");
        drop(third);
        admitted(server);
    });
}

const DESCRIPTORS: usize = 100;

fn survives_a_crowd(server: &Server) {
    let mut regular = server.client();
    assert_eq!(regular.run("SET k kept"), Value::ok());
    for _ in 0..2 {
        let mut crowd: Vec<Client> = (0..DESCRIPTORS + 20).map(|_| server.client()).collect();
        let last = crowd.last_mut().unwrap();
        last.set_timeout(Duration::from_millis(10)).unwrap();
        wait_until("the server has no room left", || {
            let turned_away = !last.receive().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
            turned_away || server.open_descriptors() >= DESCRIPTORS
        });
        assert_eq!(regular.run("GET k"), Value::bulk("kept"));

        drop(crowd);
        assert_eq!(admitted(server).run("GET k"), Value::bulk("kept"));
    }
}

#[test]
fn a_server_started_with_few_descriptors_survives_a_crowd() {
    survives_a_crowd(&almandine(2).under(["prlimit", &format!("--nofile={DESCRIPTORS}")]).start());
}

/// A limit that falls after the start defeats any sizing done then, so `accept` itself fails.
#[test]
fn a_server_that_runs_out_of_descriptors_recovers() {
    let server = almandine(2).start();
    let arguments = [format!("--pid={}", server.pid()), format!("--nofile={DESCRIPTORS}")];
    assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
    survives_a_crowd(&server);
}

#[test]
fn a_request_over_the_query_buffer_limit_is_refused_even_if_it_is_complete() {
    let server = almandine(2).args(["--client-query-buffer-limit", "1mb"]).start();
    assert!(server.client().call(&["SET", "key", &"v".repeat(MB)]).error_text().contains("client-query-buffer-limit"));
}

#[test]
fn no_reply_follows_one_that_was_dropped_at_the_output_limit() {
    let server = almandine(2).args(["--client-output-buffer-limit", "normal 1mb 0 0"]).start();
    let mut client = server.client();
    client.run("SETRANGE big 2000000 x");
    client.send_raw(b"CLIENT REPLY OFF\r\nGET big\r\nCLIENT REPLY ON\r\n").unwrap();
    assert_eq!(client.receive().unwrap(), Value::ok(), "a reply that is not wanted counts against no limit");
    client.send_raw(b"GET big\r\nINCR n\r\n*1\r\n").unwrap();
    assert_eq!(client.receive_until_closed().unwrap(), b"");
    assert!(server.client().run("GET n").is_null());
}

#[test]
fn pipelined_large_replies_wait_for_the_client_rather_than_meet_the_output_limit() {
    let server = almandine(2).args(["--client-output-buffer-limit", "normal 100mb 0 0"]).start();
    let mut client = server.client();
    client.run("SETRANGE big 9999999 x");
    client.send_raw("GET big\r\nGETRANGE big 1 -1\r\n".repeat(16).as_bytes()).unwrap();
    for length in [10_000_000, 9_999_999].repeat(16) {
        assert_eq!(client.receive().unwrap().bytes().len(), length);
    }
}
