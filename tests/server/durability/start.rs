//! Starting: while the data is loading, and on a folder that cannot be used.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::thread;

use almandine_harness::{Client, Server, Signal, Value, wait_until};
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};

use super::disk::Disk;
use super::folder::{ALWAYS, CHECKPOINTS, Folder, NOTHING, assert_mentions, run_all};
use crate::launch::almandine;

const KEYS: i64 = 2000;

/// A server that hangs halfway through its checkpoint.
fn loading(level: &[&str]) -> (Folder, Disk, Server, Client) {
    let (folder, disk) = (Folder::new(), Disk::new());
    let ((mut server, mut client), value) = (folder.start(NOTHING), "x".repeat(6000));
    client.pipeline((0..KEYS).map(|key| ["SET".into(), key.to_string(), value.clone()]));
    run_all(&mut client, "SAVE");
    server.kill();
    disk.hold_from("read.checkpoint", 6_000_000);
    let server = disk.launch(&folder, level).spawn();
    disk.wait_for("read.checkpoint");
    let client = server.first_client();
    (folder, disk, server, client)
}

#[test]
fn clients_are_told_of_the_loading_and_its_progress() {
    let (_folder, disk, server, mut client) = loading(CHECKPOINTS);
    for command in ["GET 1", "SET 1 x", "DBSIZE", "KEYS *", "FLUSHALL", "SAVE", "BGSAVE", "BLPOP q 0", "PING"] {
        assert_mentions(&client.run(command).error_text(), &["LOADING"]);
    }
    run_all(&mut client, "SELECT 0; CLIENT SETNAME early; CONFIG GET dir; HELLO 2");
    assert_eq!(client.info("loading"), "1");
    assert!((10.0..90.0).contains(&client.info("loading_loaded_perc").parse::<f64>().unwrap()));
    assert!(!server.output().contains("is ready"));
    // The log has a line every two seconds.
    thread::sleep(std::time::Duration::from_secs(2));
    disk.allow("read.checkpoint");
    server.wait_for_output("is ready");
    assert_mentions(&server.output(), &["recovering: ", "MB read", "recovered from almandine-00000001.checkpoint"]);
    assert_eq!((client.info("loading"), client.run("DBSIZE").integer()), ("0".into(), KEYS));
    assert_eq!(client.info("rdb_changes_since_last_save"), "0");
}

#[test]
fn the_server_is_not_healthy_while_it_loads() {
    let (_folder, disk, server, _client) = loading(&["--metrics-port", almandine_harness::SECOND_PORT]);
    assert_eq!(crate::http::get(&server, "/health"), (503, "loading\n".into()));
    assert_mentions(&crate::http::get(&server, "/metrics").1, &["redis_loading_dump_file 1"]);
    disk.allow("read.checkpoint");
    server.wait_for_output("is ready");
    assert_eq!(crate::http::get(&server, "/health").0, 200);
}

#[test]
fn a_stop_during_the_loading_saves_no_part_of_the_data() {
    for level in [CHECKPOINTS, ALWAYS] {
        let (folder, disk, mut server, client) = loading(level);
        let before = folder.bytes();
        server.signal(Signal::TERM);
        server.wait_for_output("a signal asks");
        // The thread that accepts this client has passed the signal on by then.
        server.client().run("PING");
        drop(client);
        disk.allow("read.checkpoint");
        assert_eq!(server.wait().code(), Some(0));
        assert!(folder.bytes() == before && !server.output().contains("is ready"));
    }
}

#[test]
fn a_log_that_is_turned_on_during_the_loading_has_all_the_data() {
    let (folder, disk, mut server, mut client) = loading(NOTHING);
    client.send(&["CONFIG", "SET", "appendonly", "yes", "appendfsync", "always"]).unwrap();
    server.client().wait_for_info("aof_enabled", "1");
    disk.allow("read.checkpoint");
    assert_eq!(client.receive().unwrap(), Value::ok());
    run_all(&mut client, "SET one more");
    server.kill();
    assert_eq!(folder.start(NOTHING).1.run("DBSIZE").integer(), KEYS + 1);
}

#[test]
fn a_read_that_fails_during_the_loading_ends_the_server() {
    let (folder, disk, mut server, client) = loading(ALWAYS);
    let before = folder.bytes();
    client.finish_sending().unwrap();
    disk.fail("read.checkpoint");
    assert_eq!(server.wait().code(), Some(1));
    assert_mentions(&server.output(), &["almandine-00000001.checkpoint cannot be read: Input/output error"]);
    assert!(folder.bytes() == before);
}

#[test]
fn a_folder_has_one_server_at_a_time() {
    let folder = Folder::new();
    let (mut server, mut client) = folder.start(CHECKPOINTS);
    let locked = format!("{} is locked by another server", folder.path().canonicalize().unwrap().display());
    assert_mentions(&folder.launch(ALWAYS).try_start().unwrap_err().output, &[&locked, "--dir"]);

    // One that keeps nothing may share an empty folder, but not save to it.
    let (_guest, mut guest) = folder.start(NOTHING);
    assert_mentions(&guest.run("SAVE").error_text(), &[&locked]);
    run_all(&mut client, "SET k v; SAVE");
    assert_mentions(&folder.launch(NOTHING).try_start().unwrap_err().output, &[&locked]);
    server.kill();
    assert_mentions(&guest.run("SAVE").error_text(), &["another server has written"]);
    assert_eq!(folder.start(CHECKPOINTS).1.run("GET k"), Value::bulk("v"));
}

#[test]
fn a_missing_folder_is_not_taken_for_an_empty_one() {
    let folder = Folder::new();
    let error = almandine(2).args(["--dir".into(), folder.file("absent")]).try_start().unwrap_err();
    assert_mentions(&error.output, &["absent", "No such file"]);
    assert_eq!(folder.names(), [""; 0]);
}

#[test]
fn a_folder_that_cannot_be_written_is_named_at_the_start() {
    // Root would write all the same. This binds only what the thread starts, and fails for those who do not need it.
    let as_a_user = || {
        let _ = remove_capability_from_bounding_set(CapabilitySet::DAC_OVERRIDE);
        let folder = Folder::new();
        run_all(&mut folder.start(CHECKPOINTS).1, "SET k v; SAVE");
        fs::set_permissions(folder.path(), Permissions::from_mode(0o555)).unwrap();
        assert!(!folder.start(NOTHING).0.output().contains("WARN"));
        for level in [CHECKPOINTS, ALWAYS] {
            let (server, mut client) = folder.start(level);
            assert_mentions(&server.output(), &["nothing can be saved", "Permission denied", "--dir"]);
            assert_mentions(&client.run("SAVE").error_text(), &["Permission denied"]);
            assert_mentions(&client.run("SET k other").error_text(), &["MISCONF", "Permission denied"]);
            assert_eq!(client.run("GET k"), Value::bulk("v"));
            if level == ALWAYS {
                fs::set_permissions(folder.path(), Permissions::from_mode(0o755)).unwrap();
                wait_until("writes are taken", || client.run("SET k other") == Value::ok());
            }
        }
    };
    thread::spawn(as_a_user).join().unwrap();
}
