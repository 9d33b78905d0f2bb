//! Reading and writing whole strings.

use crate::dispatch::{Call, Categories, Command, CommandError, Flags, KeyFlags, KeySpec, Outcome};

pub const COMMANDS: &[Command] = &[
    Command::new("get", 2, get)
        .summary("Returns a key's string.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .categories(&[Categories::STRING])
        .keys(&[KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS])]),
    Command::new("set", -3, set)
        .summary("Gives a key a string, whatever it held.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .categories(&[Categories::STRING])
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE, KeyFlags::VARIABLE_FLAGS])]),
];

fn get(call: &mut Call<'_>) -> Outcome {
    call.reply.value_or_null(call.store.read_string(call.key(1))?);
    Ok(())
}

fn set(call: &mut Call<'_>) -> Outcome {
    let [_, _, value] = call.args else { return Err(CommandError::SYNTAX) };
    let key = call.key(1);
    call.store.upsert(key, value, None)?;
    call.reply.ok();
    Ok(())
}
