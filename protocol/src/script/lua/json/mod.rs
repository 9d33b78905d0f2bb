//! `cjson`: JSON, with the options and the errors of Lua CJSON 2.1.

mod decode;
mod encode;

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Lua, Table, Value};

use super::Settings;
use super::operands::{Operands, define};

/// Whatever the options say, nothing is nested deeper.
const DEEPEST: i64 = 2000;

#[derive(Clone, Copy)]
pub struct Options {
    encode_depth: i64,
    decode_depth: i64,
    precision: i64,
    /// Whether an array with too many gaps becomes an object, and not an error.
    converts_sparse: i64,
    sparse_ratio: i64,
    sparse_safe: i64,
    /// For infinities and NaN: 0 is an error, 1 their names, and 2 null.
    encodes_invalid: i64,
    decodes_invalid: i64,
    /// It has no effect.
    keeps_buffer: i64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            encode_depth: 1000,
            decode_depth: 1000,
            precision: 14,
            converts_sparse: 0,
            sparse_ratio: 2,
            sparse_safe: 10,
            encodes_invalid: 0,
            decodes_invalid: 1,
            keeps_buffer: 1,
        }
    }
}

#[derive(Clone, Copy)]
enum Range {
    Integers(i64, i64),
    /// The first two also go as false and true.
    Words(&'static [&'static str]),
}

const SWITCH: Range = Range::Words(&["off", "on"]);
const POSITIVE: Range = Range::Integers(1, i32::MAX as i64);
const NATURAL: Range = Range::Integers(0, i32::MAX as i64);

type Field = (fn(&mut Options) -> &mut i64, Range);

const SETTERS: &[(&str, &[Field])] = &[
    ("encode_max_depth", &[(|options| &mut options.encode_depth, POSITIVE)]),
    ("decode_max_depth", &[(|options| &mut options.decode_depth, POSITIVE)]),
    ("encode_number_precision", &[(|options| &mut options.precision, Range::Integers(1, 14))]),
    ("encode_keep_buffer", &[(|options| &mut options.keeps_buffer, SWITCH)]),
    ("encode_invalid_numbers", &[(|options| &mut options.encodes_invalid, Range::Words(&["off", "on", "null"]))]),
    ("decode_invalid_numbers", &[(|options| &mut options.decodes_invalid, SWITCH)]),
    (
        "encode_sparse_array",
        &[
            (|options| &mut options.converts_sparse, SWITCH),
            (|options| &mut options.sparse_ratio, NATURAL),
            (|options| &mut options.sparse_safe, NATURAL),
        ],
    ),
];

/// Sets a field if its argument is there, and returns what it is.
fn set(operands: &Operands<'_>, position: usize, field: &mut i64, range: Range) -> mlua::Result<Value> {
    *field = match (operands.given(position), range) {
        (None, _) => *field,
        (Some(_), Range::Integers(least, most)) => Some(operands.integer_or(position, 0)?)
            .filter(|number| (least..=most).contains(number))
            .ok_or_else(|| operands.bad(position, format_args!("expected integer between {least} and {most}")))?,
        (Some(Value::Boolean(truth)), Range::Words(_)) => (*truth).into(),
        (Some(_), Range::Words(words)) => {
            let word = operands.string(position)?.to_string_lossy();
            words
                .iter()
                .position(|own| *own == word)
                .ok_or_else(|| operands.bad(position, format_args!("invalid option '{word}'")))? as i64
        }
    };
    match range {
        Range::Integers(..) => Ok(Value::Integer(*field)),
        Range::Words(_) if *field < 2 => Ok(Value::Boolean(*field == 1)),
        Range::Words(words) => operands.lua.create_string(words[*field as usize]).map(Value::String),
    }
}

fn only_one<'a>(operands: &'a Operands<'_>) -> mlua::Result<&'a Value> {
    operands.values.front().filter(|_| operands.len() == 1).ok_or_else(|| operands.bad(1, "expected 1 argument"))
}

pub fn table(lua: &Lua, settings: &Rc<Settings>, options: &Rc<Cell<Options>>) -> mlua::Result<Table> {
    let library = lua.create_table_from([("_NAME", "cjson"), ("_VERSION", "2.1.0")])?;
    library.raw_set("null", Value::NULL)?;
    for &(name, fields) in SETTERS {
        let options = Rc::clone(options);
        define(lua, &library, name, move |operands| {
            let mut next = options.get();
            let values = fields
                .iter()
                .zip(1..)
                .map(|(&(field, range), position)| set(operands, position, field(&mut next), range));
            values.collect::<mlua::Result<mlua::MultiValue>>().inspect(|_| options.set(next))
        })?;
    }
    let (own_options, own_settings) = (Rc::clone(options), Rc::clone(settings));
    define(lua, &library, "encode", move |operands| {
        encode::encode(operands, only_one(operands)?, own_options.get(), own_settings.memory_bytes.get())
    })?;
    let (options, settings) = (Rc::clone(options), Rc::clone(settings));
    define(lua, &library, "decode", move |operands| {
        only_one(operands)?;
        decode::decode(operands, &operands.string(1)?.as_bytes(), options.get())
    })?;
    define(lua, &library, "new", move |operands| table(operands.lua, &settings, &Rc::default()))?;
    Ok(library)
}
