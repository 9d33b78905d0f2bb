//! The storage tier, on a disk that is slow, full, failing or damaged.

use std::fs;
use std::thread;

use almandine_harness::{Signal, Value, wait_until};

use super::disk::Disk;
use super::folder::{EVERYSEC, Folder, NOTHING, assert_mentions, run_all};
use super::tier::{TIER, assert_filled, fill, set_all, value};
use crate::scenes::{batch, expect, spill_all};

/// A read of so long a value is never made on a ring, which the disk could not hold up.
const LONG: usize = 200_000;

#[test]
fn a_client_that_waits_for_a_read_holds_up_no_other() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (server, mut client) = disk.start(&folder, TIER);
    fill(&mut client, 0..1, 0, LONG);
    spill_all(&mut client);
    disk.hold("read.segment");
    // One on each worker, and one that leaves.
    let mut waiters: Vec<_> = (0..3).map(|_| server.client()).collect();
    waiters.iter_mut().for_each(|waiter| waiter.send_raw(b"GET key0\r\nECHO after\r\n").unwrap());
    disk.wait_for("read.segment");
    waiters.pop();
    run_all(&mut client, "SET other 1; DBSIZE; SAVE");
    disk.allow("read.segment");
    for mut waiter in waiters {
        assert!(
            waiter.receive().unwrap() == Value::bulk(value(0, 0, LONG))
                && waiter.receive().unwrap() == Value::bulk("after")
        );
    }
}

#[test]
fn a_read_that_fails_fails_its_command_whole_and_loses_nothing() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (_server, mut client) = disk.start(&folder, TIER);
    fill(&mut client, 0..1, 0, LONG);
    spill_all(&mut client);
    disk.fail("read.segment");
    for line in ["GET key0", "SET key0 new", "DEL key0", "MSET other 1 key0 new"] {
        assert_mentions(&client.run(line).error_text(), &["ERR cannot read a key from disk", ".segment", "os error 5"]);
    }
    assert_mentions(&batch(&mut client, ["MULTI", "SET other 1", "GET key0", "EXEC"])[3].error_text(), &["EXECABORT"]);
    assert_eq!(client.run("DBSIZE").integer(), 1);
    disk.allow("read.segment");
    assert_filled(&mut client, 0..1, 0, LONG);
}

#[test]
fn writers_wait_for_a_slow_disk_and_readers_do_not() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (server, mut client) = disk.start(&folder, &[TIER, &["--memory", "1mb"]].concat());
    disk.hold("sync.segment");
    thread::scope(|scope| {
        let writer = scope.spawn(|| fill(&mut server.client(), 0..5000, 0, 1000));
        disk.wait_for("sync.segment");
        wait_until("the memory is full", || client.figure("used_memory_dataset") >= 1 << 20);
        assert_filled(&mut client, 0..500, 0, 1000);
        assert!(client.figure("used_memory_dataset") < 1100 << 10 && !writer.is_finished());
        disk.allow("sync.segment");
    });
    assert_filled(&mut client, 0..5000, 0, 1000);
}

#[test]
fn a_disk_that_is_full_or_failing_refuses_writes_and_loses_nothing() {
    for fault in ["full", "write.segment", "sync.segment"] {
        let (folder, disk) = (Folder::new(), Disk::new());
        let (server, mut client) = disk.start(&folder, &[TIER, NOTHING, &["--memory", "1mb"]].concat());
        fill(&mut client, 0..5000, 0, 1000);
        // The limit holds for the server's own log too.
        if fault == "full" {
            server.limit_file_size(Some(64 << 10))
        } else {
            disk.fail(fault)
        }
        let (taken, refusal) = (5000..)
            .find_map(|number| {
                Some((number, set_all(&mut client, number..number + 1, 0, 1000).pop().filter(Value::is_error)?))
            })
            .unwrap();
        assert_mentions(&refusal.error_text(), &["MISCONF", ".segment"]);
        assert_mentions(&client.info("storage_error"), &[".segment"]);
        // Twice, so that the copies in memory are hot.
        (0..taken)
            .step_by(100)
            .for_each(|start| (0..2).for_each(|_| assert_filled(&mut client, start..taken.min(start + 100), 0, 1000)));
        // Writes that are taken when memory is short must not fill it either, but for removals.
        let expiries = batch(&mut client, (0..taken).map(|number| format!("EXPIRE key{number} 9000")));
        assert!(expiries.iter().any(Value::is_error) && client.figure("used_memory_dataset") < 2 << 20, "{fault}");
        expect(&mut client, "DEL key4000 -> 1");

        if fault == "full" {
            server.limit_file_size(None)
        } else {
            disk.allow(fault)
        }
        wait_until("writes are taken", || !set_all(&mut client, 4000..4001, 0, 1000)[0].is_error());
        fill(&mut client, taken..taken + 2000, 0, 1000);
        assert_filled(&mut client, 0..taken + 2000, 0, 1000);
    }
}

/// A stopped server's folder, in which `key7` is damaged.
fn damaged(then: &str) -> Folder {
    let folder = Folder::new();
    let (mut server, mut client) =
        folder.start(&[TIER, EVERYSEC, NOTHING, &["--memory", "256kb", "--segment", "512kb"]].concat());
    fill(&mut client, 0..3000, 0, 1000);
    spill_all(&mut client);
    batch(&mut client, ["SAVE", then]);
    server.signal(Signal::TERM);
    server.wait();
    let place = |bytes: &[u8]| bytes.windows(16).position(|bytes| bytes == b"7.0/7.0/7.0/7.0/");
    let (name, _) =
        folder.bytes().into_iter().find(|(name, bytes)| name.ends_with(".segment") && place(bytes).is_some()).unwrap();
    folder.edit(&name, |bytes| {
        let at = place(bytes).unwrap();
        bytes[at + 500] ^= 1;
    });
    folder
}

#[test]
fn a_damaged_record_is_an_error_until_its_key_is_replaced() {
    let folder = damaged("PING");
    let (status, report) = folder.check(&[]);
    assert_mentions(&report, &["is damaged", "2999 keys can be recovered"]);
    assert_eq!((status, folder.repaired().start(&[]).1.run("DBSIZE").integer()), (2, 2999));

    for cure in ["DEL key7", "SET key7 new"] {
        let (folder, level) = (folder.copy(), [TIER, EVERYSEC].concat());
        let (mut server, mut client) = folder.start(&level);
        // Compaction passes it by, and takes its neighbours along.
        fill(&mut client, 500..3000, 1, 1000);
        spill_all(&mut client);
        for line in
            ["GET key7", "EXISTS key7", "APPEND key7 x", "SETNX key7 x", "MGET key6 key7", "RENAME key7 x", "KEYS *"]
        {
            assert_mentions(
                &client.run(line).error_text(),
                &["ERR cannot read a key from disk", ".segment is damaged"],
            );
        }
        assert!(client.run("MSET key6 new key7 new").is_error());
        assert!(batch(&mut client, ["MULTI", "MSET key6 new key7 new", "EXEC"])[2].items()[0].is_error());
        [0..7, 8..500].into_iter().for_each(|numbers| assert_filled(&mut client, numbers, 0, 1000));
        assert!(!client.run(cure).is_error());
        client.run("COMMITAOF");
        server.kill();
        let (_server, mut client) = folder.start(&level);
        assert_eq!(client.run("GET key7").is_null(), cure == "DEL key7");
        assert_eq!(client.run("KEYS *").items().len() as i64, client.run("DBSIZE").integer());
    }
}

#[test]
fn a_start_that_lacks_a_segment_or_a_record_for_its_log_is_refused() {
    let (changed, incomplete) = (damaged("APPEND key7 x"), damaged("PING"));
    fs::remove_file(incomplete.file(&incomplete.newest(".segment"))).unwrap();
    for folder in [changed, incomplete] {
        let before = folder.bytes();
        assert_mentions(&folder.launch(TIER).try_start().unwrap_err().output, &["cannot recover", ".segment"]);
        assert!(folder.bytes() == before);
        let keys = folder.repaired().start(&[]).1.run("KEYS *").items().len();
        assert!((1000..3000).contains(&keys), "{keys}");
    }
}

#[test]
fn compaction_goes_on_beside_records_that_cannot_be_read() {
    let (folder, disk) = (Folder::new(), Disk::new());
    let (server, mut client) =
        disk.start(&folder, &[TIER, NOTHING, &["--segment", "1mb", "--memory", "256kb"]].concat());
    let each = |command: &'static str| {
        (0..8000).filter(|number| number % 4 > 0).map(move |number| format!("{command} key{number}"))
    };
    fill(&mut client, 0..8000, 0, 1000);
    spill_all(&mut client);
    batch(&mut client, each("STRLEN"));
    disk.fail("read.segment");
    batch(&mut client, each("DEL"));
    server.wait_for_output("compaction passes over");
    disk.allow("read.segment");
    // Those segments rest, and later ones do not wait for them.
    client.run("CONFIG SET memory 256kb");
    fill(&mut client, 10_000..18_000, 0, 1000);
    batch(&mut client, (10_000..18_000).step_by(2).map(|number| format!("DEL key{number}")));
    wait_until("other segments are compacted", || client.figure("storage_compacted_bytes") > 0);
    (0..8000).step_by(4).for_each(|number| assert_filled(&mut client, number..number + 1, 0, 1000));
}
