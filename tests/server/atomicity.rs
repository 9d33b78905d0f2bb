//! No client sees half of another's command.

use std::sync::atomic::{AtomicUsize, Ordering};

use almandine_harness::{Client, Server, Value};

use crate::launch::almandine;
use crate::scenes::{batch, together};

const THREADS: usize = 4;
const ROUNDS: usize = 100;
const BATCH: usize = 50;

/// Each writer repeats its commands. For as long as any does, every `probe` must give a reply that `is_whole`.
fn watch(server: &Server, writers: &[&[String]], probes: &[&str], is_whole: impl Fn(&str, &Value) -> bool + Sync) {
    struct Finish<'a>(&'a AtomicUsize);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, Ordering::Relaxed);
        }
    }

    let writing = AtomicUsize::new(writers.len());
    together(server, writers.len() + 1, |index, client| {
        if let Some(lines) = writers.get(index) {
            let _finish = Finish(&writing);
            for _ in 0..ROUNDS {
                for reply in batch(client, lines.iter().cycle().take(BATCH).cloned()) {
                    assert!(!reply.is_error() || reply == Value::error("ERR no such key"), "{reply:?}");
                }
            }
            return;
        }
        loop {
            let last_look = writing.load(Ordering::Relaxed) == 0;
            let probes = probes.iter().cycle().take(BATCH);
            for (probe, reply) in probes.clone().zip(batch(client, probes.map(|probe| probe.to_string()))) {
                assert!(is_whole(probe, &reply), "{probe} gave {reply:?}");
            }
            if last_look {
                return;
            }
        }
    });
}

const MGET_ALL: &str = "MGET a b c d e f g h i j k l m n o p";

fn mset(keys: impl Iterator<Item = char>, value: &str) -> String {
    keys.fold("MSET".to_owned(), |line, key| format!("{line} {key} {value}"))
}

fn all_equal<T: PartialEq>(items: &[T]) -> bool {
    items.windows(2).all(|pair| pair[0] == pair[1])
}

#[test]
fn mget_never_sees_part_of_an_mset_or_a_del() {
    let server = almandine(THREADS).start();
    // Opposite key orders would deadlock writers that latched in the order given.
    let forward = [mset('a'..='p', "1"), mset('a'..='p', &"2".repeat(100))];
    let backward = [mset(('a'..='p').rev(), "three"), MGET_ALL.replace("MGET", "DEL")];
    watch(&server, &[&forward, &backward], &[MGET_ALL], |_, reply| all_equal(reply.items()));
}

#[test]
fn a_key_being_renamed_has_exactly_one_name() {
    let server = almandine(THREADS).start();
    assert_eq!(server.client().run("SET a token"), Value::ok());
    let one = ["RENAME a b", "RENAME b c", "RENAME c a"].map(str::to_owned);
    let other = ["RENAMENX b a", "RENAMENX a c", "RENAMENX c b"].map(str::to_owned);
    watch(&server, &[&one, &other], &["MGET a b c", "EXISTS a b c", "DBSIZE"], |_, reply| match reply {
        Value::Array(values) => values.iter().filter(|value| !value.is_null()).eq([&Value::bulk("token")]),
        count => count.integer() == 1,
    });
}

#[test]
fn a_copy_is_never_torn_or_missing() {
    let server = almandine(THREADS).start();
    let values = ["1".to_owned(), "2".repeat(900), "3".repeat(900), "4".repeat(20_000)];
    assert_eq!(server.client().run("MSET a 1 b 1"), Value::ok());
    let sets = values.each_ref().map(|value| format!("SET a {value}"));
    let copies = ["COPY a b REPLACE".to_owned()];
    let copies_back = ["COPY b a REPLACE".to_owned()];
    watch(&server, &[&sets, &copies, &copies_back], &["GET b"], |_, reply| {
        values.iter().any(|value| value.as_bytes() == reply.bytes())
    });
}

#[test]
fn swapdb_swaps_all_keys_at_once() {
    let server = almandine(THREADS).start();
    let setup = [mset('a'..='p', "0"), "SELECT 1".to_owned(), mset('a'..='z', "1")];
    assert_eq!(batch(&mut server.client(), setup), [Value::ok(), Value::ok(), Value::ok()]);
    let swaps = (["SWAPDB 0 1".to_owned()], ["SWAPDB 1 0".to_owned()]);
    watch(&server, &[&swaps.0, &swaps.1], &[MGET_ALL, "DBSIZE"], |_, reply| match reply {
        Value::Array(values) => all_equal(values) && !values[0].is_null(),
        size => [16, 26].contains(&size.integer()),
    });
}

#[test]
fn a_flush_removes_all_of_an_mset_or_none() {
    let server = almandine(THREADS).start();
    let flushes = ["FLUSHDB", "PING", "FLUSHALL", "FLUSHDB ASYNC", "PING"].map(str::to_owned);
    watch(&server, &[&[mset('a'..='p', "1")], &flushes], &[MGET_ALL, "DBSIZE"], |_, reply| match reply {
        Value::Array(values) => all_equal(values),
        size => [0, 16].contains(&size.integer()),
    });
}

const CONTESTS: usize = 3000;

/// Every client tries `attempt(client, contest)`. Exactly one must get 1 each time; returns who.
fn winners(server: &Server, attempt: impl Fn(usize, usize) -> String + Sync) -> Vec<usize> {
    let mut clients: Vec<Client> = (0..THREADS).map(|_| server.client()).collect();
    let mut winners = Vec::new();
    // Short rounds keep the clients abreast; otherwise the first to start would win unopposed.
    for first in (0..CONTESTS).step_by(BATCH) {
        let requests: Vec<String> = (0..THREADS)
            .map(|index| (first..first + BATCH).map(|contest| attempt(index, contest) + "\r\n").collect())
            .collect();
        for (client, request) in clients.iter_mut().zip(&requests) {
            client.send_raw(request.as_bytes()).unwrap();
        }
        for contest in first..first + BATCH {
            let scores: Vec<i64> = clients.iter_mut().map(|client| client.receive().unwrap().integer()).collect();
            assert_eq!(scores.iter().sum::<i64>(), 1, "contest {contest}: {scores:?}");
            winners.extend(scores.iter().position(|&score| score == 1));
        }
    }
    winners
}

#[test]
fn of_overlapping_msetnx_calls_one_wins_and_the_others_leave_nothing() {
    let server = almandine(THREADS).start();
    let winners = winners(&server, |client, n| format!("MSETNX own:{client}:{n} 1 shared:{n} {client}"));
    let mut client = server.client();
    assert_eq!(client.run("DBSIZE").integer(), 2 * CONTESTS as i64);
    for (n, winner) in winners.into_iter().enumerate() {
        let values = client.run(&format!("MGET own:{winner}:{n} shared:{n}"));
        assert_eq!(values.items(), [Value::bulk("1"), Value::bulk(winner.to_string())]);
    }
}

#[test]
fn of_copies_to_one_key_one_wins() {
    let server = almandine(THREADS).start();
    let mut client = server.client();
    batch(&mut client, (0..THREADS).map(|index| format!("SET source:{index} {index}")));
    for (n, winner) in winners(&server, |client, n| format!("COPY source:{client} {n}")).into_iter().enumerate() {
        assert_eq!(client.run(&format!("GET {n}")), Value::bulk(winner.to_string()));
    }
}

#[test]
fn of_moves_of_one_key_one_wins() {
    let server = almandine(THREADS).start();
    let mut client = server.client();
    batch(&mut client, (0..CONTESTS).map(|n| format!("SET {n} 1")));
    let winners = winners(&server, |client, n| format!("MOVE {n} {}", client + 1));
    assert_eq!(client.run("DBSIZE").integer(), 0);
    for index in 0..THREADS {
        assert_eq!(client.run(&format!("SELECT {}", index + 1)), Value::ok());
        let won = || (0..CONTESTS).filter(|&n| winners[n] == index);
        assert_eq!(client.run("DBSIZE").integer(), won().count() as i64);
        assert!(batch(&mut client, won().map(|n| format!("GET {n}"))).iter().all(|value| *value == Value::bulk("1")));
    }
}

fn repeat(client: &mut Client, line: &str) -> Vec<Value> {
    (0..ROUNDS).flat_map(|_| batch(client, vec![line.to_owned(); BATCH])).collect()
}

#[test]
fn concurrent_increments_each_get_a_number_of_their_own() {
    let server = almandine(THREADS).start();
    let replies = together(&server, THREADS, |_, client| repeat(client, "INCR n"));
    let mut numbers: Vec<i64> = replies.iter().flatten().map(Value::integer).collect();
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(1..=(THREADS * ROUNDS * BATCH) as i64), "a number was skipped or given twice");
}

#[test]
fn concurrent_appends_lose_nothing_while_the_value_outgrows_its_record() {
    let server = almandine(THREADS).start();
    together(&server, THREADS, |index, client| repeat(client, &format!("APPEND log {index}")));
    let log = server.client().run("GET log").text();
    for index in 0..THREADS {
        assert_eq!(log.matches(&index.to_string()).count(), ROUNDS * BATCH);
    }
}

#[test]
fn no_increment_is_lost_to_a_concurrent_swapdb() {
    let server = almandine(THREADS).start();
    together(&server, 3, |index, client| repeat(client, if index == 0 { "SWAPDB 0 1" } else { "INCR n" }));
    let replies = batch(&mut server.client(), ["INCRBY n 0", "SELECT 1", "INCRBY n 0"].map(str::to_owned));
    assert_eq!(replies[0].integer() + replies[2].integer(), (2 * ROUNDS * BATCH) as i64);
}

#[test]
fn msetnx_with_one_key_present_sets_nothing() {
    let server = almandine(THREADS).start();
    let mut client = server.client();
    assert_eq!(client.run("SET a 1"), Value::ok());
    assert_eq!(client.run("MSETNX c 1 a 2").integer(), 0);
    assert_eq!(client.run("MGET a c").items(), [Value::bulk("1"), Value::NullBulk]);
    assert_eq!(client.run("DBSIZE").integer(), 1);
}
