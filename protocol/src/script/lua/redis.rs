//! The `redis` table but for its calls, and the little that a script has of chance and of time.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{BString, Lua, MultiValue, Table, Value};
use rustix::time::{ClockId, clock_gettime};

use super::errors::reply;
use super::operands::{Operands, define};
use super::{Host, Settings};
use crate::commands::{REDIS_VERSION, SERVER_NAME};
use crate::resp::Version;
use crate::script::Sha;

const NUMBERS: &[(&str, i64)] = &[
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", 0x07_02_04),
    ("VALKEY_VERSION_NUM", 0x09_01_00),
];

const TEXTS: &[(&str, &str)] =
    &[("REDIS_VERSION", REDIS_VERSION), ("VALKEY_VERSION", "9.1.0"), ("SERVER_NAME", SERVER_NAME)];

/// A script's line in the log is cut at this length.
const LOGGED_BYTES: usize = 1024;

pub fn table(lua: &Lua, settings: &Rc<Settings>) -> mlua::Result<Table> {
    let (server, settings) = (lua.create_table_from(NUMBERS.iter().copied())?, Rc::clone(settings));
    TEXTS.iter().try_for_each(|&(name, text)| server.raw_set(name, text))?;
    define(lua, &server, "setresp", move |operands| {
        settings.version.set(match only_number(operands, "setresp")? {
            2 => Version::Resp2,
            3 => Version::Resp3,
            _ => return Err(reply("ERR RESP version must be 2 or 3.")),
        });
        Ok(())
    })?;
    define(lua, &server, "set_repl", |operands| match only_number(operands, "set_repl")? {
        0..=3 => Ok(()),
        _ => Err(reply("ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")),
    })?;
    define(lua, &server, "sha1hex", |operands| match operands.len() {
        1 => Ok(BString::from(operands.string(1).map_or_else(|_| Sha::of(b""), |text| Sha::of(&text.as_bytes())).0)),
        _ => Err(reply("ERR wrong number of arguments")),
    })?;
    define(lua, &server, "status_reply", |operands| single_field(operands, "ok", <[u8]>::to_vec))?;
    define(lua, &server, "error_reply", |operands| single_field(operands, "err", with_code))?;
    define(lua, &server, "log", log)?;
    define(lua, &server, "replicate_commands", |_| Ok(true))?;
    define(lua, &server, "breakpoint", |_| Ok(false))?;
    define(lua, &server, "debug", |_| Ok(()))?;
    Ok(server)
}

fn only_number(operands: &Operands<'_>, name: &str) -> mlua::Result<i64> {
    match operands.len() {
        1 => Ok(operands.integer_or(1, 0).unwrap_or(0)),
        _ => Err(reply(format!("ERR server.{name}() requires one argument."))),
    }
}

fn single_field(operands: &Operands<'_>, name: &str, make: fn(&[u8]) -> Vec<u8>) -> mlua::Result<Table> {
    let (name, text) = match operands.given(1) {
        Some(Value::String(text)) if operands.len() == 1 => (name, make(&text.as_bytes())),
        _ => ("err", b"ERR wrong number or type of arguments".to_vec()),
    };
    operands.lua.create_table_from([(name, BString::from(text))])
}

/// The first of several words is the code.
fn with_code(message: &[u8]) -> Vec<u8> {
    let message = message.strip_prefix(b"-").unwrap_or(message);
    let mut message = if message.contains(&b' ') { message.to_vec() } else { [b"ERR ", message].concat() };
    while message.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
    message
}

fn log(operands: &Operands<'_>) -> mlua::Result<()> {
    if operands.len() < 2 {
        return Err(reply("ERR server.log() requires two arguments or more."));
    }
    let level = operands.number(1).map_err(|_| reply("ERR First argument must be a number (log level)."))?;
    let mut line = Vec::new();
    for word in (2..=operands.len()).filter_map(|position| operands.string(position).ok()) {
        line.extend(word.as_bytes().iter().chain(b" ").take(LOGGED_BYTES - line.len()));
    }
    let line = String::from_utf8_lossy(line.trim_ascii_end()).escape_debug().to_string();
    match level as i64 {
        0 => tracing::trace!("a script says: {line}"),
        1 => tracing::debug!("a script says: {line}"),
        2 => tracing::info!("a script says: {line}"),
        3 => tracing::warn!("a script says: {line}"),
        _ => return Err(reply("ERR Invalid log level.")),
    }
    Ok(())
}

/// The one user may run every command.
pub fn check_command(arguments: MultiValue, most_bytes: usize, host: &dyn Host) -> mlua::Result<Value> {
    let mut words = crate::resp::Words::default();
    super::convert::spell(arguments, most_bytes, &mut words).map_err(reply)?;
    host.may_run(&words.list())
        .map(Value::Boolean)
        .ok_or_else(|| reply("ERR Invalid command passed to server.acl_check_cmd()"))
}

/// The generator is POSIX's `lrand48`, so a seed gives the numbers that it gives in Redis.
pub fn add_chance_and_time(lua: &Lua, host: &Table) -> mlua::Result<()> {
    let state = Rc::new(Cell::new(fastrand::u64(..)));
    let seeded = Rc::clone(&state);
    define(lua, host, "randomseed", move |operands| {
        operands.number(1).map(|seed| seeded.set(u64::from(seed as i64 as u32) << 16 | 0x330e))
    })?;
    define(lua, host, "random", move |operands| {
        const RANGE: u64 = i32::MAX as u64;
        state.update(|state| state.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1));
        let fraction = ((state.get() >> 17) % RANGE) as f64 / RANGE as f64;
        let (least, most) = match operands.len() {
            0 => return Ok(fraction),
            1 => (1.0, operands.number(1)?.trunc()),
            2 => (operands.number(1)?.trunc(), operands.number(2)?.trunc()),
            _ => return Err(operands.fail("wrong number of arguments")),
        };
        if least <= most {
            Ok((fraction * (most - least + 1.0)).floor() + least)
        } else {
            Err(operands.bad(operands.len(), "interval is empty"))
        }
    })?;
    define(lua, host, "clock", |_| {
        let used = clock_gettime(ClockId::ThreadCPUTime);
        Ok(used.tv_sec as f64 + used.tv_nsec as f64 / 1e9)
    })
}
