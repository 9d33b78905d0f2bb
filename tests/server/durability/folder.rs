//! A data folder that outlives its servers.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use almandine_harness::{Client, Launch, Server, Value};
use tempfile::TempDir;

use crate::launch::almandine;

/// The levels of durability.
pub const NOTHING: &[&str] = &["--save", ""];
pub const CHECKPOINTS: &[&str] = &[];
pub const UNSYNCED: &[&str] = &["--appendonly", "yes", "--appendfsync", "no"];
pub const EVERYSEC: &[&str] = &["--appendonly", "yes"];
pub const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("almandine-data-").tempdir().unwrap())
    }

    pub fn copy_of(source: &Path) -> Self {
        let copy = Self::new();
        names_in(source).iter().for_each(|name| _ = fs::copy(source.join(name), copy.file(name)).unwrap());
        copy
    }

    pub fn copy(&self) -> Self {
        Self::copy_of(self.path())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    pub fn launch(&self, level: &[&str]) -> Launch {
        almandine(2).args([Path::new("--dir"), self.path()]).args(level)
    }

    #[track_caller]
    pub fn start(&self, level: &[&str]) -> (Server, Client) {
        let server = self.launch(level).start();
        let client = server.client();
        (server, client)
    }

    /// In order.
    pub fn names(&self) -> Vec<String> {
        names_in(self.path())
    }

    /// The last name that ends so.
    #[track_caller]
    pub fn newest(&self, ending: &str) -> String {
        self.names().into_iter().rfind(|name| name.ends_with(ending)).expect("there is such a file")
    }

    pub fn bytes(&self) -> BTreeMap<String, Vec<u8>> {
        self.names().into_iter().map(|name| (name.clone(), fs::read(self.file(&name)).unwrap_or_default())).collect()
    }

    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(self.file(name)).unwrap();
        change(&mut bytes);
        fs::write(self.file(name), bytes).unwrap();
    }

    /// The exit status and the output of `almandine check`, which must leave the folder as it was.
    #[track_caller]
    pub fn check(&self, arguments: &[&Path]) -> (i32, String) {
        let (before, mut command) = (self.bytes(), Command::new(env!("CARGO_BIN_EXE_almandine")));
        let output = command.arg("check").arg(self.path()).args(arguments).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(self.bytes() == before && !text.contains("panicked"), "{text}");
        (output.status.code().unwrap(), text)
    }

    /// A new folder, with what `--repair` saves of this one.
    #[track_caller]
    pub fn repaired(&self) -> Self {
        let repaired = Self::new();
        let (status, report) = self.check(&[Path::new("--repair"), repaired.path()]);
        assert_eq!(status, if report.contains("others are lost") { 2 } else { 0 }, "{report}");
        repaired
    }
}

fn names_in(path: &Path) -> Vec<String> {
    let name = |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    let mut names: Vec<String> = fs::read_dir(path).unwrap().map(name).collect();
    names.sort();
    names
}

/// Runs commands that are parted by `;` or lines, none of which may fail.
#[track_caller]
pub fn run_all(client: &mut Client, script: &str) {
    let commands: Vec<Vec<&str>> = script
        .split([';', '\n'])
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
        .filter(|words| !words.is_empty())
        .collect();
    for (command, reply) in commands.iter().zip(client.pipeline(&commands)) {
        let has_failed = matches!(&reply, Value::Array(replies) if replies.iter().any(Value::is_error));
        assert!(!reply.is_error() && !has_failed, "{command:?}: {reply:?}");
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    assert!(words.iter().all(|word| text.contains(word)), "{words:?} are not all in:\n{text}");
}
