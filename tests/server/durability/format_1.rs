//! The folder `format-1`, which every release must open, and the commands that made it.
//!
//! Neither may change. A later format gets a folder and a module of its own. `record` made this one, as
//! `cargo test --test server format_1::record -- --ignored`, and refuses to replace it.

use std::fs;
use std::path::Path;

use almandine_harness::{Client, Contents, Server, Signal, Value};

use super::folder::{ALWAYS, Folder, NOTHING, assert_mentions, run_all};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/durability/format-1");

/// Every type, packed and large. A last word with `#` is repeated with the numbers to 150, and its commas part words. With
/// another `#`, the whole command is.
pub const DATA: &str = "SET string text; SET number 7; SET expiring text PXAT 9000000000000; SETWITHETAG tagged one
    SETRANGE long 17000 end; SETBIT bits 100 1; PFADD sparse a b c; PFADD dense a b c; PFDEBUG TODENSE dense
    RPUSH list a b c a b c 1 -2; RPUSH LIST e#; HSET hash a 1 b 2 c 3; HSET HASH f#,v#
    SADD set a b c; SADD integers 1 -2 30000000000; SADD SET m#; SADD emptied m#
    ZADD zset 1 a 2.5 b -inf c 4 d; ZADD ZSET #,m#; GEOADD geo 13.4 52.5 berlin
    XADD stream 1-1 a 1; XADD stream 2-0 a 2 b 3; XADD STREAM 1-# f#,v#; XGROUP CREATE STREAM readers 0";

/// Every operation on one key, and every change to a collection.
pub const CHANGES: &str = "APPEND string more; INCR number; SETIFMATCH tagged two 1; SETRANGE long 5 start; BITFIELD bits SET u8 0 9
    PFADD sparse d; PFADD dense d; SET doomed 1; DEL doomed; SET persisting 1 PXAT 9000000000000; PERSIST persisting
    PEXPIREAT list 9000000000001; PEXPIREAT HASH 9000000000002; COPY SET copy; COPY hash renaming; RENAME renaming renamed
    LPUSH list z; LPOP list; LPUSH LIST y z; RPUSH LIST e1 e2 e3; LPOP LIST; RPOP LIST; LINSERT LIST BEFORE e9 new
    LSET LIST 20 replaced; LREM LIST 1 e1; LREM LIST -1 e2; LTRIM LIST 1 -2
    HDEL hash a; HINCRBY hash b 5; HSET HASH f1 other; HDEL HASH f2; HPEXPIREAT HASH 9000000000003 FIELDS 2 f3 f4
    HPERSIST HASH FIELDS 1 f4; HPEXPIRE HASH 1 FIELDS 1 f5; BLPOP nothing 0.05; HLEN HASH
    SREM set a; SREM integers 1; SADD SET new; SREM SET m1; SPOP emptied 1000; SINTERSTORE common SET copy
    ZINCRBY zset 1 a; ZREM zset b; ZADD ZSET 0.5 m9; ZREM ZSET m2; ZREMRANGEBYRANK ZSET 10 20; ZPOPMAX ZSET
    ZPEXPIREAT ZSET 9000000000004 MEMBERS 2 m50 m51; ZPERSIST ZSET MEMBERS 1 m51
    XDEL stream 1-1; XDEL STREAM 1-9; XTRIM STREAM MINID 1-3; XSETID STREAM 5-5 ENTRIESADDED 200 MAXDELETEDID 2-0
    XREADGROUP GROUP readers ann COUNT 4 STREAMS STREAM >; XACK STREAM readers 1-3
    XCLAIM STREAM readers bob 0 1-4 TIME 1000 RETRYCOUNT 7; XGROUP CREATECONSUMER STREAM readers cy
    XGROUP DELCONSUMER STREAM readers cy; XGROUP CREATE STREAM late $; XGROUP SETID STREAM late 1-20 ENTRIESREAD 20
    XGROUP CREATE STREAM brief $; XGROUP DESTROY STREAM brief; XGROUP CREATE empty readers $ MKSTREAM";

/// What each of two servers was sent, in turn. `@` is a megabyte, which makes an entry of several blocks.
const RUNS: [&[&str]; 2] = [
    &["SET flushed 1; SAVE; FLUSHALL", DATA, CHANGES, "SELECT 1", DATA, "SAVE", CHANGES],
    &[
        "SET blocks @; SELECT 2; SET flushed 1; FLUSHDB; SELECT 3",
        DATA,
        CHANGES,
        "MULTI; MOVE ZSET 4; COPY LIST LIST DB 4; MSET a 1 b 2; EXEC; SWAPDB 3 15",
    ],
];

pub fn send(client: &mut Client, scripts: &[&str]) {
    let spell = |word: &str, number: usize| word.replace('#', &number.to_string()).replace(',', " ");
    for line in scripts.iter().flat_map(|script| script.split([';', '\n'])) {
        let (start, last) = line.rsplit_once(' ').unwrap_or(("", line));
        let lines: Vec<String> = match (start.contains('#'), last.contains('#')) {
            (true, _) => (1..=150).map(|number| spell(line, number)).collect(),
            (_, true) => vec![(1..=150).fold(start.into(), |line: String, number| line + " " + &spell(last, number))],
            _ => vec![line.replace('@', &"x".repeat(usize::from(last == "@") << 20))],
        };
        run_all(client, &lines.join(";"));
    }
    // Bytes that are not text, and no bytes.
    assert_eq!(client.call(&[&b"SET"[..], b"\0\xff\r\n", b""]), Value::ok());
}

/// Without the times at which a stream's consumers were served.
pub fn timeless_contents(server: &Server) -> Contents {
    fn blur(value: &mut Value) {
        match value {
            Value::Integer(time @ 1_000_000_000_000..8_000_000_000_000) => *time = 0,
            Value::Array(items) => items.iter_mut().for_each(blur),
            _ => {}
        }
    }
    let mut contents = Contents::of(server);
    contents.0.values_mut().flatten().for_each(blur);
    contents
}

#[test]
fn the_folder_opens_with_all_its_data() {
    let model = Folder::new();
    let (model, _) = model.start(NOTHING);
    RUNS.into_iter().for_each(|scripts| send(&mut model.client(), scripts));
    let expected = timeless_contents(&model);

    for falls_back in [false, true] {
        let folder = Folder::copy_of(Path::new(FIXTURE));
        if falls_back {
            // Only then are the older checkpoint and its log read.
            folder.edit(&folder.newest(".checkpoint"), Vec::clear);
        }
        assert_mentions(
            &folder.check(&[]).1,
            &[&format!("whole: a server would start with all {} keys", expected.0.len())],
        );
        // The second start is from what this release has added to the folder.
        for _ in 0..2 {
            timeless_contents(&folder.start(ALWAYS).0).assert_same(&expected);
        }
    }
}

#[test]
#[ignore = "it has made the folder, once"]
fn record() {
    let folder = Folder::new();
    for scripts in RUNS {
        let (mut server, _) = folder.start(&[ALWAYS, NOTHING, &["--checkpoints-kept", "2"]].concat());
        send(&mut server.client(), scripts);
        server.signal(Signal::TERM);
        server.wait();
    }
    fs::create_dir(FIXTURE).unwrap();
    folder.bytes().iter().for_each(|(name, bytes)| fs::write(Path::new(FIXTURE).join(name), bytes).unwrap());
}
