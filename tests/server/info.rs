//! INFO's sections, and that its numbers are true.

use almandine_harness::{Client, Value, wait_until};

use crate::launch::almandine;

fn sections(client: &mut Client, line: &str) -> Vec<String> {
    client.run(line).text().lines().filter_map(|line| line.strip_prefix("# ")).map(str::to_owned).collect()
}

#[test]
fn info_gives_the_sections_that_are_asked_for() {
    let server = almandine(2).start();
    let mut client = server.client();
    let all = sections(&mut client, "INFO");
    for section in ["Server", "Clients", "Memory", "Stats", "Replication", "Keyspace"] {
        assert!(all.iter().any(|name| name == section), "{section} is not among {all:?}");
    }
    assert_eq!(sections(&mut client, "INFO keyspace CLIENTS"), ["Clients", "Keyspace"]);
    assert_eq!(client.run("INFO nothing"), Value::bulk(""));
    for line in client.run("INFO").text().split("\r\n") {
        assert!(line.is_empty() || line.starts_with("# ") || line.contains(':') && !line.contains('\n'), "{line:?}");
    }
    client.run("HELLO 3");
    assert!(matches!(client.run("INFO"), Value::Verbatim(format, _) if format == "txt"));
}

#[test]
fn info_names_the_process_and_its_port() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(client.figure("process_id"), u64::from(server.pid()));
    assert_eq!(client.figure("tcp_port"), u64::from(server.port()));
    assert_eq!(client.info("role"), "master");
    assert_eq!(client.info("redis_version").split('.').filter(|part| part.parse::<u32>().is_ok()).count(), 3);
}

#[test]
fn info_counts_connections() {
    let server = almandine(2).start();
    let mut client = server.client();
    let received = client.figure("total_connections_received");
    let others: Vec<Client> = (0..5).map(|_| server.client()).collect();
    wait_until("six clients are counted", || client.figure("connected_clients") == 6);
    drop(others);
    wait_until("one client is counted", || client.figure("connected_clients") == 1);
    assert_eq!(client.figure("total_connections_received"), received + 5);
}

#[test]
fn info_counts_the_keys_and_expiries_of_each_database() {
    let server = almandine(2).start();
    let mut client = server.client();
    let script = "MSET a 1 b 1 c 1 d 1; EXPIRE a 100000; EXPIRE b 100000; EXPIRE c 100000; PERSIST b; MOVE c 3; \
        SET e 1 EX 100000; SET e 2; SET f 1 EX 100000; DEL f; COPY d d DB 5; SELECT 5; FLUSHDB";
    for line in script.split("; ") {
        assert!(!client.run(line).is_error(), "{line}");
    }
    let info = client.run("INFO keyspace").text();
    let counts: Vec<&str> = info.lines().filter_map(|line| Some(line.split_once(",avg_ttl=")?.0)).collect();
    assert_eq!(counts, ["db0:keys=4,expires=1", "db3:keys=1,expires=1"]);
    let mut ttls = info.lines().filter_map(|line| line.split_once(",avg_ttl=")).map(|(_, ttl)| ttl.parse().unwrap());
    assert!(ttls.all(|ttl: u64| (99_000_000..=100_000_000).contains(&ttl)), "{info}");
}

#[test]
fn info_counts_hits_and_misses_of_reads_on_all_workers() {
    let server = almandine(2).start();
    let mut clients = [(); 4].map(|()| server.client());
    for client in &mut clients {
        for line in ["SET k 1", "INCR k", "GET k", "GET missing", "MGET k k missing"] {
            assert!(!client.run(line).is_error(), "{line}");
        }
    }
    assert_eq!(clients[0].figure("keyspace_hits"), 12);
    assert_eq!(clients[0].figure("keyspace_misses"), 8);
}

#[test]
fn info_counts_each_expired_key_once() {
    let server = almandine(2).start();
    let mut client = server.client();
    for line in ["SET read 1 PX 20", "SET unread 1 PX 20", "SET deleted 1 EX 100000", "DEL deleted"] {
        assert!(!client.run(line).is_error(), "{line}");
    }
    wait_until("one key has expired", || client.run("GET read").is_null());
    wait_until("both are counted", || client.figure("expired_keys") >= 2);
    assert_eq!(client.run("MGET read unread").items(), [Value::NullBulk, Value::NullBulk]);
    assert_eq!(client.figure("expired_keys"), 2);
}

#[test]
fn info_counts_the_commands_of_all_workers() {
    let server = almandine(2).start();
    let mut clients = [(); 4].map(|()| server.client());
    let before = clients[0].figure("total_commands_processed");
    for client in &mut clients {
        client.pipeline([["GET", "k"], ["INCR", "n"]].repeat(125));
    }
    // One of the two INFO calls falls in between.
    assert_eq!(clients[0].figure("total_commands_processed") - before, 1001);
}

#[test]
fn used_memory_follows_the_data() {
    const SIZE: u64 = 50 << 20;
    let server = almandine(2).start();
    let mut client = server.client();
    let empty = client.figure("used_memory");
    assert_eq!(client.call(&["SET", "k", &"x".repeat(SIZE as usize)]), Value::ok());
    wait_until("the value is counted", || client.figure("used_memory") > empty + SIZE * 9 / 10);
    assert_eq!(client.run("FLUSHALL"), Value::ok());
    wait_until("the value is no longer counted", || client.figure("used_memory") < empty + SIZE / 2);
}

#[test]
fn a_path_cannot_forge_a_line() {
    const FILE: &str = "a\r\nrole:slave";
    let server = almandine(2).file(FILE, "").args(["--config", FILE]).start();
    let mut client = server.client();
    assert!(client.info("config_file").ends_with(r"a\r\nrole:slave"));
    assert_eq!(client.info("role"), "master");
}
