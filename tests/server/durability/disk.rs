//! A disk that hangs or fails when a test says so. `interposer.rs` is the half that runs in the server.

use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::LazyLock;
use std::{env, fs};

use almandine_harness::{Client, Launch, Server, wait_until};
use tempfile::TempDir;

use super::folder::Folder;

static INTERPOSER: LazyLock<PathBuf> = LazyLock::new(|| {
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("interposer.so");
    // Another run's servers may be using the last one.
    let fresh = library.with_file_name(format!("interposer-{}.so", process::id()));
    let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc.args(["--edition=2024", "--crate-type=cdylib", "--deny=warnings", "-o"]).arg(&fresh);
    rustc.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/durability/interposer.rs"));
    assert!(rustc.status().expect("rustc is installed").success());
    fs::rename(fresh, &library).unwrap();
    library
});

/// Calls are named as `sync.log` is: `read`, `write` or `sync`, on a `log`, `checkpoint`, `segment`, `partial` or `folder`.
pub struct Disk {
    orders: TempDir,
}

impl Disk {
    pub fn new() -> Self {
        Self { orders: TempDir::new().unwrap() }
    }

    pub fn launch(&self, folder: &Folder, level: &[&str]) -> Launch {
        let launch = folder.launch(level).env("LD_PRELOAD", INTERPOSER.to_str().unwrap());
        launch.env("DISK_ORDERS", self.orders.path().to_str().unwrap())
    }

    pub fn start(&self, folder: &Folder, level: &[&str]) -> (Server, Client) {
        let server = self.launch(folder, level).start();
        let client = server.client();
        (server, client)
    }

    fn order(&self, call: &str, order: &str) {
        let draft = self.orders.path().join("draft");
        fs::write(&draft, order).unwrap();
        fs::rename(draft, self.orders.path().join(call)).unwrap();
    }

    pub fn hold(&self, call: &str) {
        self.hold_from(call, 0);
    }

    pub fn hold_from(&self, call: &str, offset: u64) {
        self.order(call, &format!("hold {offset}"));
    }

    pub fn fail(&self, call: &str) {
        self.order(call, "fail 0");
    }

    pub fn allow(&self, call: &str) {
        self.order(call, "");
    }

    /// Whether such a call has ever been held or failed.
    pub fn has_met(&self, call: &str) -> bool {
        self.orders.path().join(format!("{call}.met")).exists()
    }

    #[track_caller]
    pub fn wait_for(&self, call: &str) {
        wait_until(&format!("the server comes to {call}"), || self.has_met(call));
    }
}
