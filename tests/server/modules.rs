//! Modules in shared libraries.

use std::fs;
use std::process::Command;

use almandine_harness::Value;
use tempfile::TempDir;

use crate::launch::almandine;
use crate::scenes::{batch, eval, expect};

const TALLY: &str = include_str!("../../examples/loadable/tally.c");

/// Returns the library's path.
fn compile(folder: &TempDir, name: &str, source: &str) -> String {
    let (input, output) = (folder.path().join(format!("{name}.c")), folder.path().join(format!("{name}.so")));
    fs::write(&input, source).unwrap();
    let flags = [
        "-shared",
        "-fPIC",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-I",
        concat!(env!("CARGO_MANIFEST_DIR"), "/include"),
        "-o",
    ];
    assert!(Command::new("cc").args(flags).args([&output, &input]).status().unwrap().success());
    output.to_str().unwrap().into()
}

#[test]
fn a_library_brings_a_command_a_procedure_and_a_transaction() {
    let folder = TempDir::new().unwrap();
    let path = compile(&folder, "tally", TALLY);
    let server = almandine(2).args(["--loadmodule", &path, "2"]).start();
    let mut client = server.client();
    expect(
        &mut client,
        &format!(
            r#"
            MODULE LIST -> [["name", "tally", "ver", 1, "path", "{path}", "args", ["2"]]]
            TALLY.UP a -> 1
            tally.up a -> 2
            TALLY.UP a -> null bulk
            COMMAND GETKEYS TALLY.UP a -> ["a"]
            SADD names a b -> 2
            TALLY.UP names -> error "WRONGTYPE Operation against a key holding the wrong kind of value"
            TALLY.TYPES a names -> ["a", simple "string", "names", simple "set"]
            RUNTXP 1 names -> 1
            TALLY.CLEAR names -> 0
            MGET a tally:clearings -> [null bulk, "1"]
            RUNTXP tally.up a -> error "ERR there is no procedure 'tally.up'"
            RUNTXP 1 -> error "ERR wrong number of arguments for 'tally.clear' command"
        "#
        ),
    );
    assert_eq!(eval(&mut client, "return redis.call('tally.up', 'b')"), Value::Integer(1));
    assert_eq!(format!("{:?}", batch(&mut client, ["MULTI", "TALLY.UP a", "TALLY.CLEAR names", "EXEC"])[3]), "[1, 2]");
    for line in [format!("MODULE LOAD {path}"), "MODULE UNLOAD tally".into()] {
        assert!(client.run(&line).error_text().contains("MODULE command not allowed"));
    }
}

#[test]
fn module_load_works_where_it_is_enabled() {
    let folder = TempDir::new().unwrap();
    let path = compile(&folder, "tally", TALLY);
    let server = almandine(2).args(["--enable-module-command", "local"]).start();
    let mut clients = [server.client(), server.client()];
    for (line, is_known) in
        [("PING".into(), false), (format!("MODULE LOAD {path}"), true), ("MODULE UNLOAD tally".into(), false)]
    {
        assert!(!clients[0].run(&line).is_error(), "{line}");
        assert!(clients.iter_mut().all(|client| client.run("TALLY.UP a").is_error() != is_known), "{line}");
    }
}

#[test]
fn a_library_that_is_no_good_is_refused_with_the_cause() {
    let folder = TempDir::new().unwrap();
    let server = almandine(1).args(["--enable-module-command", "yes"]).start();
    let mut client = server.client();
    let changed = |name: &str, old: &str, new: &str| compile(&folder, name, &TALLY.replace(old, new));
    for (words, cause) in [
        (format!("{}/absent.so", folder.path().display()), "No such file"),
        (compile(&folder, "other", "int other;"), "no module of Almandine's"),
        (changed("later", "= ALMANDINE_INTERFACE", "= 2"), "built for interface 2"),
        (changed("tally", "", "") + " 0", "has returned 1"),
        (changed("taken", "\"tally.types\"", "\"get\""), "a command named get already"),
        (changed("keyless", ".first_key = 1", ".first_key = 2"), "no room for its name and its key"),
    ] {
        assert!(client.run(&format!("MODULE LOAD {words}")).error_text().contains(cause), "{words}");
        let mut refused = almandine(1).args(["--loadmodule"]).args(words.split(' ')).spawn();
        assert!(!refused.wait().success() && refused.stderr().contains(cause), "{}", refused.stderr());
    }
    expect(&mut client, "MODULE LIST -> []\nCOMMAND INFO tally.up -> [null bulk]");
}
