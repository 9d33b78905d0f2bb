//! DUMP and RESTORE.

use almandine_harness::{Client, Contents, Value, payload};

use super::samples::{self, id, listpack, stream_entries};
use crate::launch::almandine;
use crate::scenes::{batch, expect};

fn restore(client: &mut Client, ttl: &str, payload: &[u8], options: &str) -> Value {
    let words = [&b"RESTORE"[..], b"k", ttl.as_bytes(), payload].into_iter();
    client.call(&words.chain(options.split_whitespace().map(str::as_bytes)).collect::<Vec<_>>())
}

#[test]
fn every_encoding_is_restored_dumped_and_logged() {
    let folder = tempfile::tempdir().unwrap();
    let launch = almandine(1).args(["--appendonly", "yes", "--dir"]).args([folder.path()]);
    let mut server = launch.start();
    let mut client = server.client();
    for (number, sample) in samples::all().iter().enumerate() {
        client.run(&format!("RENAME k {number}"));
        assert_eq!(restore(&mut client, "0", &payload(&sample.body, sample.version), ""), Value::ok(), "{number}");
        expect(&mut client, sample.script);
        let own = client.run("DUMP k");
        assert_eq!(restore(&mut client, "9000000", own.bytes(), "REPLACE"), Value::ok(), "{number}");
        expect(&mut client, sample.script);
        assert!((1..=9000).contains(&client.run("TTL k").integer()));
    }
    client.run("COMMITAOF");
    let contents = Contents::of(&server);
    server.kill();
    Contents::of(&launch.start()).assert_same(&contents);
}

#[test]
fn a_payload_carries_the_expiries_of_members_and_the_times_of_consumers() {
    let server = almandine(1).start();
    let mut client = server.client();
    for lines in [
        ["ZADD k 1 a 2 b", "ZPEXPIREAT k 4000000000000 MEMBERS 1 b"],
        ["XGROUP CREATE k g 0 MKSTREAM", "XGROUP CREATECONSUMER k g c"],
    ] {
        batch(&mut client, ["DEL k"].into_iter().chain(lines));
        let (contents, dump) = (Contents::of(&server), client.run("DUMP k"));
        assert_eq!(restore(&mut client, "0", dump.bytes(), "REPLACE"), Value::ok());
        Contents::of(&server).assert_same(&contents);
    }
}

#[test]
fn the_options_have_their_effects() {
    let server = almandine(1).start();
    let (mut client, value) = (server.client(), payload(b"\x00\x01v", 9));
    restore(&mut client, "4000000000000", &value, "ABSTTL IDLETIME 5000");
    assert!((5000..5100).contains(&client.run("OBJECT IDLETIME k").integer()));
    expect(&mut client, "PEXPIRETIME k -> 4000000000000");
    assert!(restore(&mut client, "0", &value, "").error_text().starts_with("BUSYKEY"));
    assert!(restore(&mut client, &i64::MAX.to_string(), &value, "REPLACE").is_error());
    client.run("CONFIG SET maxmemory-policy allkeys-lfu");
    restore(&mut client, "0", &value, "REPLACE FREQ 9");
    expect(&mut client, "OBJECT FREQ k -> 9\nTTL k -> -1");
    assert_eq!(restore(&mut client, "1", &value, "REPLACE ABSTTL"), Value::ok());
    expect(&mut client, "EXISTS k -> 0");
}

#[test]
fn a_value_that_breaks_a_rule_of_its_type_is_refused() {
    let server = almandine(1).start();
    let mut client = server.client();
    client.run("SET k old");
    let grouped =
        |rest: &[&[u8]]| [&[15][..], &stream_entries(&[1]), b"\x02\x06\x00\x01\x01g\x05\x01", &rest.concat()].concat();
    let (pending, time) = ([id(5, 1), vec![0; 9]].concat(), [0; 8]);
    for (body, cause) in [
        (b"\x01\x00".to_vec(), "empty"),
        ([&[16][..], &listpack(&[])].concat(), "empty"),
        (b"\x02\x02\x011\xc0\x01".into(), "member twice"),
        (b"\x04\x02\x01a\x01b\x01a\x01c".into(), "field twice"),
        (b"\x03\x02\x01a\x011\x01a\x012".into(), "member twice"),
        (b"\x03\x01\x01a\xfd".into(), "not a number"),
        ([&b"\x05\x01\x01a"[..], &f64::NAN.to_le_bytes()].concat(), "not a number"),
        ([&[17][..], &listpack(&[b"\x81a", b"\x83nan"])].concat(), "not a number"),
        ([&[16][..], &listpack(&[b"\x81a"])].concat(), "listpack is damaged"),
        ([&[15][..], &stream_entries(&[0]), b"\x02\x06\x00\x00"].concat(), "out of order"),
        ([&[15][..], &stream_entries(&[1]), b"\x02\x05\x09\x00"].concat(), "last ID"),
        (grouped(&[&[1], &pending, &[0]]), "no consumer"),
        (grouped(&[&[2], &pending, &pending, &[0]]), "pending entry twice"),
        (grouped(&[b"\x00\x01\x01c", &time, &[1], &id(5, 1)]), "not pending"),
        (grouped(&[b"\x00\x02\x01c", &time, b"\x00\x01c", &time, &[0]]), "consumer twice"),
        (grouped(&[b"\x00\x01\x01c", &i64::MIN.to_le_bytes(), &[0]]), "before 1970"),
        (b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03".into(), "ReJSON-RL"),
        (b"\x00\x01ab".into(), "other bytes"),
        (b"\x00\x80\x1f\xff\xff\xff".into(), "ends too early"),
        (b"\x01\x81\xff\xff\xff\xff\xff\xff\xff\xff".into(), "ends too early"),
        (b"\x00\xc3\x02\x80\x1f\xff\xff\xff\x00a".into(), "compressed string"),
    ] {
        let reply = restore(&mut client, "0", &payload(&body, 9), "REPLACE").error_text();
        assert!(reply.starts_with("ERR Bad data format: at byte ") && reply.contains(cause), "{cause}: {reply}");
    }
    expect(&mut client, r#"GET k -> "old""#);
    assert!(server.peak_resident_bytes() < 100 << 20, "{}", server.peak_resident_bytes());
}

#[test]
fn a_small_payload_cannot_grow_beyond_the_cap() {
    let server = almandine(1).args(["--maxmemory", "20mb"]).start();
    let copies = 300_000;
    let lengths = [2 + 3 * copies, 1 + 264 * copies].map(|len| [&[0x80][..], &(len as u32).to_be_bytes()].concat());
    let body = [&b"\x00\xc3"[..], &lengths.concat(), b"\x00a", &b"\xe0\xff\x00".repeat(copies)].concat();
    assert!(restore(&mut server.client(), "0", &payload(&body, 9), "").error_text().contains("too large"));
}

#[test]
fn any_damage_under_a_right_checksum_gives_an_error_or_a_sound_value() {
    let server = almandine(1).start();
    let (mut client, mut accepted) = (server.client(), 0);
    for sample in samples::all() {
        let body = &sample.body;
        for len in 0..body.len() {
            assert!(restore(&mut client, "0", &payload(&body[..len], sample.version), "REPLACE").is_error());
        }
        for (at, flip) in (0..body.len()).flat_map(|at| [(at, 1), (at, 0x80), (at, 0xff)]) {
            let mut damaged = body.clone();
            damaged[at] ^= flip;
            let reply = restore(&mut client, "0", &payload(&damaged, sample.version), "REPLACE");
            if reply.is_error() {
                assert!(reply.error_text().starts_with("ERR Bad data format"), "{reply:?}");
            } else if let Value::Bulk(own) = client.run("DUMP k") {
                assert_eq!(restore(&mut client, "0", &own, "REPLACE"), Value::ok(), "{damaged:?}");
                batch(
                    &mut client,
                    ["XINFO STREAM k FULL", "XINFO CONSUMERS k g", "XAUTOCLAIM k g d 0 0", "XADD k * a b"],
                );
                accepted += 1;
            }
        }
    }
    assert!(accepted > 100, "{accepted}");
}
