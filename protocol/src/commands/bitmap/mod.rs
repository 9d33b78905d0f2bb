//! Strings as arrays of bits.

mod field;

use std::ops::Range;

use almandine_core::{Error, Kind, OwnedValue, Record};
use smallvec::SmallVec;

use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome, of_kind};
use crate::resp::parse_integer;
use crate::types::bitmap::{self, Operation};

const READ: KeySpec = KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS]);
const UPDATE: KeySpec = KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE]);

pub const COMMANDS: &[&[Command]] = &[BITS, field::COMMANDS];

const BITS: &[Command] = &[
    entry("getbit", 3, getbit)
        .summary("Returns one bit of a key's string.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .keys(&[READ]),
    entry("setbit", 4, setbit)
        .summary("Sets or clears one bit of a key's string, and returns what it was.")
        .costly()
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[UPDATE]),
    entry("bitcount", -2, bitcount)
        .summary("Counts the set bits of a key's string, or of a part of it.")
        .costly()
        .flags(&[Flags::READONLY])
        .keys(&[READ]),
    entry("bitpos", -3, bitpos)
        .summary("Finds the first set or clear bit of a key's string, or of a part of it.")
        .costly()
        .flags(&[Flags::READONLY])
        .keys(&[READ]),
    entry("bitop", -4, bitop)
        .tells(Events::Sets(&["set"]))
        .summary("Combines strings bit by bit, and gives a key the result.")
        .costly()
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[
            KeySpec::at(2, &[KeyFlags::OW, KeyFlags::UPDATE]),
            KeySpec::at(3, &[KeyFlags::RO, KeyFlags::ACCESS]).and_every(1),
        ]),
];

const fn entry(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::BITMAP])
}

/// The bytes of a string. An absent one is empty.
#[inline]
fn bytes_of(record: Option<Record<'_>>) -> Result<&[u8], CommandError> {
    Ok(of_kind(Kind::STRING, record)?.map_or(&[], Record::bytes))
}

/// A bit's offset, which must be within the longest string allowed.
#[inline]
fn checked_offset(call: &Call<'_>, offset: Option<i64>) -> Result<u64, CommandError> {
    (offset.and_then(|offset| u64::try_from(offset).ok()))
        .filter(|offset| offset / 8 < call.limits.max_bulk_bytes as u64)
        .ok_or(CommandError::Fixed("ERR bit offset is not an integer or out of range"))
}

fn getbit(call: &mut Call<'_>) -> Outcome {
    let offset = checked_offset(call, parse_integer(call.args[2]))?;
    call.reply.integer(bitmap::get(bytes_of(call.store.read(call.key(1))?)?, offset).into());
    Ok(())
}

fn setbit(call: &mut Call<'_>) -> Outcome {
    let offset = checked_offset(call, parse_integer(call.args[2]))?;
    let bit = match call.args[3] {
        b"0" => false,
        b"1" => true,
        _ => return Err(CommandError::Fixed("ERR bit is not an integer or out of range")),
    };
    let key = call.key(1);
    let mut entry = call.store.modify(key)?;
    let bytes = bytes_of(entry.get())?;
    let (old, len) = (bitmap::get(bytes, offset), bytes.len().max(bitmap::bytes_for(offset + 1)));
    if old != bit || len > bytes.len() {
        bitmap::set(entry.patch(len, &[bitmap::bytes_of(offset..offset + 1)])?, offset, bit);
    }
    call.reply.integer(old.into());
    Ok(())
}

/// A part of a string, as a client names it: `[start [end [BYTE | BIT]]]`.
struct Span {
    first: i64,
    last: Option<i64>,
    unit_bits: i64,
}

impl Span {
    fn parse(call: &Call<'_>, start: usize) -> Result<Self, CommandError> {
        let given = call.args.len() - start;
        if given > 3 {
            return Err(CommandError::SYNTAX);
        }
        let first = if given > 0 { call.integer(start)? } else { 0 };
        let unit_bits = if given > 2 { call.choice(start + 2, &[("bit", 1), ("byte", 8)])? } else { 8 };
        Ok(Self { first, last: (given > 1).then(|| call.integer(start + 1)).transpose()?, unit_bits })
    }

    /// A negative place counts from the end, and stops at the first unit.
    fn bits_of(&self, bytes: &[u8]) -> Range<u64> {
        let units = bytes.len() as i64 * 8 / self.unit_bits;
        let place = |index: i64| if index < 0 { (index + units).max(0) } else { index.min(units) };
        let end = units.min(place(self.last.unwrap_or(-1)) + 1);
        (place(self.first) * self.unit_bits) as u64..(end * self.unit_bits) as u64
    }
}

fn bitcount(call: &mut Call<'_>) -> Outcome {
    let span = Span::parse(call, 2)?;
    let bytes = bytes_of(call.store.read(call.key(1))?)?;
    let is_reversed = span.last.is_some_and(|last| last < span.first) && span.first < 0;
    call.reply.integer(if is_reversed { 0 } else { bitmap::count(bytes, span.bits_of(bytes)) as i64 });
    Ok(())
}

fn bitpos(call: &mut Call<'_>) -> Outcome {
    let bit = match call.integer(2)? {
        0 => false,
        1 => true,
        _ => return Err(CommandError::Fixed("ERR The bit argument must be 1 or 0.")),
    };
    let span = Span::parse(call, 3)?;
    let found = match call.store.read_string(call.key(1))?.map(Record::bytes) {
        None => (!bit).then_some(0),
        Some(bytes) => {
            let bits = span.bits_of(bytes);
            // A span with no end goes on into the clear bits after the string.
            let beyond = (!bit && span.last.is_none() && !bits.is_empty()).then_some(bits.end);
            bitmap::find(bytes, bits, bit).or(beyond)
        }
    };
    call.reply.integer(found.map_or(-1, |offset| offset as i64));
    Ok(())
}

fn bitop(call: &mut Call<'_>) -> Outcome {
    const OPERATIONS: &[(&str, Operation)] =
        &[("and", Operation::And), ("or", Operation::Or), ("xor", Operation::Xor), ("not", Operation::Not)];
    let operation = call.choice(1, OPERATIONS)?;
    if operation == Operation::Not && call.args.len() != 4 {
        return Err(CommandError::Fixed("ERR BITOP NOT must be called with a single source key."));
    }
    let sources = (3..call.args.len()).map(|position| bytes_of(call.store.read(call.key(position))?));
    let result = bitmap::combine(operation, &mut sources.collect::<Result<SmallVec<[_; 8]>, _>>()?);
    let result = result.map_err(|_| Error::OutOfMemory)?;

    let key = call.key(2);
    call.reply.count(result.len());
    if result.is_empty() {
        call.store.delete(key)?;
    } else {
        call.store.modify(key)?.set_owned(OwnedValue::string(result)?, None)?;
    }
    Ok(())
}
