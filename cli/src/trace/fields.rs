//! Makes a request of the named fields of a table's row or of a JSON object.

use anyhow::{Context, bail, ensure};
use k8s_openapi::jiff::Timestamp;

use super::{Op, Request};

/// Far above the largest object of any S3.
const MAX_SIZE_BYTES: u64 = 1 << 50;
const MAX_REPEATS: u64 = 1_000_000;

/// What a field can say of a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Key,
    Size,
    Time,
    Op,
    /// A time to live in seconds, where 0 is none.
    Ttl,
    /// How many times in a row the request comes.
    Repeats,
    /// The size of the real key, in a trace whose keys have been replaced.
    KeySize,
}

/// The request, and how many times it comes.
pub fn request<'a>(field: impl Fn(Role) -> Option<&'a [u8]>) -> anyhow::Result<(Request, u64)> {
    let key = field(Role::Key).filter(|key| !key.is_empty()).context("there is no key")?;
    let text = |role| field(role).map(String::from_utf8_lossy);
    let number = |role, name: &str, most: u64| {
        let parse = |text: &str| {
            let number = text.parse().ok().filter(|&number| number <= most);
            number
                .with_context(|| format!("the {name} {text:?} must be plain digits, up to {most}"))
        };
        text(role).map(|text| parse(&text)).transpose()
    };
    let op = text(Role::Op).map_or(Ok(Op::Read), |name| op_named(&name))?;
    let key_bytes = number(Role::KeySize, "key's size", MAX_SIZE_BYTES)?.unwrap_or(0);
    // A log gives a miss or a delete the size 0.
    let size = number(Role::Size, "size", MAX_SIZE_BYTES)?.filter(|&bytes| bytes > 0);
    let ttl_ms = number(Role::Ttl, "TTL", u32::MAX.into())?.map(|seconds| 1000 * seconds);
    let request = Request {
        value_bytes: size.map(|bytes| bytes + key_bytes.saturating_sub(key.len() as u64)),
        ttl_ms: ttl_ms.filter(|&ttl_ms| ttl_ms > 0 || op == Op::Write),
        at_ms: text(Role::Time).map(|text| time_ms(&text)).transpose()?,
        ..Request::new(op, key)
    };
    Ok((request, number(Role::Repeats, "count", MAX_REPEATS)?.unwrap_or(1)))
}

fn op_named(name: &str) -> anyhow::Result<Op> {
    Ok(match &*name.to_ascii_lowercase() {
        "get" | "gets" | "get_lease" | "read" => Op::Read,
        "set" | "set_lease" | "put" | "add" | "replace" | "write" => Op::Write,
        "delete" | "del" | "remove" => Op::Delete,
        _ => bail!("the operation {name:?} is none of get, set and delete"),
    })
}

/// A number is in seconds, unless it is too large for that to be a date: it is then taken for
/// milliseconds, microseconds or nanoseconds of Unix time.
pub fn time_ms(text: &str) -> anyhow::Result<u64> {
    let ms = match text.parse::<f64>() {
        Ok(number) if number >= 1e17 => number / 1e6,
        Ok(number) if number >= 1e14 => number / 1e3,
        Ok(number) if number >= 1e11 => number,
        Ok(seconds) => seconds * 1e3,
        Err(_) => text.parse::<Timestamp>().map_or(f64::NAN, |at| at.as_millisecond() as f64),
    };
    ensure!(
        (0.0..1e14).contains(&ms),
        "the time {text:?} must be a Unix time, or like 2026-12-20T09:30:00Z"
    );
    Ok(ms as u64)
}
