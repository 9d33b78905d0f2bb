//! The levels of durability, changing between them, stopping, and checkpoints that come by themselves.

use std::thread;

use almandine_harness::{Client, Server, Signal, Value, wait_until};

use super::disk::Disk;
use super::folder::{ALWAYS, CHECKPOINTS, EVERYSEC, Folder, NOTHING, UNSYNCED, assert_mentions, run_all};

/// What a server that starts from the folder has in `key`.
#[track_caller]
fn stored(folder: &Folder, key: &str) -> Option<String> {
    Some(folder.start(NOTHING).1.run(&format!("GET {key}"))).filter(|value| !value.is_null()).map(|value| value.text())
}

/// `how` is a command, or else a signal.
fn stop(mut server: Server, mut client: Client, how: &str) {
    match how {
        "TERM" => server.signal(Signal::TERM),
        "INT" => server.signal(Signal::INT),
        _ => client.send(&how.split(' ').collect::<Vec<_>>()).unwrap(),
    }
    assert_eq!(client.receive_until_closed().unwrap(), b"");
    drop(client);
    assert_eq!(server.wait().code(), Some(0));
}

#[test]
fn a_clean_stop_keeps_what_the_level_and_the_command_say() {
    let log_alone = &["--save", "", "--appendonly", "yes", "--appendfsync", "no"][..];
    for (level, how, is_kept) in [
        (CHECKPOINTS, "TERM", true),
        (CHECKPOINTS, "INT", true),
        (CHECKPOINTS, "SHUTDOWN", true),
        (CHECKPOINTS, "SHUTDOWN NOSAVE", false),
        (NOTHING, "TERM", false),
        (NOTHING, "SHUTDOWN", false),
        (NOTHING, "SHUTDOWN SAVE", true),
        (log_alone, "TERM", true),
        (EVERYSEC, "SHUTDOWN NOSAVE", true),
        (ALWAYS, "SHUTDOWN", true),
    ] {
        let folder = Folder::new();
        let (server, mut client) = folder.start(level);
        run_all(&mut client, "SET k v");
        stop(server, client, how);
        assert_eq!(folder.names().is_empty(), !is_kept, "{level:?}, {how}");
        assert_eq!(stored(&folder, "k").is_some(), is_kept, "{level:?}, {how}");
    }
}

#[test]
fn a_clean_stop_keeps_every_write_that_was_acknowledged_meanwhile() {
    for level in [CHECKPOINTS, UNSYNCED] {
        let folder = Folder::new();
        let (server, mut client) = folder.start(level);
        let count = |mut client: Client| {
            move || std::iter::from_fn(|| client.try_call(&["INCR", "n"]).ok()).map(|n| n.integer()).max()
        };
        let writers = [(); 3].map(|()| thread::spawn(count(server.client())));
        wait_until("the writers get on", || client.run("STRLEN n").integer() > 2);
        stop(server, client, "TERM");
        let highest = writers.into_iter().filter_map(|writer| writer.join().unwrap()).max().unwrap();
        assert!(stored(&folder, "n").unwrap().parse::<i64>().unwrap() >= highest);
    }
}

#[test]
fn without_a_log_a_kill_goes_back_to_the_last_checkpoint() {
    for level in [NOTHING, CHECKPOINTS] {
        let folder = Folder::new();
        let (mut server, mut client) = folder.start(level);
        run_all(&mut client, "SET k 1; SAVE; SET k 2");
        assert_eq!(client.info("rdb_changes_since_last_save"), "1");
        server.kill();
        assert_eq!(folder.names(), ["almandine-00000001.checkpoint"]);
        assert_eq!(stored(&folder, "k").unwrap(), "1");
    }
}

#[test]
fn a_write_reaches_the_log_unasked_and_only_everysec_syncs_it() {
    for level in [UNSYNCED, EVERYSEC] {
        let (folder, disk) = (Folder::new(), Disk::new());
        let (mut server, mut client) = disk.start(&folder, level);
        disk.hold("sync.log");
        run_all(&mut client, "SET k needle");
        wait_until("the log has it", || folder.bytes().values().any(|file| file.windows(6).any(|at| at == b"needle")));
        if level == EVERYSEC {
            disk.wait_for("sync.log");
            run_all(&mut client, "SET other 1; GET k");
        } else {
            // Past the time at which `everysec` would have.
            client.run("BLPOP nothing 1.2");
            assert!(!disk.has_met("sync.log"));
        }
        server.kill();
        assert_eq!(stored(&folder, "k").unwrap(), "needle");
    }
}

#[test]
fn config_set_changes_any_level_into_any_other() {
    // The settings, and what makes a write safe under them.
    const LEVELS: [(&str, &str, &str, &str); 5] = [
        ("", "no", "always", "SAVE"),
        ("3600 1", "no", "everysec", "SAVE"),
        ("", "yes", "no", "COMMITAOF"),
        ("3600 1", "yes", "everysec", "WAITAOF 1 0 0"),
        ("3600 1", "yes", "always", ""),
    ];
    let (folder, mut count) = (Folder::new(), 0);
    for (from, to) in LEVELS.into_iter().flat_map(|from| LEVELS.map(|to| (from, to))) {
        let (mut server, mut client) =
            folder.start(&["--save", from.0, "--appendonly", from.1, "--appendfsync", from.2]);
        assert_eq!(client.run("INCR n").integer(), count + 1, "before {from:?} and {to:?}");
        let reply = client.call(&["CONFIG", "SET", "save", to.0, "appendonly", to.1, "appendfsync", to.2]);
        assert_eq!(reply, Value::ok());
        assert_eq!(client.info("aof_enabled") == "1", to.1 == "yes");
        run_all(&mut client, &format!("INCR n; {}", to.3));
        count += 2;
        server.kill();
        assert_eq!(folder.names().iter().any(|name| name.ends_with(".log")), to.1 == "yes");
    }
    assert_eq!(stored(&folder, "n").unwrap(), count.to_string());
}

#[test]
fn the_log_goes_on_and_off_under_load() {
    let folder = Folder::new();
    let (mut server, mut client) = folder.start(NOTHING);
    let writers = ["a", "b"].map(|key| {
        let mut client = server.client();
        thread::spawn(move || std::iter::from_fn(|| client.try_call(&["INCR", key]).ok()).map(|n| n.integer()).max())
    });
    for fsync in ["always", "no", "everysec"].repeat(5) {
        run_all(&mut client, &format!("CONFIG SET appendonly yes appendfsync {fsync}; CONFIG SET appendonly no"));
    }
    run_all(&mut client, "CONFIG SET appendonly yes; CONFIG SET appendfsync always; INCR a; INCR b");
    server.kill();
    for (key, writer) in ["a", "b"].into_iter().zip(writers) {
        assert!(stored(&folder, key).unwrap().parse().ok() >= writer.join().unwrap().or(Some(1_i64)));
    }
}

#[test]
fn a_save_point_needs_both_its_time_and_its_changes() {
    let folder = Folder::new();
    let (mut server, mut client) = folder.start(&["--save", "3600 1 1 3"]);
    run_all(&mut client, "INCR n; INCR n; BLPOP nothing 1.5");
    assert_eq!((client.info("rdb_saves"), folder.names()), ("0".into(), vec![]));
    let started = client.run("LASTSAVE").integer();
    run_all(&mut client, "INCR n");
    client.wait_for_info("rdb_saves", "1");
    assert_eq!(client.info("rdb_changes_since_last_save"), "0");
    assert!(client.run("LASTSAVE").integer() > started);
    server.kill();
    assert_eq!(stored(&folder, "n").unwrap(), "3");
}

#[test]
fn a_checkpoint_cuts_the_log_on_request_and_when_it_has_grown() {
    let folder = Folder::new();
    let (mut server, mut client) = folder.start(ALWAYS);
    let size = || folder.bytes().values().map(Vec::len).sum::<usize>();
    let write = format!("SET k {}; INCR n;", "x".repeat(10_000)).repeat(100);
    for (saves, cut) in (2..).zip(["SAVE", "BGSAVE", "BGREWRITEAOF", "CONFIG SET auto-aof-rewrite-min-size 900kb"]) {
        run_all(&mut client, &write);
        assert!(size() > 1_000_000 && client.info("aof_current_size").parse::<usize>().unwrap() > 1_000_000);
        run_all(&mut client, cut);
        client.wait_for_info("rdb_saves", &saves.to_string());
        client.wait_for_info("rdb_current_bgsave_time_sec", "-1");
        assert!(folder.names().len() == 2 && size() < 50_000, "after {cut}: {:?}", folder.names());
    }
    run_all(&mut client, &write);
    client.wait_for_info("rdb_saves", "6");
    server.kill();
    assert_eq!(stored(&folder, "n").unwrap(), "500");
}

#[test]
fn clients_go_on_during_a_checkpoint_which_has_none_of_their_later_writes() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (mut server, mut client) = disk.start(&folder, CHECKPOINTS);
    disk.hold("write.partial");
    run_all(&mut client, "SET k before; BGSAVE");
    disk.wait_for("write.partial");
    run_all(&mut client, "SET k after; GET k");
    assert_eq!(client.info("rdb_bgsave_in_progress"), "1");
    assert_mentions(&client.run("BGSAVE").error_text(), &["already in progress"]);
    disk.allow("write.partial");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    server.kill();
    assert_eq!(stored(&folder, "k").unwrap(), "before");
}

#[test]
fn a_cancelled_checkpoint_leaves_nothing_and_is_no_failure() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (_server, mut client) = disk.start(&folder, CHECKPOINTS);
    let value = "x".repeat(10_000);
    client.pipeline((0..4000).map(|key| ["SET".into(), key.to_string(), value.clone()]));
    disk.hold("write.partial");
    run_all(&mut client, "BGSAVE");
    disk.wait_for("write.partial");
    assert_eq!(client.run("BGSAVE CANCEL"), Value::simple("Background saving cancelled"));
    disk.allow("write.partial");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    assert_eq!((client.info("rdb_last_bgsave_status"), folder.names()), ("ok".into(), vec![]));
    run_all(&mut client, "SET k v; SAVE");
}

#[test]
fn a_write_that_nobody_waits_for_reaches_a_log_that_is_new_or_resumed() {
    let folder = Folder::new();
    for (level, value) in [(NOTHING, "turned-on"), (EVERYSEC, "resumed")] {
        let (mut server, mut client) = folder.start(level);
        run_all(&mut client, &format!("CONFIG SET appendonly yes; SET k {value}"));
        wait_until("the log has the write", || {
            String::from_utf8_lossy(&folder.bytes()[&folder.newest(".log")]).contains(value)
        });
        server.kill();
    }
}
