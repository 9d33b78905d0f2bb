//! Concurrent histories, recorded and then checked: some order of the operations, which keeps to real time and to each
//! client's own order, must explain every reply.

use std::collections::{BTreeMap, HashSet};
use std::time::Instant;

use almandine_harness::Value;
use fastrand::Rng;

use crate::launch::almandine;
use crate::scenes::{batch, together};

/// Every value is a list of words. A key's first letter says what it is.
type Model = BTreeMap<String, Vec<String>>;

#[derive(Clone)]
struct Operation {
    /// Several are a transaction.
    commands: Vec<String>,
    replies: Vec<Value>,
    called: Instant,
    returned: Instant,
}

fn command(rng: &mut Rng) -> String {
    let (one, word) = (rng.u8(..2), rng.u8(..3));
    let (other, unique) = (1 - one, rng.u32(..));
    match rng.u8(..17) {
        0 => format!("INCR n{one}"),
        1 => format!("GET n{one}"),
        2 => format!("MSET n0 {unique} n1 {unique}"),
        3 => "MGET n0 n1".into(),
        4 | 5 => format!("RPUSH l{one} {unique}"),
        6 => format!("LPOP l{one}"),
        7 => format!("BLPOP l{one} l{other} 0.001"),
        8 => format!("LMOVE l{one} l{other} LEFT RIGHT"),
        9 => format!("LLEN l{one}"),
        10 => format!("SADD s{one} {word}"),
        11 => format!("SMOVE s{one} s{other} {word}"),
        12 => format!("SCARD s{one}"),
        13 => format!("ZADD z 0 {word}"),
        14 => format!("ZREM z {word}"),
        15 => format!("DEL n{one} l{one} s{one}"),
        _ => "DBSIZE".into(),
    }
}

fn apply(model: &mut Model, command: &str) -> Value {
    let words: Vec<&str> = command.split(' ').collect();
    let or_null = |word: Option<String>| word.map_or(Value::NullBulk, Value::bulk);
    let first = |model: &Model, key: &str| model.get(key).map(|words| words[0].clone());
    let pop = |model: &mut Model, key: &str| model.get_mut(key).map(|words| words.remove(0));
    let push = |model: &mut Model, key: &str, word: &str| model.entry(key.into()).or_default().push(word.into());
    let len = |model: &Model, key: &str| model.get(key).map_or(0, Vec::len) as i64;
    let remove = |model: &mut Model, key: &str, word: &str| {
        let before = len(model, key);
        model.get_mut(key).into_iter().for_each(|words| words.retain(|other| other != word));
        before - len(model, key)
    };
    let reply = match words[..] {
        ["INCR", key] => {
            let sum = first(model, key).map_or(1, |number| number.parse::<i64>().unwrap() + 1);
            model.insert(key.into(), vec![sum.to_string()]);
            Value::Integer(sum)
        }
        ["GET", key] => or_null(first(model, key)),
        ["MSET", a, value, b, _] => {
            model.extend([a, b].map(|key| (key.into(), vec![value.into()])));
            Value::ok()
        }
        ["MGET", a, b] => Value::Array([a, b].map(|key| or_null(first(model, key))).into()),
        ["RPUSH", key, word] => {
            push(model, key, word);
            Value::Integer(len(model, key))
        }
        ["LPOP", key] => or_null(pop(model, key)),
        ["BLPOP", a, b, _] => [a, b]
            .into_iter()
            .find_map(|key| Some(Value::Array(vec![Value::bulk(key), Value::bulk(pop(model, key)?)])))
            .unwrap_or(Value::NullArray),
        ["LMOVE", from, to, ..] => or_null(pop(model, from).inspect(|word| push(model, to, word))),
        ["LLEN" | "SCARD", key] => Value::Integer(len(model, key)),
        ["SADD", key, word] | ["ZADD", key, _, word] => {
            let was_there = remove(model, key, word);
            push(model, key, word);
            Value::Integer(1 - was_there)
        }
        ["SMOVE", from, to, word] => {
            let moved = remove(model, from, word);
            if moved == 1 {
                remove(model, to, word);
                push(model, to, word);
            }
            Value::Integer(moved)
        }
        ["ZREM", key, word] => Value::Integer(remove(model, key, word)),
        ["DEL", ref keys @ ..] => Value::Integer(keys.iter().filter_map(|&key| model.remove(key)).count() as i64),
        ["DBSIZE"] => Value::Integer(model.len() as i64),
        _ => unreachable!("{command}"),
    };
    model.retain(|_, words| !words.is_empty());
    model.iter_mut().filter(|(key, _)| key.starts_with(['s', 'z'])).for_each(|(_, members)| members.sort());
    reply
}

/// A search through the states that are reachable: how far each client has come, and what the data then is.
fn is_linearizable(clients: &[Vec<Operation>]) -> bool {
    let mut pending = vec![(vec![0; clients.len()], Model::new())];
    let mut seen = HashSet::new();
    while let Some((done, model)) = pending.pop() {
        let next = || {
            clients.iter().zip(&done).enumerate().filter_map(|(client, (all, &done))| Some((client, all.get(done)?)))
        };
        let Some(first_return) = next().map(|(_, operation)| operation.returned).min() else { return true };
        for (client, operation) in next().filter(|(_, operation)| operation.called <= first_return) {
            let (mut done, mut model) = (done.clone(), model.clone());
            done[client] += 1;
            let replies = operation.commands.iter().map(|command| apply(&mut model, command));
            if replies.eq(operation.replies.iter().cloned()) && seen.insert((done.clone(), model.clone())) {
                pending.push((done, model));
            }
        }
    }
    false
}

#[test]
fn recorded_histories_are_linearizable() {
    const CLIENTS: usize = 4;
    let server = almandine(CLIENTS).start();
    for seed in 0..30 {
        server.client().run("FLUSHALL");
        let history = together(&server, CLIENTS, |index, client| {
            let (mut rng, mut operations) = (Rng::with_seed((seed * CLIENTS + index) as u64), Vec::new());
            for _ in 0..100 {
                let commands: Vec<String> = (0..rng.usize(1..5)).map(|_| command(&mut rng)).collect();
                let (lines, called) = (commands.iter().map(String::as_str), Instant::now());
                if rng.bool() {
                    let replies = batch(client, ["MULTI"].into_iter().chain(lines).chain(["EXEC"]));
                    let replies = replies[commands.len() + 1].items().to_vec();
                    operations.push(Operation { commands, replies, called, returned: Instant::now() });
                } else {
                    let (replies, returned) = (batch(client, lines), Instant::now());
                    let one = |(command, reply)| Operation {
                        commands: vec![command],
                        replies: vec![reply],
                        called,
                        returned,
                    };
                    operations.extend(commands.into_iter().zip(replies).map(one));
                }
            }
            operations
        });
        assert!(is_linearizable(&history), "seed {seed}");
    }
}

#[test]
fn the_check_refuses_a_stale_read_and_half_a_transaction() {
    let start = Instant::now();
    let operation = |commands: &[&str], replies: &[Value], times: [u64; 2]| {
        let [called, returned] = times.map(|time| start + std::time::Duration::from_secs(time));
        vec![Operation {
            commands: commands.iter().map(|&line| line.into()).collect(),
            replies: replies.into(),
            called,
            returned,
        }]
    };
    let write = operation(&["INCR n0", "INCR n1"], &[Value::Integer(1), Value::Integer(1)], [1, 3]);
    let read = |seen: [Value; 2], times| {
        is_linearizable(&[write.clone(), operation(&["MGET n0 n1"], &[Value::Array(seen.into())], times)])
    };
    assert!(read([Value::NullBulk, Value::NullBulk], [2, 4]) && read([Value::bulk("1"), Value::bulk("1")], [0, 2]));
    assert!(!read([Value::NullBulk, Value::NullBulk], [4, 5]));
    assert!(!read([Value::bulk("1"), Value::NullBulk], [2, 4]));
}
