//! A data folder that is written through to a real S3 server.

mod s3;

use almandine_harness::{Client, Contents, Launch, Server, Signal, Value, wait_until};
use s3::{Fault, S3};
use tempfile::TempDir;

use crate::launch::almandine;

const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];

/// A machine with a folder of its own, which is empty at first.
struct Machine {
    launch: Launch,
    folder: TempDir,
}

impl Machine {
    fn new(s3: &S3, settings: &[&[&str]]) -> Self {
        let folder = TempDir::new().unwrap();
        Self {
            launch: s3.reach(almandine(2), "data/a/b").args(["--dir"]).args([folder.path()]).args(settings.concat()),
            folder,
        }
    }

    fn start(&self) -> (Server, Client) {
        let server = self.launch.start();
        let client = server.client();
        (server, client)
    }

    fn refusal(&self) -> String {
        let output = self.launch.try_start().unwrap_err().output;
        assert!(!output.contains("not-for-logs") && !output.contains("X-Amz"), "{output}");
        output
    }
}

fn fill(client: &mut Client, version: usize) {
    let set = |number: usize| ["SET".into(), format!("key{number}"), format!("{number}.{version}/").repeat(200)];
    assert!(!client.pipeline((0..2000).map(set)).iter().any(Value::is_error));
    assert!(!client.run(&format!("ZADD board {version} m{version}")).is_error());
}

fn stop(mut server: Server) -> String {
    server.signal(Signal::TERM);
    format!("{}\n{}", server.wait(), server.output())
}

#[test]
fn a_new_machine_starts_from_the_bucket_and_reads_from_the_nearest_tier() {
    let (s3, tier) = (S3::start(), ["--storage-tier", "yes", "--memory", "256kb", "--segment", "512kb"]);
    let first = Machine::new(&s3, &[&tier, ALWAYS]);
    let (mut server, mut client) = first.start();
    (0..2).for_each(|version| fill(&mut client, version));
    client.run("SAVE");
    client.run("APPEND key5 more");
    let expected = Contents::of(&server);
    client.wait_for_info("object_store_current", "1");
    server.kill();

    s3.set(Fault::NoDownloads);
    let second = Machine::new(&s3, &[ALWAYS]);
    let (mut server, mut client) = second.start();
    assert_eq!(client.run("DBSIZE").integer(), 2001);
    let read = |client: &mut Client, numbers: std::ops::Range<usize>| {
        client.pipeline(numbers.map(|number| ["GET".into(), format!("key{number}")]))
    };
    assert!(
        read(&mut client, 10..40)
            .iter()
            .zip(10..)
            .all(|(reply, number)| reply.text() == format!("{number}.1/").repeat(200))
    );
    assert!(client.figure("object_store_reads") > 10 && client.figure("object_store_remote_segments") > 0);
    s3.set(Fault::NoSegments);
    assert!(
        read(&mut client, 40..70)
            .iter()
            .any(|reply| reply.is_error() && reply.error_text().contains("cannot be reached"))
    );
    wait_until("INFO shows it", || client.info("object_store_status") == "err");

    // A folder that still lacks segments goes on where it was.
    server.kill();
    s3.set(Fault::None);
    let (server, mut client) = second.start();
    client.wait_for_info("object_store_remote_segments", "0");
    s3.set(Fault::Unreachable);
    Contents::of(&server).assert_same(&expected);
    s3.set(Fault::None);
    assert!(first.refusal().contains("belongs to another folder"));

    // What no file needs any more is removed, also where an earlier process has left it.
    (0..7)
        .for_each(|number| _ = s3.request(&format!("PUT /data/a/b/pieces/almandine-00009999.log.{number:016x}"), "x"));
    s3.request("PUT /data/a/b/pieces/other", "x");
    client.run("FLUSHALL");
    assert!(stop(server).starts_with("exit status: 0"));
    let (_server, mut client) = second.start();
    client.run("SAVE");
    wait_until("only a checkpoint, a log and the manifest are left", || {
        s3.keys().iter().all(|key| !key.contains("00009999") && !key.contains("segment"))
    });
    assert!(s3.keys().contains(&"a/b/pieces/other".to_owned()));
}

#[test]
fn what_the_bucket_has_acknowledged_outlasts_the_machine() {
    let (s3, level) = (S3::start(), [ALWAYS, &["--commit-tier", "object-store"]]);
    let (mut count, bulk) = (0, "x".repeat(10 << 20));
    for fault in [Fault::None, Fault::Flaky] {
        s3.set(fault);
        let machine = Machine::new(&s3, &level);
        let (_server, mut client) = machine.start();
        for _ in 0..if fault == Fault::None { 20 } else { 3 } {
            count += 1;
            assert_eq!(client.run("INCR count"), Value::Integer(count));
            // A checkpoint that takes several rounds.
            if count == 5 {
                client.pipeline([&["SET", "bulk", &bulk][..], &["SAVE"], &["DEL", "bulk"], &["BGSAVE"]]);
            }
        }
    }
    s3.set(Fault::None);
    let machine = Machine::new(&s3, &level);
    let (_server, mut client) = machine.start();
    assert_eq!(client.run("GET count").text(), count.to_string());

    // A server whose bucket is taken over can promise nothing more, and spoils nothing.
    let successor = Machine::new(&s3, &level);
    let (server, mut other) = successor.start();
    assert!(client.run("SET count 0").error_text().starts_with("MISCONF"));
    assert!(client.info("object_store_error").contains("taken the bucket over"));
    assert_eq!(other.run("INCR count"), Value::Integer(count + 1));
    drop(server);
    assert_eq!(Machine::new(&s3, &[]).start().1.run("GET count").text(), (count + 1).to_string());
}

#[test]
fn an_unreachable_bucket_is_shown_and_retried_and_stops_no_local_commit() {
    let s3 = S3::start();
    let machine = Machine::new(&s3, &[ALWAYS]);
    s3.set(Fault::Unreachable);
    assert!(machine.refusal().contains("cannot be reached"));
    s3.set(Fault::None);
    let missing = s3.reach(almandine(1), "no-such-bucket").try_start().unwrap_err().output;
    assert!(missing.contains("404 NoSuchBucket"), "{missing}");

    let (server, mut client) = machine.start();
    client.wait_for_info("object_store_current", "1");
    s3.set(Fault::Unreachable);
    fill(&mut client, 0);
    client.wait_for_info("object_store_status", "err");
    assert!(
        client.info("object_store_error").contains("cannot be reached")
            && client.figure("object_store_pending_bytes") > 2_000_000
    );
    let output = stop(server);
    assert!(output.starts_with("exit status: 1") && output.contains("only in the data folder"), "{output}");
    let backup = Machine::new(&s3, &[]);
    for file in std::fs::read_dir(machine.folder.path()).unwrap().flatten() {
        std::fs::copy(file.path(), backup.folder.path().join(file.file_name())).unwrap();
    }

    let (server, mut client) = machine.start();
    fill(&mut client, 1);
    let expected = Contents::of(&server);
    s3.set(Fault::None);
    client.wait_for_info("object_store_current", "1");
    assert_eq!((client.info("object_store_status"), client.figure("object_store_pending_bytes")), ("ok".into(), 0));
    assert!(stop(server).starts_with("exit status: 0"));
    assert!(backup.refusal().contains("newer data than this folder"));
    // Nor does a damaged folder take the bucket with it.
    let logs = std::fs::read_dir(machine.folder.path()).unwrap().flatten().map(|file| file.path());
    logs.filter(|path| path.extension() == Some("log".as_ref())).for_each(|log| std::fs::remove_file(log).unwrap());
    assert!(machine.refusal().contains("is missing"));
    Contents::of(&Machine::new(&s3, &[]).start().0).assert_same(&expected);
}

#[test]
fn a_commit_tier_that_is_not_there_is_refused() {
    let output = almandine(1).args(["--commit-tier", "object-store"]).try_start().unwrap_err().output;
    assert!(output.contains("--object-store"), "{output}");
}
