//! Arithmetic on strings that hold numbers.

mod float;

use almandine_core::{Kind, Record};
pub(super) use float::Float;

use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome, of_kind};
use crate::resp::parse_integer;

pub const COMMANDS: &[Command] = &[
    counter("incr", 2, |call| add(call, 1))
        .tells(Events::Sets(&["incrby"]))
        .summary("Adds one to the integer in a key."),
    counter("decr", 2, |call| add(call, -1))
        .tells(Events::Sets(&["incrby"]))
        .summary("Takes one from the integer in a key."),
    counter("incrby", 3, |call| add(call, call.integer(2)?)).summary("Adds an amount to the integer in a key."),
    counter("decrby", 3, decrby).tells(Events::Sets(&["incrby"])).summary("Takes an amount from the integer in a key."),
    counter("incrbyfloat", 3, incrbyfloat).summary("Adds an amount to the floating-point number in a key."),
];

pub(super) const OVERFLOW: CommandError = CommandError::Fixed("ERR increment or decrement would overflow");
pub(super) const NOT_A_FLOAT: CommandError = CommandError::Fixed("ERR value is not a valid float");
pub(super) const NOT_FINITE: CommandError = CommandError::Fixed("ERR increment would produce NaN or Infinity");

const fn counter(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run)
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST])
        .categories(&[Categories::STRING])
        .keys(const { &[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE])] })
}

fn decrby(call: &mut Call<'_>) -> Outcome {
    add(call, call.integer(2)?.checked_neg().ok_or(CommandError::Fixed("ERR decrement would overflow"))?)
}

fn add(call: &mut Call<'_>, amount: i64) -> Outcome {
    let key = call.key(1);
    let mut entry = call.store.modify(key)?;
    let old = of_kind(Kind::STRING, entry.get())?;
    let number = old.map_or(Some(0), |old| parse_integer(old.bytes())).ok_or(CommandError::NOT_AN_INTEGER)?;
    let sum = number.checked_add(amount).ok_or(OVERFLOW)?;
    let expiry = old.and_then(Record::expiry);
    entry.set(itoa::Buffer::new().format(sum).as_bytes(), expiry)?;
    call.reply.integer(sum);
    Ok(())
}

fn incrbyfloat(call: &mut Call<'_>) -> Outcome {
    let parse = |text: &[u8]| Float::parse(text).ok_or(NOT_A_FLOAT);
    let key = call.key(1);
    let mut entry = call.store.modify(key)?;
    let old = of_kind(Kind::STRING, entry.get())?;
    let sum = parse(old.map_or(b"0", Record::bytes))?.plus(parse(call.args[2])?);
    let text = sum.to_decimal().ok_or(NOT_FINITE)?;
    let expiry = old.and_then(Record::expiry);
    entry.set(text.as_bytes(), expiry)?;
    call.reply.bulk(text.as_bytes());
    Ok(())
}
