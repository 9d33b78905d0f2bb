//! What the targets for Almandine's own files share.
//!
//! They leave checksums as the fuzzer makes them, since a file that is made to pass them is trusted.

use std::fs;

use almandine_core::durable::{self, Folder};
use almandine_core::{Options, Store};

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/server/durability/format-2");

/// Recovers or salvages a sound folder in which one file has these bytes, and reads every key that this gives.
pub fn check_with(name: &str, bytes: &[u8]) {
    let copy = tempfile::tempdir().expect("a temporary folder can be made");
    for entry in fs::read_dir(SAMPLE).expect("the sample is there").flatten() {
        fs::copy(entry.path(), copy.path().join(entry.file_name())).expect("the sample can be copied");
    }
    fs::write(copy.path().join(name), bytes).expect("the temporary folder is writable");
    let (folder, mut options) = (Folder::open(copy.path()).expect("it has just been made"), Options::default());
    durable::fit_options(&mut options, &folder);
    let store = Store::open(options).expect("the options are sound");
    if durable::check(&folder, &store, &almandine_protocol::collections()).is_ok() {
        let _ = almandine_protocol::transfer::export(&store, &mut std::io::sink(), &mut |_| ());
    }
}
