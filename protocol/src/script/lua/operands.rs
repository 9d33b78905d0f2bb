//! The arguments of a library's function, checked with the words of Lua's own.

use std::fmt::Display;

use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value};

use super::errors::raise;

/// A function returns so many values at most, since each has a place among mlua's 8,000 until it has.
pub const RESULTS: usize = 7000;

pub struct Operands<'a> {
    pub lua: &'a Lua,
    name: &'static str,
    pub values: MultiValue,
}

pub fn number_in(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

pub fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) | Value::Error(_) => "userdata",
        other => other.type_name(),
    }
}

/// Adds a function to a library.
pub fn define<R: IntoLuaMulti>(
    lua: &Lua,
    library: &Table,
    name: &'static str,
    body: impl Fn(&Operands<'_>) -> mlua::Result<R> + 'static,
) -> mlua::Result<()> {
    library.raw_set(name, lua.create_function(move |lua, values| body(&Operands { lua, name, values }))?)
}

/// Positions count from 1.
impl Operands<'_> {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// `None` for nil too.
    pub fn given(&self, position: usize) -> Option<&Value> {
        self.values.get(position - 1).filter(|value| !value.is_nil())
    }

    pub fn fail(&self, message: impl Display) -> Error {
        raise(self.lua, message)
    }

    pub fn bad(&self, position: usize, complaint: impl Display) -> Error {
        self.fail(format_args!("bad argument #{position} to '{}' ({complaint})", self.name))
    }

    fn expected(&self, position: usize, what: &str) -> Error {
        self.bad(
            position,
            format_args!("{what} expected, got {}", self.values.get(position - 1).map_or("no value", type_of)),
        )
    }

    pub fn number(&self, position: usize) -> mlua::Result<f64> {
        let number = match self.given(position) {
            Some(text @ Value::String(_)) => self.lua.coerce_number(text.clone())?,
            value => value.and_then(number_in),
        };
        number.ok_or_else(|| self.expected(position, "number"))
    }

    pub fn integer_or(&self, position: usize, default: i64) -> mlua::Result<i64> {
        self.given(position).map_or(Ok(default), |_| self.number(position).map(|number| number as i64))
    }

    pub fn string(&self, position: usize) -> mlua::Result<LuaString> {
        let text = self.given(position).map(|value| self.lua.coerce_string(value.clone())).transpose()?;
        text.flatten().ok_or_else(|| self.expected(position, "string"))
    }
}
