//! MULTI and WATCH among several clients.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use almandine_harness::{Client, Value, wait_until};

use crate::launch::almandine;
use crate::scenes::{batch, expect, let_pass, together};

const ACCOUNTS: usize = 8;

fn is_aborted(client: &mut Client) -> bool {
    batch(client, ["MULTI", "EXEC"])[1].is_null()
}

fn number(value: &Value) -> i64 {
    value.text().parse().unwrap()
}

/// Each account starts with 100. Two clients make `transfer`s, while two check the total, in different ways.
fn check_transfers(transfer: impl Fn(&mut Client, &str, &str) + Sync) {
    let server = almandine(4).start();
    let names: Vec<String> = (0..ACCOUNTS).map(|account| format!("account{account}")).collect();
    batch(&mut server.client(), names.iter().map(|name| format!("SET {name} 100")));
    let finished = AtomicUsize::new(0);
    together(&server, 4, |index, client| {
        let mut rng = fastrand::Rng::with_seed(index as u64);
        if index < 2 {
            for _ in 0..1000 {
                let from = rng.usize(..ACCOUNTS);
                transfer(client, &names[from], &names[(from + rng.usize(1..ACCOUNTS)) % ACCOUNTS]);
            }
            finished.fetch_add(1, Ordering::Relaxed);
            return;
        }
        let gets = names.iter().map(|name| format!("GET {name}"));
        let probe: Vec<String> = match index {
            2 => vec![format!("MGET {}", names.join(" "))],
            _ => ["MULTI".to_owned()].into_iter().chain(gets).chain(["EXEC".to_owned()]).collect(),
        };
        wait_until("the transfers are over", || {
            let is_last = finished.load(Ordering::Relaxed) == 2;
            for replies in batch(client, probe.iter().cycle().take(500 * probe.len())).chunks(probe.len()) {
                assert_eq!(replies[probe.len() - 1].items().iter().map(number).sum::<i64>(), 100 * ACCOUNTS as i64);
            }
            is_last
        });
    });
    let balances = server.client().run(&format!("MGET {}", names.join(" ")));
    assert!(balances.items().iter().any(|balance| number(balance) != 100));
}

#[test]
fn transfers_in_multi_never_show_a_wrong_total() {
    check_transfers(|client, from, to| {
        let transfer = ["MULTI", &format!("DECRBY {from} 7"), &format!("INCRBY {to} 7"), "EXEC"];
        assert_eq!(batch(client, transfer.repeat(20))[3].items().len(), 2);
    });
}

#[test]
fn transfers_with_watch_never_show_a_wrong_total() {
    check_transfers(|client, from, to| {
        loop {
            let seen = batch(client, [format!("WATCH {from} {to}"), format!("GET {from}"), format!("GET {to}")]);
            let (debit, credit) =
                (format!("SET {from} {}", number(&seen[1]) - 7), format!("SET {to} {}", number(&seen[2]) + 7));
            if !batch(client, ["MULTI", &debit, &credit, "EXEC"])[3].is_null() {
                return;
            }
        }
    });
}

#[test]
fn of_two_that_each_watch_what_the_other_writes_at_most_one_commits() {
    let server = almandine(2).start();
    let barrier = std::sync::Barrier::new(2);
    let commits = together(&server, 2, |index, client| {
        let commit = |round| {
            client.run(&format!("WATCH {round}-{index}"));
            barrier.wait();
            !batch(client, ["MULTI", &format!("SET {round}-{} 1", 1 - index), "EXEC"])[2].is_null()
        };
        (0..1000).map(commit).collect::<Vec<_>>()
    });
    assert!(commits[0].iter().zip(&commits[1]).all(|(first, second)| first != second));
}

#[test]
fn writes_to_other_keys_never_abort_a_watch() {
    let server = almandine(2).args(["--index", "64kb", "--index-max-size", "64kb"]).start();
    let is_over = AtomicBool::new(false);
    let aborts = together(&server, 2, |index, client| {
        if index == 0 {
            let mut keys = (0..50_000).cycle().flat_map(|key| [format!("SET {key} v"), format!("DEL {}", key / 2)]);
            wait_until("the watcher is done", || {
                batch(client, keys.by_ref().take(5000));
                is_over.load(Ordering::Relaxed)
            });
            return 0;
        }
        let watch = (0..1000).fold("WATCH".to_owned(), |line, key| format!("{line} watched{key}"));
        let round = |_: &u32| {
            batch(client, [&watch, "SELECT 1", "SET watched0 elsewhere", "SELECT 0"]);
            is_aborted(client)
        };
        let aborts = (0..300).filter(round).count();
        is_over.store(true, Ordering::Relaxed);
        aborts
    });
    assert_eq!(aborts, [0, 0]);
}

#[test]
fn a_watch_sees_exactly_the_changes_to_its_key() {
    let server = almandine(2).start();
    let (mut watcher, mut other) = (server.client(), server.client());
    for (before, meanwhile, aborts) in [
        ("PING", "SET k v,DEL k", true),
        ("PING", "DEL k", false),
        ("SET k v", "SET k v", true),
        ("SET k v", "GET k,PERSIST k,SETNX k w,TOUCH k", false),
        ("SET k v", "FLUSHALL", true),
        ("SET k v,SELECT 1,SET j v,SELECT 0", "FLUSHDB", true),
        ("SET j v", "FLUSHALL", false),
        ("SET k v,SELECT 1,SET k v", "FLUSHDB", false),
        ("SET k v", "SWAPDB 0 1", true),
        ("SELECT 1,SET k v", "SWAPDB 0 1", true),
        ("SET k v", "SWAPDB 0 0,SWAPDB 1 2", false),
        ("SET j v", "SWAPDB 0 1", false),
        ("SELECT 1,SET k v", "MOVE k 0", true),
        ("SET j v", "RENAME j k", true),
    ] {
        batch(&mut other, ["SELECT 0", "FLUSHALL"].into_iter().chain(before.split(',')));
        watcher.run("WATCH k");
        assert!(!batch(&mut other, meanwhile.split(',')).iter().any(Value::is_error));
        assert_eq!(is_aborted(&mut watcher), aborts, "{before}; WATCH k; {meanwhile}");
    }
}

#[test]
fn an_expiry_aborts_a_watch_only_if_it_comes_after_it() {
    let server = almandine(2).start();
    let mut client = server.client();
    for expiring in ["PEXPIRE k 1", "HPEXPIRE k 1 FIELDS 1 a"] {
        // The watch must be there while the key still is, which a slow machine may need several tries for.
        wait_until("a watch has come in time", || {
            let seen = batch(&mut client, ["UNWATCH", "HSET k a 1 b 2", expiring, "WATCH k", "HLEN k"]);
            seen[4] == Value::Integer(2)
        });
        let_pass(&mut client, 2);
        assert!(is_aborted(&mut client), "{expiring}");

        batch(&mut client, ["HSET k a 1 b 2", expiring]);
        let_pass(&mut client, 2);
        batch(&mut client, ["WATCH k", "HDEL k a"]);
        assert!(!is_aborted(&mut client), "{expiring}");
    }
}

#[test]
fn commands_without_keys_work_inside_multi() {
    let server = almandine(2).start();
    let mut client = server.client();
    let lines = "MULTI,SET a 1,DBSIZE,KEYS *,SCAN 0,RANDOMKEY,SWAPDB 0 1,SELECT 1,GET a,FLUSHALL,GET a,CLIENT SETNAME me,\
                 CLIENT GETNAME,CONFIG SET maxclients 77,CONFIG GET maxclients,PING,UNWATCH,BLPOP a 0,EXEC";
    assert_eq!(
        format!("{:?}", batch(&mut client, lines.split(',')).pop().unwrap()).replace(r#"simple "OK""#, "OK"),
        r#"[OK, 1, ["a"], ["0", ["a"]], "a", OK, OK, "1", OK, null bulk, OK, "me", OK, ["maxclients", "77"], simple "PONG", OK, null array]"#
    );
    let replies = batch(&mut client, ["MULTI", "SET a 1 EX 100", "INFO", "TIME", "COMMAND COUNT", "EXEC"]);
    assert!(replies[5].items()[1].text().contains("db1:keys=1,expires=1"));
}

#[test]
fn reset_and_leaving_drop_the_queue_and_the_watches() {
    let server = almandine(2).start();
    let (mut client, mut observer) = (server.client(), server.client());
    batch(&mut client, ["WATCH a b a", "MULTI", "SET a 1"]);
    let list = observer.run("CLIENT LIST FLAGS x").text();
    assert!(list.contains(" multi=1 watch=2 ") && observer.info("watching_clients") == "1", "{list}");
    observer.run("SET b 1");
    expect(
        &mut client,
        r#"
        RESET -> simple "RESET"
        GET a -> null bulk
    "#,
    );
    assert!(!is_aborted(&mut client));
    batch(&mut client, ["WATCH a", "MULTI", "SET a 1", "QUIT"]);
    wait_until("the client has left", || observer.info("watching_clients") == "0");
    expect(&mut observer, "GET a -> null bulk");
}

#[test]
fn a_queue_is_bounded_by_the_query_buffer_limit() {
    let server = almandine(1).args(["--client-query-buffer-limit", "1mb"]).start();
    let mut client = server.client();
    client.run("MULTI");
    let replies = batch(&mut client, vec![format!("APPEND k {}", "v".repeat(1000)); 2000]);
    let errors: Vec<&Value> = replies.iter().filter(|reply| reply.is_error()).collect();
    assert_eq!(errors, [&Value::error("ERR the transaction is larger than client-query-buffer-limit")]);
    assert!(client.run("EXEC").error_text().starts_with("EXECABORT"));
    expect(&mut client, "EXISTS k -> 0");
}

#[test]
fn the_output_limit_holds_inside_one_exec() {
    let server = almandine(1).args(["--client-output-buffer-limit", "normal 1mb 0 0"]).start();
    let mut client = server.client();
    batch(&mut client, ["HELLO 3", "MULTI"].into_iter().chain(std::iter::repeat_n("INFO", 12_000)));
    assert!(client.try_call(&["EXEC"]).is_err());
    assert!(server.peak_resident_bytes() < 40 << 20, "{}", server.peak_resident_bytes());
}
