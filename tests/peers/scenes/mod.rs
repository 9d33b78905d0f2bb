//! Scripts, functions, subscriptions and tracking, a line at a time, give what Valkey gives.

use almandine_harness::{Client, Launch, Server, Value};

use crate::launch::almandine;

/// Split at spaces outside double quotes. `\n` is a line break.
pub fn words(line: &str) -> Vec<String> {
    let parts = line.split('"').zip([false, true].into_iter().cycle());
    let words =
        parts.flat_map(|(part, is_quoted)| if is_quoted { vec![part] } else { part.split_whitespace().collect() });
    words.map(|word| word.replace("\\n", "\n")).collect()
}

/// All that comes of a command, messages too.
fn all_of(client: &mut Client, command: &[String]) -> Vec<Value> {
    client.send(command).unwrap();
    client.send(&["PING", "the end"]).unwrap();
    let is_end = |value: &Value| {
        [Value::bulk("the end"), Value::Array(["pong", "the end"].map(Value::bulk).into())].contains(value)
    };
    std::iter::repeat_with(|| client.receive().unwrap()).take_while(|value| !is_end(value)).collect()
}

fn servers() -> [Server; 2] {
    [almandine(2).start(), Launch::peer("valkey-server").start()]
}

fn compare(commands: impl Iterator<Item = Vec<String>> + Clone) {
    let mut differences = Vec::new();
    for protocol in ["2", "3"] {
        let servers = servers();
        let mut clients = servers.each_ref().map(Server::client);
        let mut needs_hello = true;
        for command in commands.clone() {
            if std::mem::replace(&mut needs_hello, command == ["reset"]) {
                clients.iter_mut().for_each(|client| _ = client.call(&["HELLO", protocol]));
            }
            let [ours, valkey] = clients.each_mut().map(|client| all_of(client, &command));
            if ours != valkey {
                differences.push(format!("RESP{protocol}, {command:?}: {ours:?}, but Valkey gives {valkey:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn scripts_and_their_libraries_give_what_valkeys_give() {
    let source = |line: &str| if line.starts_with("#!") { line.replace("\\n", "\n") } else { line.into() };
    compare(include_str!("scripts.txt").lines().map(|line| vec!["EVAL".into(), source(line), "0".into()]));
}

#[test]
fn the_commands_on_scripts_channels_and_tracking_reply_as_valkeys_do() {
    compare(include_str!("commands.txt").lines().map(words));
}

#[test]
fn a_dump_of_functions_goes_from_either_server_to_the_other() {
    let servers = servers();
    let [mut ours, mut valkey] = servers.each_ref().map(Server::client);
    let comment = "-- It repeats, and so it is compressed.\n".repeat(2000);
    let source =
        format!("#!lua name=echoes\n{comment}redis.register_function('echo', function(_, words) return words[1] end)");
    valkey.call(&["FUNCTION", "LOAD", &source]);
    for _ in 0..2 {
        let dump = valkey.run("FUNCTION DUMP");
        assert_eq!(ours.call(&[b"FUNCTION", &b"RESTORE"[..], dump.bytes(), b"FLUSH"]), Value::ok());
        assert_eq!(ours.run("FUNCTION LIST WITHCODE"), valkey.run("FUNCTION LIST WITHCODE"));
        assert_eq!(ours.run("FCALL echo 0 hello"), Value::bulk("hello"));
        std::mem::swap(&mut ours, &mut valkey);
    }
}

#[test]
fn the_operators_commands_reply_as_valkeys_do() {
    compare(include_str!("operations.txt").lines().map(words));
}
