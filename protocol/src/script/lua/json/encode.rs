//! A Lua value as JSON.

use std::io::Write;

use mlua::{Error, LuaString, Table, Value};

use super::{DEEPEST, Options};
use crate::script::lua::errors::no_memory;
use crate::script::lua::operands::{Operands, number_in, type_of};

pub fn encode(operands: &Operands<'_>, value: &Value, options: Options, most_bytes: usize) -> mlua::Result<LuaString> {
    let mut encoder = Encoder { operands, options, most_bytes, text: Vec::new() };
    encoder.value(value, 0)?;
    operands.lua.create_string(encoder.text)
}

struct Encoder<'a> {
    operands: &'a Operands<'a>,
    options: Options,
    most_bytes: usize,
    text: Vec<u8>,
}

/// As C's `%.*g`, for a finite number.
fn general(number: f64, precision: usize) -> String {
    let scientific = format!("{number:.*e}", precision - 1);
    let (digits, exponent) = scientific.split_once('e').expect("it has an exponent");
    let exponent: i32 = exponent.parse().expect("that is an integer");
    let trimmed = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    match (-4..precision as i32).contains(&exponent) {
        true => trimmed(&format!("{number:.*}", (precision as i32 - 1 - exponent) as usize)),
        false => format!("{}e{exponent:+03}", trimmed(digits)),
    }
}

impl Encoder<'_> {
    fn refusal(&self, what: &str, why: &str) -> Error {
        self.operands.fail(format_args!("Cannot serialise {what}: {why}"))
    }

    fn value(&mut self, value: &Value, depth: i64) -> mlua::Result<()> {
        match value {
            _ if self.text.len() > self.most_bytes => return Err(no_memory()),
            Value::String(text) => self.string(&text.as_bytes())?,
            Value::Integer(number) => self.number(*number as f64)?,
            Value::Number(number) => self.number(*number)?,
            Value::Boolean(truth) => write!(self.text, "{truth}")?,
            Value::Table(table) => self.table(table, depth + 1)?,
            _ if value.is_nil() || value.is_null() => self.text.extend_from_slice(b"null"),
            _ => return Err(self.refusal(type_of(value), "type not supported")),
        }
        Ok(())
    }

    fn number(&mut self, number: f64) -> mlua::Result<()> {
        match self.options.encodes_invalid {
            _ if self.options.precision == 14 && (1.0..1e14).contains(&number.abs()) && number.fract() == 0.0 => {
                self.text.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
            }
            _ if number.is_finite() => self.text.extend(general(number, self.options.precision as usize).bytes()),
            0 => return Err(self.refusal("number", "must not be NaN or Inf")),
            1 => self.text.extend(number.to_string().to_lowercase().bytes()),
            _ => self.text.extend_from_slice(b"null"),
        }
        Ok(())
    }

    fn string(&mut self, bytes: &[u8]) -> mlua::Result<()> {
        self.text.push(b'"');
        for &byte in bytes {
            match byte {
                b'"' | b'\\' | b'/' => self.text.extend([b'\\', byte]),
                8 | 9 | 10 | 12 | 13 => self.text.extend([b'\\', b"btn_fr"[usize::from(byte - 8)]]),
                ..0x20 | 0x7f if self.text.len() > self.most_bytes => return Err(no_memory()),
                ..0x20 | 0x7f => write!(self.text, "\\u{byte:04x}")?,
                _ => self.text.push(byte),
            }
        }
        self.text.push(b'"');
        Ok(())
    }

    /// The highest index, if the table is an array and not empty.
    fn array_len(&self, table: &Table) -> mlua::Result<Option<usize>> {
        let (mut highest, mut count) = (0.0, 0.0);
        for pair in table.pairs::<Value, Value>() {
            let Some(index) = number_in(&pair?.0).filter(|index| *index >= 1.0 && index.fract() == 0.0) else {
                return Ok(None);
            };
            (highest, count) = (index.max(highest), count + 1.0);
        }
        let Options { sparse_ratio, sparse_safe, converts_sparse, .. } = self.options;
        match sparse_ratio > 0 && highest > count * sparse_ratio as f64 && highest > sparse_safe as f64 {
            true if converts_sparse == 0 => Err(self.refusal("table", "excessively sparse array")),
            is_sparse => Ok((!is_sparse && highest > 0.0).then_some(highest as usize)),
        }
    }

    fn table(&mut self, table: &Table, depth: i64) -> mlua::Result<()> {
        if depth > self.options.encode_depth.min(DEEPEST) {
            return Err(self.operands.fail(format_args!("Cannot serialise, excessive nesting ({depth})")));
        }
        if let Some(len) = self.array_len(table)? {
            for index in 1..=len {
                self.text.push(if index == 1 { b'[' } else { b',' });
                self.value(&table.raw_get(index)?, depth)?;
            }
            self.text.push(b']');
            return Ok(());
        }
        self.text.push(b'{');
        table.for_each(|name: Value, value: Value| {
            match (&name, number_in(&name)) {
                (Value::String(name), _) => self.string(&name.as_bytes())?,
                (_, Some(number)) => {
                    self.text.push(b'"');
                    self.number(number)?;
                    self.text.push(b'"');
                }
                _ => return Err(self.refusal(type_of(&name), "table key must be a number or string")),
            }
            self.text.push(b':');
            self.value(&value, depth).map(|()| self.text.push(b','))
        })?;
        self.text.pop_if(|last| *last == b',');
        self.text.push(b'}');
        Ok(())
    }
}
