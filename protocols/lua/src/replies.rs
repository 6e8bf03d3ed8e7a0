//! RESP to Lua's values and back, by Redis's rules.

use mlua::{Table, Value};
use tidecache_api::number;

use crate::{MAX_DEPTH, meter::Meter};

/// Appends a status or an error, which must stay on one line.
pub fn push_line(kind: u8, text: &[u8], out: &mut Vec<u8>) {
    out.push(kind);
    out.extend(text.iter().map(|&byte| if byte == b'\r' || byte == b'\n' { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}

/// The start of a reply, as the Lua value that stands for it.
#[derive(Clone, Copy)]
pub enum Token<'a> {
    Number(f64),
    Text(&'a [u8]),
    False,
    Nil,
    /// So many members follow, or for a map so many pairs.
    Table(Group, usize),
}

#[derive(Clone, Copy)]
pub enum Group {
    Array,
    Map,
    Set,
}

/// Takes the start of a reply off `input`. With a name, the value is that field of a table:
/// `+OK` stands for `{ok = "OK"}`.
#[inline]
pub fn take<'a>(input: &mut &'a [u8]) -> Option<(Option<&'static str>, Token<'a>)> {
    let end = input.iter().position(|&byte| byte == b'\r')?;
    let (kind, text) = input.split_off(..end + 2)?[..end].split_first()?;
    let integer = number::integer(text);
    Some(match (kind, integer.and_then(|length| usize::try_from(length).ok())) {
        (b':', _) => (None, Token::Number(integer? as f64)),
        (b'$', Some(length)) => (None, Token::Text(&input.split_off(..length + 2)?[..length])),
        (b'$' | b'*', None) => (None, Token::False),
        (b'_', _) => (None, Token::Nil),
        (b'*', Some(length)) => (None, Token::Table(Group::Array, length)),
        (b'+', _) => (Some("ok"), Token::Text(text)),
        (b'-', _) => (Some("err"), Token::Text(text)),
        (b',', _) => (Some("double"), Token::Number(number::float(text)?)),
        (b'%', Some(length)) => (Some("map"), Token::Table(Group::Map, length)),
        (b'~', Some(length)) => (Some("set"), Token::Table(Group::Set, length)),
        _ => return None,
    })
}

/// Writes what a script has returned.
pub struct Writer<'a> {
    pub meter: &'a Meter,
    pub out: &'a mut Vec<u8>,
    /// Where the reply begins in `out`.
    pub start: usize,
    /// The protocols of the client, and of the script.
    pub resp3: bool,
    pub script_resp3: bool,
}

impl Writer<'_> {
    fn header(&mut self, kind: char, number: i64) {
        self.out.push(kind as u8);
        self.out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.out.extend_from_slice(b"\r\n");
    }

    fn bulk(&mut self, bytes: &[u8]) {
        self.header('$', bytes.len() as i64);
        self.out.extend_from_slice(bytes);
        self.out.extend_from_slice(b"\r\n");
    }

    pub fn push(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        self.meter.step_with(self.out.len() - self.start)?;
        match value {
            Value::String(text) => self.bulk(&text.as_bytes()),
            Value::Integer(number) => self.header(':', *number),
            Value::Number(number) => self.header(':', *number as i64),
            Value::Boolean(truth) if self.script_resp3 && self.resp3 => {
                push_line(b'#', if *truth { b"t" } else { b"f" }, self.out)
            }
            Value::Boolean(truth) if self.script_resp3 || *truth => {
                self.header(':', (*truth).into())
            }
            Value::Table(_) if depth >= MAX_DEPTH => {
                push_line(b'-', b"ERR reached lua stack limit", self.out)
            }
            Value::Table(table) => return self.push_table(table, depth + 1),
            _ if self.resp3 => push_line(b'_', b"", self.out),
            _ => self.header('$', -1),
        }
        Ok(())
    }

    fn push_table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        for (name, kind) in [("err", b'-'), ("ok", b'+')] {
            if let Value::String(text) = table.raw_get(name)? {
                push_line(kind, &text.as_bytes(), self.out);
                return Ok(());
            }
        }
        let double = match table.raw_get("double")? {
            Value::Integer(number) => Some(number as f64),
            other => other.as_number(),
        };
        if let Some(text) = double.map(number::float_text) {
            match self.resp3 {
                true => push_line(b',', text.as_bytes(), self.out),
                false => self.bulk(text.as_bytes()),
            }
            return Ok(());
        }
        for (name, kind, width) in [("map", '%', 2), ("set", '~', 1)] {
            if let Value::Table(inner) = table.raw_get(name)? {
                let count = inner.pairs::<Value, Value>().count() as i64;
                if self.resp3 {
                    self.header(kind, count)
                } else {
                    self.header('*', count * width)
                }
                return inner.for_each(|key: Value, value: Value| {
                    self.push(&key, depth)?;
                    if width == 2 { self.push(&value, depth) } else { Ok(()) }
                });
            }
        }
        self.header('*', table.sequence_values::<Value>().count() as i64);
        table.sequence_values().try_for_each(|value| self.push(&value?, depth))
    }
}
