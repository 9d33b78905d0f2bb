//! DUMP, RESTORE and MIGRATE.

use almandine_harness::{Value, payload};

use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::{Dice, Unit};
use crate::differential::generator::Comparison::Normalized;
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[
    Generator::new("dump", 6, |dice| vec![dice.key()]).compared(Normalized(any_payload)),
    Generator::new("migrate", 4, |_| vec![]).within(migrate).compared(Normalized(|reply| reply)),
    Generator::new("restore", 15, restore).compared(Normalized(without_offset)),
    Generator::new("restore-asking", 2, restore).compared(Normalized(without_offset)),
];

/// Each server chooses its own encodings.
fn any_payload(reply: Value) -> Value {
    if let Value::Bulk(_) = reply { Value::simple("a payload") } else { reply }
}

fn without_offset(reply: Value) -> Value {
    const BAD: &str = "ERR Bad data format";
    if reply.is_error() && reply.error_text().starts_with(BAD) { Value::error(BAD) } else { reply }
}

fn restore(dice: &mut Dice) -> Vec<Argument> {
    const BODIES: [&[u8]; 9] = [
        b"\x00\x05hello",
        b"\x00\xc0\x07",
        b"\x01\x02\x01a\x01a",
        b"\x02\x02\x01a\x011",
        b"\x03\x02\x01a\x031.5\x01b\xfe",
        b"\x04\x01\x01a\x01b",
        b"\x0b\x0c\x02\0\0\0\x02\0\0\0\x01\0\x02\0",
        b"\x02\x02\x01a\x01a",
        b"\x01\x00",
    ];
    let payload = if dice.one_in(10) { dice.junk() } else { payload(dice.pick(&BODIES), 9) };
    // ABSTTL comes twice, so that it outlasts a lost word. No lifetime is so long that the sum overflows in Valkey.
    let mut arguments = match dice.below(8) {
        0 => arguments![dice.key(), dice.pick(&["-1", "x", ""]), payload],
        1 | 2 => arguments![dice.key(), dice.pick(&["4000000000000", "1000000000000"]), payload, "ABSTTL", "absttl"],
        3 => {
            let lifetime = Some(dice.lifetime(Unit::Millis)).filter(|text| text.len() < 18);
            arguments![dice.key(), lifetime.unwrap_or(b"0".into()), payload]
        }
        _ => arguments![dice.key(), "0", payload],
    };
    arguments.extend(dice.repeat(0..=2, |dice| match dice.below(6) {
        0 => vec![dice.word("idletime"), dice.integer(-1..=100)],
        1 => vec![dice.word("freq"), dice.integer(-1..=300)],
        _ => vec![dice.word("replace")],
    }));
    arguments
}

/// Its keys never exist, and no stray word shifts them, so it connects to nothing.
fn migrate(dice: &mut Dice, _: Command) -> Vec<Command> {
    let (key, has_list) = dice.pick(&[("never set", false), ("never set", true), ("", true)]);
    let mut command = arguments!["MIGRATE", "127.0.0.1", "0", key, dice.database(), dice.integer(-1..=100)];
    command.extend(dice.repeat(0..=3, |dice| match dice.below(12) {
        0 => arguments!["bogus"],
        1..3 => arguments![dice.word("auth"), "keys"],
        3..5 => arguments![dice.word("auth2"), "user", "copy"],
        _ => vec![dice.one_of(&["copy", "replace"])],
    }));
    if has_list {
        command.extend(arguments![dice.word("keys"), "never set", "nor this"]);
    }
    vec![command]
}
