//! A disk that is full, or fails: writes are refused, reads go on, nothing acknowledged is lost, and writes come back.

use almandine_harness::{Client, Server, Signal, Value, wait_until};

use super::disk::Disk;
use super::folder::{ALWAYS, CHECKPOINTS, EVERYSEC, Folder, NOTHING, assert_mentions, run_all};

const TOO_LARGE: &str = "File too large";
const BROKEN: &str = "Input/output error";

/// Pushes to `list` until that is refused. Returns the last length that was acknowledged.
fn push_until_refused(client: &mut Client) -> i64 {
    let (element, mut length) = ("x".repeat(4000), 0);
    wait_until("a write is refused", || {
        let replies = client.pipeline([["RPUSH", "list", &element]; 8]);
        length = replies.iter().filter(|reply| !reply.is_error()).map(Value::integer).max().unwrap_or(length);
        replies.iter().any(Value::is_error)
    });
    length
}

/// `k` must be `v`.
#[track_caller]
fn assert_read_only(server: &Server, status: &str, cause: &str) {
    let mut client = server.client();
    client.wait_for_info("writes_refused", "1");
    assert_eq!(client.info(status), "err");
    assert_mentions(&client.run("INFO persistence").text(), &[cause]);
    server.wait_for_output(cause);
    for write in ["SET k other", "DEL k", "FLUSHALL", "BLPOP nothing 0"] {
        assert_mentions(&client.run(write).error_text(), &["MISCONF", "almandine-", cause]);
    }
    let replies = client.pipeline([&["MULTI"][..], &["SET", "k", "other"], &["EXEC"]]);
    assert_mentions(&replies[2].error_text(), &["EXECABORT"]);
    assert_eq!(client.run("GET k"), Value::bulk("v"));
}

/// Has the log meet a fault, and then has it end.
fn log_survives(level: &[&str], cause: &str, begin: impl Fn(&Server, &Disk), end: impl Fn(&Server, &Disk)) {
    for is_mended in [false, true] {
        let (folder, disk) = (Folder::new(), Disk::new());
        let (mut server, mut client) = disk.start(&folder, level);
        run_all(&mut client, "SET k v; COMMITAOF");
        begin(&server, &disk);
        let mut acknowledged = push_until_refused(&mut client);
        assert_read_only(&server, "aof_last_write_status", cause);
        if is_mended {
            end(&server, &disk);
            client.wait_for_info("writes_refused", "0");
            assert_eq!(client.info("aof_last_write_status"), "ok");
            let length = client.run("RPUSH list last").integer();
            assert!(length > acknowledged);
            acknowledged = length;
            run_all(&mut client, "COMMITAOF");
        }
        server.kill();
        let (_server, mut client) = folder.start(level);
        assert_eq!(client.run("GET k"), Value::bulk("v"));
        assert!(client.run("LLEN list").integer() >= acknowledged || (level != ALWAYS && !is_mended));
    }
}

#[test]
fn a_log_that_is_full_stops_writes_until_there_is_room() {
    for level in [ALWAYS, EVERYSEC] {
        log_survives(
            level,
            TOO_LARGE,
            |server, _| server.limit_file_size(Some(1 << 20)),
            |server, _| server.limit_file_size(None),
        );
    }
}

#[test]
fn a_log_that_cannot_be_written_or_synced_stops_writes_until_it_can() {
    for (level, call) in [(ALWAYS, "sync.log"), (ALWAYS, "write.log"), (EVERYSEC, "sync.log"), (EVERYSEC, "write.log")]
    {
        log_survives(level, BROKEN, |_, disk| disk.fail(call), |_, disk| disk.allow(call));
    }
}

#[test]
fn a_full_log_lets_the_key_that_filled_it_be_read() {
    let folder = Folder::new();
    let (server, mut client) = folder.start(ALWAYS);
    server.limit_file_size(Some(1 << 20));
    let acknowledged = push_until_refused(&mut client);
    assert_eq!(client.run("LLEN list").integer(), acknowledged);
    assert_eq!(client.run("DBSIZE").integer(), 1);
}

#[test]
fn a_server_starts_on_a_full_disk_and_serves_reads() {
    let folder = Folder::new();
    run_all(&mut folder.start(ALWAYS).1, "SET k v");
    let disk = Disk::new();
    disk.fail("write.partial");
    let (mut server, mut client) = disk.start(&folder, ALWAYS);
    assert_read_only(&server, "aof_last_write_status", BROKEN);
    disk.allow("write.partial");
    client.wait_for_info("writes_refused", "0");
    run_all(&mut client, "SET later v");
    server.kill();
    assert_eq!(folder.start(NOTHING).1.run("EXISTS k later").integer(), 2);
}

#[test]
fn a_failed_checkpoint_keeps_the_last_and_stops_writes_until_one_succeeds() {
    for fault in ["full", "write.partial", "sync.partial", "sync.folder"] {
        let (folder, disk) = (Folder::new(), Disk::new());
        let (mut server, mut client) = disk.start(&folder, CHECKPOINTS);
        run_all(&mut client, "SET k v; SAVE; SETRANGE large 2000000 x");
        let (saved, cause) = (folder.newest(".checkpoint"), if fault == "full" { TOO_LARGE } else { BROKEN });
        if fault == "full" {
            server.limit_file_size(Some(1 << 20))
        } else {
            disk.fail(fault)
        }
        assert_mentions(&client.run("SAVE").error_text(), &["ERR", cause]);
        assert_read_only(&server, "rdb_last_bgsave_status", cause);
        assert!(folder.names().contains(&saved));

        run_all(&mut client, "CONFIG SET stop-writes-on-bgsave-error no; SET anyway 1");
        run_all(&mut client, "CONFIG SET stop-writes-on-bgsave-error yes");
        if fault == "full" {
            server.limit_file_size(None)
        } else {
            disk.allow(fault)
        }
        client.wait_for_info("writes_refused", "0");
        server.kill();
        assert_eq!(folder.names().len(), 1);
        assert_eq!(folder.start(NOTHING).1.run("EXISTS k large anyway").integer(), 3);
    }
}

#[test]
fn a_server_that_cannot_save_stops_only_by_force() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (mut server, mut client) = disk.start(&folder, CHECKPOINTS);
    run_all(&mut client, "SET k v");
    disk.fail("write.partial");
    server.signal(Signal::TERM);
    server.wait_for_output("not stopping");
    assert_mentions(&client.run("SHUTDOWN").error_text(), &["Errors trying to SHUTDOWN", BROKEN]);
    assert_eq!(client.run("GET k"), Value::bulk("v"));
    client.send(&["SHUTDOWN", "FORCE"]).unwrap();
    assert_eq!(server.wait().code(), Some(0));
    assert_mentions(&server.output(), &["stopping without all data on disk"]);
}

#[test]
fn a_log_that_cannot_be_begun_says_so_and_can_be_turned_off_again() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (server, mut client) = disk.start(&folder, NOTHING);
    run_all(&mut client, "SET k v");
    disk.fail("sync.partial");
    assert_mentions(&client.run("CONFIG SET appendonly yes").error_text(), &["not yet in force", BROKEN]);
    assert_read_only(&server, "aof_last_write_status", BROKEN);
    run_all(&mut client, "CONFIG SET appendonly no; SET k other");
    assert_eq!(folder.names(), [""; 0]);
}

#[test]
fn the_server_is_not_healthy_while_it_refuses_writes() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (server, mut client) =
        disk.start(&folder, &["--appendonly", "yes", "--metrics-port", almandine_harness::SECOND_PORT]);
    disk.fail("write.log");
    push_until_refused(&mut client);
    assert_eq!(crate::http::get(&server, "/health").0, 503);
    disk.allow("write.log");
    wait_until("it is healthy again", || crate::http::get(&server, "/health").0 == 200);
}
