//! `almandine import`, `almandine export`, and a first start beside Redis's files.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use almandine_harness::{Contents, Launch, Signal, encode};
use almandine_protocol::transfer::Import;
use tempfile::{TempDir, tempdir};

use super::samples::{self, file, key, string};
use crate::launch::almandine;
use crate::scenes::{batch, expect, spill_all};

const LIBRARY: &str = "#!lua name=own\nredis.register_function('one', function() return 1 end)";

/// Whether it has succeeded, and what it has printed.
fn run(folder: &Path, line: &str) -> (bool, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_almandine")).args(line.split(' ')).current_dir(folder).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn on(folder: &Path) -> Launch {
    almandine(1).args(["--dir".as_ref(), folder.as_os_str()])
}

fn with_files(files: &[(&str, &[u8])]) -> TempDir {
    let folder = tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
    }
    folder
}

fn log(lines: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines.split(", ") {
        match line.starts_with('#') {
            true => bytes.extend(format!("{line}\r\n").bytes()),
            false => encode(&mut bytes, &line.split(' ').collect::<Vec<_>>()),
        }
    }
    bytes
}

fn flaw_in(mut bytes: &[u8]) -> Option<almandine_protocol::transfer::Flaw> {
    Import::begin().unwrap().read(&mut bytes).err()
}

fn every_record() -> Vec<u8> {
    let (later, past) = (4_000_000_000_u32.to_le_bytes(), 5_u64.to_le_bytes());
    file(
        80,
        &[
            b"\xfa\x03ver\xc0\x09\xf3\x03job\x01\x00\x09\xf7\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x02\x01\x05\x01x\x00\xf5",
            &string(LIBRARY.as_bytes()),
            b"\xfe\x02\xfb\x03\x02\xf4\x01\x02\x03\xfd",
            &later,
            b"\xf8\x05",
            &key("a", b"\x00\x011"),
            b"\xf9\x07",
            &key("b", b"\x02\x02\x01x\x01y"),
            b"\xfc",
            &past,
            &key("expired", b"\x00\x011"),
            &key("empty", b"\x01\x00"),
        ],
    )
}

#[test]
fn every_encoding_is_read_from_a_file_of_its_version() {
    let (folder, samples) = (tempdir().unwrap(), samples::all());
    let mut manifest = String::new();
    for (number, sample) in samples.iter().enumerate() {
        fs::write(
            folder.path().join(number.to_string()),
            file(sample.version, &[&key(&number.to_string(), &sample.body)]),
        )
        .unwrap();
        manifest += &format!("file {number} seq {} type i\n", number + 1);
    }
    fs::write(folder.path().join("all.manifest"), manifest).unwrap();
    assert!(run(folder.path(), "import all.manifest --dir data").0);
    let server = on(&folder.path().join("data")).start();
    let mut client = server.client();
    for (number, sample) in samples.iter().enumerate() {
        client.run(&format!("RENAME {number} k"));
        expect(&mut client, sample.script);
    }
}

#[test]
fn an_import_takes_every_kind_of_record_and_overwrites_nothing() {
    let folder = with_files(&[("in.rdb", &every_record())]);
    let (is_done, report) = run(folder.path(), "import in.rdb --dir new/data");
    for part in ["imported 2 keys and 1 library", "1 key has expired", "ReJSON-RL"] {
        assert!(is_done && report.contains(part), "{report}");
    }
    let (is_done, report) = run(folder.path(), "import in.rdb --dir new/data");
    assert!(!is_done && report.contains("already holds almandine-00000001.checkpoint"), "{report}");
    let server = on(&folder.path().join("new/data")).start();
    let mut client = server.client();
    client.run("SELECT 2");
    expect(&mut client, "DBSIZE -> 2\nEXPIRETIME a -> 4000000000\nTTL b -> -1\nSCARD b -> 2\nFCALL one 0 -> 1");
}

#[test]
fn every_cut_and_every_changed_byte_of_a_file_is_found() {
    let whole = every_record();
    assert_eq!(flaw_in(&whole), None);
    for at in 0..whole.len() {
        assert!(at == 0 || flaw_in(&whole[..at]).is_some_and(|flaw| flaw.offset == at as u64), "cut at {at}");
        for flip in [1, 0xff] {
            let mut damaged = whole.clone();
            damaged[at] ^= flip;
            assert!(flaw_in(&damaged).is_some_and(|flaw| flaw.offset <= whole.len() as u64), "{flip} at {at}");
        }
    }
    let (first, whole) = (log("SET a 1"), log("SET a 1, MULTI, #TS:5, INCR a, EXEC"));
    for at in (1..whole.len()).filter(|&at| at != first.len()) {
        assert!(flaw_in(&whole[..at]).is_some_and(|flaw| flaw.offset == at as u64), "cut at {at}");
    }
}

#[test]
fn a_file_that_cannot_be_read_whole_imports_nothing_and_says_why() {
    let one = key("a", b"\x00\x011");
    let text = String::from_utf8(log("SET a 1")).unwrap().replace('\r', "");
    for (bytes, cause) in [
        (&file(9, &[&one])[..20], "at byte 20, it ends too early"),
        (b"", "at byte 0, it ends too early"),
        (b"\x1f\x8b\x08", "compressed"),
        (&file(13, &[]), "version 13"),
        (&file(9, &[&one, &one]), "at byte 14, the key \"a\" comes twice"),
        (&file(9, &[b"\xfe\x10"]), "database 16"),
        (
            &file(9, &[&one, &key("j", b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03")]),
            "key \"j\", the value is of the type ReJSON-RL",
        ),
        (&file(10, &[b"\xf5\x03#!x"]), "a library of functions does not load"),
        (&log("SET a 1, JSON.SET j . 1"), "at byte 27, the command \"JSON.SET\" fails"),
        (&log("SET a x, INCR a"), "not an integer"),
        (&log("SHUTDOWN"), "has no place here"),
        (&log("EXEC"), "has no place here"),
        (text.as_bytes(), "copied as text"),
    ] {
        let folder = with_files(&[("dump.rdb", bytes)]);
        let (is_done, report) = run(folder.path(), "import dump.rdb --dir data");
        assert!(!is_done && report.contains(cause), "{cause}: {report}");
        assert!(on(folder.path()).try_start().err().unwrap().to_string().contains(cause));
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}

#[test]
fn nothing_expires_before_a_log_has_been_read_to_its_end() {
    let base = file(10, &[b"\xfc", &5_u64.to_le_bytes(), &key("saved", b"\x00\x011")]);
    let commands = log(
        "#TS:1, SELECT 0, COPY saved copy, PERSIST saved, PERSIST copy, SET gone 1 PXAT 5, INCR gone, SET kept 1, \
         PEXPIREAT kept 5, INCR kept, PERSIST kept, HSET h a 1 b 2, HPEXPIREAT h 5 FIELDS 2 a b, HPERSIST h FIELDS 1 a, \
         SET relative pxat EX 9000, EVAL redis.call('incr',KEYS[1]) 1 kept",
    );
    let folder = with_files(&[("appendonly.aof", &[base, commands].concat())]);
    let server = on(folder.path()).start();
    expect(
        &mut server.client(),
        r#"MGET saved copy kept relative -> ["1", "1", "3", "pxat"]
        EXISTS gone -> 0
        HGETALL h -> ["a", "1"]"#,
    );
}

#[test]
fn a_first_start_chooses_among_redis_files_and_leaves_them_alone() {
    const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
    let manifest = "\u{feff}file \"a base\" seq 2 type b\r\n# A note\r\n\r\nfile old seq 1 type h\r\n\
        file appendonly.aof.2.incr.aof seq 2 type i\r\nfile appendonly.aof.3.incr.aof seq 3 type i startoffset 7";
    let files: [(&str, &[u8]); 6] = [
        ("dump.rdb", &file(9, &[&key("k", b"\x00\x08snapshot")])),
        (MANIFEST, manifest.as_bytes()),
        ("appendonlydir/a base", &log("SET k l")),
        ("appendonlydir/appendonly.aof.2.incr.aof", &log("APPEND k o, SELECT 1")),
        ("appendonlydir/appendonly.aof.3.incr.aof", &log("MULTI, APPEND k g, EXEC")),
        // What a crash in the middle of an import leaves.
        ("almandine-00000001.checkpoint.partial", b"ALMANDIN"),
    ];
    let hour = Duration::from_secs(3600);
    let (older, newer) = (SystemTime::now() - hour, SystemTime::now() + hour);
    for (appendonly, saved_at, value) in [("yes", newer, "log"), ("no", newer, "snapshot"), ("no", older, "")] {
        let folder = with_files(&files);
        fs::File::open(folder.path().join("dump.rdb")).unwrap().set_modified(saved_at).unwrap();
        let launch = on(folder.path()).args(["--appendonly", appendonly]);
        if value.is_empty() {
            assert!(launch.try_start().err().unwrap().to_string().contains("the newer"));
            continue;
        }
        let mut server = launch.start();
        assert_eq!(server.client().run("GETDEL k").text(), value);
        server.signal(Signal::TERM);
        server.wait();
        let server = launch.start();
        expect(&mut server.client(), "DBSIZE -> 0");
        server.wait_for_output("dump.rdb is newer than Almandine's own files");
        files[..5].iter().for_each(|(name, bytes)| assert_eq!(fs::read(folder.path().join(name)).unwrap(), *bytes));
    }

    let folder = with_files(&files);
    fs::write(folder.path().join(MANIFEST), manifest.rsplit_once('\n').unwrap().0).unwrap();
    let (is_done, report) = run(folder.path(), "import appendonlydir --dir data");
    assert!(!is_done && report.contains("without naming appendonly.aof.3.incr.aof"), "{report}");
}

#[test]
fn an_export_has_the_keys_on_disk_and_says_what_it_could_not_carry() {
    let folder = with_files(&[("data/other", b"")]);
    let mut server = on(&folder.path().join("data")).args(["--storage-tier", "yes", "--appendonly", "yes"]).start();
    let mut client = server.client();
    client.call(&["FUNCTION", "LOAD", LIBRARY]);
    batch(&mut client, (0..3000).map(|number| format!("RPUSH list-{} {number}", number % 1500)));
    batch(&mut client, ["HSET h a 1", "ZADD z 1 a", "SELECT 7", "SET h 1 PXAT 4000000000000", "SELECT 0", "SET t 1"]);
    let contents = Contents::of(&server);
    batch(&mut client, ["HEXPIRE h 9000 FIELDS 1 a", "ZEXPIRE z 9000 MEMBERS 1 a"]);
    spill_all(&mut client);
    batch(&mut client, ["SAVE", "SETWITHETAG t 1", "COMMITAOF"]);
    server.kill();

    let (is_done, report) = run(folder.path(), "export --dir data dump.rdb");
    for part in ["exported 1504 keys and 1 library", "in 1 hash", "in 1 sorted set", "the ETags of 1 key"] {
        assert!(is_done && report.contains(part), "{report}");
    }
    assert!(run(folder.path(), "export --dir data dump.rdb").1.contains("dump.rdb exists"));
    assert!(run(folder.path(), "export --dir . other.rdb").1.contains("no data"));
    assert!(run(folder.path(), "check data").1.contains("all 1504 keys"));
    let server = on(folder.path()).start();
    Contents::of(&server).assert_same(&contents);
    expect(&mut server.client(), "FCALL one 0 -> 1");
}
