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
fn random_commands_give_the_notifications_that_valkey_gives() {
    let mut dice = Dice::new(seed(), 2);
    let servers = [almandine(2), Launch::peer("valkey-server")]
        .map(|launch| launch.args(["--notify-keyspace-events", "EAn"]).start());
    let mut lockstep = Lockstep::new(&servers[0], &servers[1]);
    let mut listeners = servers.each_ref().map(|server| server.client());
    listeners.iter_mut().for_each(|listener| _ = listener.run("PSUBSCRIBE __keyevent*"));
    let (mut differences, mut heard) = (std::collections::BTreeMap::new(), 0);
    for _ in 0..command_count() / 10 {
        let commands = generate(&mut dice);
        lockstep.run(commands.clone());
        let [ours, valkey] = listeners.each_mut().map(|listener| {
            listener.send(&["PING"]).unwrap();
            let messages =
                std::iter::repeat_with(|| listener.receive().unwrap()).take_while(|message| message.items().len() == 4);
            messages.map(|message| format!("{:?}", &message.items()[2..])).collect::<Vec<_>>()
        });
        heard += ours.len();
        if ours != valkey {
            let shown: Vec<String> = commands.iter().map(|command| show(command)).collect();
            let name = commands.last().and_then(|command| command.first()).map(|name| name.to_ascii_lowercase());
            differences.entry(name).or_insert(format!("{shown:?}: {ours:?}, but Valkey gives {valkey:?}"));
        }
    }
    assert!(differences.is_empty() && heard > 0, "{}", differences.into_values().collect::<Vec<_>>().join("\n"));
}

#[test]
fn every_command_on_data_has_a_generator() {
    let server = almandine(2).start();
    let mut client = server.client();
    let mut names = Vec::new();
    for (name, docs) in client.run("COMMAND DOCS").pairs() {
        let group = docs.field("group").expect("every command has a group").text();
        // `scenes` has those of the last three.
        if !["connection", "server", "pubsub", "scripting", "cluster"].contains(&group.as_str())
            && docs.field("module").is_none()
        {
            names.push(name.text());
            names.extend(docs.field("subcommands").into_iter().flat_map(Value::pairs).map(|(name, _)| name.text()));
        }
    }
    names.extend(client.run("COMMAND LIST FILTERBY ACLCAT keyspace").items().iter().map(Value::text));
    assert!(["get", "del", "flushdb"].iter().all(|known| names.iter().any(|name| name == known)), "{names:?}");

    names.retain(|name| !families::generators().any(|generator| generator.name == name));
    assert!(names.is_empty(), "no generator makes {names:?}");
}
