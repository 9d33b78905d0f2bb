//! What COMMAND says about each command is what Valkey says.

use almandine_harness::{Launch, Value};

use crate::differential::{Command, Dice, generate, show};
use crate::launch::almandine;
use crate::seed::seed;

const FIELDS: [&str; 9] =
    ["name", "arity", "flags", "first key", "last key", "step", "categories", "tips", "key specs"];

/// Drops the notes of key specs, which are prose, and sorts lists of flags, whose order means nothing.
fn canonical(value: &Value) -> Value {
    let notes = Value::bulk("notes");
    let list = |items: &[Value]| {
        let items = if items.first() == Some(&notes) { &items[2..] } else { items };
        let mut items: Vec<Value> = items.iter().map(canonical).collect();
        if items.iter().all(|item| matches!(item, Value::Simple(_))) {
            items.sort();
        }
        items
    };
    match value {
        Value::Array(items) => Value::Array(list(items)),
        Value::Set(items) => Value::Set(list(items)),
        Value::Map(entries) => Value::Map(
            (entries.iter().filter(|(name, _)| *name != notes))
                .map(|(name, value)| (name.clone(), canonical(value)))
                .collect(),
        ),
        other => other.clone(),
    }
}

#[test]
fn every_command_is_described_as_valkey_describes_it() {
    let servers = [almandine(2).start(), Launch::peer("valkey-server").start()];
    let mut differences = Vec::new();
    for protocol in ["2", "3"] {
        let [mut ours, mut valkey] = servers.each_ref().map(|server| server.client());
        for client in [&mut ours, &mut valkey] {
            assert!(!client.call(&["HELLO", protocol]).is_error());
        }
        let table = ours.run("COMMAND");
        assert_eq!(ours.run("COMMAND COUNT").integer(), table.items().len() as i64);
        let subcommands = table.items().iter().flat_map(|entry| entry.items()[FIELDS.len()].items());
        let entries: Vec<&Value> = table.items().iter().chain(subcommands).collect();
        for known in ["get", "object|encoding"] {
            assert!(entries.iter().any(|entry| entry.items()[0] == Value::bulk(known)), "COMMAND lacks {known}");
        }

        for entry in entries {
            let name = entry.items()[0].text();
            let info = ["COMMAND", "INFO", &name];
            assert_eq!(&ours.call(&info).items()[0], entry, "COMMAND and COMMAND INFO differ on {name}");
            let reference = valkey.call(&info).items()[0].clone();
            let is_our_own = ours.call(&["COMMAND", "DOCS", &name]).pairs()[0].1.field("module").is_some();
            if reference.is_null() != is_our_own {
                differences.push(format!("the table is wrong about whether Valkey has {name}"));
            }
            if reference.is_null() {
                continue;
            }
            for ((field, ours), valkey) in FIELDS.iter().zip(entry.items()).zip(reference.items()) {
                let (ours, valkey) = (canonical(ours), canonical(valkey));
                if ours != valkey {
                    differences.push(format!("{name}, {field}, RESP{protocol}: {ours:?}, but Valkey has {valkey:?}"));
                }
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

/// Whether Valkey's GETKEYS may take this for a number of keys, though the command itself would not.
fn is_loose_count(argument: &[u8]) -> bool {
    let text = String::from_utf8_lossy(argument);
    let is_exact = text.parse::<i32>().is_ok_and(|count| count.to_string() == text);
    !is_exact && text.trim_start_matches([' ', '+', '-']).starts_with(|letter: char| letter.is_ascii_digit())
}

#[test]
fn the_keys_of_random_commands_are_those_that_valkey_finds() {
    let servers = [almandine(2).start(), Launch::peer("valkey-server").start()];
    let seed = seed();
    for protocol in [2, 3] {
        let mut dice = Dice::new(seed, protocol);
        let mut questions: Vec<Command> = Vec::new();
        for command in (0..3000).flat_map(|_| generate(&mut dice)) {
            for subcommand in ["GETKEYS", "GETKEYSANDFLAGS"] {
                questions.push([vec!["COMMAND".into(), subcommand.into()], command.clone()].concat());
            }
        }
        let [ours, valkey] = servers.each_ref().map(|server| {
            let mut client = server.client();
            assert!(!client.call(&dice.hello()).is_error());
            client.pipeline(&questions)
        });
        for ((question, ours), valkey) in questions.iter().zip(&ours).zip(&valkey) {
            if ours.is_error() && question.iter().skip(3).take(2).any(|argument| is_loose_count(argument)) {
                continue;
            }
            assert_eq!(canonical(ours), canonical(valkey), "{} (Valkey is on the right)", show(question));
        }
    }
}

#[test]
fn every_command_of_valkeys_is_here_or_in_the_manual() {
    let [ours, valkey] =
        [almandine(1), Launch::peer("valkey-server")].map(|launch| launch.start().client().run("COMMAND LIST"));
    let manual = include_str!("../../docs/compatibility.md");
    let (_, missing) = manual.split_once("## Commands that are missing").unwrap();
    let missing = missing.split("\n## ").next().unwrap();
    for name in valkey.items().iter().filter(|name| !ours.items().contains(name)).map(Value::text) {
        let name = name.replace('|', " ").to_uppercase();
        assert!(missing.contains(&name), "{name} is unknown, and the manual does not say so");
    }
}
