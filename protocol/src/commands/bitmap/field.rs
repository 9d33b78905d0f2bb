//! BITFIELD: integers of any width, anywhere in a string.

use std::mem;

use smallvec::SmallVec;

use super::{READ, UPDATE, bytes_of, checked_offset, entry};
use crate::dispatch::{Call, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome};
use crate::resp::parse_integer;
use crate::types::bitmap::{self, Field, Overflow};

pub const COMMANDS: &[Command] = &[
    entry("bitfield", -2, bitfield)
        .tells(Events::Sets(&["setbit"]))
        .summary("Reads, sets and adds to integers that lie at any bits of a key's string.")
        .costly()
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[KeySpec::at(1, &[UPDATE.flags, KeyFlags::VARIABLE_FLAGS])])
        .keys_found_by(key_of_bitfield),
    entry("bitfield_ro", -2, bitfield)
        .summary("Reads integers that lie at any bits of a key's string.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .keys(&[READ]),
];

const RULES: &[(&str, Overflow)] = &[("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)];

/// A request of nothing but GET and OVERFLOW only reads.
fn key_of_bitfield(arguments: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) {
    let mut rest = &arguments[2..];
    loop {
        rest = match rest {
            [] => return found(1, READ.flags),
            [word, _, _, rest @ ..] if word.eq_ignore_ascii_case(b"get") => rest,
            [word, _, rest @ ..] if word.eq_ignore_ascii_case(b"overflow") => rest,
            _ => return found(1, UPDATE.flags),
        };
    }
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

fn parse(call: &Call<'_>) -> Result<SmallVec<[(Field, Action); 8]>, CommandError> {
    let (mut steps, mut overflow, mut at) = (SmallVec::new(), Overflow::Wrap, 2);
    while let Some(word) = call.args.get(at) {
        let is = |name: &[u8], operands: usize| at + operands < call.args.len() && word.eq_ignore_ascii_case(name);
        if is(b"get", 2) {
            steps.push((parse_field(call, at + 1)?, Action::Get));
            at += 3;
        } else if is(b"set", 3) || is(b"incrby", 3) {
            let action = if is(b"set", 3) { Action::Set } else { Action::Add };
            steps.push((parse_field(call, at + 1)?, action(call.integer(at + 3)?, overflow)));
            at += 4;
        } else if is(b"overflow", 1) {
            overflow =
                call.choice(at + 1, RULES).map_err(|_| CommandError::Fixed("ERR Invalid OVERFLOW type specified"))?;
            at += 2;
        } else {
            return Err(CommandError::SYNTAX);
        }
    }
    Ok(steps)
}

/// A type such as `u8`, and then an offset in bits, or with `#` in fields.
fn parse_field(call: &Call<'_>, position: usize) -> Result<Field, CommandError> {
    const BAD_TYPE: &str =
        "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.";
    let (is_signed, width) = match call.args[position].split_first().map(|(sign, width)| (sign, parse_integer(width))) {
        Some((b'i', Some(width @ 1..=64))) => (true, width),
        Some((b'u', Some(width @ 1..=63))) => (false, width),
        _ => return Err(CommandError::Fixed(BAD_TYPE)),
    };
    let offset = match call.args[position + 1] {
        // The product wraps in Valkey too.
        [b'#', index @ ..] => parse_integer(index).map(|index| index.wrapping_mul(width)),
        offset => parse_integer(offset),
    };
    Ok(Field { is_signed, width: width as u32, offset: checked_offset(call, offset)? })
}

fn bitfield(call: &mut Call<'_>) -> Outcome {
    let (key, steps) = (call.key(1), parse(call)?);
    call.reply.array(steps.len());
    let written = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    let Some(end) = written.map(|(field, _)| field.end()).max() else {
        let bytes = bytes_of(call.store.read(key)?)?;
        steps.iter().for_each(|(field, _)| call.reply.integer(field.get(bytes)));
        return Ok(());
    };
    if call.command.flags.contains(Flags::READONLY) {
        return Err(CommandError::Fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }

    let mut entry = call.store.modify(key)?;
    let old_len = bytes_of(entry.get())?.len();
    let len = old_len.max(bitmap::bytes_for(end));
    let mut must_grow = len > old_len;
    for &(field, action) in &steps {
        let old = field.get(bytes_of(entry.get())?);
        let new = match action {
            Action::Get => {
                call.reply.integer(old);
                continue;
            }
            Action::Set(value, overflow) => field.assigned(value, overflow),
            Action::Add(increment, overflow) => field.incremented(old, increment, overflow),
        };
        let Some(new) = new else {
            call.reply.null();
            continue;
        };
        if mem::take(&mut must_grow) || new != old {
            field.set(entry.patch(len, &[bitmap::bytes_of(field.offset..field.end())])?, new);
        }
        call.reply.integer(if matches!(action, Action::Set(..)) { old } else { new });
    }
    if must_grow {
        // Every write has failed. The string grows all the same, but that aborts no WATCH.
        entry.hush();
        entry.patch(len, &[])?;
    }
    Ok(())
}
