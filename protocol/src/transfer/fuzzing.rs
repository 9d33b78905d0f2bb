//! The readers of requests, payloads and Redis's files, for the targets in `fuzz/`. Each panics if it finds a fault.

use std::cell::RefCell;

use almandine_core::Database;

use super::stage::Stage;
use crate::rdb::{self, FileReader, Part, Source, Stored};
use crate::resp::{Parsed, Parser, guest_request, unquote};

const LONGEST_BYTES: usize = 1 << 20;

thread_local! {
    static STAGE: RefCell<Stage> = RefCell::new(Stage::open().expect("a store can be opened"));
}

/// What is a request stays the same one whatever follows it, and is none without its last byte.
pub fn requests(mut input: &[u8]) {
    let mut parser = Parser::<()>::new();
    loop {
        let _ = guest_request(input);
        let (mut words, mut again) = (Vec::new(), Vec::new());
        let len = match parser.parse(input, LONGEST_BYTES, &mut words, |_| ()) {
            Parsed::Request { len, .. } => {
                let mut fresh = Parser::<()>::new();
                let whole = fresh.parse(&input[..len], LONGEST_BYTES, &mut again, |_| ());
                assert!(matches!(whole, Parsed::Request { len: same, .. } if same == len) && words == again);
                let cut = fresh.parse(&input[..len - 1], LONGEST_BYTES, &mut again, |_| ());
                assert!(matches!(cut, Parsed::Incomplete(_)));
                len
            }
            Parsed::Quoted { line, len } => (unquote(line), len).1,
            Parsed::Blank { len } => len,
            Parsed::Incomplete(_) | Parsed::Invalid(_) => return,
        };
        input = &input[len..];
        if input.is_empty() {
            return;
        }
    }
}

/// The key `k` must have a payload that is taken back.
fn round_trip(stage: &mut Stage) {
    let key = stage.store().key(Database::default(), b"k");
    let dumped = stage.with_key(key, |store| store.peek(key).ok().flatten().and_then(Stored::of).map(rdb::dump));
    if let Some(payload) = dumped {
        assert_eq!(stage.run(&[b"restore", b"k", b"0", &payload, b"replace"]), Ok(()));
    }
}

/// It is given a good footer, of Redis's and of Valkey's.
pub fn payload(body: &[u8]) {
    for version in [12, 80] {
        let payload = rdb::sealed(|to| {
            to.extend(body);
            Ok(version)
        });
        STAGE.with_borrow_mut(|stage| {
            if stage.run(&[b"restore", b"k", b"0", &payload, b"replace"]).is_ok() {
                round_trip(stage);
            }
        });
    }
}

/// Each value is stored as it comes, whatever the checksum is going to say.
pub fn rdb_file(mut bytes: &[u8]) {
    let from = &mut Source::new(&mut bytes).limited(LONGEST_BYTES, 16 * LONGEST_BYTES);
    let Ok(mut reader) = FileReader::open(from) else { return };
    while let Ok(Some((_, part))) = reader.next(from) {
        let Part::Key { value, .. } = part else { continue };
        STAGE.with_borrow_mut(|stage| {
            let key = stage.store().key(Database::default(), b"k");
            if !value.is_void() && stage.with_key(key, |store| value.store(store, key, None)).is_ok() {
                round_trip(stage);
            }
        });
    }
}

/// As a manifest, and as commands, which are not run.
pub fn aof(mut bytes: &[u8]) {
    let _ = super::read_manifest(bytes);
    let from = &mut Source::new(&mut bytes);
    while let Ok(Some((_, words))) = super::aof::next_command(from) {
        assert!(!words.is_empty());
    }
}

#[test]
fn the_targets_take_sound_and_damaged_input() {
    for sample in
        [&b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\nPING 'a'\n"[..], b"\x01\x02\x01a\xc0\x05", b"REDIS0009\x02\x01k\x01\x01a\xff"]
    {
        for len in 1..=sample.len() {
            [requests, payload, rdb_file, aof].into_iter().for_each(|target| target(&sample[..len]));
        }
    }
}
