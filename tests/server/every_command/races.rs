//! Commands whose keys other clients change at the same time.

use std::collections::BTreeSet;
use std::thread;

use almandine_harness::{Client, Server, Value, encode, wait_until};

use super::samples::{self, Sample, fill};
use crate::launch::almandine;
use crate::scenes::{batch, together};

/// Which of a sample's keys are filled. The others are absent.
const STATES: [&[&str]; 4] = [&["k", "j"], &[], &["k"], &["j"]];

/// How often a sample runs after one reset. So the keys can also have the states that the sample itself leaves.
const RUNS: usize = 4;

/// The resets in one pipeline.
const ROUNDS: usize = 50;

/// A transaction that gives the keys a state, by way of one that nobody else may see. Its replies are always the same.
fn reset(filled: &[&str]) -> Vec<String> {
    let copies = filled.iter().map(|key| format!("COPY full {key}"));
    let start = ["MULTI", "MSET k unseen j unseen d unseen x unseen", "DEL k j d x"];
    start.into_iter().map(String::from).chain(copies).chain(["EXEC".into()]).collect()
}

/// Pipelines are encoded once, so that the server's workers are busier than their clients.
fn wire(lines: &[String]) -> Vec<u8> {
    let mut wire = Vec::new();
    lines.iter().for_each(|line| encode(&mut wire, &line.split(' ').collect::<Vec<_>>()));
    wire
}

/// The sample's replies in so many rounds, each of which begins with a reset.
fn replies(client: &mut Client, sample: Sample, filled: &[&str], rounds: usize) -> Vec<Value> {
    let mut round = reset(filled);
    let own = round.len()..round.len() + RUNS;
    round.resize(own.end, sample.line.into());
    if sample.has("watch") {
        round.push("UNWATCH".into());
    } else if sample.has("move") {
        round.extend(["SELECT 1", "DEL k", "SELECT 0"].map(String::from));
    }
    client.send_raw(&wire(&round).repeat(rounds)).unwrap();
    let all = (0..rounds * round.len()).map(|index| (index % round.len(), client.receive().unwrap()));
    let timeless = |reply: Value| if sample.is_momentary() { Value::Boolean(reply.is_null()) } else { reply };
    all.filter(|(place, _)| own.contains(place)).map(|(_, reply)| timeless(reply)).collect()
}

/// Runs `work` while two clients take the keys through all their states, and check that nobody gets in between.
fn amid_resets(server: &Server, work: impl FnOnce(&mut Client) + Send) {
    let resets = wire(&STATES.map(reset).concat()).repeat(64);
    let mut alone = server.client();
    alone.send_raw(&resets).and_then(|()| alone.finish_sending()).unwrap();
    let expected = alone.receive_until_closed().unwrap();
    let mut client = server.client();
    thread::scope(|scope| {
        let worker = scope.spawn(|| work(&mut client));
        together(server, 2, |_, client| {
            while !worker.is_finished() {
                client.send_raw(&resets).unwrap();
                let is_undisturbed = client.receive_raw(expected.len()).unwrap() == expected;
                assert!(is_undisturbed, "a command has changed a key inside another client's transaction");
            }
        });
    });
}

#[test]
fn a_reply_amid_other_writers_is_one_that_a_quiet_server_gives() {
    let server = almandine(3).start();
    let kinds: BTreeSet<&str> = samples::all().map(|sample| sample.kind).collect();
    for (kind, is_large) in kinds.into_iter().flat_map(|kind| [(kind, false), (kind, true)]) {
        let mut client = server.client();
        fill(&mut client, "full", kind, is_large);
        let learn = |sample| (sample, STATES.map(|filled| replies(&mut client, sample, filled, 1)));
        let quiet: Vec<_> = samples::all().filter(|sample| sample.kind == kind).map(learn).collect();
        drop(client);

        amid_resets(&server, |client| {
            // A reply that does not follow from the client's own reset shows that the clients do overlap.
            let mut overlaps = 0;
            wait_until("other clients have come between a reset and a sample", || {
                for (sample, by_state) in &quiet {
                    let allowed: BTreeSet<&Value> = by_state.iter().flatten().collect();
                    let replies = replies(client, *sample, STATES[0], ROUNDS);
                    for (reply, if_alone) in replies.iter().zip(by_state[0].iter().cycle()) {
                        assert!(allowed.contains(reply), "{sample:?} gave {reply:?}, not one of {allowed:?}");
                        overlaps += usize::from(reply != if_alone);
                    }
                }
                overlaps > 0
            });
        });
    }
}

#[test]
fn an_add_that_races_with_pops_counts_only_its_own_element() {
    let server = almandine(3).start();
    for (add, pop, len) in [
        ("SADD k N", "SPOP k", "SCARD k"),
        ("ZADD k 1 N", "ZPOPMIN k", "ZCARD k"),
        ("HSET k N v", "HGETDEL k FIELDS 1 N", "HLEN k"),
    ] {
        server.client().run("FLUSHALL");
        let changes = together(&server, 3, |index, client| {
            let lines =
                (0..20_000).map(|number| if index == 0 { add } else { pop }.replace(" N", &format!(" {}", number % 3)));
            let change = |reply: &Value| match reply {
                Value::Integer(added @ (0 | 1)) => *added,
                Value::Array(items) => -i64::from(items.first().is_some_and(|item| !item.is_null())),
                Value::Bulk(_) => -1,
                Value::NullBulk => 0,
                _ => panic!("{add} or {pop} gave {reply:?}"),
            };
            batch(client, lines).iter().map(change).sum::<i64>()
        });
        assert_eq!(changes.iter().sum::<i64>(), server.client().run(len).integer(), "{add}");
    }
}
