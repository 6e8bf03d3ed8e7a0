//! Cuts input into requests: arrays of bulk strings, or lines typed by hand.

use smallvec::SmallVec;
use tidecache_api::number;

/// The most arguments of one request.
pub const MAX_ARGUMENTS: usize = 65_536;
/// The longest line: an inline request, or what should be a length.
const MAX_LINE_BYTES: usize = 64 << 10;
/// What a request may take beside its longest value.
const ENVELOPE_BYTES: usize = 1 << 20;
/// An idle connection keeps room for this many arguments.
const KEPT_ARGUMENTS: usize = 64;

/// Input that is not RESP. The connection cannot go on.
#[derive(Debug, PartialEq, Eq)]
pub struct ProtocolError(pub String);

fn error<T>(reason: impl Into<String>) -> Result<T, ProtocolError> {
    Err(ProtocolError(reason.into()))
}

/// A request's words; the first is the command's name.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    bytes: &'a [u8],
    spans: &'a [(u32, u32)],
}

/// Words that did not come from a client's input, such as those of a script's call.
#[derive(Default)]
pub struct OwnedArgs {
    bytes: SmallVec<[u8; 128]>,
    spans: SmallVec<[(u32, u32); 8]>,
}

impl OwnedArgs {
    pub fn fill(&mut self, words: &[&[u8]]) -> Args<'_> {
        self.bytes.clear();
        self.spans.clear();
        for word in words {
            let start = self.bytes.len() as u32;
            self.bytes.extend_from_slice(word);
            self.spans.push((start, self.bytes.len() as u32));
        }
        Args { bytes: &self.bytes, spans: &self.spans }
    }
}

impl<'a> Args<'a> {
    /// The words from this one on, as a command of their own.
    pub fn tail(self, place: usize) -> Self {
        Self { spans: self.spans.get(place..).unwrap_or_default(), ..self }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    /// The argument, or nothing if there are not that many.
    #[inline]
    pub fn at(self, place: usize) -> &'a [u8] {
        self.spans.get(place).map_or(&[], |&(start, end)| &self.bytes[start as usize..end as usize])
    }

    #[inline]
    pub fn from(self, place: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        (place..self.len()).map(move |place| self.at(place))
    }
}

/// Remembers how far it got in an incomplete request, so that a slow one costs no more to read.
#[derive(Default)]
pub struct Framer {
    spans: Vec<(u32, u32)>,
    /// The arguments still to come, and where the next begins.
    progress: Option<(usize, usize)>,
    /// The words of an inline request, unquoted.
    words: Vec<u8>,
}

impl Framer {
    /// The first request and its length, if all of it is there. It may have no words at all.
    #[inline]
    pub fn next<'a>(
        &'a mut self,
        input: &'a [u8],
        max_value_bytes: usize,
    ) -> Result<Option<(Args<'a>, usize)>, ProtocolError> {
        let (mut left, mut at) = match (self.progress.take(), input.first()) {
            (Some(progress), _) => progress,
            (None, None) => return Ok(None),
            (None, Some(b'*')) => {
                self.spans.clear();
                let Some((count, at)) = length(input, 1)? else { return Ok(None) };
                match count {
                    Some(..=0) => (0, at),
                    Some(count) if count <= MAX_ARGUMENTS as i64 => (count as usize, at),
                    Some(_) => {
                        return error(format!(
                            "invalid multibulk length; the limit is {MAX_ARGUMENTS} arguments"
                        ));
                    }
                    None => return error("invalid multibulk length"),
                }
            }
            (None, Some(_)) => return self.inline(input),
        };
        while left > 0 {
            let Some((start, end)) = bulk(input, at, max_value_bytes)? else {
                self.progress = Some((left, at));
                return Ok(None);
            };
            self.spans.push((start as u32, end as u32));
            left -= 1;
            at = end + 2;
        }
        Ok(Some((Args { bytes: input, spans: &self.spans }, at)))
    }

    fn inline<'a>(&'a mut self, input: &[u8]) -> Result<Option<(Args<'a>, usize)>, ProtocolError> {
        let Some(end) = line_end(input, b'\n')? else { return Ok(None) };
        self.spans.clear();
        self.words.clear();
        let mut rest = input[..end].trim_ascii();
        while !rest.is_empty() {
            let start = self.words.len() as u32;
            let Some(after) = unquote(rest, &mut self.words) else {
                return error("unbalanced quotes in request");
            };
            self.spans.push((start, self.words.len() as u32));
            rest = after.trim_ascii_start();
        }
        Ok(Some((Args { bytes: &self.words, spans: &self.spans }, end + 1)))
    }

    /// Frees what an unusually large request left behind.
    #[inline]
    pub fn shrink(&mut self) {
        if self.progress.is_none() && self.held_bytes() > KEPT_ARGUMENTS * size_of::<(u32, u32)>() {
            *self = Self::default();
        }
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.spans.capacity() * size_of::<(u32, u32)>() + self.words.capacity()
    }
}

fn line_end(input: &[u8], terminator: u8) -> Result<Option<usize>, ProtocolError> {
    match memchr::memchr(terminator, &input[..input.len().min(MAX_LINE_BYTES)]) {
        None if input.len() >= MAX_LINE_BYTES => {
            error(format!("too big inline request; the limit is {MAX_LINE_BYTES} bytes"))
        }
        end => Ok(end),
    }
}

/// The number on the line that starts at `at`, if it is one, and where the next line starts.
#[inline]
fn length(input: &[u8], at: usize) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    Ok(match input[at..] {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Some((Some(digit(a)), at + 3)),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((Some(digit(a) * 10 + digit(b)), at + 4))
        }
        ref line => line_end(line, b'\n')?
            .map(|end| (line[..end].strip_suffix(b"\r").and_then(number::integer), at + end + 1)),
    })
}

/// Where the bulk string that is announced at `at` lies, if all of it is there.
#[inline]
fn bulk(
    input: &[u8],
    at: usize,
    max_value_bytes: usize,
) -> Result<Option<(usize, usize)>, ProtocolError> {
    match input.get(at) {
        None => return Ok(None),
        Some(b'$') => {}
        Some(other) => return error(format!("expected '$', got '{}'", other.escape_ascii())),
    }
    let Some((length, start)) = length(input, at + 1)? else { return Ok(None) };
    let end = match length.and_then(|length| usize::try_from(length).ok()) {
        None => return error("invalid bulk length"),
        Some(length) if length > max_value_bytes => {
            return error(format!("invalid bulk length; the limit is {max_value_bytes} bytes"));
        }
        Some(length) => start + length,
    };
    if end > max_value_bytes + ENVELOPE_BYTES {
        return error(format!(
            "too big request; the limit is {} bytes",
            max_value_bytes + ENVELOPE_BYTES
        ));
    }
    match input.get(end..end + 2) {
        None => Ok(None),
        Some(b"\r\n") => Ok(Some((start, end))),
        Some(_) => error("a bulk string is longer than its length says"),
    }
}

/// Appends the first word of `text`, and returns what follows. Quotes work as in `redis-cli`.
fn unquote<'t>(mut text: &'t [u8], word: &mut Vec<u8>) -> Option<&'t [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    let mut quote = None;
    loop {
        let (byte, rest) = match (quote, text) {
            (None, []) => return Some(text),
            (None, [space, ..]) if space.is_ascii_whitespace() => return Some(text),
            (None, [opening @ (b'"' | b'\''), rest @ ..]) => {
                quote = Some(*opening);
                text = rest;
                continue;
            }
            (Some(_), []) => return None,
            (Some(opening), [closing, rest @ ..]) if opening == *closing => {
                return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest);
            }
            (Some(b'"'), [b'\\', b'x', high, low, rest @ ..])
                if hex(high).and(hex(low)).is_some() =>
            {
                (hex(high)? << 4 | hex(low)?, rest)
            }
            (Some(b'"'), [b'\\', escaped, rest @ ..]) => {
                let control = b"nrtba".iter().position(|letter| letter == escaped);
                (control.map_or(*escaped, |place| b"\n\r\t\x08\x07"[place]), rest)
            }
            (Some(b'\''), [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}
