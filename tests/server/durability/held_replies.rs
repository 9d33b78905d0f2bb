//! With `always`, no reply shows a write that is not on disk.
//!
//! A sync hangs until the commands have run, and then fails. A reply that had not waited for it would be there to be read.

use almandine_harness::{Client, Server, Value, wait_until};

use super::disk::Disk;
use super::folder::{ALWAYS, EVERYSEC, Folder, UNSYNCED, assert_mentions, run_all};

const DATA: &str = "SET k old; SET gone 1; HSET hash f old; RPUSH list 1; XADD stream 1 a b; XGROUP CREATE stream g $";

/// Sends a command, and waits until the server has run it or made it wait. The client's last must have had another name.
fn begin(client: &mut Client, command: &str, watcher: &mut Client) {
    let (words, address) = (command.split(' ').collect::<Vec<_>>(), client.local_address().unwrap());
    client.send(&words).unwrap();
    let marks = [format!(" addr={address} "), format!(" cmd={}", words[0].to_lowercase())];
    wait_until(&format!("the server has run {command}"), || {
        watcher.run("CLIENT LIST").text().lines().any(|line| marks.iter().all(|mark| line.contains(mark)))
    });
}

fn begin_each(server: &Server, commands: &[&'static str]) -> Vec<(&'static str, Client)> {
    let (mut watcher, mut clients) =
        (server.client(), commands.iter().map(|&it| (it, server.client())).collect::<Vec<_>>());
    clients.iter_mut().for_each(|(command, client)| begin(client, command, &mut watcher));
    clients
}

/// The `blocked` commands come before `write`, and the `later` ones after it.
fn nobody_is_shown(write: &'static str, blocked: &[&'static str], later: &[&'static str]) {
    for fails in [true, false] {
        let (folder, disk) = (Folder::new(), Disk::new());
        let (server, mut client) = disk.start(&folder, ALWAYS);
        run_all(&mut client, DATA);
        let mut clients = begin_each(&server, blocked);
        disk.hold("sync.log");
        clients.extend(begin_each(&server, &[write]));
        disk.wait_for("sync.log");
        clients.extend(begin_each(&server, later));
        if fails {
            disk.fail("sync.log")
        } else {
            disk.allow("sync.log")
        }
        for (command, mut client) in clients {
            let reply = client.receive().unwrap();
            let is_withheld = reply.is_error() && reply.error_text().starts_with("MISCONF");
            assert_eq!(is_withheld, fails, "after {write}, {command} gives {reply:?}");
            assert_eq!(client.run("PING"), Value::simple("PONG"));
        }
    }
}

#[test]
fn no_read_shows_a_new_value() {
    let reads =
        ["GET k", "MGET other k", "STRLEN k", "TTL k", "LCS k gone", "SETNX k x", "SET k x NX GET", "GETWITHETAG k"];
    nobody_is_shown("SET k new EX 1000", &[], &reads);
    nobody_is_shown("HSET hash f new", &[], &["HGETALL hash", "HSETNX hash f x"]);
    nobody_is_shown("SET weight1 new", &[], &["SORT list GET weight*", "LLEN weight1", "OBJECT ENCODING weight1"]);
}

#[test]
fn no_read_shows_that_a_key_is_new_or_gone() {
    let reads = ["EXISTS gone", "TYPE gone", "DEL gone", "RENAME gone x", "DBSIZE", "KEYS *", "SCAN 0", "RANDOMKEY"];
    for write in ["DEL gone", "PEXPIREAT gone 1", "MOVE gone 1", "FLUSHDB", "FLUSHALL", "SWAPDB 0 1"] {
        nobody_is_shown(write, &[], &reads);
    }
}

#[test]
fn no_blocked_client_is_shown_a_write() {
    nobody_is_shown("RPUSH q a b", &["BLPOP q 0", "BLMOVE q r LEFT LEFT 0", "BRPOP r 0"], &["LLEN q", "LLEN r"]);
    nobody_is_shown(
        "XADD stream 2 a b",
        &["XREAD BLOCK 0 STREAMS stream $", "XREADGROUP GROUP g c BLOCK 0 STREAMS stream >"],
        &[],
    );
    nobody_is_shown("ZADD z 1 a", &["BZPOPMIN z 0"], &[]);
}

#[test]
fn no_timeout_shows_that_a_list_has_been_emptied() {
    nobody_is_shown("LPOP list", &[], &["BLPOP list 0.001", "LPOP list"]);
}

#[test]
fn no_transaction_shows_a_write_even_by_aborting() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (server, mut watcher) = disk.start(&folder, ALWAYS);
    let [mut aborted, mut reader] = [(); 2].map(|()| server.client());
    run_all(&mut aborted, "WATCH k; MULTI; PING");
    run_all(&mut reader, "MULTI; GET k");
    disk.hold("sync.log");
    let _writer = begin_each(&server, &["SET k new"]);
    disk.wait_for("sync.log");
    [&mut aborted, &mut reader].into_iter().for_each(|client| begin(client, "EXEC", &mut watcher));
    disk.fail("sync.log");
    for mut client in [reader, aborted] {
        assert_mentions(&client.receive().unwrap().error_text(), &["MISCONF"]);
    }
}

#[test]
fn a_pipeline_keeps_one_reply_for_each_request() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (_server, mut client) = disk.start(&folder, ALWAYS);
    disk.fail("sync.log");
    let requests = "SET k v\r\nCLIENT REPLY SKIP\r\nGET k\r\nGET k\r\nBLPOP nothing 0.001\r\nNOPE\r\n".repeat(50);
    client.send_raw(requests.as_bytes()).unwrap();
    for _ in 0..200 {
        assert!(!matches!(client.receive().unwrap(), Value::Simple(_) | Value::Bulk(_)));
    }
    assert_eq!(client.run("ECHO end"), Value::bulk("end"));
}

#[test]
fn a_read_of_other_keys_does_not_wait() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (server, mut client) = disk.start(&folder, ALWAYS);
    run_all(&mut client, DATA);
    disk.hold("sync.log");
    let _writer = begin_each(&server, &["SET other 1"]);
    assert_eq!(client.run("GET k"), Value::bulk("old"));
}

#[test]
fn commitaof_and_waitaof_wait_for_the_sync() {
    for level in [UNSYNCED, EVERYSEC] {
        let (folder, disk) = (Folder::new(), Disk::new());
        let (server, mut client) = disk.start(&folder, level);
        disk.hold("sync.log");
        run_all(&mut client, "SET k v");
        assert_eq!(client.run("WAITAOF 1 0 20").items(), [Value::Integer(0), Value::Integer(0)]);
        let clients = begin_each(&server, &["COMMITAOF", "WAITAOF 1 0 0"]);
        disk.fail("sync.log");
        for (_, mut client) in clients {
            assert_mentions(&client.receive().unwrap().error_text(), &["MISCONF Errors writing to the AOF file"]);
        }
    }
}
