//! No command runs for a client without the right.

use almandine_harness::{Client, Value};

use super::{samples, states};
use crate::launch::almandine;
use crate::scenes::batch;

const OPEN_TO_ALL: [&str; 4] = ["auth", "hello", "quit", "reset"];

/// A request of the right arity for each command and subcommand that needs a right, with its name.
fn requests(client: &mut Client) -> Vec<(String, String)> {
    let table = client.run("COMMAND");
    let entries = table.items().iter().flat_map(|entry| [entry].into_iter().chain(entry.items()[9].items()));
    let request = |entry: &Value| {
        let (name, arity) = (entry.items()[0].text(), entry.items()[1].integer().unsigned_abs() as usize);
        let words = name.split('|').chain(std::iter::repeat("1")).take(arity);
        let line = words.collect::<Vec<_>>().join(" ");
        let is_container = arity > 1 && !entry.items()[9].items().is_empty();
        (!is_container && !OPEN_TO_ALL.contains(&name.as_str())).then_some((name, line))
    };
    let requests: Vec<_> = entries.filter_map(request).collect();
    assert!(requests.len() > 330, "{}", requests.len());
    requests
}

#[test]
fn every_command_is_refused_before_logging_in_and_without_its_right() {
    let server = almandine(2).args(["--requirepass", "secret"]).start();
    let [mut admin, mut guest, mut user] = [(); 3].map(|()| server.client());
    batch(&mut admin, ["AUTH secret", "ACL SETUSER u on nopass"]);
    user.run("AUTH u any");
    for (name, line) in requests(&mut admin) {
        assert_eq!(guest.run(&line), Value::error("NOAUTH Authentication required."), "{line}");
        admin.run(&format!("ACL SETUSER u ~* &* +@all -{name}"));
        let refusal = format!("NOPERM User u has no permissions to run the '{name}' command");
        assert_eq!(user.run(&line), Value::error(&refusal));
        if name != "multi" {
            let queued = batch(&mut user, ["MULTI", &line, "RESET", "AUTH u any"]);
            assert!(queued[1].error_text().ends_with(&refusal), "{line} gave {queued:?}");
        }
        if name != "eval" {
            let script = ["EVAL", "return redis.call(unpack(ARGV))", "0"].into_iter().chain(line.split(' '));
            let complaint = user.call(&script.collect::<Vec<_>>()).error_text();
            assert!(
                complaint.contains("ACL failure") || complaint.contains("not allowed from script"),
                "{line}: {complaint}"
            );
        }
    }
}

#[test]
fn every_key_of_every_command_is_held_to_the_users_patterns() {
    let server = almandine(2).start();
    let (mut admin, mut user) = (server.client(), server.client());
    admin.run("ACL SETUSER u on nopass +@all");
    user.run("AUTH u any");
    for sample in samples::all() {
        for key in ["k", "j", "d"].into_iter().filter(|key| sample.has(key)) {
            sample.prepare(&mut admin, true);
            let before = states(&mut admin);
            admin.run(&format!("ACL SETUSER u resetkeys ~[^{key}]*"));
            assert_eq!(
                user.run(sample.line),
                Value::error("NOPERM No permissions to access a key"),
                "{sample:?}, {key}"
            );
            assert_eq!(states(&mut admin), before, "{sample:?}");

            admin.run(&format!("ACL SETUSER u %R~{key}"));
            batch(&mut user, [sample.line, "UNWATCH"]);
            assert_eq!(
                super::state(&mut admin, key),
                before[["k", "j", "d"].iter().position(|own| *own == key).unwrap()],
                "{sample:?}"
            );
        }
    }
}
