//! What `redis-cli MONITOR` prints: `1766200000.000001 [0 192.0.2.1:50000] "GET" "user:6"`.

use std::collections::BTreeMap;

use anyhow::Context;

use super::{Op, Parsed, Request, fields};

/// These change no entry and read no value, so nothing is lost by passing over them. The commands
/// within a script or a transaction have lines of their own.
const HARMLESS: [&str; 25] = [
    "AUTH", "CLIENT", "CLUSTER", "COMMAND", "CONFIG", "DBSIZE", "DISCARD", "ECHO", "EVAL",
    "EVALSHA", "EXEC", "EXISTS", "HELLO", "INFO", "MULTI", "PING", "PTTL", "QUIT", "SCAN",
    "SCRIPT", "SELECT", "TTL", "TYPE", "UNWATCH", "WATCH",
];
const MOST_NAMED_COMMANDS: usize = 20;
/// About the digits of a counter.
const COUNTER_BYTES: u64 = 8;

#[derive(Default)]
pub struct Monitor {
    /// How often each command came that is neither read nor harmless.
    others: BTreeMap<String, u64>,
}

/// The time, the database, and the words with their quotes.
fn split(line: &[u8]) -> Option<(u64, u32, &[u8])> {
    let open = memchr::memmem::find(line, b" [")?;
    let close = open + memchr::memmem::find(&line[open..], b"] \"")?;
    let time = str::from_utf8(&line[..open]).ok()?.trim_start_matches('+');
    let database = str::from_utf8(&line[open + 2..close]).ok()?.split_once(' ')?.0;
    Some((fields::time_ms(time).ok()?, database.parse().ok()?, &line[close + 2..]))
}

pub fn is_recognised(line: &[u8]) -> bool {
    split(line).is_some()
}

fn unquoted(quoted: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    let mut bytes = quoted.iter().copied();
    while let Some(first) = bytes.find(|&byte| byte != b' ') {
        (first == b'"').then_some(())?;
        let mut word = Vec::new();
        loop {
            word.push(match bytes.next()? {
                b'"' => break,
                b'\\' => escaped(&mut bytes)?,
                byte => byte,
            });
        }
        words.push(word);
    }
    Some(words)
}

fn escaped(bytes: &mut impl Iterator<Item = u8>) -> Option<u8> {
    Some(match bytes.next()? {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'a' => 7,
        b'b' => 8,
        b'x' => {
            u8::from_str_radix(str::from_utf8(&[bytes.next()?, bytes.next()?]).ok()?, 16).ok()?
        }
        byte => byte,
    })
}

/// The time to live that a `unit` of `SET` and its amount give. One that has run out is 1 ms.
fn ttl_ms(unit: &[u8], amount: &[u8], now_ms: u64) -> Option<u64> {
    let amount = str::from_utf8(amount).ok()?.parse::<i64>().ok()?.max(0) as u64;
    let ttl_ms = match &unit.to_ascii_uppercase()[..] {
        b"EX" => amount.saturating_mul(1000),
        b"PX" => amount,
        b"EXAT" => amount.saturating_mul(1000).saturating_sub(now_ms),
        b"PXAT" => amount.saturating_sub(now_ms),
        _ => return None,
    };
    Some(ttl_ms.max(1))
}

/// `None` for a command that is not one of those on strings.
fn requests(command: &str, arguments: &[Vec<u8>], now_ms: u64) -> Option<Vec<Request>> {
    let new = |op, key: &Vec<u8>| Request::new(op, key.clone());
    let write = |key, value: &Vec<u8>, ttl_ms| Request {
        value_bytes: Some(value.len() as u64),
        ttl_ms,
        ..new(Op::Write, key)
    };
    let expire = |key, ttl_ms| Request { ttl_ms, ..new(Op::Expire, key) };
    let ttl = |unit: &str, amount: &[u8]| ttl_ms(unit.as_bytes(), amount, now_ms);
    let has =
        |options: &[Vec<u8>], word: &[u8]| options.iter().any(|it| it.eq_ignore_ascii_case(word));
    let ttl_among = |options: &[Vec<u8>]| {
        options.windows(2).find_map(|pair| ttl_ms(&pair[0], &pair[1], now_ms))
    };
    Some(match (command, arguments) {
        ("GET" | "MGET", keys) => keys.iter().map(|key| new(Op::Read, key)).collect(),
        ("GETRANGE" | "STRLEN", [key, ..]) => vec![new(Op::Read, key)],
        ("GETDEL", [key]) => vec![new(Op::Read, key), new(Op::Delete, key)],
        ("GETSET", [key, value]) => vec![new(Op::Read, key), write(key, value, Some(0))],
        ("GETEX", [key, options @ ..]) => {
            let ttl_ms = ttl_among(options).or(has(options, b"PERSIST").then_some(0));
            [new(Op::Read, key)].into_iter().chain(ttl_ms.map(|ms| expire(key, Some(ms)))).collect()
        }
        ("SET", [key, value, options @ ..]) => {
            vec![write(key, value, ttl_among(options).or((!has(options, b"KEEPTTL")).then_some(0)))]
        }
        ("SETEX", [key, amount, value]) => vec![write(key, value, ttl("EX", amount))],
        ("PSETEX", [key, amount, value]) => vec![write(key, value, ttl("PX", amount))],
        ("SETNX" | "MSET" | "MSETNX", pairs) => {
            pairs.as_chunks().0.iter().map(|[key, value]| write(key, value, Some(0))).collect()
        }
        ("INCR" | "DECR" | "INCRBY" | "DECRBY" | "INCRBYFLOAT", [key, ..]) => {
            vec![Request { value_bytes: Some(COUNTER_BYTES), ..new(Op::Write, key) }]
        }
        ("DEL" | "UNLINK", keys) => keys.iter().map(|key| new(Op::Delete, key)).collect(),
        ("EXPIRE", [key, amount, ..]) => vec![expire(key, ttl("EX", amount))],
        ("PEXPIRE", [key, amount, ..]) => vec![expire(key, ttl("PX", amount))],
        ("EXPIREAT", [key, amount, ..]) => vec![expire(key, ttl("EXAT", amount))],
        ("PEXPIREAT", [key, amount, ..]) => vec![expire(key, ttl("PXAT", amount))],
        ("PERSIST", [key]) => vec![expire(key, Some(0))],
        _ => return None,
    })
}

impl Monitor {
    pub fn parse(&mut self, line: &[u8], into: &mut Parsed) -> anyhow::Result<()> {
        // Each capture starts with this, and several may have been joined.
        if line == b"OK" {
            return Ok(());
        }
        let (at_ms, database, words) =
            split(line).context("it is not a line of MONITOR, as those before are")?;
        let words = unquoted(words).context("a quote is not closed; the line may be cut short")?;
        let Some((command, arguments)) = words.split_first() else { return Ok(()) };
        let command = command.to_ascii_uppercase().escape_ascii().to_string();
        match requests(&command, arguments, at_ms) {
            Some(requests) => into.extend(requests.into_iter().map(|mut request| {
                if database > 0 {
                    request.key = [format!("db{database}:").as_bytes(), &request.key].concat();
                }
                (Request { at_ms: Some(at_ms), ..request }, 1)
            })),
            None if HARMLESS.contains(&&*command) => {}
            None => {
                let is_named =
                    self.others.len() < MOST_NAMED_COMMANDS || self.others.contains_key(&command);
                *self
                    .others
                    .entry(if is_named { command } else { "others".into() })
                    .or_default() += 1;
            }
        }
        Ok(())
    }

    pub fn warn_of_other_commands(&mut self) {
        let others = std::mem::take(&mut self.others).into_iter();
        let counts = Vec::from_iter(others.map(|(command, count)| format!("{count} {command}")));
        if !counts.is_empty() {
            eprintln!("warning: these commands are passed over: {}", counts.join(", "));
        }
    }
}
