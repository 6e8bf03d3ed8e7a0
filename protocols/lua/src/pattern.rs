//! Rehearses a match of one of Lua's patterns, under the script's clock.
//!
//! Lua matches in C, where nothing can stop it, and `string.find(text, ".-.-.-.-x")` can take
//! hours. The rehearsal takes the same steps, so once it has ended, Lua's own match will too.

use mlua::{Lua, MultiValue, Value};

use crate::{
    meter::Meter,
    native::{Failure, number_of, text_of},
};

/// Each item that can match in several ways takes a frame of the stack, here and in C.
const MAX_NESTING: usize = 200;

struct Rehearsal<'a> {
    text: &'a [u8],
    meter: &'a Meter,
    /// Where each capture begins, and ends if it has been closed.
    captures: Vec<(usize, Option<usize>)>,
}

/// Takes the text, the pattern, where to start, what is to be done, and the replacement if any.
pub fn check(lua: &Lua, meter: &Meter, arguments: MultiValue) -> Result<MultiValue, Failure> {
    let text = text_of(lua, arguments.front())?.as_bytes();
    let whole = text_of(lua, arguments.get(1))?.as_bytes();
    let start = number_of(lua, arguments.get(2))? as i64;
    let task = text_of(lua, arguments.get(3))?.as_bytes();
    let start = if start < 0 { start + text.len() as i64 } else { start - 1 };
    let mut at = start.clamp(0, text.len() as i64) as usize;
    // In C a pattern ends at its first zero byte, unless it is looked for as it is.
    let pattern = whole.split(|&byte| byte == 0).next().unwrap_or_default();
    if *task == *b"plain" || (pattern.len() < whole.len() && *task == *b"once") {
        for window in
            text[at..].windows(whole.len().max(1)).filter(|it| it.first() == whole.first())
        {
            if whole.len() > 256 {
                meter.check()?
            } else {
                meter.step()?
            }
            if window == &*whole {
                break;
            }
        }
        if *task == *b"plain" {
            return Ok(MultiValue::new());
        }
    }
    let anchored = pattern.strip_prefix(b"^").filter(|_| *task != *b"each");
    let replacement_bytes =
        arguments.get(4).and_then(Value::as_string).map_or(0, |it| it.as_bytes().len());
    let mut rehearsal = Rehearsal { text: &text, meter, captures: Vec::new() };
    while at <= text.len() {
        rehearsal.captures.clear();
        let end = rehearsal.matches(at, anchored.unwrap_or(pattern), 0)?;
        if anchored.is_some() || (end.is_some() && *task == *b"once") {
            break;
        }
        (0..end.map_or(0, |_| replacement_bytes)).try_for_each(|_| meter.step())?;
        at = end.unwrap_or(0).max(at + 1);
    }
    Ok(MultiValue::new())
}

impl Rehearsal<'_> {
    /// Where a match that begins at `at` ends. A malformed pattern is left for Lua to report.
    fn matches(
        &mut self,
        mut at: usize,
        mut pattern: &[u8],
        depth: usize,
    ) -> Result<Option<usize>, Failure> {
        if depth > MAX_NESTING {
            return Err("pattern too complex".into());
        }
        loop {
            self.meter.step()?;
            let (next, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', rest @ ..] => {
                    self.captures.push((at, None));
                    let end = self.matches(at, rest, depth + 1)?;
                    self.captures.truncate(self.captures.len() - usize::from(end.is_none()));
                    return Ok(end);
                }
                [b')', rest @ ..] => {
                    let Some(open) = self.captures.iter().rposition(|it| it.1.is_none()) else {
                        return Ok(Some(at));
                    };
                    self.captures[open].1 = Some(at);
                    let end = self.matches(at, rest, depth + 1)?;
                    self.captures[open].1 = end.and(Some(at));
                    return Ok(end);
                }
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'f', rest @ ..] => {
                    let (class, rest) = rest.split_at(class_length(rest));
                    let has = |at: Option<usize>| {
                        is_in(class, at.and_then(|at| self.text.get(at).copied()).unwrap_or(0))
                    };
                    ((!has(at.checked_sub(1)) && has(Some(at))).then_some(at), rest)
                }
                [b'%', digit @ b'0'..=b'9', rest @ ..] => {
                    let capture = self.captures.get(usize::from(digit - b'0').wrapping_sub(1));
                    let Some(&(start, Some(end))) = capture else { return Ok(Some(at)) };
                    self.meter.check()?;
                    (
                        self.text[at..]
                            .starts_with(&self.text[start..end])
                            .then_some(at + end - start),
                        rest,
                    )
                }
                _ => match pattern.split_at(class_length(pattern)) {
                    (class, [kind @ (b'?' | b'*' | b'+' | b'-'), rest @ ..]) => {
                        return self.repeats(at, class, *kind, rest, depth + 1);
                    }
                    (class, rest) => (self.has(at, class)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            at = next;
            pattern = rest;
        }
    }

    fn has(&self, at: usize, class: &[u8]) -> Result<bool, Failure> {
        (0..=class.len() / 16).try_for_each(|_| self.meter.step())?;
        Ok(self.text.get(at).is_some_and(|&byte| is_in(class, byte)))
    }

    fn repeats(
        &mut self,
        at: usize,
        class: &[u8],
        kind: u8,
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>, Failure> {
        let mut end = at;
        if kind == b'-' {
            loop {
                match self.matches(end, rest, depth)? {
                    None if self.has(end, class)? => end += 1,
                    found => return Ok(found),
                }
            }
        }
        while (kind != b'?' || end == at) && self.has(end, class)? {
            end += 1;
        }
        for end in (at + usize::from(kind == b'+')..=end).rev() {
            if let Some(found) = self.matches(end, rest, depth)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn balanced(&self, at: usize, open: u8, close: u8) -> Result<Option<usize>, Failure> {
        if self.text.get(at) != Some(&open) {
            return Ok(None);
        }
        let mut level = 1;
        for (place, &byte) in self.text.iter().enumerate().skip(at + 1) {
            self.meter.step()?;
            level += if byte == close { -1 } else { i64::from(byte == open) };
            if level == 0 {
                return Ok(Some(place + 1));
            }
        }
        Ok(None)
    }
}

/// The length of what matches one byte, at the start of a pattern: `a`, `%d` or `[^a-z]`.
fn class_length(pattern: &[u8]) -> usize {
    let length = match pattern {
        [b'%', ..] => 2,
        [b'[', rest @ ..] => {
            let mut at = 1 + usize::from(rest.first() == Some(&b'^'));
            loop {
                at += 1 + usize::from(pattern.get(at) == Some(&b'%'));
                if pattern.get(at).is_none_or(|&byte| byte == b']') {
                    break at + 1;
                }
            }
        }
        _ => 1,
    };
    length.min(pattern.len())
}

fn is_in(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => is_of_kind(*letter, byte),
        [b'[', b'^', set @ .., b']'] => !is_in_set(set, byte),
        [b'[', set @ .., b']'] => is_in_set(set, byte),
        _ => class == [byte],
    }
}

fn is_in_set(mut set: &[u8], byte: u8) -> bool {
    loop {
        let (holds, rest) = match set {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_of_kind(*letter, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [one, rest @ ..] => (*one == byte, rest),
        };
        if holds {
            return true;
        }
        set = rest;
    }
}

fn is_of_kind(letter: u8, byte: u8) -> bool {
    let holds = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 0x0b,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    holds == letter.is_ascii_lowercase()
}
