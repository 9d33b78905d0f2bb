//! Cases in which other stores have lost data, or brought it back from the dead.

use std::thread;
use std::time::Duration;

use almandine_harness::{Client, Contents, Server, Signal, Value};

use super::folder::{ALWAYS, CHECKPOINTS, Folder, run_all};

/// Runs `before`, ends the server, and runs `after` on the next. Once for the log alone, and once for a checkpoint alone.
fn across_a_restart<T>(before: impl Fn(&Server, &mut Client) -> T, pause: Duration, after: impl Fn(&Server, T)) {
    let ended = [(ALWAYS, Signal::KILL), (CHECKPOINTS, Signal::TERM)].map(|(level, signal)| {
        let folder = Folder::new();
        let (mut server, mut client) = folder.start(level);
        let seen = before(&server, &mut client);
        drop(client);
        server.signal(signal);
        server.wait();
        (folder, level, seen)
    });
    thread::sleep(pause);
    ended.into_iter().for_each(|(folder, level, seen)| after(&folder.start(level).0, seen));
}

#[test]
fn what_expires_while_the_server_is_down_is_gone() {
    let script = "SET short 1 EX 2; SET kept 1 EX 2; PERSIST kept; SET long 1 EX 2; EXPIREAT long 9000000000
        HSET hash short 1 kept 1; HEXPIRE hash 2 FIELDS 1 short; HSET emptied short 1; HEXPIRE emptied 2 FIELDS 1 short";
    across_a_restart(
        |_, client| run_all(client, &format!("MULTI; {script}; EXEC")),
        Duration::from_secs(3),
        |server, ()| {
            let mut client = server.client();
            assert_eq!(client.run("DBSIZE").integer(), 3);
            assert_eq!(client.run("EXISTS short emptied").integer(), 0);
            assert_eq!(client.run("TTL kept").integer(), -1);
            assert_eq!(client.run("EXPIRETIME long").integer(), 9_000_000_000);
            assert_eq!(client.run("HKEYS hash").items(), [Value::bulk("kept")]);
        },
    );
}

#[test]
fn a_key_that_was_deleted_in_one_checkpoint_is_back_in_the_next() {
    across_a_restart(
        |_, client| run_all(client, "SET a 1; DEL a; SAVE; SET a 2; SAVE"),
        Duration::ZERO,
        |server, ()| assert_eq!(server.client().run("GET a"), Value::bulk("2")),
    );
}

#[test]
fn a_list_that_was_emptied_stays_away() {
    across_a_restart(
        |_, client| run_all(client, "RPUSH saved x; SAVE; LPOP saved; RPUSH q x; LPOP q; SET other 1"),
        Duration::ZERO,
        |server, ()| assert_eq!(server.client().run("KEYS *").items(), [Value::bulk("other")]),
    );
}

#[test]
fn a_value_of_50_megabytes_survives() {
    let mut value = vec![0; 50 << 20];
    fastrand::Rng::with_seed(1).fill(&mut value);
    across_a_restart(
        |_, client| assert_eq!(client.call(&[b"SET", &b"large"[..], &value]), Value::ok()),
        Duration::ZERO,
        |server, ()| assert!(server.client().run("GET large").bytes() == value),
    );
}

#[test]
fn chance_and_the_clock_give_what_clients_saw() {
    let before = |server: &Server, client: &mut Client| {
        for number in 0..600 {
            run_all(client, &format!("MULTI; SADD large m{number}; SADD small{} {number}; EXEC", number % 7));
            if number % 5 == 0 {
                run_all(
                    client,
                    "SPOP large; SPOP small0; XADD stream * a b; INCRBYFLOAT float 0.1; HINCRBYFLOAT h f 1e-3",
                );
            }
        }
        run_all(client, "SPOP large 100; XGROUP CREATE stream g 0; XREADGROUP GROUP g c COUNT 9 STREAMS stream >");
        // Each of these is written to, now before it expires and now after, and then made to stay as it is.
        for number in 0..300 {
            let (string, list, hash) = (format!("s{number}"), format!("l{number}"), format!("h{number}"));
            run_all(client, &format!("SET {string} 10 PX 1; RPUSH {list} a; PEXPIRE {list} 1"));
            run_all(client, &format!("HSET {hash} f 10 g 1; HPEXPIRE {hash} 1 FIELDS 1 f"));
            thread::sleep(Duration::from_micros(number * 7));
            run_all(client, &format!("INCR {string}; RPUSH {list} b; HINCRBY {hash} f 1"));
            run_all(client, &format!("PERSIST {string}; PERSIST {list}; HPERSIST {hash} FIELDS 1 f"));
        }
        Contents::of(server)
    };
    across_a_restart(before, Duration::ZERO, |server, seen| Contents::of(server).assert_same(&seen));
}
