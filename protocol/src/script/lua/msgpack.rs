//! `cmsgpack`: MessagePack, without its binary and extension types.

use std::rc::Rc;

use almandine_core::coding::{Decoder, Malformed};
use mlua::{Lua, MultiValue, Table, Value};

use super::Settings;
use super::errors::no_memory;
use super::operands::{Operands, RESULTS, define, number_in};

/// A table that is nested deeper is packed as nil.
const PACKED_DEPTH: usize = 16;
const UNPACKED_DEPTH: usize = 1000;

pub fn table(lua: &Lua, settings: &Rc<Settings>) -> mlua::Result<Table> {
    let (library, settings) = (lua.create_table_from([("_NAME", "cmsgpack")])?, Rc::clone(settings));
    define(lua, &library, "pack", move |operands| {
        if operands.len() == 0 {
            return Err(operands.bad(0, "MessagePack pack needs input."));
        }
        let mut packer = Packer { bytes: Vec::new(), most_bytes: settings.memory_bytes.get() };
        operands.values.iter().try_for_each(|value| packer.value(value, 0))?;
        operands.lua.create_string(packer.bytes)
    })?;
    define(lua, &library, "unpack", |operands| unpack(operands, 0, 0))?;
    define(lua, &library, "unpack_one", |operands| unpack(operands, 1, operands.integer_or(2, 0)?))?;
    define(lua, &library, "unpack_limit", |operands| {
        unpack(operands, operands.number(2)? as i64, operands.integer_or(3, 0)?)
    })?;
    Ok(library)
}

struct Packer {
    bytes: Vec<u8>,
    most_bytes: usize,
}

impl Packer {
    /// A tag, and the low bytes of a number.
    fn tagged(&mut self, tag: u8, number: u64, len: usize) {
        self.bytes.push(tag);
        self.bytes.extend_from_slice(&number.to_be_bytes()[8 - len..]);
    }

    /// `short` has the length in its low bits, up to `most_short`. `wide` is followed by two bytes, and the next tag by four.
    fn length(&mut self, len: usize, short: u8, most_short: usize, wide: u8) {
        match len {
            _ if len <= most_short => self.bytes.push(short | len as u8),
            ..=0xffff => self.tagged(wide, len as u64, 2),
            _ => self.tagged(wide + 1, len as u64, 4),
        }
    }

    fn number(&mut self, number: f64) {
        let (whole, narrow) = (number as i64, number as f32);
        if whole as f64 != number || whole == i64::MAX {
            return match f64::from(narrow) == number {
                true => self.tagged(0xca, narrow.to_bits().into(), 4),
                false => self.tagged(0xcb, number.to_bits(), 8),
            };
        }
        let (first, bits) =
            if whole < 0 { (0xd0, 65 - whole.leading_ones()) } else { (0xcc, 64 - whole.leading_zeros()) };
        let len = bits.div_ceil(8).next_power_of_two();
        match whole {
            -32..=127 => self.bytes.push(whole as u8),
            _ => self.tagged(first + len.ilog2() as u8, whole as u64, len as usize),
        }
    }

    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        match value {
            _ if self.bytes.len() > self.most_bytes => return Err(no_memory()),
            Value::Boolean(truth) => self.bytes.push(0xc2 + u8::from(*truth)),
            Value::Integer(number) => self.number(*number as f64),
            Value::Number(number) => self.number(*number),
            Value::String(text) => {
                let text = text.as_bytes();
                match text.len() {
                    len @ 32..=0xff => self.tagged(0xd9, len as u64, 1),
                    len => self.length(len, 0xa0, 31, 0xda),
                }
                self.bytes.extend_from_slice(&text);
            }
            Value::Table(table) if depth < PACKED_DEPTH => self.table(table, depth + 1)?,
            _ => self.bytes.push(0xc0),
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        let (mut count, mut highest) = (0, 0.0);
        table.for_each(|name: Value, _: Value| {
            let index = number_in(&name).filter(|index| *index >= 1.0 && index.fract() == 0.0);
            (count, highest) = (count + 1, index.unwrap_or(f64::INFINITY).max(highest));
            Ok(())
        })?;
        if highest == count as f64 {
            self.length(count, 0x90, 15, 0xdc);
            return (1..=count).try_for_each(|index| self.value(&table.raw_get(index)?, depth));
        }
        self.length(count, 0x80, 15, 0xde);
        table.for_each(|name, value| self.value(&name, depth).and_then(|()| self.value(&value, depth)))
    }
}

/// With a limit or an offset, the first result is where to go on, or -1 at the end.
fn unpack(operands: &Operands<'_>, limit: i64, offset: i64) -> mlua::Result<MultiValue> {
    let bytes = operands.string(1)?.as_bytes();
    if limit < 0 || offset < 0 {
        return Err(
            operands.fail(format_args!("Invalid request to unpack with offset of {offset} and limit of {limit}."))
        );
    }
    let rest = bytes.get(offset as usize..);
    let mut from = Decoder(rest.ok_or_else(|| {
        operands.fail(format_args!("Start offset {offset} greater than input length {}.", bytes.len()))
    })?);
    let (takes_all, mut values) = (limit == 0 && offset == 0, MultiValue::new());
    while !from.is_empty() && (takes_all || values.len() < limit as usize) {
        if values.len() == RESULTS {
            return Err(operands.fail("too many return values at once; use unpack_one or unpack_limit instead."));
        }
        values.push_back(read(operands, &mut from, 0)?);
    }
    if !takes_all {
        values.push_front(Value::Integer(if from.is_empty() { -1 } else { (bytes.len() - from.0.len()) as i64 }));
    }
    Ok(values)
}

fn read(operands: &Operands<'_>, from: &mut Decoder<'_>, depth: usize) -> mlua::Result<Value> {
    let missing = |Malformed| operands.fail("Missing bytes in input.");
    let tag = from.byte().map_err(missing)?;
    let mut word = |len: usize| {
        from.take(len).map_err(missing).map(|bytes| bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)))
    };
    let len = match tag {
        0xc0 => return Ok(Value::Nil),
        0xc2 | 0xc3 => return Ok(Value::Boolean(tag == 0xc3)),
        ..0x80 | 0xe0.. => return Ok(Value::Integer((tag as i8).into())),
        0xca => return Ok(Value::Number(f32::from_bits(word(4)? as u32).into())),
        0xcb => return Ok(Value::Number(f64::from_bits(word(8)?))),
        0xcc..=0xcf => return Ok(Value::Number(word(1 << (tag - 0xcc))? as f64)),
        0xd0..=0xd3 => {
            let unused = 64 - (8 << (tag - 0xd0));
            return Ok(Value::Number(((word(1 << (tag - 0xd0))? << unused) as i64 >> unused) as f64));
        }
        0x80..=0x9f => u64::from(tag & 15),
        0xa0..=0xbf => u64::from(tag & 31),
        0xd9 => word(1)?,
        0xda | 0xdc | 0xde => word(2)?,
        0xdb | 0xdd | 0xdf => word(4)?,
        _ => return Err(operands.fail("Bad data format in input.")),
    };
    if matches!(tag, 0xa0..=0xbf | 0xd9..=0xdb) {
        return operands.lua.create_string(from.take(len as usize).map_err(missing)?).map(Value::String);
    }
    if depth == UNPACKED_DEPTH {
        return Err(operands.fail("stack overflow (the input is nested too deeply)"));
    }
    let (table, is_map) = (operands.lua.create_table()?, matches!(tag, 0x80..=0x8f | 0xde | 0xdf));
    for index in 1..=len as i64 {
        match if is_map { read(operands, from, depth + 1)? } else { Value::Integer(index) } {
            Value::Nil => return Err(mlua::Error::runtime("table index is nil")),
            Value::Number(name) if name.is_nan() => return Err(mlua::Error::runtime("table index is NaN")),
            name => table.raw_set(name, read(operands, from, depth + 1)?)?,
        }
    }
    Ok(Value::Table(table))
}
