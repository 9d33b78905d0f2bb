//! A data set of every type and size goes between real servers and Almandine, by files, by payloads and by replication.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use almandine_harness::requests::Requests;
use almandine_harness::{Client, Launch, Server, Value, peer, wait_until};
use tempfile::tempdir;

use crate::launch::almandine;
use crate::seed::seed;

/// In a listpack, Redis 7.0 and Valkey 9.1 each write a string of this length in a way that the other does not read.
const DISPUTED_BYTES: usize = 16378;

/// Each kind of integer and of string that an encoding tells apart.
fn elements() -> Vec<String> {
    let limits = [4, 7, 12, 15, 23, 31, 62].into_iter().flat_map(|bits| [(1_i64 << bits) - 1, 1 << bits, -1 << bits]);
    let numbers = limits.chain([0, 12, 13, -1, i64::MIN, i64::MAX]).map(|number| number.to_string());
    numbers
        .chain(["", "01", "-0", "1.5", "\0\r\n\u{e9}"].map(String::from))
        .chain(["x".repeat(63), "x".repeat(64)])
        .collect()
}

fn fill(client: &mut Client, prefix: &str, has_field_expiry: bool) {
    let mut commands: Vec<Vec<String>> = Vec::new();
    let mut add = |line: &str, more: &[String]| {
        commands.push(line.replace('@', prefix).split(' ').map(String::from).chain(more.iter().cloned()).collect());
    };
    let long = [253, 254, 4095, 4096, DISPUTED_BYTES, DISPUTED_BYTES + 1, 70_000].map(|len| "y".repeat(len));
    let numbers = |count: i64, step: i64| (0..count).map(|number| (number * step).to_string()).collect::<Vec<_>>();
    let sizes = [
        elements(),
        [elements(), long.to_vec()].concat(),
        numbers(3, 1),
        numbers(200, -70_000),
        numbers(1500, 1 << 40),
    ];
    for (size, elements) in sizes.iter().enumerate() {
        add(&format!("SELECT {}", size % 2 * 15), &[]);
        add(&format!("RPUSH @list{size}"), elements);
        add(&format!("SADD @set{size}"), elements);
        for (number, element) in elements.iter().enumerate() {
            let (one, two) = (std::slice::from_ref(element), [element.clone(), element.clone()]);
            let score =
                ["inf", "-inf", "1e300"].get(number).map_or((number as f64 / 8.0).to_string(), |&text| text.into());
            add(&format!("HSET @hash{size}"), &two);
            add(&format!("ZADD @zset{size} {score}"), one);
            if element.len() != DISPUTED_BYTES {
                let names = if number % 5 == 4 { "b 1 c" } else { "a" };
                add(&format!("XADD @stream{size} {}-{} {names}", number + 1, 5000 - number), one);
            }
            if size == 1 {
                add(&format!("SET @string{number}"), one);
            }
        }
        for line in [
            "XGROUP CREATE @stream# g 0",
            "XGROUP CREATE @stream# h $",
            "XREADGROUP GROUP g c COUNT 2 STREAMS @stream# >",
            "XREADGROUP GROUP g d COUNT 120 STREAMS @stream# >",
            "XGROUP CREATECONSUMER @stream# g idle",
            "XCLAIM @stream# g d 0 1-5000 RETRYCOUNT 7",
            "XACK @stream# g 3-4998",
            "XDEL @stream# 3-4998",
            "PEXPIREAT @set# 4000000000123",
        ] {
            add(&line.replace('#', &size.to_string()), &[]);
        }
        if has_field_expiry {
            add(&format!("COPY @hash{size} @expiring{size}"), &[]);
            add(&format!("HPEXPIREAT @expiring{size} 4000000000456 FIELDS 2"), &elements[..2]);
        }
    }
    for line in
        ["XGROUP CREATE @bare g $ MKSTREAM", "XADD @trimmed MAXLEN 0 9-9 a b", "PFADD @hll a b", "GEOADD @geo 1 2 a"]
    {
        add(line, &[]);
    }
    add("SETBIT @bitmap 3000000 1", &[]);
    add(
        "FUNCTION LOAD",
        &[format!("#!lua name={prefix}\nredis.register_function('{prefix}', function() return 1 end)")],
    );
    let errors: Vec<Value> = client.pipeline(&commands).into_iter().filter(Value::is_error).collect();
    assert_eq!(errors, []);
}

/// Among the names of fields, it stands for the consumers that have nothing pending.
const IDLE_CONSUMERS: &str = "idle consumers";

/// Drops these fields, at any depth.
fn without(value: &Value, names: &[&str]) -> Value {
    let Value::Array(items) = value else { return value.clone() };
    let is_named = |at: usize| names.iter().any(|name| items[at - at % 2] == Value::bulk(name));
    let is_idle = |at: usize| {
        matches!(&items[at], Value::Array(fields) if names.contains(&IDLE_CONSUMERS)
            && fields.contains(&Value::bulk("seen-time"))
            && fields.last() == Some(&Value::Array(Vec::new())))
    };
    let kept = (0..items.len()).filter(|&at| !is_named(at) && !is_idle(at));
    Value::Array(kept.map(|at| without(&items[at], names)).collect())
}

type Data = BTreeMap<(usize, String), Vec<Value>>;

/// `ignored` are fields of XINFO that the way taken does not keep.
fn data(server: &Server, ignored: &[&str]) -> Data {
    let (mut client, mut data) = (server.client(), Data::new());
    let ignored = [ignored, &["radix-tree-keys", "radix-tree-nodes", "lag"]].concat();
    for database in [0, 1, 2, 15] {
        client.run(&format!("SELECT {database}"));
        for key in client.run("KEYS *").items().iter().map(Value::text) {
            let mut ask = |line: &str| client.run(&line.replace('@', &key));
            let mut parts = vec![ask("TYPE @"), ask("PEXPIRETIME @")];
            let unordered = |mut items: Vec<Value>| {
                items.sort();
                Value::Array(items)
            };
            let pair = |name: &Value, value: Value| Value::Array(vec![name.clone(), value]);
            let score = |text: &Value| Value::Integer(text.text().parse::<f64>().unwrap().to_bits() as i64);
            parts.push(match parts[0].text().as_str() {
                "string" => ask("GET @"),
                "list" => ask("LRANGE @ 0 -1"),
                "set" => unordered(ask("SMEMBERS @").items().into()),
                "hash" => {
                    unordered(ask("HGETALL @").pairs().iter().map(|&(name, value)| pair(name, value.clone())).collect())
                }
                "zset" => Value::Array(
                    ask("ZRANGE @ 0 -1 WITHSCORES")
                        .pairs()
                        .iter()
                        .map(|(name, text)| pair(name, score(text)))
                        .collect(),
                ),
                _ => without(&ask("XINFO STREAM @ FULL COUNT 0"), &ignored),
            });
            if key.contains("expiring") {
                parts.push(ask("HPEXPIRETIME @ FIELDS 5 0 1 2 15 16"));
            }
            data.insert((database, key), parts);
        }
    }
    data
}

#[track_caller]
fn assert_same(servers: [&Server; 2], ignored: &[&str]) {
    let [found, expected] = servers.map(|server| data(server, ignored));
    assert!(expected.len() > 60, "{}", expected.len());
    assert_has(&found, &expected);
}

#[track_caller]
fn assert_has(found: &Data, expected: &Data) {
    if let Some(key) = found.keys().chain(expected.keys()).find(|key| found.get(key) != expected.get(key)) {
        let [found, expected] = [found, expected].map(|data| format!("{:?}", data.get(key)));
        let start =
            found.bytes().zip(expected.bytes()).take_while(|(one, other)| one == other).count().saturating_sub(80);
        panic!("{key:?} has\n{:.300}\nand not\n{:.300}", &found[start..], &expected[start..]);
    }
}

fn transfer(verb: &str, file: &Path, dir: &Path) -> String {
    let arguments = [OsStr::new(verb), file.as_ref(), "--dir".as_ref(), dir.as_ref()];
    let output = Command::new(env!("CARGO_BIN_EXE_almandine")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn start_in(launch: Launch, dir: &Path) -> Server {
    let server = launch.args(["--dir".as_ref(), dir.as_os_str()]).start();
    assert_eq!(server.client().run("FCALL one 0"), Value::Integer(1));
    server
}

#[test]
fn a_snapshot_comes_from_valkey() {
    let (valkey, folder) = (Launch::peer("valkey-server").start(), tempdir().unwrap());
    fill(&mut valkey.client(), "one", true);
    valkey.client().run("SAVE");
    transfer("import", &valkey.dir().join("dump.rdb"), folder.path());
    assert_same([&start_in(almandine(1), folder.path()), &valkey], &[]);
}

#[test]
fn a_snapshot_comes_from_redis_and_goes_back() {
    let (redis, folder) = (Launch::peer("redis-server").start(), tempdir().unwrap());
    fill(&mut redis.client(), "one", false);
    redis.client().run("SAVE");
    assert_same([&start_in(almandine(1), redis.dir()), &redis], &["active-time"]);
    let report = transfer("export", &folder.path().join("dump.rdb"), redis.dir());
    assert_eq!(report.lines().count(), 1, "{report}");
    for name in ["redis-server", "valkey-server"] {
        let checked = Launch::peer(name).args(["--sanitize-dump-payload", "yes"]);
        assert_same([&start_in(checked, folder.path()), &redis], &["active-time"]);
    }
}

#[test]
fn append_only_folders_come_from_both() {
    for (name, preamble) in [("redis-server", "yes"), ("valkey-server", "no")] {
        let peer = Launch::peer(name).args(["--appendonly", "yes", "--aof-timestamp-enabled", "yes"]);
        let (peer, folder) = (peer.args(["--aof-use-rdb-preamble", preamble]).start(), tempdir().unwrap());
        let mut client = peer.client();
        fill(&mut client, "one", name == "valkey-server");
        client.run("BGREWRITEAOF");
        fill(&mut client, "two", name == "valkey-server");
        client.wait_for_info("aof_rewrite_in_progress", "0");
        client.run("CONFIG SET appendonly no");
        transfer("import", &peer.dir().join("appendonlydir"), folder.path());
        // A log has neither time, nor in Redis 7.0 how many entries a group has read.
        assert_same([&start_in(almandine(1), folder.path()), &peer], &["seen-time", "active-time", "entries-read"]);
    }
}

#[test]
fn keys_migrate_from_both_and_back() {
    let migrate = |from: &Server, to: &Server| {
        let mut client = from.client();
        for database in ["0", "15"] {
            client.call(&["SELECT", database]);
            let start =
                ["MIGRATE", "127.0.0.1", &to.port().to_string(), "", database, "60000", "KEYS"].map(String::from);
            let keys = client.run("KEYS *");
            assert_eq!(
                client.call(&start.into_iter().chain(keys.items().iter().map(Value::text)).collect::<Vec<_>>()),
                Value::ok()
            );
            assert_eq!(client.run("DBSIZE").integer(), 0);
        }
    };
    // An expiry travels as the time that is left.
    let rough = |server: &Server, ignored: &[&str]| {
        let mut data = data(server, ignored);
        data.values_mut().for_each(|parts| parts[1] = Value::Integer(parts[1].integer().div_euclid(1_000_000)));
        data
    };
    for name in ["redis-server", "valkey-server"] {
        let (peer, ours) = (Launch::peer(name).args(["--sanitize-dump-payload", "yes"]).start(), almandine(2).start());
        fill(&mut peer.client(), "one", name == "valkey-server");
        let expected = rough(&peer, &["active-time"]);
        migrate(&peer, &ours);
        assert_has(&rough(&ours, &["active-time"]), &expected);
        migrate(&ours, &peer);
        assert_has(&rough(&peer, &["active-time"]), &expected);
    }
}

#[test]
fn a_stream_on_which_the_two_disagree_goes_to_valkey_as_a_payload_and_to_redis_as_a_file() {
    let (ours, folder) = (almandine(1).start(), tempdir().unwrap());
    let mut client = ours.client();
    client.call(&["XADD", "k", "1-1", "a", &"y".repeat(DISPUTED_BYTES)]);
    client.run("SAVE");
    assert!(transfer("export", &folder.path().join("dump.rdb"), ours.dir()).contains("Valkey 9.1 does not"));
    let redis = Launch::peer("redis-server").args(["--dir".as_ref(), folder.path().as_os_str()]).start();
    let (valkey, dump) = (Launch::peer("valkey-server").start(), client.run("DUMP k"));
    let restore = [&b"RESTORE"[..], b"k", b"0", dump.bytes(), b"REPLACE"];
    assert!(redis.client().call(&restore).error_text().contains("version"));
    assert_eq!(valkey.client().call(&restore), Value::ok());
    for peer in [redis, valkey] {
        assert_eq!(peer.client().run("XREVRANGE k + -"), client.run("XRANGE k - +"));
    }
}

#[test]
fn valkey_and_redis_under_load_are_taken_over_live() {
    for (name, is_diskless) in [("valkey-server", "yes"), ("redis-server", "yes"), ("redis-server", "no")] {
        let settings =
            ["--repl-diskless-sync", is_diskless, "--repl-diskless-sync-delay", "0", "--repl-backlog-size", "64mb"];
        let (old, new) = (Launch::peer(name).args(settings).start(), almandine(2).start());
        let follower = almandine(2).args(["--replicaof", "127.0.0.1", &new.port().to_string()]).start();
        let (mut upper, mut lower, mut random) = (old.client(), new.client(), fastrand::Rng::with_seed(seed()));
        fill(&mut upper, "early", name == "valkey-server");
        let mut write = |upper: &mut Client| {
            let mut requests = Requests::new(random.fork()).for_real_time();
            let commands = (0..40).flat_map(|_| requests.draw().commands);
            let is_fit = |command: &Vec<Vec<u8>>| {
                ![&b"FLUSH"[..], b"SWAPDB", b"PFDEBUG"].iter().any(|name| command[0].starts_with(name))
            };
            upper.pipeline(commands.filter(is_fit).collect::<Vec<_>>());
        };
        lower.run(&format!("REPLICAOF 127.0.0.1 {}", old.port()));
        // However long the sync takes, the seed decides all other writes.
        (0..3).for_each(|_| write(&mut upper));
        wait_until("the link is up", || (upper.run("RPUSH syncing x"), lower.info("master_link_status") == "up").1);
        for round in 0..30 {
            write(&mut upper);
            if round == 15 {
                assert_eq!(write_and_wait(&mut upper), Value::Integer(1));
                upper.run("CLIENT KILL TYPE replica");
            }
        }
        fill(&mut upper, "late", name == "valkey-server");
        // Until all that is short-lived has gone.
        upper.run("SET clock ticks PX 1100");
        wait_until("a second has passed", || upper.run("EXISTS clock") == Value::Integer(0));
        // The peers tell their own replicas none of these.
        let ignored = ["seen-time", "active-time", "entries-read", IDLE_CONSUMERS];
        assert_eq!(write_and_wait(&mut upper), Value::Integer(1), "{}", new.output());
        let expected = data(&old, &ignored);
        assert_eq!([upper.figure("sync_full"), upper.figure("sync_partial_ok")], [1, 1]);
        assert_eq!(lower.run("REPLICAOF NO ONE"), Value::ok());
        assert_has(&data(&new, &ignored), &expected);
        assert_eq!(
            lower.pipeline([["FCALL", "early", "0"], ["FCALL", "late", "0"], ["WAIT", "1", "0"]]),
            [1; 3].map(Value::Integer)
        );
        assert_same([&follower, &new], &[]);
    }
}

/// WAIT goes by the client's last write.
fn write_and_wait(client: &mut Client) -> Value {
    client.pipeline([&["SET", "last", "write"][..], &["WAIT", "1", "20000"]]).remove(1)
}

#[test]
fn redis_cli_takes_a_file_that_redis_loads() {
    let (server, folder) =
        (almandine(2).args(["--storage-tier", "yes", "--memory", "200kb"]).start(), tempdir().unwrap());
    fill(&mut server.client(), "own", false);
    let mut command = Command::new("timeout");
    command.arg("60").arg(peer("redis-cli")).args(["-p", &server.port().to_string(), "--rdb"]);
    let output = command.arg(folder.path().join("dump.rdb")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let redis = Launch::peer("redis-server").args([Path::new("--dir"), folder.path()]).start();
    assert_same([&redis, &server], &["active-time"]);
    assert_eq!(redis.client().run("FCALL own 0"), Value::Integer(1));
    redis.client().run(&format!("REPLICAOF 127.0.0.1 {}", server.port()));
    redis.wait_for_output("only another Almandine can follow");
}
