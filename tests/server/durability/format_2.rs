//! The folder `format-2`, which every release must open, and the commands that made it. It has keys in segments.
//!
//! Neither may change. `record` made it, as `cargo test --test server format_2::record -- --ignored`.

use std::fs;
use std::path::Path;

use almandine_harness::{Client, Signal};

use super::folder::{ALWAYS, Folder, NOTHING, assert_mentions};
use super::format_1::{CHANGES, DATA, send, timeless_contents};
use crate::scenes::spill_all;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/durability/format-2");

/// Records of several frames, a key on the heap, and a hash that ends with its last field.
const MORE: &str = "SETRANGE frames 270000 end; HSETEX ending PXAT 9000000000005 FIELDS 1 a 1";

/// The checkpoint has keys in segments, in memory and in both. The log changes some of those in segments.
fn write(client: &mut Client, spill: fn(&mut Client)) {
    send(client, &[DATA, CHANGES, MORE, "SELECT 1", DATA]);
    client.call(&["RPUSH", "parts", &"a".repeat(40_000), "b"]);
    client.call(&["SET", &"long name".repeat(200), "value"]);
    spill(client);
    send(client, &["GET number; SET warm 1; SWAPDB 0 2; SAVE", CHANGES]);
}

#[test]
fn the_folder_opens_with_all_its_data() {
    let model = Folder::new();
    let (model, mut client) = model.start(NOTHING);
    write(&mut client, |_| ());
    let (expected, folder) = (timeless_contents(&model), Folder::copy_of(Path::new(FIXTURE)));
    assert_mentions(
        &folder.check(&[]).1,
        &[&format!("whole: a server would start with all {} keys", expected.0.len())],
    );
    // The second start is from what this release has added to the folder.
    for _ in 0..2 {
        let (mut server, mut client) = folder.start(ALWAYS);
        assert!(client.figure("storage_cold_keys") > 0);
        timeless_contents(&server).assert_same(&expected);
        server.signal(Signal::TERM);
        server.wait();
    }
}

#[test]
#[ignore = "it has made the folder, once"]
fn record() {
    let folder = Folder::new();
    let (mut server, mut client) = folder.start(&[ALWAYS, NOTHING, &["--storage-tier", "yes"]].concat());
    write(&mut client, spill_all);
    drop(client);
    server.signal(Signal::TERM);
    server.wait();
    fs::create_dir(FIXTURE).unwrap();
    folder.bytes().iter().for_each(|(name, bytes)| fs::write(Path::new(FIXTURE).join(name), bytes).unwrap());
}
