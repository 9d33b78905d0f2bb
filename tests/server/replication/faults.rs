//! Links that break, servers that die, and replicas that do not read.

use std::sync::atomic::{AtomicBool, AtomicU16, Ordering};
use std::thread;
use std::time::Duration;

use almandine_harness::requests::Requests;
use almandine_harness::{Client, Server, Signal, Value, encode, wait_until};
use fastrand::Rng;

use super::{assert_equal, catch_up, following, replica_of, syncs};
use crate::durability::folder::{ALWAYS, Folder, NOTHING};
use crate::expiry::let_pass;
use crate::launch::almandine;
use crate::scenes::batch;
use crate::seed::seed;

const LOGGED: &[&str] = &["--appendonly", "yes"];

fn fill(server: &Server, keys: usize, fill: &str) {
    batch(&mut server.client(), (0..keys).map(|number| format!("SET key{number} {}", fill.repeat(1000))));
}

/// Sends random writes to whichever port is named, until it is told to stop. A server that dies is no fault.
fn write_at_random(port: &AtomicU16, is_over: &AtomicBool, mut random: Rng) {
    while !is_over.load(Ordering::Relaxed) {
        let mut requests = Requests::new(random.fork()).for_real_time();
        let Ok(mut client) = Client::connect(([127, 0, 0, 1], port.load(Ordering::Relaxed))) else { continue };
        let mut commands = (0..50).flat_map(|_| requests.draw().commands).filter(|command| command[0] != b"FLUSHALL");
        let _ = commands.try_for_each(|command| client.try_call(&command).map(drop));
    }
}

#[test]
fn replicas_end_equal_after_cuts_and_kills_under_random_writes() {
    let (mut random, folders) = (Rng::with_seed(seed()), [(); 3].map(|()| Folder::new()));
    let levels = [LOGGED, &[], &["--appendonly", "yes", "--storage-tier", "yes", "--memory", "1mb"]];
    let launch = |number: usize| folders[number].launch(levels[number]).args(["--repl-backlog-size", "256kb"]);
    let mut servers = vec![launch(0).start()];
    batch(
        &mut servers[0].client(),
        ["SELECT 8".into()].into_iter().chain((0..3000).map(|number| format!("SET ballast{number} {number:01000}"))),
    );
    servers.extend([1, 2].map(|number| following(launch(number), &servers[0]).start()));
    let (port, is_over) = (AtomicU16::new(servers[0].port()), AtomicBool::new(false));
    thread::scope(|scope| {
        (0..2).map(|_| random.fork()).for_each(|random| _ = scope.spawn(|| write_at_random(&port, &is_over, random)));
        let rounds = std::env::var("ALMANDINE_TEST_KILLS").map_or(15, |text| text.parse().unwrap());
        let disturbed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for _ in 0..rounds {
                thread::sleep(Duration::from_millis([0, 10, 150][random.usize(..3)] + random.u64(..10)));
                let number = random.usize(..4);
                let Some(server) = servers.get_mut(number) else {
                    servers[0].client().run("CLIENT KILL TYPE replica");
                    continue;
                };
                // The old port may be another test's from here on.
                port.fetch_min(if number == 0 { 0 } else { u16::MAX }, Ordering::Relaxed);
                let leavers = if number == 0 { 1..3 } else { 0..0 };
                server.signal(if random.u8(..4) == 0 { Signal::TERM } else { Signal::KILL });
                server.wait();
                leavers.clone().for_each(|replica| _ = servers[replica].client().run("REPLICAOF 127.0.0.1 0"));
                servers[number] =
                    if number == 0 { launch(0).start() } else { following(launch(number), &servers[0]).start() };
                port.store(servers[0].port(), Ordering::Relaxed);
                leavers.for_each(|replica| {
                    _ = servers[replica].client().run(&format!("REPLICAOF 127.0.0.1 {}", servers[0].port()))
                });
            }
        }));
        is_over.store(true, Ordering::Relaxed);
        disturbed.unwrap();
    });
    let_pass(&mut servers[0].client(), 1200);
    for replica in &servers[1..] {
        assert_equal(&servers[0], replica);
        assert!(!replica.output().contains("cannot be applied"), "{}", replica.output());
    }
}

#[test]
fn the_replica_that_is_furthest_ahead_has_every_write_that_wait_has_confirmed() {
    let mut random = Rng::with_seed(seed());
    for _ in 0..5 {
        let mut primary = almandine(2).start();
        let (replicas, clients) = ([(); 2].map(|()| replica_of(&primary, &[])), [(); 3].map(|()| primary.client()));
        let confirmed = thread::scope(|scope| {
            let write = |mut client: Client| {
                let mut confirm = || {
                    let count = client.try_call(&["INCR", "n"]).ok()?.integer();
                    client
                        .try_call(&["WAIT", "1", "0"])
                        .ok()
                        .map(|replicas| (assert!(replicas.integer() >= 1), count).1)
                };
                std::iter::from_fn(&mut confirm).last().unwrap_or(0)
            };
            let writers = clients.map(|client| scope.spawn(move || write(client)));
            let (mut observer, enough) = (primary.client(), random.i64(50..300));
            wait_until("they have written", || observer.run("INCRBY n 0").integer() > enough);
            primary.kill();
            writers.map(|writer| writer.join().unwrap()).into_iter().max().unwrap()
        });
        replicas.iter().for_each(|replica| replica.client().wait_for_info("master_link_status", "down"));
        let mut heir =
            replicas.iter().max_by_key(|replica| replica.client().figure("slave_repl_offset")).unwrap().client();
        heir.run("REPLICAOF NO ONE");
        assert!(confirmed >= 47 && heir.run("INCRBY n 0").integer() >= confirmed);
    }
}

#[test]
fn a_broken_link_or_a_restart_of_either_needs_no_snapshot() {
    for (level, signal) in [(&[][..], Signal::TERM), (&[ALWAYS, NOTHING].concat(), Signal::KILL)] {
        let (upper, lower) = (Folder::new(), Folder::new());
        let (mut primary, mut client) = upper.start(level);
        let mut replica = following(lower.launch(level), &primary).start();
        catch_up(&primary, &replica);
        batch(&mut client, ["INCR n", "CLIENT KILL TYPE replica", "INCR n"]);
        assert_equal(&primary, &replica);
        assert_eq!(syncs(&primary), [1, 1]);

        replica.client().run("SAVE");
        replica.signal(signal);
        replica.wait();
        client.run("RPUSH missed a b");
        replica = following(lower.launch(level), &primary).start();
        assert_equal(&primary, &replica);
        assert_eq!(syncs(&primary), [1, 2]);

        replica.client().run("REPLICAOF 127.0.0.1 0");
        if signal == Signal::KILL {
            // Only the log can give this one back.
            client.run("LPOP missed");
        }
        primary.signal(signal);
        primary.wait();
        let (primary, mut client) = upper.start(level);
        client.run("INCR n");
        replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        assert_equal(&primary, &replica);
        assert_eq!(syncs(&primary), [0, 1]);
    }
}

/// Asks for the stream as a replica does.
fn impostor(primary: &Server) -> Client {
    let mut client = primary.client();
    client.run("REPLCONF capa almandine-1");
    assert_eq!(client.run("PSYNC ? -1"), Value::simple("ALMANDINE 1"));
    client
}

#[test]
fn a_replica_keeps_its_old_data_until_the_new_is_whole() {
    let (primary, replica) = (almandine(2).start(), almandine(2).start());
    fill(&primary, 3000, "n");
    fill(&replica, 10, "o");
    let half = impostor(&primary).receive_raw(1_500_000).unwrap();

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = replica.client();
    client.run(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    let (mut socket, _) = listener.accept().unwrap();
    std::io::Write::write_all(&mut socket, &[&b"+OK\r\n+OK\r\n+OK\r\n+ALMANDINE 1\r\n"[..], &half].concat()).unwrap();
    wait_until("it has loaded a part", || client.figure("used_memory_dataset") > 1_000_000);
    assert_eq!(batch(&mut client, ["DBSIZE", "GETRANGE key1 0 0"]), [Value::Integer(10), Value::bulk("o")]);
    drop((socket, listener));
    wait_until("it has given that part up", || client.figure("used_memory_dataset") < 100_000);
    assert_eq!(client.run("DBSIZE"), Value::Integer(10));
    client.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    assert_equal(&primary, &replica);
}

#[test]
fn a_replica_that_does_not_read_costs_bounded_memory_and_holds_up_no_writer() {
    let limits = ["--client-output-buffer-limit", "replica 4mb 0 0", "--repl-backlog-size", "1mb"];
    let primary = almandine(2).args(limits).start();
    let mut stopped = replica_of(&primary, &[]);
    fill(&primary, 30_000, "a");
    stopped.signal(Signal::STOP);
    let (_in_snapshot, before) = (impostor(&primary), primary.resident_bytes());
    (0..6).for_each(|_| fill(&primary, 30_000, "b"));
    let mut client = primary.client();
    wait_until("the memory is back", || client.figure("repl_backlog_memory") < 3 << 20);
    assert!(primary.peak_resident_bytes() < before + (80 << 20), "{} after {before}", primary.peak_resident_bytes());
    assert_eq!(client.run("SAVE"), Value::ok());
    stopped.signal(Signal::CONT);
    catch_up(&primary, &stopped);
    assert_eq!(stopped.client().run("GETRANGE key29999 0 0"), Value::bulk("b"));
}

#[test]
fn a_command_from_a_redis_that_cannot_be_applied_stops_the_link_loudly() {
    let (listener, replica) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), almandine(2).start());
    let mut client = replica.client();
    for commands in [&["JSON.SET k . 1"][..], &["MULTI", "PING", "LPUSH text a", "EXEC"], &["SHUTDOWN"]] {
        assert_eq!(client.run(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port())), Value::ok());
        let mut bytes = format!("+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {:040} 0\r\n\n$18\r\nREDIS0009", 1).into_bytes();
        bytes.extend(b"\xff\0\0\0\0\0\0\0\0");
        for line in [&["SET text v PXAT 1", "PERSIST text"], commands, &["SET later v"]].concat() {
            encode(&mut bytes, &line.split(' ').collect::<Vec<_>>());
        }
        let (mut socket, _) = listener.accept().unwrap();
        std::io::Write::write_all(&mut socket, &bytes).unwrap();
        wait_until("it stops", || client.run("INFO replication").text().contains("master_link_stopped:1"));
        assert!(client.info("master_link_error").contains(commands[commands.len() - 1].split(' ').next().unwrap()));
        assert_eq!(batch(&mut client, ["GET text", "EXISTS later"]), [Value::bulk("v"), Value::Integer(0)]);
    }
    assert_eq!(replica.output().matches("ERROR").count(), 3);
}

#[test]
fn a_replica_stops_in_the_middle_of_a_file() {
    let (listener, mut replica) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), almandine(2).start());
    let mut client = replica.client();
    client.run(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    let (mut socket, _) = listener.accept().unwrap();
    thread::scope(|scope| {
        scope.spawn(move || {
            let start = format!("+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {0:040} 0\r\n$EOF:{0:040}\r\nREDIS0009", 1);
            let mut endless = [start].into_iter().chain((0..).map(|number| format!("\0\x0c{number:012}\x01v")));
            endless.try_for_each(|part| std::io::Write::write_all(&mut socket, part.as_bytes())).unwrap_err();
        });
        wait_until("keys arrive", || client.figure("used_memory_dataset") > 100_000);
        replica.signal(Signal::TERM);
        let has_ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| replica.wait().success()));
        drop(replica);
        assert!(has_ended.unwrap());
    });
}
