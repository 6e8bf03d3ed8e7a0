//! The `bit` library: operations on 32-bit integers.

use mlua::{Lua, MultiValue, Value};

use crate::native::{Failure, Native, number_of, one};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |lua, _, it| unary(lua, &it, |a| a)),
    ("bnot", |lua, _, it| unary(lua, &it, |a| !a)),
    ("bswap", |lua, _, it| unary(lua, &it, u32::swap_bytes)),
    ("band", |lua, _, it| fold(lua, &it, |a, b| a & b)),
    ("bor", |lua, _, it| fold(lua, &it, |a, b| a | b)),
    ("bxor", |lua, _, it| fold(lua, &it, |a, b| a ^ b)),
    ("lshift", |lua, _, it| shift(lua, &it, u32::wrapping_shl)),
    ("rshift", |lua, _, it| shift(lua, &it, u32::wrapping_shr)),
    ("arshift", |lua, _, it| shift(lua, &it, |a, n| (a as i32).wrapping_shr(n) as u32)),
    ("rol", |lua, _, it| shift(lua, &it, u32::rotate_left)),
    ("ror", |lua, _, it| shift(lua, &it, u32::rotate_right)),
    ("tohex", |lua, _, it| to_hex(lua, &it)),
];

type Results = Result<MultiValue, Failure>;

fn bits_of(lua: &Lua, argument: Option<&Value>) -> Result<u32, Failure> {
    Ok(number_of(lua, argument)?.round_ties_even() as i64 as u32)
}

fn signed(bits: u32) -> Results {
    Ok(one(Value::Number((bits as i32).into())))
}

fn unary(lua: &Lua, arguments: &MultiValue, operation: fn(u32) -> u32) -> Results {
    signed(operation(bits_of(lua, arguments.front())?))
}

fn shift(lua: &Lua, arguments: &MultiValue, operation: fn(u32, u32) -> u32) -> Results {
    signed(operation(bits_of(lua, arguments.front())?, bits_of(lua, arguments.get(1))?))
}

fn fold(lua: &Lua, arguments: &MultiValue, operation: fn(u32, u32) -> u32) -> Results {
    let mut bits = bits_of(lua, arguments.front())?;
    for argument in arguments.iter().skip(1) {
        bits = operation(bits, bits_of(lua, Some(argument))?);
    }
    signed(bits)
}

/// A negative number of digits asks for capitals.
fn to_hex(lua: &Lua, arguments: &MultiValue) -> Results {
    let all = format!("{:08x}", bits_of(lua, arguments.front())?);
    let digits = if arguments.len() > 1 { bits_of(lua, arguments.get(1))? as i32 } else { 8 };
    let text = &all[8 - digits.unsigned_abs().min(8) as usize..];
    let text = if digits < 0 { text.to_uppercase() } else { text.to_owned() };
    Ok(one(Value::String(lua.create_string(text)?)))
}
