//! A small value in each of the format's encodings.

use almandine_harness::checksum;

/// In 2096.
const LATER: [u8; 8] = 4_000_000_000_000_u64.to_le_bytes();

pub struct Sample {
    pub version: u16,
    /// The type's byte and the value.
    pub body: Vec<u8>,
    /// Commands on the key `k`, and their replies.
    pub script: &'static str,
}

pub fn string(bytes: &[u8]) -> Vec<u8> {
    let len = bytes.len() as u16;
    [if len < 64 { vec![len as u8] } else { (len | 0x4000).to_be_bytes().into() }, bytes.into()].concat()
}

/// Each entry is its encoding and its data, and is short.
pub fn listpack(entries: &[&[u8]]) -> Vec<u8> {
    let body: Vec<u8> = entries.iter().flat_map(|entry| [entry, &[entry.len() as u8][..]].concat()).collect();
    string(
        &[&(body.len() as u32 + 7).to_le_bytes()[..], &(entries.len() as u16).to_le_bytes(), &body, b"\xff"].concat(),
    )
}

fn ziplist(entries: &[&[u8]]) -> Vec<u8> {
    let (mut body, mut last) = (Vec::new(), 0);
    for entry in entries {
        let before = body.len() - last;
        last = body.len();
        body.extend(if before < 254 {
            vec![before as u8]
        } else {
            [&[0xfe][..], &(before as u32).to_le_bytes()].concat()
        });
        body.extend(*entry);
    }
    let sizes = [body.len() as u32 + 11, last as u32 + 10].map(u32::to_le_bytes);
    string(&[sizes.as_flattened(), &(entries.len() as u16).to_le_bytes(), &body, b"\xff"].concat())
}

pub fn id(millis: u64, sequence: u64) -> Vec<u8> {
    [millis.to_be_bytes(), sequence.to_be_bytes()].concat()
}

/// One node with 5-1 and, `step` milliseconds later, an entry with other names. 5-2 between them has been deleted.
pub fn stream_entries(step: &[u8]) -> Vec<u8> {
    #[rustfmt::skip]
    let node = listpack(&[
        &[2], &[1], &[1], b"\x81a", &[0],
        &[2], &[0], &[0], b"\x81x", &[4],
        &[3], &[0], &[1], b"\x81y", &[4],
        &[0], step, b"\xdf\xff", &[1], b"\x81b", &[9], &[6],
    ]);
    [&[1][..], &string(&id(5, 1)), &node].concat()
}

pub fn all() -> Vec<Sample> {
    let sample = |version, parts: &[&[u8]], script| Sample { version, body: parts.concat(), script };
    let long = [&b"\x41\x2c"[..], &[b'x'; 300]].concat();
    let later = [&[0xf4][..], &LATER].concat();
    let pending = [&[1][..], &id(5, 1), &7_i64.to_le_bytes(), &[3, 1], b"\x01c", &9_i64.to_le_bytes()].concat();
    let (entries, owned) = (stream_entries(&[1]), [vec![1], id(5, 1)].concat());
    const PAIRS: &str = r#"HGETALL k -> ["a", "1", "b", "xy"]"#;
    const SCORES: &str = r#"ZRANGE k 0 -1 WITHSCORES -> ["a", "-inf", "b", "1.5", "c", "2"]"#;
    const EXPIRIES: &str = r#"HGETALL k -> ["a", "1", "b", "xy"]
        HPEXPIRETIME k FIELDS 2 a b -> [4000000000000, -1]"#;
    const STREAM: &str = r#"XRANGE k - + -> [["5-1", ["a", "x"]], ["6-0", ["b", "9"]]]
        XPENDING k g -> [1, "5-1", "5-1", [["c", "1"]]]
        XINFO GROUPS k -> [["name", "g", "consumers", 1, "pending", 1, "last-delivered-id", "5-1", "entries-read", 1, "lag", 1]]"#;
    let counters = b"\x02\x06\x00\x05\x01\x00\x00\x02\x01\x01g\x05\x01\x01";
    vec![
        sample(9, &[b"\x00\xc0\xfe"], r#"GET k -> "-2""#),
        sample(9, &[b"\x00\xc1\x00\x80"], r#"GET k -> "-32768""#),
        sample(9, &[b"\x00\xc2\x00\x00\x01\x00"], r#"GET k -> "65536""#),
        sample(9, &[b"\x00\x81\0\0\0\0\0\0\0\x02ab"], r#"GET k -> "ab""#),
        sample(9, &[b"\x00\xc3\x08\x10\x01ab\xe0\x02\x01\x20\x00"], r#"GET k -> "ababababababaaaa""#),
        sample(9, &[b"\x01\x02\x01a\xc0\x05"], r#"LRANGE k 0 -1 -> ["a", "5"]"#),
        sample(
            6,
            &[
                &[10],
                &ziplist(&[
                    &long,
                    b"\xf1",
                    b"\xfd",
                    b"\xfe\x80",
                    b"\xc0\x00\x80",
                    b"\xf0\x00\x00\x80",
                    b"\xd0\x00\x00\x00\x80",
                    b"\xe0\0\0\0\0\0\0\0\x80",
                    b"\x80\0\0\0\x02hi",
                ]),
            ],
            r#"LRANGE k 1 -1 -> ["0", "12", "-128", "-32768", "-8388608", "-2147483648", "-9223372036854775808", "hi"]"#,
        ),
        sample(
            9,
            &[&[14, 3], &ziplist(&[b"\x01a"]), &ziplist(&[]), &ziplist(&[b"\xf3"])],
            r#"LRANGE k 0 -1 -> ["a", "2"]"#,
        ),
        sample(
            10,
            &[b"\x12\x02\x01\x01p\x02", &listpack(&[b"\xd0\x00", b"\xf1\x00\x80", b"\xf2\x00\x00\x80", b"\xe0\x01z"])],
            r#"LRANGE k 0 -1 -> ["p", "-4096", "-32768", "-8388608", "z"]"#,
        ),
        sample(9, &[b"\x02\x02\x01b\x01a"], r#"SORT k ALPHA -> ["a", "b"]"#),
        sample(9, &[b"\x0b\x10\x04\0\0\0\x02\0\0\0\xff\xff\xff\xff\0\0\x01\0"], r#"SORT k -> ["-1", "65536"]"#),
        sample(11, &[&[20], &listpack(&[b"\x81a", &[7]])], r#"SORT k ALPHA -> ["7", "a"]"#),
        sample(6, &[b"\x03\x03\x01c\x012\x01a\xff\x01b\x031.5"], SCORES),
        sample(
            9,
            &[
                b"\x05\x03\x01c",
                &2_f64.to_le_bytes(),
                b"\x01a",
                &f64::NEG_INFINITY.to_le_bytes(),
                b"\x01b",
                &1.5_f64.to_le_bytes(),
            ],
            SCORES,
        ),
        sample(9, &[&[12], &ziplist(&[b"\x01a", b"\x04-inf", b"\x01b", b"\x031.5", b"\x01c", b"\xf3"])], SCORES),
        sample(10, &[&[17], &listpack(&[b"\x81a", b"\x84-inf", b"\x81b", b"\x831.5", b"\x81c", &[2]])], SCORES),
        sample(9, &[b"\x04\x02\x01a\xc0\x01\x01b\x02xy"], PAIRS),
        sample(3, &[&[9], &string(b"\x02\x01a\x01\x021??\xfe\x01\0\0\0b\x02\x00xy\xff")], PAIRS),
        sample(9, &[&[13], &ziplist(&[b"\x01a", b"\xf2", b"\x01b", b"\x02xy"])], PAIRS),
        sample(10, &[&[16], &listpack(&[b"\x81a", &[1], b"\x81b", b"\x82xy"])], PAIRS),
        sample(80, &[b"\x16\x02\x01a\x011", &LATER, b"\x01b\x02xy", &[0xff; 8]], EXPIRIES),
        sample(12, &[b"\x16\x02\x81", &4_000_000_000_000_u64.to_be_bytes(), b"\x01a\x011\x00\x01b\x02xy"], EXPIRIES),
        sample(12, &[&[23], &listpack(&[b"\x81a", &[1], &later, b"\x81b", b"\x82xy", &[0]])], EXPIRIES),
        sample(12, &[&[24], &LATER, b"\x02\x01\x01a\x011\x00\x01b\x02xy"], EXPIRIES),
        sample(12, &[&[25], &LATER, &listpack(&[b"\x81a", &[1], &later, b"\x81b", b"\x82xy", &[0]])], EXPIRIES),
        sample(9, &[&[15], &entries, b"\x02\x06\x00\x01\x01g\x05\x01", &pending, &owned], STREAM),
        sample(10, &[&[19], &entries, counters, &pending, &owned], STREAM),
        sample(11, &[&[21], &entries, counters, &pending, &[0xff; 8], &owned], STREAM),
    ]
}

/// The record of a key.
pub fn key(name: &str, body: &[u8]) -> Vec<u8> {
    [&body[..1], &string(name.as_bytes()), &body[1..]].concat()
}

pub fn file(version: u16, records: &[&[u8]]) -> Vec<u8> {
    let signature = if version == 80 { "VALKEY080".into() } else { format!("REDIS{version:04}") };
    let checked = [signature.as_bytes(), &records.concat(), b"\xff"].concat();
    [&checked[..], &checksum(&checked)[..if version < 5 { 0 } else { 8 }]].concat()
}
