//! `redis.register_function`, which only a library's own code has.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use mlua::{Lua, MultiValue, Table, Value};

use super::errors::{no_memory, reply};
use super::{Code, Settings};
use crate::dispatch::CommandError;
use crate::script::ScriptFlags;
use crate::script::library::{Function, check_name};

struct Open {
    library: Vec<u8>,
    functions: Vec<(Function, Code)>,
    bytes: usize,
}

/// Those of the library that is being loaded.
#[derive(Default)]
pub struct Registrations(RefCell<Option<Open>>);

impl Registrations {
    pub fn open(&self, library: &[u8]) {
        self.0.replace(Some(Open { library: library.into(), functions: Vec::new(), bytes: 0 }));
    }

    pub fn close(&self) -> Result<Vec<(Function, Code)>, CommandError> {
        let functions = self.0.take().map(|open| open.functions).filter(|functions| !functions.is_empty());
        let (functions, mut names) =
            (functions.ok_or(CommandError::Fixed("ERR No functions registered"))?, HashSet::new());
        for (Function { name, .. }, _) in &functions {
            check_name("Function", name)?;
            if !names.insert(name.to_ascii_lowercase()) {
                return Err(CommandError::Fixed("ERR Function already exists in the library"));
            }
        }
        Ok(functions)
    }
}

#[derive(Default)]
struct Request {
    name: Option<Vec<u8>>,
    callback: Option<mlua::Function>,
    flags: ScriptFlags,
    description: Option<Vec<u8>>,
}

fn text(lua: &Lua, value: Value, what: &str) -> mlua::Result<Vec<u8>> {
    let text = lua
        .coerce_string(value)?
        .ok_or_else(|| reply(format!("ERR {what} server.register_function must be a string")))?;
    Ok(text.as_bytes().to_vec())
}

fn callback(value: Value, what: &str) -> mlua::Result<mlua::Function> {
    value.as_function().cloned().ok_or_else(|| reply(format!("ERR {what} server.register_function must be a function")))
}

fn flags(value: Value) -> mlua::Result<ScriptFlags> {
    let Value::Table(names) = value else {
        return Err(reply(
            "ERR flags argument to server.register_function must be a table representing function flags",
        ));
    };
    let flag =
        |name: Value| name.as_string().and_then(|name| ScriptFlags::named(&name.as_bytes().to_ascii_lowercase()));
    names.sequence_values().map(|name| flag(name?).ok_or_else(|| reply("ERR unknown flag given"))).collect()
}

fn named(lua: &Lua, table: &Table) -> mlua::Result<Request> {
    let mut request = Request::default();
    table.for_each(|name: Value, value| {
        match &text(lua, name, "named argument key given to")?.to_ascii_lowercase()[..] {
            b"function_name" => request.name = Some(text(lua, value, "function_name argument given to")?),
            b"description" => request.description = Some(text(lua, value, "description argument given to")?),
            b"callback" => request.callback = Some(callback(value, "callback argument given to")?),
            b"flags" => request.flags = flags(value)?,
            _ => return Err(reply("ERR unknown argument given to server.register_function")),
        }
        Ok(())
    })?;
    Ok(request)
}

pub fn function(lua: &Lua, settings: &Rc<Settings>) -> mlua::Result<mlua::Function> {
    let settings = Rc::clone(settings);
    lua.create_function(move |lua, arguments: MultiValue| {
        let Request { name, callback, flags, description } = match &arguments.into_vec()[..] {
            [Value::Table(table)] => named(lua, table)?,
            [_] => {
                return Err(reply(
                    "ERR calling server.register_function with a single argument is only applicable to Lua table (representing named arguments).",
                ));
            }
            [name, body] => Request {
                name: Some(text(lua, name.clone(), "first argument to")?),
                callback: Some(callback(body.clone(), "second argument to")?),
                ..Request::default()
            },
            _ => return Err(reply("ERR wrong number of arguments to server.register_function")),
        };
        let name = name.ok_or_else(|| reply("ERR server.register_function must get a function name argument"))?;
        let callback = callback.ok_or_else(|| reply("ERR server.register_function must get a callback argument"))?;
        let mut open = settings.registrations.0.borrow_mut();
        let open = open.as_mut().ok_or_else(|| reply("ERR server.register_function can only be called on FUNCTION LOAD command"))?;
        open.bytes += 128 + open.library.len() + name.len() + description.as_ref().map_or(0, Vec::len);
        if open.bytes > settings.memory_bytes.get() {
            return Err(no_memory());
        }
        let code = Code(Rc::new(lua.create_registry_value(callback)?));
        open.functions.push((Function { library: open.library.clone(), name, flags, description }, code));
        Ok(())
    })
}
