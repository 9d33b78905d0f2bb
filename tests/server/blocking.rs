//! Blocking commands, across workers.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use almandine_harness::{Client, Value, wait_until};

use crate::launch::almandine;
use crate::scenes::{answer, batch, blocked, expect, together};

#[test]
fn waiters_are_served_in_the_order_of_their_coming() {
    let server = almandine(4).start();
    let mut waiters: Vec<Client> = (0..20).map(|_| blocked(&server, "BLPOP other q q 0")).collect();
    let mut writer = server.client();
    assert_eq!(writer.info("blocked_clients"), "20");
    batch(&mut writer, (0..10).map(|number| format!("RPUSH q {number}")));
    writer.run("RPUSH q 10 11 12 13 14 15 16 17 18 19 20");
    for (number, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(answer(waiter), format!(r#"["q", "{number}"]"#));
    }
    assert_eq!(writer.info("blocked_clients"), "0");
    expect(&mut writer, r#"LRANGE q 0 -1 -> ["20"]"#);
}

#[test]
fn a_waiter_is_served_after_the_whole_write_and_before_the_next_command() {
    let server = almandine(2).start();
    let (mut waiter, mut writer) = (blocked(&server, "BLPOP q 0"), server.client());
    batch(&mut writer, ["MULTI", "RPUSH q gone", "DEL q", "EXEC", "SET q string", "DEL q"]);
    let replies = batch(&mut writer, ["MULTI", "LPUSH q a", "LPUSH q b", "EXEC", "LPOP q"]);
    assert_eq!((answer(&mut waiter).as_str(), &replies[4]), (r#"["q", "b"]"#, &Value::bulk("a")));
}

#[test]
fn every_way_of_filling_a_key_wakes_its_waiter() {
    let server = almandine(2).start();
    for lines in [
        "RPUSH j v,RENAME j q",
        "RPUSH j v,COPY j q",
        "RPUSH j v,LMOVE j q LEFT LEFT",
        "SELECT 1,RPUSH q v,MOVE q 0",
        "SELECT 1,RPUSH q v,SWAPDB 0 1",
        "SADD j v,SORT j ALPHA STORE q",
        "SET j v,FLUSHALL,RPUSH q v",
    ] {
        let mut waiter = blocked(&server, "BRPOP q 0");
        batch(&mut server.client(), lines.split(',').chain(["FLUSHALL"]));
        assert_eq!(answer(&mut waiter), r#"["q", "v"]"#, "{lines}");
    }
}

#[test]
fn moves_pass_an_element_along_a_chain_and_a_wrong_destination_loses_nothing() {
    let server = almandine(2).start();
    let lines = ["BLMOVE a wrong LEFT LEFT 0", "BLMOVE a b LEFT LEFT 0", "BRPOPLPUSH b c 0", "BLMOVE c c LEFT RIGHT 0"];
    let mut waiters = lines.map(|line| blocked(&server, line));
    let replies = batch(&mut server.client(), ["SET wrong v", "RPUSH a x", "EXISTS a b", "LRANGE c 0 -1"]);
    assert_eq!(format!("{:?}", &replies[2..]), r#"[0, ["x"]]"#);
    assert!(answer(&mut waiters[0]).contains("WRONGTYPE"));
    assert!(waiters[1..].iter_mut().all(|waiter| answer(waiter) == r#""x""#));
}

#[test]
fn a_wait_ends_at_its_timeout_and_the_pipeline_goes_on() {
    let server = almandine(2).start();
    let (mut client, started) = (server.client(), Instant::now());
    let replies = batch(&mut client, ["BLPOP q 0.05", "BLMOVE q r LEFT LEFT 0.05", "RPUSH q v", "BLPOP q 0.05"]);
    assert_eq!(format!("{replies:?}"), r#"[null array, null array, 1, ["q", "v"]]"#);
    assert!(started.elapsed() >= Duration::from_millis(100));
}

#[test]
fn an_earlier_waits_timeout_does_not_end_a_later_one() {
    let server = almandine(2).start();
    let (mut waiter, mut writer) = (server.client(), server.client());
    waiter.send_raw(b"BLPOP q 0.2\r\nBLPOP r 9000000000\r\n").unwrap();
    writer.run("RPUSH q v");
    waiter.receive().unwrap();
    assert!(writer.run("BLPOP other 0.3").is_null());
    writer.run("RPUSH r v");
    assert_eq!(answer(&mut waiter), r#"["r", "v"]"#);
}

#[test]
fn client_unblock_ends_a_wait_as_asked() {
    let server = almandine(2).start();
    let mut admin = server.client();
    for (reason, reply) in [
        ("", "null array"),
        (" TIMEOUT", "null array"),
        (" error", r#"error "UNBLOCKED client unblocked via CLIENT UNBLOCK""#),
    ] {
        let mut waiter = blocked(&server, "BLPOP q 0");
        let list = admin.run("CLIENT LIST FLAGS b").text();
        let id = list.strip_prefix("id=").unwrap().split(' ').next().unwrap();
        let replies = batch(&mut admin, [format!("CLIENT UNBLOCK {id}{reason}"), format!("CLIENT UNBLOCK {id}")]);
        assert_eq!((format!("{replies:?}").as_str(), answer(&mut waiter).as_str()), ("[1, 0]", reply));
    }
    expect(
        &mut admin,
        r#"
        CLIENT UNBLOCK 99999 -> 0
        CLIENT UNBLOCK 1 soon -> error "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"
        RPUSH q v -> 1
        LLEN q -> 1
    "#,
    );
}

#[test]
fn nothing_is_popped_for_a_client_that_has_left() {
    for threads in [1, 2] {
        let server = almandine(threads).args(["--unixsocket", "socket"]).start();
        let mut writer = server.client();
        for round in 0..100 {
            // Over TCP, or by a close while another test forks, the news could still be on its way when the push comes.
            let mut waiter = Client::connect_unix(server.dir().join("socket")).unwrap();
            waiter.send(&["BLPOP", "q", "0"]).unwrap();
            wait_until("it blocks", || writer.info("blocked_clients") == "1");
            let first =
                if round % 2 == 0 { "CLIENT KILL FLAGS b" } else { waiter.finish_sending().map(|()| "PING").unwrap() };
            assert_eq!(batch(&mut writer, [first, "RPUSH q v", "LPOP q"])[2], Value::bulk("v"), "round {round}");
        }
        wait_until("every session has ended", || writer.info("connected_clients") == "1");
    }
}

#[test]
fn a_waiter_keeps_its_database_its_protocol_and_its_reply_mode() {
    let server = almandine(2).start();
    let (mut waiter, mut writer) = (server.client(), server.client());
    batch(&mut waiter, ["HELLO 3", "SELECT 2"]);
    waiter.send_raw(b"CLIENT REPLY SKIP\r\nBLPOP q 0\r\nBZPOPMIN z 0\r\n").unwrap();
    for write in ["RPUSH q unseen", "ZADD z 1.5 m"] {
        wait_until("it blocks", || writer.info("blocked_clients") == "1");
        batch(&mut writer, ["SELECT 0", "ZADD z 9 elsewhere", "SELECT 2", write]);
    }
    assert_eq!(answer(&mut waiter), r#"["z", "m", double 1.5]"#);
    expect(&mut writer, "DBSIZE -> 0");
}

#[test]
fn a_large_element_reaches_its_waiter() {
    let server = almandine(2).start();
    let (mut waiter, element) = (blocked(&server, "BLPOP q 0"), "x".repeat(3 << 20));
    server.client().call(&["RPUSH", "q", &element]);
    assert!(waiter.receive().unwrap().items()[1].text() == element);
}

#[test]
fn a_blocked_client_cannot_send_without_bound() {
    let server = almandine(1).args(["--client-query-buffer-limit", "1mb"]).start();
    let mut waiter = blocked(&server, "BLPOP q 0");
    let _ = waiter.send_raw(&b"PING\r\n".repeat(200_000));
    assert!(waiter.receive().unwrap().error_text().contains("client-query-buffer-limit"));
}

#[test]
fn under_load_every_element_arrives_once_and_no_wake_up_is_lost() {
    const PRODUCERS: usize = 3;
    const EACH: usize = 3000;
    let server = almandine(4).start();
    let consumers = ["BLPOP a b 0", "BRPOP b a 0", "BLPOP a b 0.001", "BLMPOP 0 2 b a LEFT"];
    let received = together(&server, PRODUCERS + consumers.len() + 1, |index, client| {
        let mut received = Vec::new();
        if let Some(line) = consumers.get(index) {
            // Each takes a fixed share, so a lost element or wake-up leaves one of them waiting.
            while received.len() < PRODUCERS * EACH / consumers.len() {
                match client.run(line) {
                    Value::Array(parts) => received.push(format!("{:?}", parts[1]).replace(['[', ']'], "")),
                    reply => assert!(reply.is_null(), "{reply:?}"),
                }
            }
        } else if index == consumers.len() {
            (0..EACH).for_each(|_| assert!(!client.run("BLMOVE feed b LEFT RIGHT 0").is_error()));
        } else {
            let key = ["a", "b", "feed"][index % PRODUCERS];
            (0..EACH).for_each(|number| assert!(!client.run(&format!("RPUSH {key} {key}{number}")).is_error()));
        }
        received
    });
    assert_eq!(received.concat().into_iter().collect::<BTreeSet<_>>().len(), PRODUCERS * EACH);
    expect(&mut server.client(), "DBSIZE -> 0");
}

#[test]
fn a_client_that_polls_takes_nothing_from_one_that_waits() {
    let server = almandine(3).start();
    let is_over = AtomicBool::new(false);
    let stolen = together(&server, 2, |index, client| {
        let mut stolen = 0;
        while index == 0 && !is_over.load(Ordering::Relaxed) {
            stolen += batch(client, ["LPOP q"; 100]).iter().filter(|reply| !reply.is_null()).count();
        }
        for _ in 0..200 * index {
            let _waiter = blocked(&server, "BLPOP q 0");
            client.run("RPUSH q v");
        }
        is_over.store(true, Ordering::Relaxed);
        stolen
    });
    assert_eq!(stolen, [0, 0]);
}

#[test]
fn a_waiter_runs_once_however_many_of_its_keys_are_written() {
    const KEYS: usize = 200;
    let server = almandine(2).start();
    let names: Vec<String> = (0..KEYS).map(|number| format!("s{number}")).collect();
    let _waiter = blocked(&server, &format!("XREAD BLOCK 0 STREAMS {}{}", names.join(" "), " 9".repeat(KEYS)));
    let mut writer = server.client();
    let adds = names.iter().map(|name| format!("XADD {name} 1 f v"));
    batch(&mut writer, ["MULTI".into()].into_iter().chain(adds).chain(["EXEC".into()]));
    assert_eq!(writer.info("keyspace_hits"), KEYS.to_string());
}

#[test]
fn waits_and_watches_are_bounded_by_the_query_buffer_limit() {
    let server = almandine(1).args(["--client-query-buffer-limit", "1mb"]).start();
    let mut client = server.client();
    let keys: String = (0..5000).map(|number| format!(" k{number}")).collect();
    let replies =
        batch(&mut client, [&format!("BLPOP{keys} 0"), &format!("WATCH{keys}"), "MULTI", "EXEC", "MULTI", "EXEC"]);
    assert!(replies[..2].iter().all(|reply| reply.error_text().contains("client-query-buffer-limit")));
    assert_eq!([&replies[3], &replies[5]], [&Value::NullArray, &Value::Array(vec![])]);
}
