//! Keys expire on time, whether or not anything looks at them.

use almandine_harness::{Client, Value, wait_until};

use crate::launch::almandine;

fn server_millis(client: &mut Client) -> i64 {
    let time = client.run("TIME");
    let [seconds, micros] = [0, 1].map(|part| time.items()[part].text().parse::<i64>().unwrap());
    seconds * 1000 + micros / 1000
}

/// Waits by the server's clock, and touches no key.
pub fn let_pass(client: &mut Client, millis: i64) {
    let until = server_millis(client) + millis;
    wait_until("the time has passed", || server_millis(client) > until);
}

#[test]
fn incrby_on_an_expired_key_starts_afresh_with_no_expiry() {
    let server = almandine(2).start();
    let mut client = server.client();
    for old in ["0", "7"] {
        assert_eq!(client.call(&["SET", "n", old, "PX", "20"]), Value::ok());
        let_pass(&mut client, 21);
        assert_eq!(client.run("INCRBY n 0").integer(), 0);
        assert_eq!(client.run("TTL n").integer(), -1);
        assert_eq!(client.run("GET n"), Value::bulk("0"));
    }
}

#[test]
fn an_expired_key_is_absent_for_every_command() {
    let server = almandine(2).start();
    let mut client = server.client();
    #[rustfmt::skip]
    let lines = [
        "GET k", "MGET k", "EXISTS k", "TYPE k", "STRLEN k", "TTL k", "DEL k", "TOUCH k", "PERSIST k", "EXPIRE k 1000",
        "GETEX k PERSIST", "GETDEL k", "GETRANGE k 0 -1", "APPEND k x", "SETRANGE k 1 x", "INCRBYFLOAT k 1", "SETNX k x",
        "SET k x XX", "SET k x IFEQ old", "SET k x KEEPTTL GET", "MSETNX k x", "DELIFEQ k old", "RENAME k l", "COPY k l",
        "MOVE k 1", "KEYS *", "RANDOMKEY", "OBJECT ENCODING k",
    ];
    for line in lines {
        let outcome = |client: &mut Client| [line, "GET k", "TTL k", "DBSIZE", "FLUSHALL"].map(|line| client.run(line));
        let when_missing = outcome(&mut client);
        assert_eq!(client.run("SET k old PX 5"), Value::ok());
        let_pass(&mut client, 6);
        assert_eq!(outcome(&mut client), when_missing, "{line}");
    }
}

#[test]
fn keys_that_nobody_reads_expire_in_the_background() {
    let server = almandine(2).start();
    let mut client = server.client();
    for database in ["SELECT 0", "SELECT 9"] {
        assert_eq!(client.run(database), Value::ok());
        assert_eq!(client.run("SET lasting 1 EX 100000"), Value::ok());
        let keys: Vec<String> = (0..10_000).map(|n| format!("key:{n}")).collect();
        let lifetimes = ["20", "150", "1100"].into_iter().cycle();
        let replies = client.pipeline(keys.iter().zip(lifetimes).map(|(key, millis)| ["SET", key, "1", "PX", millis]));
        assert!(replies.iter().all(|reply| *reply == Value::ok()));
        wait_until("only the lasting key is left", || client.run("DBSIZE").integer() == 1);
        assert_eq!(client.run("GET lasting"), Value::bulk("1"));
    }
}

#[test]
fn background_expiry_follows_a_key_through_changes() {
    let server = almandine(2).start();
    let mut client = server.client();
    let script = "SET persisted 1 PX 2000; PERSIST persisted; SET overwritten 1 PX 2000; SET overwritten 2; \
        SET extended 1 PX 2000; EXPIRE extended 100000; SET shortened 1 EX 100000; PEXPIRE shortened 2000; \
        SET renamed 1 PX 2000; RENAME renamed new; COPY new copied; SET moved 1 PX 2000; MOVE moved 1; \
        SET grown 1 PX 2000; SETRANGE grown 100000 x; SWAPDB 0 2";
    let replies = client.pipeline(script.split("; ").map(|line| line.split(' ').collect::<Vec<_>>()));
    assert!(!replies.iter().any(|reply| reply.is_error() || *reply == Value::Integer(0)), "{replies:?}");

    for (database, left) in [("SELECT 1", 0), ("SELECT 2", 3)] {
        assert_eq!(client.run(database), Value::ok());
        wait_until("the keys that still expire are gone", || client.run("DBSIZE").integer() <= left);
    }
    assert_eq!(client.run("EXISTS persisted overwritten extended").integer(), 3);
}

#[test]
fn ttl_rounds_to_the_nearest_second() {
    let server = almandine(2).start();
    let mut client = server.client();
    for millis in ["1000100", "1000400", "1000600", "1000900"] {
        let replies =
            client.pipeline([&["PSETEX", "k", millis, "1"][..], &["PTTL", "k"], &["TTL", "k"], &["PTTL", "k"]]);
        let [before, seconds, after] = [1, 2, 3].map(|index| replies[index].integer());
        assert!(((after + 500) / 1000..=(before + 500) / 1000).contains(&seconds), "{replies:?}");
    }
}
