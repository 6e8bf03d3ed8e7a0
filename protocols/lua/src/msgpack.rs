//! The `cmsgpack` library.

use mlua::{Lua, MultiValue, Table, Value};

use crate::{
    MAX_DEPTH,
    meter::Meter,
    native::{Failure, Native, one, text_of},
};

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack)];

/// As in Redis, tables that are nested deeper are packed as nil.
const MAX_PACKED_DEPTH: usize = 16;
/// Lua can return no more values than this.
const MAX_RESULTS: usize = 7000;
const NIL: u8 = 0xc0;

fn pack(lua: &Lua, meter: &Meter, arguments: MultiValue) -> Result<MultiValue, Failure> {
    if arguments.is_empty() {
        return Err("MessagePack pack needs input.".into());
    }
    let mut out = Vec::new();
    arguments.iter().try_for_each(|value| push(meter, value, 0, &mut out))?;
    Ok(one(Value::String(lua.create_string(out)?)))
}

/// Appends the first of the markers whose width holds the number, and then the number.
fn push_sized(out: &mut Vec<u8>, number: i64, markers: &[(u8, usize)]) {
    let bits = if number < 0 { 65 - number.leading_ones() } else { 64 - number.leading_zeros() };
    if let Some(&(marker, width)) = markers.iter().find(|(_, width)| bits as usize <= 8 * width) {
        out.push(marker);
        out.extend_from_slice(&number.to_be_bytes()[8 - width..]);
    }
}

fn push(meter: &Meter, value: &Value, depth: usize, out: &mut Vec<u8>) -> mlua::Result<()> {
    meter.step_with(out.len())?;
    match *value {
        Value::Boolean(truth) => out.push(0xc2 + u8::from(truth)),
        Value::Integer(number @ -32..128) => out.push(number as u8),
        Value::Integer(number @ 0..) => {
            push_sized(out, number, &[(0xcc, 1), (0xcd, 2), (0xce, 4), (0xcf, 8)])
        }
        Value::Integer(number) => {
            push_sized(out, number, &[(0xd0, 1), (0xd1, 2), (0xd2, 4), (0xd3, 8)])
        }
        Value::Number(number) if f64::from(number as f32) == number => {
            out.push(0xca);
            out.extend((number as f32).to_be_bytes());
        }
        Value::Number(number) => {
            out.push(0xcb);
            out.extend(number.to_be_bytes());
        }
        Value::String(ref text) => {
            let bytes = text.as_bytes();
            match bytes.len() {
                length @ ..32 => out.push(0xa0 + length as u8),
                length => push_sized(out, length as i64, &[(0xd9, 1), (0xda, 2), (0xdb, 4)]),
            }
            out.extend_from_slice(&bytes);
        }
        Value::Table(ref table) if depth < MAX_PACKED_DEPTH => {
            push_table(meter, table, depth + 1, out)?
        }
        _ => out.push(NIL),
    }
    Ok(())
}

fn push_table(meter: &Meter, table: &Table, depth: usize, out: &mut Vec<u8>) -> mlua::Result<()> {
    let count = table.pairs::<Value, Value>().count();
    let is_array = table.sequence_values::<Value>().count() == count;
    let (short, long) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    match count {
        ..16 => out.push(short + count as u8),
        _ => push_sized(out, count as i64, &[(long, 2), (long + 1, 4)]),
    }
    if is_array {
        return table.sequence_values().try_for_each(|value| push(meter, &value?, depth, out));
    }
    table.for_each(|key: Value, value: Value| {
        push(meter, &key, depth, out)?;
        push(meter, &value, depth, out)
    })
}

fn unpack(lua: &Lua, meter: &Meter, arguments: MultiValue) -> Result<MultiValue, Failure> {
    let bytes = text_of(lua, arguments.front())?.as_bytes();
    let mut reader = Reader { lua, meter, rest: &bytes };
    let mut values = MultiValue::new();
    while !reader.rest.is_empty() {
        if values.len() == MAX_RESULTS {
            return Err("too many return values at once".into());
        }
        values.push_back(reader.value(0)?);
    }
    Ok(values)
}

struct Reader<'a> {
    lua: &'a Lua,
    meter: &'a Meter,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: u64) -> Result<&'a [u8], Failure> {
        Ok(self.rest.split_off(..length as usize).ok_or("Missing bytes in input.")?)
    }

    fn number(&mut self, width: u64) -> Result<u64, Failure> {
        Ok(self.take(width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value, Failure> {
        self.meter.step()?;
        let marker = self.number(1)?;
        Ok(match marker {
            _ if depth > MAX_DEPTH => return Err("too much nesting in input".into()),
            ..0x80 | 0xe0.. => Value::Number((marker as i8).into()),
            0xc0 => Value::Nil,
            0xc2 | 0xc3 => Value::Boolean(marker == 0xc3),
            0xca => Value::Number(f32::from_bits(self.number(4)? as u32).into()),
            0xcb => Value::Number(f64::from_bits(self.number(8)?)),
            0xcc..=0xcf => Value::Number(self.number(1 << (marker - 0xcc))? as f64),
            0xd0..=0xd3 => {
                let width = 1 << (marker - 0xd0);
                let unused = 64 - 8 * width;
                Value::Number(((self.number(width)? << unused) as i64 >> unused) as f64)
            }
            0xa0..=0xbf | 0xc4..=0xc6 | 0xd9..=0xdb => {
                let length = match marker {
                    ..=0xbf => marker - 0xa0,
                    0xc4..=0xc6 => self.number(1 << (marker - 0xc4))?,
                    _ => self.number(1 << (marker - 0xd9))?,
                };
                Value::String(self.lua.create_string(self.take(length)?)?)
            }
            0x80..=0x9f => self.table(marker & 15, marker < 0x90, depth)?,
            0xdc..=0xdf => {
                let count = self.number(2 << (marker & 1))?;
                self.table(count, marker >= 0xde, depth)?
            }
            _ => return Err("Bad data format in input.".into()),
        })
    }

    fn table(&mut self, count: u64, is_map: bool, depth: usize) -> Result<Value, Failure> {
        let table = self.lua.create_table()?;
        for index in 1..=count {
            let key = if is_map { self.value(depth + 1)? } else { Value::Integer(index as i64) };
            if key.is_nil() || key.as_number().is_some_and(f64::is_nan) {
                return Err("table index is nil or NaN".into());
            }
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }
}
