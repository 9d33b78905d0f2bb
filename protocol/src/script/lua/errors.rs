//! Errors on their way through Lua.
//!
//! One that Rust raises is opaque to a script until the sandbox has it explained: as a string, or as a table with `err` if it is an
//! error reply.

use std::fmt;

use mlua::{BString, Error, Lua, Table, Value};

use super::Abort;
use crate::dispatch::CommandError;

/// The chunk's name. No error is blamed on its lines.
pub const SANDBOX: &str = "=sandbox";

const NO_MEMORY: &str = "not enough memory";

/// An error's text lies outside Lua's heap, where neither the limit nor the collector sees it. So it is cut to this.
const LONGEST_BYTES: usize = 1024;

#[derive(Debug)]
struct ErrorReply(BString);

impl fmt::Display for ErrorReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for ErrorReply {}

/// `message` starts with its code.
pub fn reply(message: impl AsRef<[u8]>) -> Error {
    let message = message.as_ref();
    Error::external(ErrorReply(message[..message.len().min(LONGEST_BYTES)].into()))
}

/// An error of a library's, which says where the script has called that.
pub fn raise(lua: &Lua, message: impl fmt::Display) -> Error {
    let text = format!("{}{message}", Place::of_script(lua).map(|place| place.prefix()).unwrap_or_default());
    Error::RuntimeError(text[..text.floor_char_boundary(LONGEST_BYTES)].into())
}

pub fn no_memory() -> Error {
    Error::MemoryError(NO_MEMORY.into())
}

pub fn unexpected(error: Error) -> CommandError {
    Failure::from(error).into_error()
}

struct Place {
    source: String,
    short_source: String,
    line: usize,
}

impl Place {
    /// The innermost line that is the script's own.
    fn of_script(lua: &Lua) -> Option<Self> {
        const LEVELS: usize = 16;
        let at = |level: usize| {
            lua.inspect_stack(level, |frame| {
                let (line, names) = (frame.current_line()?, frame.source());
                let source = names.source.filter(|source| source != SANDBOX)?.chars().take(256).collect();
                Some(Self { source, short_source: names.short_src?.into_owned(), line })
            })
        };
        (0..LEVELS).map_while(at).flatten().next()
    }

    fn prefix(&self) -> String {
        format!("{}:{}: ", self.short_source, self.line)
    }
}

/// Why a script has no result.
pub struct Failure {
    /// It starts with its code.
    pub message: Vec<u8>,
    place: Option<Vec<u8>>,
}

impl Failure {
    pub fn out_of_memory() -> Self {
        Self { message: b"OOM the script needs more memory than lua-script-memory-limit".into(), place: None }
    }

    pub fn into_error(self) -> CommandError {
        let place = self.place.map(|place| [b" script: on ", &place[..], b"."].concat());
        CommandError::Built([self.message, place.unwrap_or_default()].concat().into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match plain(&error) {
            Err(message) => Self { message, place: None },
            Ok(text) if text == NO_MEMORY.as_bytes() => Self::out_of_memory(),
            Ok(text) => Self { message: [b"ERR ", &text[..]].concat(), place: None },
        }
    }
}

/// The error's text, or the error reply that it is.
fn plain(error: &Error) -> Result<Vec<u8>, Vec<u8>> {
    match error {
        Error::CallbackError { cause, .. } => plain(cause),
        Error::RuntimeError(text) => Ok(text.clone().into()),
        Error::MemoryError(_) => Ok(NO_MEMORY.into()),
        _ => error
            .downcast_ref::<ErrorReply>()
            .map_or_else(|| Ok(error.to_string().into()), |reply| Err(reply.0.to_vec())),
    }
}

fn explain(lua: &Lua, problem: Value) -> mlua::Result<Value> {
    let Value::Error(error) = problem else { return Ok(problem) };
    // As if Lua had allocated the text itself.
    lua.gc_step()?;
    match plain(&error) {
        Ok(text) => lua.create_string(text).map(Value::String),
        Err(message) => lua.create_table_from([("err", BString::from(message))]).map(Value::Table),
    }
}

/// The handler of all that a script does not catch. It gives the message of the reply, and the place.
fn locate(lua: &Lua, problem: Value) -> mlua::Result<Table> {
    let place = Place::of_script(lua);
    let message = match explain(lua, problem)? {
        Value::Table(table) => match table.raw_get("err")? {
            Value::String(message) => message.as_bytes().to_vec(),
            _ => b"ERR unknown error".into(),
        },
        Value::String(text) => {
            let text = text.as_bytes();
            let in_sandbox = text
                .strip_prefix(&SANDBOX.as_bytes()[1..])
                .and_then(|rest| rest.splitn(2, |&byte| byte == b' ').nth(1));
            let prefix = place.as_ref().filter(|_| in_sandbox.is_some()).map(Place::prefix).unwrap_or_default();
            [b"ERR ", prefix.as_bytes(), in_sandbox.unwrap_or(&text)].concat()
        }
        Value::Nil => b"ERR nil".into(),
        Value::Boolean(truth) => format!("ERR {truth}").into(),
        Value::Integer(number) => format!("ERR {number}").into(),
        Value::Number(number) => format!("ERR {number}").into(),
        other => format!("ERR {}", other.type_name()).into(),
    };
    let place = place.map(|Place { source, line, .. }| format!("{source}:{line}").into_bytes());
    lua.create_sequence_from([message].into_iter().chain(place).map(BString::from))
}

/// What an entry of the sandbox has returned.
pub fn judge(outcome: mlua::Result<(bool, Value)>, abort: Option<Abort>) -> Result<Value, Failure> {
    let failure = match outcome {
        Ok((true, value)) if abort.is_none() => return Ok(value),
        Ok((false, Value::Table(located))) => {
            let (message, place): (BString, Option<BString>) = (located.raw_get(1)?, located.raw_get(2)?);
            match message.strip_prefix(b"ERR ") == Some(NO_MEMORY.as_bytes()) {
                true => Failure::out_of_memory(),
                false => Failure { message: message.into(), place: place.map(Into::into) },
            }
        }
        // The handler has not run, or has itself failed.
        Ok((_, Value::String(text))) => Error::RuntimeError(text.to_string_lossy()).into(),
        Ok((_, Value::Error(error))) => (*error).into(),
        Ok(_) => reply("ERR unknown error").into(),
        Err(error) => error.into(),
    };
    Err(match abort {
        Some(Abort(message)) => Failure { message: message.into(), ..failure },
        None => failure,
    })
}

/// The start of the table of functions that only the sandbox has.
pub fn functions(lua: &Lua) -> mlua::Result<Table> {
    lua.create_table_from([("explain", lua.create_function(explain)?), ("locate", lua.create_function(locate)?)])
}
