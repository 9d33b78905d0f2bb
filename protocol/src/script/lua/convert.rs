//! Between Lua's values and RESP.

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::Settings;
use super::errors::{self, no_memory};
use crate::resp::{DoubleText, Reply, Token, Version, Words};

/// No reply of a script's is nested deeper.
const DEPTH: usize = 1000;

/// The fields that make a table something other than an array.
pub struct Names {
    err: LuaString,
    ok: LuaString,
    double: LuaString,
    big_number: LuaString,
    verbatim_string: LuaString,
    map: LuaString,
    set: LuaString,
}

impl Names {
    pub fn new(lua: &Lua) -> mlua::Result<Self> {
        let [err, ok, double, big_number, verbatim, map, set] =
            ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"].map(|name| lua.create_string(name));
        Ok(Self {
            err: err?,
            ok: ok?,
            double: double?,
            big_number: big_number?,
            verbatim_string: verbatim?,
            map: map?,
            set: set?,
        })
    }
}

/// Makes a command's arguments of a call's.
#[inline]
pub fn spell(arguments: MultiValue, most_bytes: usize, words: &mut Words) -> Result<(), &'static str> {
    if arguments.is_empty() {
        return Err("ERR Please specify at least one argument for this call");
    }
    for argument in arguments {
        match argument {
            Value::String(text) => {
                let text = text.as_bytes();
                if words.bytes() + text.len() > most_bytes {
                    return Err("OOM the command's arguments are larger than lua-script-memory-limit");
                }
                words.push(&text);
            }
            Value::Integer(number) => words.push(&DoubleText::new(number as f64)),
            // Adding 0 makes -0 a plain 0.
            Value::Number(number) => words.push(&DoubleText::new(number + 0.0)),
            _ => return Err("ERR Command arguments must be strings or integers"),
        }
    }
    Ok(())
}

/// Makes a value of a command's reply. Lua has no limit on its memory meanwhile, so that is looked at here.
pub fn read(lua: &Lua, names: &Names, from: &mut &[u8], settings: &Settings) -> mlua::Result<Value> {
    let token = Token::read(from).ok_or_else(|| errors::reply("ERR the command has given no reply"))?;
    if lua.used_memory() + token.inner().saturating_mul(16) > settings.memory_bytes.get() {
        return Err(no_memory());
    }
    let text = |bytes: &[u8]| lua.create_string(bytes).map(Value::String);
    let field = |name: &LuaString, value: Value| lua.create_table_from([(name, value)]).map(Value::Table);
    let mut next = || read(lua, names, from, settings);
    match token {
        Token::Null if settings.version.get() == Version::Resp2 => Ok(Value::Boolean(false)),
        Token::Null => Ok(Value::Nil),
        Token::Integer(number) => Ok(Value::Number(number as f64)),
        Token::Boolean(truth) => Ok(Value::Boolean(truth)),
        Token::Bulk(bytes) => text(bytes),
        Token::Status(status) => field(&names.ok, text(status)?),
        Token::Error(message) => field(&names.err, text(message)?),
        Token::Double(number) => field(&names.double, Value::Number(number)),
        Token::BigNumber(digits) => field(&names.big_number, text(digits)?),
        Token::Verbatim { format, text: bytes } => {
            let parts = lua.create_table_from([("format", text(format)?), ("string", text(bytes)?)])?;
            field(&names.verbatim_string, Value::Table(parts))
        }
        Token::Array(len) | Token::Push(len) => {
            let items = lua.create_table_with_capacity(len, 0)?;
            (1..=len).try_for_each(|index| items.raw_seti(index, next()?))?;
            Ok(Value::Table(items))
        }
        Token::Set(len) => {
            let members = lua.create_table_with_capacity(0, len)?;
            (0..len).try_for_each(|_| members.raw_set(next()?, true))?;
            field(&names.set, Value::Table(members))
        }
        Token::Map(len) => {
            let pairs = lua.create_table_with_capacity(0, len)?;
            (0..len).try_for_each(|_| pairs.raw_set(next()?, next()?))?;
            field(&names.map, Value::Table(pairs))
        }
    }
}

/// Writes a script's result. `version` is the one that the script has chosen.
#[inline]
pub fn write(names: &Names, value: &Value, version: Version, most_bytes: usize, reply: &mut Reply) -> mlua::Result<()> {
    Writer { names, version, most_len: reply.len().saturating_add(most_bytes), reply }.value(value, 0)
}

struct Writer<'a> {
    names: &'a Names,
    version: Version,
    /// A few tables that hold each other many times over make a reply of any size.
    most_len: usize,
    reply: &'a mut Reply,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        match value {
            _ if self.reply.len() > self.most_len => return Err(no_memory()),
            _ if self.reply.has_overflowed() => {}
            Value::String(text) => self.reply.bulk(&text.as_bytes()),
            Value::Integer(number) if *number < i64::MAX => self.reply.integer(*number),
            // As x86-64 converts: what does not fit is the lowest integer.
            Value::Number(number) if number.abs() < i64::MAX as f64 => self.reply.integer(*number as i64),
            Value::Integer(_) | Value::Number(_) => self.reply.integer(i64::MIN),
            Value::Boolean(truth) if self.version == Version::Resp3 => self.reply.boolean(*truth),
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table(_) if depth == DEPTH => self.reply.error(b"ERR reached lua stack limit"),
            Value::Table(table) => return self.table(table, depth + 1),
            _ => self.reply.null(),
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        let Names { err, ok, double, big_number, verbatim_string, map, set } = self.names;
        let field = |name: &LuaString| table.raw_get::<Value>(name);
        if let Value::String(message) = field(err)? {
            self.reply.error(&message.as_bytes());
        } else if let Value::String(status) = field(ok)? {
            self.reply.line(b'+', &status.as_bytes());
        } else if let Some(number) = super::operands::number_in(&field(double)?) {
            self.reply.double(number);
        } else if let Value::String(digits) = field(big_number)? {
            self.reply.big_number(&digits.as_bytes());
        } else if let Value::Table(parts) = field(verbatim_string)?
            && let (Value::String(format), Value::String(text)) = (parts.raw_get("format")?, parts.raw_get("string")?)
        {
            let format = format.as_bytes();
            self.reply.verbatim_as([0, 1, 2].map(|at| format.get(at).copied().unwrap_or(b' ')), &text.as_bytes());
        } else if let Value::Table(pairs) = field(map)? {
            self.reply.map(count(&pairs)?);
            // `for_each` would nest calls into Lua, which allows 200.
            for pair in pairs.pairs() {
                let (name, value) = pair?;
                self.value(&name, depth)?;
                self.value(&value, depth)?;
            }
        } else if let Value::Table(members) = field(set)? {
            self.reply.set(count(&members)?);
            members.pairs::<Value, Value>().try_for_each(|pair| self.value(&pair?.0, depth))?;
        } else {
            self.reply.array(table.sequence_values::<Value>().count());
            table.sequence_values().try_for_each(|item| self.value(&item?, depth))?;
        }
        Ok(())
    }
}

pub fn count(table: &Table) -> mlua::Result<usize> {
    table.pairs::<Value, Value>().try_fold(0, |count, pair| pair.map(|_| count + 1))
}
