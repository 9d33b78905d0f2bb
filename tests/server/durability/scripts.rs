//! Scripts and functions through stops and kills.

use almandine_harness::{Value, wait_until};

use super::folder::{ALWAYS, CHECKPOINTS, Folder};
use crate::scenes::{batch, eval, expect, spinning, together};

fn library(name: &str, result: u32) -> String {
    format!(
        "#!lua name={name}\nredis.register_function{{function_name = '{name}', callback = function() return {result} end, description = 'd'}}"
    )
}

#[test]
fn functions_outlast_a_flush_a_stop_and_a_kill() {
    for level in [CHECKPOINTS, ALWAYS] {
        let folder = Folder::new();
        let (mut server, mut client) = folder.start(level);
        ["kept", "replaced", "deleted"]
            .iter()
            .for_each(|name| _ = client.call(&["FUNCTION", "LOAD", &library(name, 1)]));
        batch(&mut client, ["SET k v", "SAVE", "FLUSHALL", "FUNCTION DELETE deleted"]);
        client.call(&["FUNCTION", "LOAD", "REPLACE", &library("replaced", 2)]);
        let listed = client.run("FUNCTION LIST WITHCODE");
        if level == CHECKPOINTS {
            client.run("SAVE");
        }
        server.kill();
        let (_server, mut client) = folder.start(level);
        assert_eq!(client.run("FUNCTION LIST WITHCODE"), listed);
        expect(
            &mut client,
            "FCALL kept 0 -> 1\nFCALL replaced 0 -> 2\nFCALL deleted 0 -> error \"ERR Function not found\"\nDBSIZE -> 0",
        );
    }
}

#[test]
fn nothing_is_kept_of_a_script_that_has_not_ended() {
    for is_killed in [false, true] {
        let folder = Folder::new();
        let (mut server, mut client) = folder.start(&[ALWAYS, &["--busy-reply-threshold", "20"]].concat());
        eval(&mut client, "redis.call('set', 'a', 1) redis.call('set', 'b', 1)");
        let _spinner = spinning(&server, "redis.call('set', 'a', 2)");
        wait_until("others get BUSY", || client.run("PING").is_error());
        assert!(client.run("SCRIPT KILL").error_text().starts_with("UNKILLABLE "));
        assert!(client.run("SHUTDOWN").error_text().starts_with("BUSY "));
        if is_killed {
            server.kill();
        } else {
            client.send(&["SHUTDOWN", "NOSAVE"]).unwrap();
            assert!(server.wait().success());
        }
        let (_server, mut client) = folder.start(ALWAYS);
        expect(&mut client, r#"MGET a b -> ["1", "1"]"#);
    }
}

#[test]
fn a_checkpoint_has_all_of_a_script_or_none() {
    let folder = Folder::new();
    let (server, _) = folder.start(CHECKPOINTS);
    let copies = together(&server, 3, |number, client| {
        let mut copies = Vec::new();
        for round in 0..40 {
            match number {
                0 => {
                    _ = eval(
                        client,
                        "redis.call('incr', 'a') for _ = 1, 2e5 do end redis.call('set', 'b', redis.call('get', 'c') or 0) redis.call('incr', 'd')",
                    )
                }
                1 => _ = batch(client, ["INCR c"; 200]),
                _ if round % 10 == 0 && client.run("SAVE") == Value::ok() => copies.push(folder.copy()),
                _ => _ = client.run("GET a"),
            }
        }
        copies
    });
    for copy in copies.iter().flatten() {
        let (_server, mut client) = copy.start(CHECKPOINTS);
        let [a, b, c, d] = ["a", "b", "c", "d"].map(|key| client.call(&["INCRBY", key, "0"]).integer());
        assert!(a == d && b <= c, "{a} {b} {c} {d}");
    }
}
