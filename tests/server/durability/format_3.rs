//! The folder `format-3`, which every release must open, and the commands that made it. It is that of a primary.
//!
//! Neither may change. `record` made it, as `cargo test --test server format_3::record -- --ignored`.

use std::fs;
use std::path::Path;

use almandine_harness::{Client, Signal};

use super::folder::{ALWAYS, Folder, NOTHING};
use super::format_1::{CHANGES, DATA, send, timeless_contents};
use crate::replication::replica_of;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/durability/format-3");

/// The checkpoint and the log each name a place, and the log has a message.
fn write(client: &mut Client) {
    send(client, &[DATA, "SAVE; PUBLISH channel message", CHANGES]);
}

#[test]
fn the_folder_opens_with_all_its_data_and_its_history() {
    let model = Folder::new();
    let (model, mut client) = model.start(NOTHING);
    write(&mut client);
    let (expected, folder) = (timeless_contents(&model), Folder::copy_of(Path::new(FIXTURE)));
    let place = fs::read_to_string(folder.file("place")).unwrap();
    let (server, mut client) = folder.start(ALWAYS);
    timeless_contents(&server).assert_same(&expected);
    assert_eq!(format!("{} {}", client.info("master_replid2"), client.figure("second_repl_offset") - 1), place);
}

#[test]
#[ignore = "it has made the folder, once"]
fn record() {
    let folder = Folder::new();
    let (mut server, mut client) = folder.start(&[ALWAYS, NOTHING].concat());
    let _replica = replica_of(&server, &[]);
    write(&mut client);
    let place = format!("{} {}", client.info("master_replid"), client.info("master_repl_offset"));
    server.signal(Signal::TERM);
    server.wait();
    fs::create_dir(FIXTURE).unwrap();
    folder.bytes().iter().for_each(|(name, bytes)| fs::write(Path::new(FIXTURE).join(name), bytes).unwrap());
    fs::write(Path::new(FIXTURE).join("place"), place).unwrap();
}
