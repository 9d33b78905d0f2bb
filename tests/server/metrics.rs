//! `metrics-port`. The health check of a server that loads, or cannot write, is tested with the disk.

use almandine_harness::{Client, SECOND_PORT, Server, Signal, Value};

use crate::http::{exchange, get};
use crate::launch::almandine;

fn start() -> Server {
    almandine(2).args(["--metrics-port", SECOND_PORT]).start()
}

#[test]
fn metrics_need_no_password_and_no_place_among_the_clients() {
    let mut server = start();
    let mut client = server.client();
    client.wait_for_info("connected_clients", "1");
    client.pipeline([&["SELECT", "3"][..], &["MSET", "a", "1", "b", "2"], &["EXPIRE", "a", "100"], &["GET", "c"]]);
    assert_eq!(client.run("CONFIG SET maxclients 1 requirepass secret"), Value::ok());
    let (status, metrics) = get(&server, "/metrics?name=x");
    assert_eq!(status, 200);
    let lines = [
        r#"redis_db_keys{db="db3"} 2"#,
        r#"redis_db_keys_expiring{db="db3"} 1"#,
        "redis_connected_clients 1",
        "redis_keyspace_misses_total 1",
    ];
    assert!(lines.iter().all(|line| metrics.lines().any(|own| own == *line)), "{metrics}");
    assert_eq!(get(&server, "/health"), (200, "ok\n".into()));
    server.signal(Signal::TERM);
    assert!(server.wait().success());
}

#[test]
fn bad_requests_get_their_status_and_slow_ones_hold_up_nobody() {
    let server = start();
    let mut silent: Vec<Client> = (0..40).map(|_| Client::connect(server.second_address()).unwrap()).collect();
    silent[39].send_raw(b"GET /hea").unwrap();
    for (request, status) in [
        ("GET /other HTTP/1.0\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nab", 405),
        ("*1\r\n$4\r\nPING\r\n", 400),
        (&format!("GET /{}", "a".repeat(100_000)), 431),
    ] {
        assert!(exchange(&server, request).starts_with(&format!("HTTP/1.1 {status} ")), "{status}");
    }
    assert!(exchange(&server, "HEAD /health HTTP/1.1\r\n\r\n").ends_with("close\r\n\r\n"));
    silent.iter_mut().for_each(|client| assert_eq!(client.receive_until_closed().unwrap(), b""));
}
