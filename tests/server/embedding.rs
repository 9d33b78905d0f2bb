//! The server inside this process.

use std::net::TcpListener;

use almandine::store::{Cursor, Error};
use almandine::{Almandine, Builder, ClientError, Value};
use almandine_harness::Client;
use futures::FutureExt;
use futures::executor::block_on;

use crate::scenes::{answer, batch, expect, spill_all};

/// With a client on a port of its own.
pub fn open(builder: Builder) -> (Almandine, impl Fn() -> Client) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (builder.set("threads", "2").listener(listener).open().unwrap(), move || Client::connect(address).unwrap())
}

#[test]
fn a_typed_write_reaches_watches_and_caches_and_spares_collections() {
    let (almandine, connect) = open(Almandine::builder());
    let (mut session, mut client) = (almandine.store().session(), connect());
    batch(&mut client, ["HELLO 3", "CLIENT TRACKING ON", "RPUSH list a", "WATCH k", "GET k"]);
    block_on(session.upsert(b"k", b"v", None)).unwrap();
    assert_eq!(answer(&mut client), r#"push ["invalidate", ["k"]]"#);
    assert!(batch(&mut client, ["MULTI", "EXEC"])[1].is_null());

    assert_eq!(block_on(session.read(b"list", |_| ())), Err(Error::WrongType));
    assert_eq!(block_on(session.modify(b"list", |entry| entry.append(b"x"))), Err(Error::WrongType));
    expect(&mut client, r#"LRANGE list 0 -1 -> ["a"]"#);
}

#[test]
fn a_session_keeps_to_the_cap_and_to_a_closed_store() {
    // What the program around the store takes is not the store's to make up for.
    let _ballast = std::hint::black_box(vec![1_u8; 64 << 20]);
    let (almandine, connect) = open(Almandine::builder().set("maxmemory", "8mb"));
    let mut session = almandine.store().session();
    let mut fill = || {
        (0..200_u32)
            .map(|number| block_on(session.upsert(&number.to_le_bytes(), &[0; 100_000], None)))
            .find(Result::is_err)
    };
    assert_eq!(fill(), Some(Err(Error::Full)));
    connect().run("CONFIG SET maxmemory-policy allkeys-lru");
    assert_eq!(fill(), None);
    std::thread::sleep(std::time::Duration::from_millis(100));
    assert_eq!(fill(), None);
    assert!((6 << 20..9 << 20).contains(&connect().figure("used_memory")));
    almandine.close().unwrap();
    assert_eq!(fill(), Some(Err(Error::ReadOnly)));
}

#[test]
fn a_session_finds_keys_on_disk_and_its_writes_are_committed() {
    let folder = tempfile::tempdir().unwrap();
    let builder = |folder: &std::path::Path| {
        let builder = Almandine::builder().set("dir", folder.to_string_lossy()).set("storage-tier", "yes");
        builder.set("appendonly", "yes").set("appendfsync", "always")
    };
    let (almandine, connect) = open(builder(folder.path()));
    let mut session = almandine.store().session();
    (0..100_u8).for_each(|number| block_on(session.upsert(&[number], &[number], None)).unwrap());
    // What is in the files now is what a crash would leave.
    let copy = tempfile::tempdir().unwrap();
    for file in std::fs::read_dir(folder.path()).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    let (_recovered, connect_to_copy) = open(builder(copy.path()));
    expect(&mut connect_to_copy(), "DBSIZE -> 100");

    spill_all(&mut connect());
    let (mut cursor, mut sum) = (None, 0);
    while cursor != Some(Cursor::START) {
        let scan = session.scan(cursor.unwrap_or(Cursor::START), 10, |record| sum += u32::from(record.bytes()[0]));
        cursor = Some(block_on(scan).unwrap());
    }
    assert_eq!(sum, 4950);
    assert!(builder(folder.path()).open().is_err_and(|failure| failure.help.contains("a folder of its own")));
}

#[test]
fn a_client_in_the_process_subscribes_and_survives_a_dropped_future() {
    let almandine = Almandine::builder().set("threads", "1").open().unwrap();
    let (mut client, mut other) = (almandine.client().unwrap(), almandine.client().unwrap());
    let bytes = |text: &str| Value::Bytes(text.into());
    block_on(async {
        assert_eq!(client.command(["SUBSCRIBE", "a", "b"]).await, Ok(Value::Null));
        assert!(
            matches!(client.command(["SUBSCRIBE"]).await, Err(ClientError::Reply(message)) if message.contains("wrong number"))
        );
        assert_eq!(client.command(["BLPOP", "queue", "0"]).now_or_never(), None);
        let large = "x".repeat(1 << 20);
        assert_eq!(other.command(["PUBLISH", "b", &large]).await, Ok(Value::Integer(1)));
        other.command(["RPUSH", "queue", "x"]).await.unwrap();
        assert_eq!(client.command(["HINCRBY", "h", "f", "2"]).await, Ok(Value::Integer(2)));
        assert_eq!(client.command(["HGETALL", "h"]).await, Ok(Value::Map(vec![(bytes("f"), bytes("2"))])));
        for last in [Value::Integer(1), Value::Integer(2), bytes(&large)] {
            assert!(client.message().await.unwrap()[2] == last);
        }
        assert!(client.command(["SAVE"]).await.is_err_and(|error| error.to_string().contains("no `dir`")));
    });
    almandine.close().unwrap();
    assert_eq!(block_on(client.command(["PING"])), Err(ClientError::Closed));
}

#[test]
fn bad_settings_are_refused_with_their_cause() {
    for (name, value, cause) in
        [("maxmemry", "1", "maxmemory"), ("threads", "x", "integer"), ("appendonly", "yes", "set `dir`")]
    {
        assert!(
            Almandine::builder().set(name, value).open().is_err_and(|failure| failure.to_string().contains(cause)),
            "{name}"
        );
    }
}
