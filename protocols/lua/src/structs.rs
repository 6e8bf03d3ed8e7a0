//! The `struct` library: numbers and strings in binary, by a format such as `>I4c0`.

use mlua::{Lua, MultiValue, Value};

use crate::{
    meter::Meter,
    native::{Failure, Native, number_of, one, text_of},
};

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

const MAX_FORMAT_BYTES: usize = 4096;

/// One letter of a format.
struct Field {
    letter: u8,
    /// 0 for a string whose length the format does not give.
    size: usize,
    alignment: usize,
    is_big_endian: bool,
}

impl Field {
    /// Turns little-endian bytes into the field's order, or back.
    fn order(&self, bytes: &mut [u8]) {
        if self.is_big_endian {
            bytes.reverse();
        }
    }
}

fn fields(lua: &Lua, format: Option<&Value>) -> Result<Vec<Field>, Failure> {
    let format = text_of(lua, format)?.as_bytes();
    if format.len() > MAX_FORMAT_BYTES {
        return Err(Failure::Misuse(format!("a format has a limit of {MAX_FORMAT_BYTES} bytes")));
    }
    let mut rest = &format[..];
    let mut fields = Vec::new();
    let mut is_big_endian = false;
    let mut most_alignment = 1;
    while let Some(&letter) = rest.split_off_first() {
        let mut number = |default: usize| {
            let count = rest.iter().take_while(|it| it.is_ascii_digit()).count();
            let digits = str::from_utf8(rest.split_off(..count).unwrap_or_default());
            match digits.unwrap_or_default() {
                "" => Ok(default),
                digits => {
                    digits.parse::<u32>().map(|it| it as usize).or(Err("integral size overflow"))
                }
            }
        };
        let size = match letter {
            b'b' | b'B' | b'x' => 1,
            b'h' | b'H' => 2,
            b'f' => 4,
            b'l' | b'L' | b'T' | b'd' => 8,
            b'i' | b'I' => Some(number(4)?)
                .filter(|it| (1..=8).contains(it))
                .ok_or("integral size is not from 1 to 8")?,
            b'c' => number(1)?,
            b's' => 0,
            _ => {
                match letter {
                    b'>' | b'<' | b'=' => is_big_endian = letter == b'>',
                    b'!' => most_alignment = number(8)?.clamp(1, 8),
                    b' ' => {}
                    _ => {
                        return Err(Failure::Misuse(format!(
                            "invalid format option '{}'",
                            letter.escape_ascii()
                        )));
                    }
                }
                continue;
            }
        };
        let alignment = if letter == b'c' { 1 } else { size.clamp(1, most_alignment) };
        fields.push(Field { letter, size, alignment, is_big_endian });
    }
    Ok(fields)
}

fn pack(lua: &Lua, meter: &Meter, arguments: MultiValue) -> Result<MultiValue, Failure> {
    let mut out = Vec::new();
    let mut values = arguments.iter().skip(1);
    for field in fields(lua, arguments.front())? {
        meter.step_with(out.len())?;
        out.resize(out.len().next_multiple_of(field.alignment), 0);
        let start = out.len();
        match field.letter {
            b'x' => out.push(0),
            b'c' | b's' => {
                let text = text_of(lua, values.next())?.as_bytes();
                let length = if field.size == 0 { text.len() } else { field.size };
                out.extend_from_slice(text.get(..length).ok_or("string too short")?);
                out.extend((field.letter == b's').then_some(0));
                continue;
            }
            b'f' => out.extend((number_of(lua, values.next())? as f32).to_le_bytes()),
            b'd' => out.extend(number_of(lua, values.next())?.to_le_bytes()),
            _ => out.extend(&(number_of(lua, values.next())? as i128).to_le_bytes()[..field.size]),
        }
        field.order(&mut out[start..]);
    }
    Ok(one(Value::String(lua.create_string(out)?)))
}

fn unpack(lua: &Lua, meter: &Meter, arguments: MultiValue) -> Result<MultiValue, Failure> {
    let data = text_of(lua, arguments.get(1))?.as_bytes();
    let start = if arguments.len() > 2 { number_of(lua, arguments.get(2))? as usize } else { 1 };
    let mut at =
        start.checked_sub(1).filter(|&at| at <= data.len()).ok_or("offset is outside the data")?;
    let mut values = MultiValue::new();
    for field in fields(lua, arguments.front())? {
        meter.step()?;
        at = at.next_multiple_of(field.alignment);
        let rest = data.get(at..).unwrap_or_default();
        let size = match (field.letter, field.size) {
            (b's', _) => {
                rest.iter().position(|&byte| byte == 0).ok_or("unfinished string in data")?
            }
            // `c0` takes its length from the field before it.
            (_, 0) => number_of(lua, values.pop_back().as_ref())? as usize,
            (_, size) => size,
        };
        let bytes = rest.get(..size).ok_or("data string too short")?;
        at += size + usize::from(field.letter == b's');
        match field.letter {
            b'x' => {}
            b'c' | b's' => values.push_back(Value::String(lua.create_string(bytes)?)),
            _ => values.push_back(Value::Number(number_in(&field, bytes))),
        }
    }
    values.push_back(Value::Number((at + 1) as f64));
    Ok(values)
}

fn number_in(field: &Field, bytes: &[u8]) -> f64 {
    let mut little = [0; 8];
    little[..bytes.len()].copy_from_slice(bytes);
    field.order(&mut little[..bytes.len()]);
    let bits = u64::from_le_bytes(little);
    let unused = 64 - 8 * bytes.len();
    match field.letter {
        b'f' => f32::from_bits(bits as u32).into(),
        b'd' => f64::from_bits(bits),
        letter if letter.is_ascii_lowercase() => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

fn size(lua: &Lua, _: &Meter, arguments: MultiValue) -> Result<MultiValue, Failure> {
    let mut bytes: usize = 0;
    for field in fields(lua, arguments.front())? {
        let size = Some(field.size).filter(|&size| size > 0).ok_or("option has no fixed size")?;
        bytes = bytes.next_multiple_of(field.alignment) + size;
    }
    Ok(one(Value::Number(bytes as f64)))
}
