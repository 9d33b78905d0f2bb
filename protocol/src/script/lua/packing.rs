//! `struct`: values to and from the bytes that a format describes.

use std::rc::Rc;

use mlua::{Lua, MultiValue, Table, Value};

use super::Settings;
use super::errors::no_memory;
use super::operands::{Operands, RESULTS, define, number_in};

const WIDEST_INTEGER_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    /// So many bytes. With none, all that the string has, or as many as the number before says.
    Fixed,
    Terminated,
    Padding,
}

struct Item {
    kind: Kind,
    len: usize,
    is_big_endian: bool,
    alignment: usize,
}

impl Item {
    /// Between its order and little-endian.
    fn turn(&self, bytes: &mut [u8]) {
        if self.is_big_endian {
            bytes.reverse();
        }
    }
}

struct Format<'a> {
    operands: &'a Operands<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(operands: &'a Operands<'a>, text: &'a [u8]) -> Self {
        Self { operands, rest: crate::resp::until_nul(text), is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    fn number_or(&mut self, default: usize) -> mlua::Result<usize> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        let number =
            digits.iter().try_fold(0_i32, |number, digit| number.checked_mul(10)?.checked_add((digit - b'0').into()));
        let number = number.ok_or_else(|| self.operands.fail("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { number as usize })
    }

    fn next(&mut self) -> mlua::Result<Option<Item>> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, len) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    len @ ..=WIDEST_INTEGER_BYTES => (integer, len),
                    len => {
                        return Err(self
                            .operands
                            .fail(format_args!("integral size {len} is larger than limit of {WIDEST_INTEGER_BYTES}")));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Fixed, self.number_or(1)?),
                b's' => (Kind::Terminated, 0),
                b'<' | b'>' | b' ' => {
                    self.is_big_endian = if letter == b' ' { self.is_big_endian } else { letter == b'>' };
                    continue;
                }
                b'!' => {
                    self.alignment = self.number_or(8)?;
                    if !self.alignment.is_power_of_two() {
                        return Err(self
                            .operands
                            .fail(format_args!("alignment {} is not a power of 2", self.alignment)));
                    }
                    continue;
                }
                _ => {
                    return Err(self
                        .operands
                        .bad(1, format_args!("invalid format option '{}'", letter.escape_ascii())));
                }
            };
            let alignment = if kind == Kind::Fixed { 1 } else { len.clamp(1, self.alignment) };
            return Ok(Some(Item { kind, len, is_big_endian: self.is_big_endian, alignment }));
        }
        Ok(None)
    }
}

pub fn table(lua: &Lua, settings: &Rc<Settings>) -> mlua::Result<Table> {
    let (library, settings) = (lua.create_table()?, Rc::clone(settings));
    define(lua, &library, "pack", move |operands| {
        operands.lua.create_string(pack(operands, settings.memory_bytes.get())?)
    })?;
    define(lua, &library, "unpack", unpack)?;
    define(lua, &library, "size", size)?;
    Ok(library)
}

fn pack(operands: &Operands<'_>, most_bytes: usize) -> mlua::Result<Vec<u8>> {
    let text = operands.string(1)?.as_bytes();
    let (mut format, mut bytes, mut position) = (Format::new(operands, &text), Vec::new(), 1);
    while let Some(item) = format.next()? {
        if bytes.len() > most_bytes {
            return Err(no_memory());
        }
        let start = bytes.len().next_multiple_of(item.alignment);
        bytes.resize(start, 0);
        position += usize::from(item.kind != Kind::Padding);
        if position > operands.len() {
            let what = if matches!(item.kind, Kind::Fixed | Kind::Terminated) { "string" } else { "number" };
            return Err(operands.bad(position, format_args!("{what} expected, got nil")));
        }
        match item.kind {
            Kind::Padding => bytes.push(0),
            Kind::Fixed | Kind::Terminated => {
                let string = operands.string(position)?.as_bytes();
                let part = string.get(..if item.len == 0 { string.len() } else { item.len });
                bytes.extend_from_slice(part.ok_or_else(|| operands.bad(position + 1, "string too short"))?);
                bytes.extend((item.kind == Kind::Terminated).then_some(0));
            }
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let number = operands.number(position)?;
                let word = match item.kind {
                    Kind::Float if item.len == 4 => (number as f32).to_bits().into(),
                    Kind::Float => number.to_bits(),
                    _ if number < 0.0 => number as i64 as u64,
                    _ => number as u64,
                };
                bytes.extend(word.to_le_bytes());
                bytes.resize(start + item.len, 0);
                item.turn(&mut bytes[start..]);
            }
        }
    }
    Ok(bytes)
}

/// The last result is the position after what has been read.
fn unpack(operands: &Operands<'_>) -> mlua::Result<MultiValue> {
    let (text, data) = (operands.string(1)?.as_bytes(), operands.string(2)?.as_bytes());
    let start = usize::try_from(operands.integer_or(3, 1)?.saturating_sub(1));
    let mut at = start.map_err(|_| operands.bad(3, "offset must be 1 or greater"))?;
    let (mut format, mut values) = (Format::new(operands, &text), MultiValue::new());
    let too_short = || operands.bad(2, "data string too short");
    while let Some(item) = format.next()? {
        if values.len() == RESULTS {
            return Err(operands.fail("too many results"));
        }
        at = at.next_multiple_of(item.alignment);
        let rest = data.get(at..).ok_or_else(too_short)?;
        let len = match item.kind {
            Kind::Terminated => memchr::memchr(0, rest).ok_or_else(|| operands.fail("unfinished string in data"))?,
            Kind::Fixed if item.len == 0 => {
                let len = values.pop_back().as_ref().and_then(number_in);
                Some(len.ok_or_else(|| operands.fail("format 'c0' needs a previous size"))?)
                    .filter(|len| *len >= 0.0)
                    .ok_or_else(too_short)? as usize
            }
            _ => item.len,
        };
        let bytes = rest.get(..len).ok_or_else(too_short)?;
        at += len + usize::from(item.kind == Kind::Terminated);
        if matches!(item.kind, Kind::Fixed | Kind::Terminated) {
            values.push_back(Value::String(operands.lua.create_string(bytes)?));
            continue;
        }
        let mut wide = [0; WIDEST_INTEGER_BYTES];
        wide[..len].copy_from_slice(bytes);
        item.turn(&mut wide[..len]);
        let (word, unused) = (u64::from_le_bytes(*wide.first_chunk().expect("it is longer")), 64 - 8 * len.clamp(1, 8));
        values.push_back(Value::Number(match item.kind {
            Kind::Padding => continue,
            Kind::Float if len == 4 => f32::from_bits(word as u32).into(),
            Kind::Float => f64::from_bits(word),
            Kind::Signed => ((word << unused) as i64 >> unused) as f64,
            _ => word as f64,
        }));
    }
    values.push_back(Value::Number(at as f64 + 1.0));
    Ok(values)
}

fn size(operands: &Operands<'_>) -> mlua::Result<usize> {
    let text = operands.string(1)?.as_bytes();
    let (mut format, mut size) = (Format::new(operands, &text), 0_usize);
    while let Some(item) = format.next()? {
        size = match item.kind {
            Kind::Terminated => return Err(operands.bad(1, "option 's' has no fixed size")),
            Kind::Fixed if item.len == 0 => return Err(operands.bad(1, "option 'c0' has no fixed size")),
            _ => size.next_multiple_of(item.alignment) + item.len,
        };
    }
    Ok(size)
}
