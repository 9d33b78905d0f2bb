//! Finding the programs that `scripts/peers` fetches.

use std::path::{Path, PathBuf};

/// The path of one, by the name that the script lists. Panics if it is missing.
#[track_caller]
pub fn peer(name: &str) -> PathBuf {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the harness lies inside the workspace");
    let path = workspace.join("target/peers/bin").join(name);
    assert!(path.is_file(), "{} is missing: run scripts/peers to fetch it", path.display());
    path
}
