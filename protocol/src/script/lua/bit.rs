//! `bit`: operations on the low 32 bits of numbers.

use mlua::{Lua, Table};

use super::operands::{Operands, define};

type Binary = fn(i32, i32) -> i32;

const FOLDS: [(&str, Binary); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];

const SHIFTS: [(&str, Binary); 5] = [
    ("lshift", |bits, by| bits.wrapping_shl(by as u32)),
    ("rshift", |bits, by| (bits as u32).wrapping_shr(by as u32) as i32),
    ("arshift", |bits, by| bits.wrapping_shr(by as u32)),
    ("rol", |bits, by| bits.rotate_left(by as u32)),
    ("ror", |bits, by| bits.rotate_right(by as u32)),
];

/// Rounds to even: the sum has the integer in its low bits.
fn bits(operands: &Operands<'_>, position: usize) -> mlua::Result<i32> {
    Ok((operands.number(position)? + (3_u64 << 51) as f64).to_bits() as i32)
}

pub fn table(lua: &Lua) -> mlua::Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "tobit", |operands| bits(operands, 1))?;
    define(lua, &library, "bnot", |operands| Ok(!bits(operands, 1)?))?;
    define(lua, &library, "bswap", |operands| Ok(bits(operands, 1)?.swap_bytes()))?;
    for (name, fold) in FOLDS {
        define(lua, &library, name, move |operands| {
            (2..=operands.len()).try_fold(bits(operands, 1)?, |all, position| Ok(fold(all, bits(operands, position)?)))
        })?;
    }
    for (name, shift) in SHIFTS {
        define(lua, &library, name, move |operands| Ok(shift(bits(operands, 1)?, bits(operands, 2)?)))?;
    }
    define(lua, &library, "tohex", |operands| {
        let (bits, digits) = (bits(operands, 1)?, if operands.len() > 1 { bits(operands, 2)? } else { 8 });
        let text = if digits < 0 { format!("{bits:08X}") } else { format!("{bits:08x}") };
        Ok(text[8 - digits.unsigned_abs().min(8) as usize..].to_owned())
    })?;
    Ok(library)
}
