//! Damaged folders: what a server and `almandine check` make of them, and what `--repair` saves.

use std::fs;
use std::path::Path;

use almandine_harness::{Contents, Signal, Value, wait_until};

use super::folder::{ALWAYS, CHECKPOINTS, Folder, NOTHING, assert_mentions, run_all};

const OLD_CHECKPOINT: &str = "almandine-00000002.checkpoint";
const OLD_LOG: &str = "almandine-00000002.log";
const CHECKPOINT: &str = "almandine-00000003.checkpoint";
const LOG: &str = "almandine-00000003.log";

/// Has 5 keys in the older checkpoint, 10 in the newer, and 15 with its log. Each was a write of its own.
fn sample(checkpoints_kept: &str) -> (Folder, Contents) {
    let folder = Folder::new();
    let (mut server, mut client) = folder.start(&[ALWAYS, NOTHING, &["--checkpoints-kept", checkpoints_kept]].concat());
    for number in 1..=15 {
        run_all(
            &mut client,
            &format!("SET key{number} value{number:02}{}", if [5, 10].contains(&number) { "; SAVE" } else { "" }),
        );
    }
    let contents = Contents::of(&server);
    drop(client);
    server.signal(Signal::TERM);
    server.wait();
    (folder, contents)
}

fn place_of(bytes: &[u8], text: &str) -> usize {
    bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap()
}

fn spoil(folder: &Folder, name: &str, text: &str) {
    folder.edit(name, |bytes| {
        let place = place_of(bytes, text);
        bytes[place] ^= 1;
    });
}

/// Both a server and a check must refuse the folder in these words, and leave it as it is.
#[track_caller]
fn assert_refused(folder: &Folder, words: &[&str]) {
    let before = folder.bytes();
    for level in [NOTHING, ALWAYS] {
        let error = folder.launch(level).try_start().unwrap_err();
        assert_eq!(error.status.unwrap().code(), Some(1), "{error}");
        assert_mentions(&error.output, &[words, &["nothing was changed"]].concat());
    }
    assert!(folder.bytes() == before);
    let (status, report) = folder.check(&[]);
    assert_eq!(status, 2, "{report}");
    assert_mentions(&report, words);
}

#[test]
fn a_torn_end_is_cut_off_with_a_warning_once() {
    for level in [ALWAYS, CHECKPOINTS] {
        let (folder, _) = sample("1");
        folder.edit(LOG, |bytes| bytes.truncate(place_of(bytes, "value15")));
        let (status, report) = folder.check(&[]);
        assert_eq!(status, 0);
        assert_mentions(&report, &[LOG, "not finished", "all 14 keys"]);

        let (mut server, mut client) = folder.start(level);
        assert_mentions(&server.output(), &["WARN", LOG, "cut off"]);
        assert_eq!(client.run("DBSIZE").integer(), 14);
        run_all(&mut client, "SET after 1");
        server.kill();
        let (server, mut client) = folder.start(level);
        assert_eq!(client.run("DBSIZE").integer(), 14 + i64::from(level == ALWAYS));
        assert!(!server.output().contains("WARN"));
    }
}

#[test]
fn other_damage_is_refused_by_the_files_name() {
    let ((original, _), (stranger, _)) = (sample("1"), sample("1"));
    let refused = |damage: &dyn Fn(&Folder), words: &[&str]| {
        let folder = original.copy();
        damage(&folder);
        assert_refused(&folder, words);
    };
    refused(&|it| spoil(it, CHECKPOINT, "value03"), &[CHECKPOINT, "checksum"]);
    refused(&|it| it.edit(CHECKPOINT, |bytes| bytes.truncate(100)), &[CHECKPOINT, "cut short"]);
    // Even the last write is known to have been on disk, after a clean stop.
    for text in ["value11", "value15"] {
        refused(&|it| spoil(it, LOG, text), &[LOG, "checksum"]);
    }
    refused(&|it| fs::remove_file(it.file(LOG)).unwrap(), &[LOG, "missing"]);
    refused(&|it| fs::remove_file(it.file(CHECKPOINT)).unwrap(), &[LOG, "missing"]);
    refused(&|it| _ = fs::copy(stranger.file(LOG), it.file(LOG)).unwrap(), &[LOG, "does not belong"]);
    let renamed = "almandine-00000009.checkpoint";
    refused(&|it| fs::rename(it.file(CHECKPOINT), it.file(renamed)).unwrap(), &[renamed, "was written as"]);
    for name in [CHECKPOINT, LOG] {
        refused(&|it| it.edit(name, Vec::clear), &[name, "cut short"]);
        refused(&|it| it.edit(name, |bytes| bytes.fill(0)), &[name, "does not begin"]);
        let replace =
            |it: &Folder| fs::remove_file(it.file(name)).and_then(|()| fs::create_dir(it.file(name))).unwrap();
        refused(&replace, &[name, "not a regular file"]);
    }
}

#[test]
fn no_wrong_byte_passes_for_data() {
    let (folder, _) = sample("1");
    for (name, bytes) in folder.bytes() {
        let end = bytes.iter().rposition(|&byte| byte != 0).unwrap();
        for place in (0..=end).step_by(5) {
            folder.edit(&name, |bytes| bytes[place] ^= 1 << (place % 8));
            let (status, report) = folder.check(&[]);
            assert!(status == 2 || (status == 0 && report.contains("all 15 keys")), "{name} at {place}: {report}");
            folder.edit(&name, |bytes| bytes[place] ^= 1 << (place % 8));
        }
    }
}

#[test]
fn an_older_checkpoint_stands_in_only_with_all_its_logs() {
    let (original, contents) = sample("2");
    assert_eq!(original.names(), [OLD_CHECKPOINT, OLD_LOG, CHECKPOINT, LOG]);
    spoil(&original, CHECKPOINT, "value03");
    let (status, report) = original.check(&[]);
    assert_eq!(status, 0);
    assert_mentions(&report, &[CHECKPOINT, "older files hold the same data", "all 15 keys"]);

    let folder = original.copy();
    let (server, _) = folder.start(ALWAYS);
    Contents::of(&server).assert_same(&contents);
    assert_mentions(&server.output(), &["WARN", CHECKPOINT, "same data"]);
    wait_until("a new checkpoint replaces the damaged one", || !folder.file(CHECKPOINT).exists());

    for (name, text) in [(OLD_CHECKPOINT, "value03"), (OLD_LOG, "value07"), (LOG, "value12")] {
        let folder = original.copy();
        spoil(&folder, name, text);
        assert_refused(&folder, &[CHECKPOINT, OLD_CHECKPOINT]);
    }
}

#[test]
fn no_fallback_crosses_a_log_that_may_lack_writes_of_its_checkpoint() {
    let (folder, _) = sample("2");
    // As if the power had failed just after the checkpoint got its name: only the log's head is left.
    folder.edit(LOG, |bytes| bytes.truncate(20 + place_of(&bytes[20..], "BLK")));
    let (mut server, mut client) = folder.start(&[ALWAYS, &["--checkpoints-kept", "3"]].concat());
    run_all(&mut client, "SET later 1; SAVE");
    server.kill();
    let newest = folder.newest(".checkpoint");
    [CHECKPOINT, &newest].into_iter().for_each(|name| spoil(&folder, name, "value03"));
    assert_refused(&folder, &[&newest]);
    let repaired = folder.repaired();
    let (_server, mut client) = repaired.start(NOTHING);
    assert_eq!((client.run("DBSIZE").integer(), client.run("EXISTS later").integer()), (10, 0));
}

#[test]
fn without_a_log_an_older_checkpoint_is_only_for_a_repair() {
    let folder = Folder::new();
    let (mut server, mut client) = folder.start(&["--checkpoints-kept", "2"]);
    run_all(&mut client, "SET k first; SAVE; SET k second; SAVE");
    server.kill();
    spoil(&folder, OLD_CHECKPOINT, "second");
    assert_refused(&folder, &[OLD_CHECKPOINT]);
    assert_eq!(folder.repaired().start(NOTHING).1.run("GET k"), Value::bulk("first"));
}

#[test]
fn a_newer_format_is_refused_by_name() {
    // The magic number, version 4, and their CRC-32.
    const LEAD: &[u8; 16] = b"ALMANDIN\x04\0\0\0\xe2\x86\x49\x62";
    let (original, _) = sample("2");
    for name in original.names() {
        let folder = original.copy();
        folder.edit(&name, |bytes| bytes[..16].copy_from_slice(LEAD));
        assert_refused(&folder, &[&name, "format version 4", "up to version 3"]);
        assert_eq!(folder.check(&[Path::new("--repair"), &folder.file("new")]).0, 1);
    }
}

#[test]
fn files_of_others_are_left_alone_and_our_unfinished_ones_removed() {
    let (folder, contents) = sample("1");
    let others = ["almandine-00000001.log.bak", "almandine-7.log", "dump.rdb"];
    for name in others.into_iter().chain(["almandine-00000004.checkpoint.partial"]) {
        fs::write(folder.file(name), "text").unwrap();
    }
    assert_eq!(folder.check(&[]).0, 0);
    let (server, mut client) = folder.start(CHECKPOINTS);
    Contents::of(&server).assert_same(&contents);
    run_all(&mut client, "SAVE");
    assert!(folder.names().len() == others.len() + 1 && others.iter().all(|name| folder.file(name).exists()));
}

#[test]
fn a_check_tells_an_empty_folder_from_a_missing_one() {
    let folder = Folder::new();
    let (status, report) = folder.check(&[]);
    assert!(status == 0 && report.starts_with("empty"), "{report}");
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_almandine"));
    let output = command.arg("check").arg(folder.file("absent")).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_mentions(&String::from_utf8_lossy(&output.stderr), &["absent", "No such file"]);
}

#[test]
fn a_check_calls_no_folder_damaged_that_a_server_is_changing() {
    let folder = Folder::new();
    let _server = folder.start(&[ALWAYS, NOTHING].concat());
    fs::remove_file(folder.file(&folder.newest(".log"))).unwrap();
    let (status, report) = folder.check(&[]);
    assert_eq!(status, 1);
    assert_mentions(&report, &["is missing", "a server is using"]);
}

#[test]
fn a_repair_keeps_the_writes_before_the_damage_and_overwrites_nothing() {
    let (folder, mut contents) = sample("1");
    spoil(&folder, LOG, "value13");
    assert_mentions(&folder.check(&[]).1, &["12 keys can be recovered, as they were at an earlier time", "--repair"]);
    let repaired = folder.repaired();
    for taken in [&folder, &repaired] {
        let (status, report) = folder.check(&[Path::new("--repair"), taken.path()]);
        assert!(status == 1 && report.contains("already holds"), "{report}");
    }
    contents.0.retain(|(_, key), _| !["key13", "key14", "key15"].map(str::as_bytes).contains(&&key[..]));
    Contents::of(&repaired.start(ALWAYS).0).assert_same(&contents);
}

#[test]
fn a_repair_of_the_only_checkpoint_keeps_whole_keys_and_says_that_others_are_lost() {
    let folder = Folder::new();
    let (mut server, mut client) = folder.start(CHECKPOINTS);
    let value = "x".repeat(5000);
    // Each list takes several blocks, and so does the long string.
    client.pipeline((0..2400).map(|number| ["RPUSH".into(), format!("list{}", number % 3), value.clone()]));
    client.pipeline((0..1000).map(|number| ["SET".into(), number.to_string(), value.clone()]));
    run_all(&mut client, "SETRANGE long 4000000 x; SAVE");
    let contents = Contents::of(&server);
    server.kill();
    let name = folder.newest(".checkpoint");
    for eighths in [1, 3, 5, 7] {
        let folder = folder.copy();
        folder.edit(&name, |bytes| {
            let place = bytes.len() * eighths / 8;
            bytes[place] ^= 1;
        });
        assert_mentions(&folder.check(&[]).1, &["others are lost"]);
        let saved = Contents::of(&folder.repaired().start(NOTHING).0);
        assert!((500..contents.0.len()).contains(&saved.0.len()), "{} keys", saved.0.len());
        assert!(saved.0.iter().all(|(key, parts)| contents.0[key] == *parts));
    }
}
