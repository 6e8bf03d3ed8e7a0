//! The `cjson` library. Its strings are any bytes, which a JSON library for Rust would refuse.

use std::io::Write;

use mlua::{Lua, MultiValue, Table, Value};

use crate::{
    MAX_DEPTH,
    meter::Meter,
    native::{Failure, Native, one, text_of},
};

pub const FUNCTIONS: &[(&str, Native)] = &[("encode", encode), ("decode", decode)];

/// The bytes that have a short escape, and the letters that stand for them.
const ESCAPED: &[u8] = b"\"\\/\x08\x0c\n\r\t";
const ESCAPES: &[u8] = b"\"\\/bfnrt";

fn encode(lua: &Lua, meter: &Meter, arguments: MultiValue) -> Result<MultiValue, Failure> {
    let value = arguments.front().ok_or("bad argument #1 to 'encode' (expected 1 argument)")?;
    let mut encoder = Encoder { lua, meter, out: Vec::new() };
    encoder.push(value, 0)?;
    Ok(one(Value::String(lua.create_string(encoder.out)?)))
}

struct Encoder<'a> {
    lua: &'a Lua,
    meter: &'a Meter,
    out: Vec<u8>,
}

impl Encoder<'_> {
    fn push(&mut self, value: &Value, depth: usize) -> Result<(), Failure> {
        self.meter.step_with(self.out.len())?;
        match value {
            _ if value.is_nil() || value.is_null() => self.out.extend_from_slice(b"null"),
            Value::Boolean(truth) => _ = write!(self.out, "{truth}"),
            Value::Number(number) if !number.is_finite() => {
                return Err("Cannot serialise number: must not be NaN or Inf".into());
            }
            // Lua prints 14 digits, as cjson does.
            Value::Integer(_) | Value::Number(_) => {
                self.out.extend_from_slice(&text_of(self.lua, Some(value))?.as_bytes())
            }
            Value::String(text) => self.push_string(&text.as_bytes())?,
            Value::Table(_) if depth >= MAX_DEPTH => {
                return Err(Failure::Misuse(format!(
                    "Cannot serialise, excessive nesting ({MAX_DEPTH})"
                )));
            }
            Value::Table(table) => self.push_table(table, depth + 1)?,
            _ => return Err("Cannot serialise this value: type not supported".into()),
        }
        Ok(())
    }

    fn push_string(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.out.push(b'"');
        for &byte in bytes {
            self.meter.step_with(self.out.len())?;
            match ESCAPED.iter().position(|&special| special == byte) {
                Some(place) => self.out.extend([b'\\', ESCAPES[place]]),
                None if byte.is_ascii_control() => _ = write!(self.out, "\\u{byte:04x}"),
                None => self.out.push(byte),
            }
        }
        self.out.push(b'"');
        Ok(())
    }

    /// A table whose keys are all positive integers is an array, and an empty one is an object.
    fn push_table(&mut self, table: &Table, depth: usize) -> Result<(), Failure> {
        let mut last = Some(0);
        let mut count = 0;
        for pair in table.pairs::<Value, Value>() {
            self.meter.step()?;
            last = last.zip(pair?.0.as_integer().filter(|&index| index > 0)).map(|(a, b)| a.max(b));
            count += 1;
        }
        match last {
            Some(last) if last > 10 && last > 2 * count => {
                return Err("Cannot serialise table: excessively sparse array".into());
            }
            Some(last @ 1..) => {
                for index in 1..=last {
                    self.out.push(if index == 1 { b'[' } else { b',' });
                    self.push(&table.raw_get(index)?, depth)?;
                }
                self.out.push(b']');
            }
            _ => {
                self.out.push(b'{');
                for (n, pair) in table.pairs::<Value, Value>().enumerate() {
                    let (key, value) = pair?;
                    self.out.extend((n > 0).then_some(b','));
                    self.push_string(&text_of(self.lua, Some(&key))?.as_bytes())?;
                    self.out.push(b':');
                    self.push(&value, depth)?;
                }
                self.out.push(b'}');
            }
        }
        Ok(())
    }
}

fn decode(lua: &Lua, meter: &Meter, arguments: MultiValue) -> Result<MultiValue, Failure> {
    let text = text_of(lua, arguments.front())?.as_bytes();
    let mut decoder = Decoder { lua, meter, rest: &text, length: text.len() };
    let value = decoder.value(0)?;
    match decoder.rest.trim_ascii() {
        [] => Ok(one(value)),
        _ => Err(decoder.expected("the end")),
    }
}

struct Decoder<'a> {
    lua: &'a Lua,
    meter: &'a Meter,
    rest: &'a [u8],
    length: usize,
}

impl Decoder<'_> {
    fn expected(&self, what: &str) -> Failure {
        let place = self.length - self.rest.len() + 1;
        Failure::Misuse(format!("Expected {what} but found invalid token at character {place}"))
    }

    /// Takes the token, if it comes next.
    fn takes(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(token.as_bytes()).map(|rest| self.rest = rest).is_some()
    }

    fn value(&mut self, depth: usize) -> Result<Value, Failure> {
        self.meter.step()?;
        if depth > MAX_DEPTH {
            return Err(Failure::Misuse(format!(
                "Found too many nested data structures ({MAX_DEPTH})"
            )));
        }
        let words = [
            ("null", Value::NULL),
            ("true", Value::Boolean(true)),
            ("false", Value::Boolean(false)),
        ];
        if let Some((_, value)) = words.into_iter().find(|(word, _)| self.takes(word)) {
            return Ok(value);
        }
        if self.takes("\"") {
            return self.string();
        }
        if let Some((_, close)) = [("[", "]"), ("{", "}")].into_iter().find(|it| self.takes(it.0)) {
            return self.table(close, depth + 1).map(Value::Table);
        }
        let length =
            self.rest.iter().take_while(|it| it.is_ascii_digit() || b"+-.eE".contains(it)).count();
        let number = str::from_utf8(&self.rest[..length]).ok().and_then(|text| text.parse().ok());
        let number = number.ok_or_else(|| self.expected("value"))?;
        self.rest = &self.rest[length..];
        Ok(Value::Number(number))
    }

    fn table(&mut self, close: &str, depth: usize) -> Result<Table, Failure> {
        let table = self.lua.create_table()?;
        let mut index = 0;
        while !self.takes(close) {
            index += 1;
            if index > 1 && !self.takes(",") {
                return Err(self.expected("comma or end"));
            }
            let key = match close {
                "]" => Value::Integer(index),
                _ if self.takes("\"") => self.string()?,
                _ => return Err(self.expected("object key string")),
            };
            if close == "}" && !self.takes(":") {
                return Err(self.expected("colon"));
            }
            table.raw_set(key, self.value(depth)?)?;
        }
        Ok(table)
    }

    /// Takes the rest of a string whose opening quote has been taken.
    fn string(&mut self) -> Result<Value, Failure> {
        let mut bytes = Vec::new();
        loop {
            match self.rest.split_off_first().ok_or_else(|| self.expected("the end of a string"))? {
                b'"' => return Ok(Value::String(self.lua.create_string(bytes)?)),
                b'\\' => self.unescape(&mut bytes).ok_or_else(|| self.expected("an escape"))?,
                &byte => bytes.push(byte),
            }
        }
    }

    fn unescape(&mut self, out: &mut Vec<u8>) -> Option<()> {
        let letter = *self.rest.split_off_first()?;
        if letter != b'u' {
            out.push(ESCAPED[ESCAPES.iter().position(|&known| known == letter)?]);
            return Some(());
        }
        let unit = |digits: &[u8]| u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
        let mut units = vec![unit(self.rest.split_off(..4)?)?];
        if (0xd800..0xdc00).contains(&units[0]) {
            units.push(unit(self.rest.split_off(..6)?.strip_prefix(b"\\u")?)?);
        }
        out.extend_from_slice(String::from_utf16(&units).ok()?.as_bytes());
        Some(())
    }
}
