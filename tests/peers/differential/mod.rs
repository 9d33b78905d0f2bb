//! Random command sequences go to Almandine and to Valkey. Their replies and their data must agree.
//!
//! To cover more commands, add a file of generators under `families/` and list it in `families::FAMILIES`. Nothing that
//! a generator makes may depend on the clock or on chance inside the server, unless its comparison allows for that.

mod command;
mod dice;
mod families;
mod generator;
mod lockstep;

use almandine_harness::{Launch, Value};

pub use command::{Command, show};
pub use dice::Dice;
pub use families::generate;
use lockstep::Lockstep;

use crate::launch::almandine;
use crate::seed::{command_count, seed};

/// Flushes wipe the evidence, so the data is compared along the way too.
const COMMANDS_BETWEEN_STATE_CHECKS: usize = 1000;

fn agrees_with_valkey(launch: &Launch, protocol: u8, count: usize) {
    let mut dice = Dice::new(seed(), protocol);
    let (ours, valkey) = (launch.start(), Launch::peer("valkey-server").start());
    let mut lockstep = Lockstep::new(&ours, &valkey);
    lockstep.run(vec![dice.hello()]);

    let (mut sent, mut checked) = (0, 0);
    while sent < count {
        let length = dice.pick(&[1, 2, 16, 33, 100, 300]);
        let chunk: Vec<Command> = (0..length).flat_map(|_| generate(&mut dice)).collect();
        sent += chunk.len();
        lockstep.run(chunk);
        if sent - checked >= COMMANDS_BETWEEN_STATE_CHECKS {
            lockstep.compare_state();
            checked = sent;
        }
    }
    lockstep.compare_state();
}

#[test]
fn random_commands_agree_with_valkey_in_resp2() {
    agrees_with_valkey(&almandine(2), 2, command_count());
}

#[test]
fn random_commands_agree_with_valkey_in_resp3() {
    agrees_with_valkey(&almandine(2), 3, command_count());
}

#[test]
fn random_commands_agree_with_valkey_on_the_smallest_index_and_pages() {
    agrees_with_valkey(&almandine(2).args(["--index", "64kb", "--page", "64kb"]), 2, command_count());
}

/// Fewer of them, since many wait for a sync.
#[test]
fn random_commands_agree_with_valkey_while_keys_go_to_disk() {
    agrees_with_valkey(
        &almandine(2).args(["--storage-tier", "yes", "--memory", "4kb", "--segment", "64kb"]),
        2,
        command_count() / 10,
    );
}

#[test]
fn every_command_on_data_has_a_generator() {
    let server = almandine(2).start();
    let mut client = server.client();
    let mut names = Vec::new();
    for (name, docs) in client.run("COMMAND DOCS").pairs() {
        let group = docs.field("group").expect("every command has a group").text();
        if !["connection", "server"].contains(&group.as_str()) && docs.field("module").is_none() {
            names.push(name.text());
            names.extend(docs.field("subcommands").into_iter().flat_map(Value::pairs).map(|(name, _)| name.text()));
        }
    }
    names.extend(client.run("COMMAND LIST FILTERBY ACLCAT keyspace").items().iter().map(Value::text));
    assert!(["get", "del", "flushdb"].iter().all(|known| names.iter().any(|name| name == known)), "{names:?}");

    names.retain(|name| !families::generators().any(|generator| generator.name == name));
    assert!(names.is_empty(), "no generator makes {names:?}");
}
