//! Reads a reply in RESP2.

use tidecache_api::number;

/// No reply of Redis's commands on keys is nested deeper.
const MAX_DEPTH: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Value {
    Null,
    Integer(i64),
    /// A bulk string, or a status such as `OK`.
    Bytes(Vec<u8>),
    Error(String),
    Array(Vec<Value>),
}

impl Value {
    /// Takes a reply off `input`, or gives `None` if that does not begin with a whole one.
    pub fn take(input: &mut &[u8]) -> Option<Self> {
        Self::take_within(input, MAX_DEPTH)
    }

    fn take_within(input: &mut &[u8], depth: usize) -> Option<Self> {
        let line = input.split_off(..memchr::memchr(b'\n', input)? + 1)?;
        let (kind, text) = line.strip_suffix(b"\r\n")?.split_first()?;
        let length = || usize::try_from(number::integer(text)?).ok();
        Some(match kind {
            b'+' => Self::Bytes(text.to_vec()),
            b'-' => Self::Error(String::from_utf8_lossy(text).into_owned()),
            b':' => Self::Integer(number::integer(text)?),
            b'$' | b'*' if text == b"-1" => Self::Null,
            b'$' => Self::Bytes(
                input.split_off(..length()?.checked_add(2)?)?.strip_suffix(b"\r\n")?.to_vec(),
            ),
            b'*' => {
                let elements =
                    (0..length()?).map(|_| Self::take_within(input, depth.checked_sub(1)?));
                Self::Array(elements.collect::<Option<_>>()?)
            }
            _ => return None,
        })
    }

    pub fn integer(&self) -> i64 {
        if let Self::Integer(number) = self { *number } else { 0 }
    }

    pub fn into_bytes(self) -> Option<Vec<u8>> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    pub fn into_elements(self) -> Vec<Self> {
        if let Self::Array(elements) = self { elements } else { Vec::new() }
    }

    /// The strings of an array.
    pub fn into_strings(self) -> Vec<Vec<u8>> {
        self.into_elements().into_iter().filter_map(Self::into_bytes).collect()
    }
}
