//! Keys and values far larger than a page or a buffer.

use almandine_harness::Value;

use crate::launch::almandine;

const MB: usize = 1 << 20;

/// Bytes with no short period, so that a misplaced piece shows.
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[test]
fn values_of_every_size_around_a_page_round_trip() {
    let server = almandine(2).args(["--page", "64kb"]).start();
    let mut client = server.client();
    let lengths =
        (0..=20).flat_map(|power| [-33, -17, -1, 0, 1].map(|off| (1usize << power).saturating_add_signed(off)));
    for length in lengths.clone() {
        assert_eq!(client.call(&[b"SET".to_vec(), noise(1, length), noise(2, length)]), Value::ok());
    }
    for length in lengths {
        assert_eq!(client.call(&[b"GET".to_vec(), noise(1, length)]), Value::Bulk(noise(2, length)));
    }
}

#[test]
fn a_value_of_tens_of_megabytes_can_be_edited_copied_and_renamed() {
    let server = almandine(2).start();
    let mut client = server.client();
    let (original, tail) = (noise(1, 30 * MB), noise(2, 10 * MB));
    assert_eq!(client.call(&[b"SET", &b"a"[..], &original]), Value::ok());
    assert_eq!(client.run("COPY a copy").integer(), 1);
    assert_eq!(client.call(&[b"APPEND", &b"a"[..], &tail]).integer(), 40 * MB as i64);
    assert_eq!(client.run("SETRANGE a 20000000 patch").integer(), 40 * MB as i64);
    assert_eq!(client.run("RENAME a b"), Value::ok());

    let mut edited = [&original[..], &tail].concat();
    edited[20_000_000..][..5].copy_from_slice(b"patch");
    assert_eq!(client.run("MGET b a copy").items(), [Value::Bulk(edited), Value::NullBulk, Value::Bulk(original)]);
}

#[test]
fn a_reply_that_is_still_being_sent_is_not_changed_by_later_writes() {
    let server = almandine(2).start();
    let (mut reader, mut writer) = (server.client(), server.client());
    let value = noise(1, 30 * MB);
    assert_eq!(writer.call(&[b"SET", &b"k"[..], &value]), Value::ok());
    reader.send(&["GET", "k"]).unwrap();
    let header = format!("${}\r\n", value.len());
    assert_eq!(reader.receive_raw(header.len()).unwrap(), header.as_bytes());

    assert_eq!(writer.run("SETRANGE k 30000000 patch").integer(), value.len() as i64);
    assert_eq!(writer.run("FLUSHALL"), Value::ok());
    assert_eq!(writer.call(&[b"SET", &b"k"[..], &noise(2, 30 * MB)]), Value::ok());
    assert_eq!(Value::Bulk(reader.receive_raw(value.len()).unwrap()), Value::Bulk(value));
}

#[test]
fn keys_of_tens_of_megabytes_round_trip() {
    let server = almandine(2).start();
    let mut client = server.client();
    let [one, two] = [b"1", b"2"].map(|last| [&noise(1, 20 * MB)[..], last].concat());
    assert_eq!(client.call(&[&b"MSET"[..], &one, b"one", &two, b"two"]), Value::ok());
    assert_eq!(client.call(&[&b"GETDEL"[..], &one]), Value::bulk("one"));
    assert_eq!(client.call(&[&b"EXPIRE"[..], &two, b"100000"]).integer(), 1);
    assert_eq!(client.call(&[&b"GET"[..], &two]), Value::bulk("two"));
    assert_eq!(client.run("KEYS *").items(), [Value::Bulk(two)]);
}

#[test]
fn a_value_of_512_mb_round_trips_and_cannot_grow() {
    let server = almandine(2).start();
    let mut client = server.client();
    let mut megabyte = noise(1, MB);
    client.send_raw(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$536870912\r\n").unwrap();
    for number in 0..512u16 {
        megabyte[..2].copy_from_slice(&number.to_le_bytes());
        client.send_raw(&megabyte).unwrap();
    }
    client.send_raw(b"\r\n").unwrap();
    assert_eq!(client.receive().unwrap(), Value::ok());

    client.send(&["GET", "k"]).unwrap();
    assert_eq!(client.receive_raw(12).unwrap(), b"$536870912\r\n");
    for number in 0..512u16 {
        megabyte[..2].copy_from_slice(&number.to_le_bytes());
        assert!(client.receive_raw(MB).unwrap() == megabyte, "megabyte {number} differs");
    }
    assert_eq!(client.receive_raw(2).unwrap(), b"\r\n");
    assert_eq!(client.run("APPEND k x"), Value::error("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
}
