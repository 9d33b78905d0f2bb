//! Valkey has no expiry of a sorted set's members. So each such command must do what its twin does to a hash there.

use almandine_harness::{Launch, Value};

use crate::differential::Dice;
use crate::launch::almandine;
use crate::seed::seed;

/// Relative times are distinct multiples of this, and so are absolute ones in the future.
const STEP_SECONDS: i64 = 1_000_000;

/// A command on a sorted set, and its twin.
fn twins(dice: &mut Dice, round: i64) -> (String, String) {
    let key = dice.pick(&["a", "a", "b", "b", "string"]);
    let name = |dice: &mut Dice| format!("m{}", dice.below(if key == "a" { 6 } else { 200 }));
    let (one, number) = (name(dice), dice.below(2));
    let names: Vec<String> = (0..=dice.below(3)).map(|_| name(dice)).collect();
    let count = if dice.one_in(15) { dice.pick(&["0", "-1", "7", "x"]).into() } else { names.len().to_string() };
    let list = format!("{} {count} {}", if dice.one_in(30) { "OTHERS" } else { "MEMBERS" }, names.join(" "));
    let words = match dice.below(12) {
        0..3 => return (format!("ZADD {key} {number} {one}"), format!("HSET {key} {one} {number}")),
        3 => return (format!("ZINCRBY {key} {number} {one}"), format!("HINCRBY {key} {one} {number}")),
        4 => return (format!("ZREM {key} {one}"), format!("HDEL {key} {one}")),
        5 => return (format!("ZCARD {key}"), format!("HLEN {key}")),
        6..9 => format!("{} {key} {list}", dice.pick(&["TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME", "PERSIST"])),
        _ => {
            let (command, unit) = dice.pick(&[("EXPIRE", 1), ("PEXPIRE", 1000), ("EXPIREAT", 1), ("PEXPIREAT", 1000)]);
            let steps = if command.ends_with("AT") { 5000 + dice.below(3) as i64 } else { 1 + round * 7919 % 20_011 };
            let time = if dice.one_in(6) { dice.pick(&[0, -1, i64::MIN]) } else { steps * STEP_SECONDS * unit };
            let condition = dice.pick(&["", "", "", "NX ", "XX ", "GT ", "LT ", "XX LT ", "NX GT ", "GT LT ", "NO "]);
            format!("{command} {key} {time} {condition}{list}")
        }
    };
    (format!("Z{words}"), format!("H{}", words.replace("MEMBERS", "FIELDS")))
}

/// `slack` is how far apart two times may be.
fn agree(ours: &Value, valkey: &Value, slack: u64) -> bool {
    match (ours, valkey) {
        (Value::Array(ours), Value::Array(valkey)) => {
            ours.len() == valkey.len() && ours.iter().zip(valkey).all(|(ours, valkey)| agree(ours, valkey, slack))
        }
        (Value::Integer(ours), Value::Integer(valkey @ 1000..)) => ours.abs_diff(*valkey) <= slack,
        (Value::Bulk(_), Value::Integer(sum)) => ours.text() == sum.to_string(),
        (Value::Error(_), Value::Error(_)) => {
            ours.error_text() == valkey.error_text().replace("fields", "members").replace("'h", "'z")
        }
        _ => ours == valkey,
    }
}

#[test]
fn members_expire_as_the_fields_of_a_hash_do_in_valkey() {
    let servers = [almandine(2).start(), Launch::peer("valkey-server").start()];
    let [mut ours, mut valkey] = servers.each_ref().map(|server| server.client());
    assert_eq!([&mut ours, &mut valkey].map(|client| client.run("SET string x")), [Value::ok(), Value::ok()]);
    let mut dice = Dice::new(seed(), 2);
    for round in 0..10_000 {
        let (command, twin) = twins(&mut dice, round);
        let (reply, expected) = (ours.run(&command), valkey.run(&twin));
        let slack = if command.starts_with("ZP") { 60_000 } else { 60 };
        assert!(agree(&reply, &expected, slack), "{command} gives {reply:?}, but {twin} gives {expected:?}");
    }
}
