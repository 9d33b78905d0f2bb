//! Streams against the clock, and clients that wait for them.

use std::collections::BTreeSet;
use std::thread;
use std::time::{SystemTime, UNIX_EPOCH};

use almandine_harness::{Client, Server, Value, wait_until};

use crate::launch::almandine;

/// A new client, once it has begun to wait.
fn blocked(server: &Server, command: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let before = observer.info("blocked_clients");
    client.send(&command.split(' ').collect::<Vec<_>>()).unwrap();
    wait_until("the client is blocked", || observer.info("blocked_clients") != before);
    client
}

fn run_all(client: &mut Client, commands: &[&str]) {
    for command in commands {
        let reply = client.run(command);
        assert!(!reply.is_error(), "{command}: {reply:?}");
    }
}

/// Each entry of a read, as its key and its ID.
fn entries(reply: &Value) -> Vec<String> {
    let of_stream = |stream: &Value| -> Vec<String> {
        let [key, entries] = stream.items() else { panic!("{stream:?}") };
        entries.items().iter().map(|entry| format!("{} {}", key.text(), entry.items()[0].text())).collect()
    };
    reply.items().iter().flat_map(of_stream).collect()
}

#[test]
fn new_ids_follow_the_clock_and_rise() {
    let server = almandine(1).start();
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    let before = now();
    let replies = server.client().pipeline((0..2000).map(|_| ["XADD", "s", "*", "f", "v"]));
    let parse = |reply: &Value| reply.text().split('-').map(|half| half.parse().unwrap()).collect();
    let ids: Vec<Vec<u64>> = replies.iter().map(parse).collect();
    assert!(ids.is_sorted_by(|a, b| a < b));
    assert!(before <= ids[0][0] && ids[1999][0] <= now());
}

#[test]
fn every_blocked_reader_gets_what_comes_after_its_position() {
    let server = almandine(2).start();
    let mut writer = server.client();
    run_all(&mut writer, &["XADD a 1 f v"]);
    let mut at_end = blocked(&server, "XREAD BLOCK 0 STREAMS a b $ $");
    let mut at_last = blocked(&server, "XREAD BLOCK 0 STREAMS b +");
    let mut ahead = blocked(&server, "XREAD BLOCK 0 COUNT 1 STREAMS a 3");
    run_all(&mut writer, &["MULTI", "XADD a 2 f v", "XADD b 7 f v", "XADD b 8 f v", "EXEC"]);
    assert_eq!(entries(&at_end.receive().unwrap()), ["a 2-0", "b 7-0", "b 8-0"]);
    assert_eq!(entries(&at_last.receive().unwrap()), ["b 8-0"]);

    run_all(&mut writer, &["DEL a", "SET a text", "DEL a", "XADD a 3 f v", "XADD a 4 f v"]);
    assert_eq!(entries(&ahead.receive().unwrap()), ["a 4-0"]);
}

#[test]
fn a_wait_ends_at_its_timeout() {
    let server = almandine(1).start();
    let mut client = server.client();
    run_all(&mut client, &["XGROUP CREATE s g $ MKSTREAM"]);
    assert_eq!(client.run("XREAD BLOCK 10 STREAMS s $"), Value::NullArray);
    assert_eq!(client.run("XREADGROUP GROUP g c BLOCK 10 STREAMS s >"), Value::NullArray);
}

#[test]
fn blocked_consumers_take_turns_within_a_group_and_share_across_groups() {
    let server = almandine(2).start();
    let mut writer = server.client();
    run_all(&mut writer, &["XGROUP CREATE s streams $ MKSTREAM", "XGROUP CREATE s other $"]);
    let mut consumers = ["streams first", "streams streams", "other first"]
        .map(|member| blocked(&server, &format!("XREADGROUP BLOCK 0 GROUP {member} STREAMS s >")));
    run_all(&mut writer, &["XADD s 1 f v", "XADD s 2 f v"]);
    assert_eq!(
        consumers.each_mut().map(|client| entries(&client.receive().unwrap())),
        [["s 1-0"], ["s 2-0"], ["s 1-0"]]
    );
    assert_eq!(writer.run("XPENDING s streams").items()[0].integer(), 2);
}

#[test]
fn a_blocked_consumer_is_told_when_its_group_or_its_key_goes() {
    const NO_GROUP: &str = "NOGROUP No such key 's' or consumer group 'g' in XREADGROUP with GROUP option";
    let server = almandine(2).start();
    let mut writer = server.client();
    for (loss, error) in [
        ("XGROUP DESTROY s g", NO_GROUP),
        ("DEL s", NO_GROUP),
        ("PEXPIRE s 20", NO_GROUP),
        ("RENAME s t", NO_GROUP),
        ("FLUSHDB", NO_GROUP),
        ("FLUSHALL", NO_GROUP),
        ("SWAPDB 0 1", NO_GROUP),
        ("SET s text", "WRONGTYPE Operation against a key holding the wrong kind of value"),
    ] {
        run_all(&mut writer, &["XGROUP CREATE s g $ MKSTREAM"]);
        let mut consumer = blocked(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
        run_all(&mut writer, &[loss]);
        assert_eq!(consumer.receive().unwrap(), Value::error(error), "{loss}");
    }
}

#[test]
fn racing_consumers_get_each_entry_once() {
    const ENTRIES: usize = 3000;
    let server = almandine(2).start();
    let mut writer = server.client();
    run_all(&mut writer, &["XGROUP CREATE s g $ MKSTREAM"]);
    let consume = |name: usize| {
        let (mut client, mut seen) = (server.client(), Vec::new());
        loop {
            match client.run(&format!("XREADGROUP GROUP g c{name} COUNT 3 BLOCK 0 STREAMS s >")) {
                Value::Error(_) => return seen,
                reply => seen.extend(entries(&reply)),
            }
        }
    };
    let seen: Vec<String> = thread::scope(|scope| {
        let consumers: Vec<_> = (0..4).map(|name| scope.spawn(move || consume(name))).collect();
        (0..ENTRIES).for_each(|_| run_all(&mut writer, &["XADD s * f v"]));
        wait_until("all are delivered", || writer.run("XPENDING s g").items()[0].integer() == ENTRIES as i64);
        run_all(&mut writer, &["XGROUP DESTROY s g"]);
        consumers.into_iter().flat_map(|consumer| consumer.join().unwrap()).collect()
    });
    assert_eq!((seen.len(), seen.iter().collect::<BTreeSet<_>>().len()), (ENTRIES, ENTRIES));
}

#[test]
fn an_entry_can_be_claimed_once_it_has_been_idle_long_enough() {
    let server = almandine(1).start();
    let mut client = server.client();
    run_all(&mut client, &["XADD s 1 f v", "XGROUP CREATE s g 0", "XREADGROUP GROUP g old STREAMS s >"]);
    assert_eq!(client.run("XCLAIM s g new 3600000 1 JUSTID").items(), []);
    // A count is only a limit, and takes no memory.
    let claim = "XAUTOCLAIM s g new 30 0 COUNT 576460752303423487 JUSTID";
    wait_until("the entry is idle", || client.run(claim).items()[1].items() == [Value::bulk("1-0")]);
    assert_eq!(client.run("XPENDING s g - + 1").items()[0].items()[1], Value::bulk("new"));
}
