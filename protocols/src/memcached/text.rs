//! The classic commands.

use tidecache_api::{
    command::{Action, Concat, Condition, Count, Expiry, Put, Read},
    number,
};

use super::{
    meta,
    shape::{Outcome, Shape},
    words::{self, Request, Stop},
};
use crate::{Facts, script::Plan};

/// The release of memcached whose replies these follow.
pub const VERSION: &str = "1.6.18";
const BAD_EXPIRY: Stop = Stop::refused("CLIENT_ERROR invalid exptime argument");

#[inline]
pub fn plan(
    request: &mut Request,
    facts: impl Fn() -> Facts,
    plan: &mut Plan<Shape>,
) -> Result<(), Stop> {
    let name = request.words.next().unwrap_or_default();
    let (key, action, outcome) = match name {
        b"get" | b"gets" => return get(request, Action::Fetch, name == b"gets", plan),
        b"gat" | b"gats" => {
            let expiry =
                words::expiry(request.words.next().ok_or(Stop::UNKNOWN)?).ok_or(BAD_EXPIRY)?;
            return get(
                request,
                Action::Read(Read { with_value: true, is_use: true, expiry, claim: None }),
                name == b"gats",
                plan,
            );
        }
        b"set" | b"add" | b"replace" | b"append" | b"prepend" => {
            let arguments = request.arguments()?;
            (arguments[0], store(request, name, arguments, None)?, Outcome::Store)
        }
        b"cas" => {
            let [key, flags, expiry, length, version] = request.arguments()?;
            (key, store(request, name, [key, flags, expiry, length], Some(version))?, Outcome::Swap)
        }
        b"delete" => (delete(request)?, Action::Delete(Condition::Always), Outcome::Delete),
        b"incr" | b"decr" => {
            let [key, step] = request.arguments()?;
            words::key(key)?;
            let step = number::lenient(step)
                .ok_or(Stop::refused("CLIENT_ERROR invalid numeric delta argument"))?;
            let count = Count {
                step,
                down: name == b"decr",
                condition: Condition::Always,
                expiry: Expiry::Keep,
                initial: None,
            };
            (key, Action::Count(count), Outcome::Count)
        }
        b"touch" => {
            let [key, expiry] = request.arguments()?;
            words::key(key)?;
            (
                key,
                Action::Read(Read {
                    is_use: true,
                    expiry: words::expiry(expiry).ok_or(BAD_EXPIRY)?,
                    ..Read::PEEK
                }),
                Outcome::Touch,
            )
        }
        [b'm', letter] => return meta::plan(*letter, request, plan),
        _ => return answer(name, request, facts, plan.script.text()),
    };
    plan.run(key, action, if request.is_quiet { Shape::Quiet } else { Shape::Line(outcome) });
    Ok(())
}

#[inline]
fn get(
    request: &mut Request,
    action: Action,
    with_version: bool,
    plan: &mut Plan<Shape>,
) -> Result<(), Stop> {
    if request.words.0.len() > words::MAX_KEY_BYTES {
        request.words.into_iter().try_for_each(|key| words::key(key).map(drop))?;
    }
    let mut key = request.words.next().ok_or(Stop::UNKNOWN)?;
    loop {
        let next = request.words.next();
        plan.run_with(key, action, Shape::Value { with_version, is_last: next.is_none() }, key);
        let Some(next) = next else { return Ok(()) };
        key = next;
    }
}

#[inline]
fn store<'a>(
    request: &mut Request<'a>,
    name: &[u8],
    [key, flags, expiry, length]: [&[u8]; 4],
    version: Option<&[u8]>,
) -> Result<Action<'a>, Stop> {
    // The data of a refused request is dropped, so that no value is ever read as commands.
    request.announce(length)?;
    words::key(key)?;
    let (flags, expiry) =
        number::lenient(flags).zip(words::expiry(expiry)).ok_or(Stop::BAD_FORMAT)?;
    let version = version.map(|word| number::lenient(word).ok_or(Stop::BAD_FORMAT)).transpose()?;
    let value = request.data()?;
    let condition = match name {
        b"append" | b"prepend" => {
            return Ok(Action::Concat(Concat {
                bytes: value,
                in_front: name == b"prepend",
                condition: Condition::Present,
            }));
        }
        b"add" => Condition::Absent,
        b"replace" => Condition::Present,
        _ => version.map_or(Condition::Always, Condition::Version),
    };
    Ok(Action::Put(Put { value, expiry, condition, flags }))
}

fn delete<'a>(request: &mut Request<'a>) -> Result<&'a [u8], Stop> {
    let [Some(key), first, second, None] = [(); 4].map(|()| request.words.next()) else {
        return Err(Stop::UNKNOWN);
    };
    request.is_quiet = second.or(first) == Some(b"noreply");
    match (first, second) {
        (None | Some(b"0" | b"noreply"), None) | (Some(b"0"), Some(b"noreply")) => words::key(key),
        _ => Err(Stop::refused(
            "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]",
        )),
    }
}

/// The commands that name no key.
fn answer(
    name: &[u8],
    request: &mut Request,
    facts: impl Fn() -> Facts,
    out: &mut Vec<u8>,
) -> Result<(), Stop> {
    let mut words: Vec<_> = request.words.take(4).collect();
    if matches!(name, b"flush_all" | b"verbosity") && words.len() <= 2 {
        request.is_quiet = words.pop_if(|last| *last == b"noreply").is_some();
    }
    let text = match (name, &words[..]) {
        (b"quit" | b"POST" | b"Host:", _) => return Err(Stop::Quit),
        (b"flush_all", []) => return Err(Stop::Flush),
        (b"flush_all", [delay]) => {
            return Err(match words::expiry(delay) {
                Some(Expiry::Never | Expiry::AtMs(0)) => Stop::Flush,
                Some(_) => Stop::refused("CLIENT_ERROR flush_all with a delay is not supported"),
                None => BAD_EXPIRY,
            });
        }
        (b"verbosity", _) if request.is_quiet => String::new(),
        (b"verbosity", [_] | [_, _]) => "OK\r\n".to_owned(),
        (b"version", _) => format!("VERSION {VERSION}\r\n"),
        (b"stats", []) => stats(facts()),
        _ => return Err(Stop::UNKNOWN),
    };
    out.extend_from_slice(text.as_bytes());
    Ok(())
}

fn stats(facts: Facts) -> String {
    figures(facts)
        .map(|(name, figure)| format!("STAT {name} {figure}\r\n"))
        .chain(["END\r\n".to_owned()])
        .collect()
}

pub fn figures(facts: Facts) -> impl Iterator<Item = (&'static str, String)> {
    let figures = [
        ("pid", facts.pid.into()),
        ("uptime", facts.uptime_seconds),
        ("time", facts.unix_seconds),
        ("curr_connections", facts.connections),
        ("cmd_get", facts.hits + facts.misses),
        ("get_hits", facts.hits),
        ("get_misses", facts.misses),
        ("limit_maxbytes", facts.capacity_bytes),
        ("bytes", facts.used_bytes),
        ("curr_items", facts.entries),
        ("evictions", facts.evictions),
    ];
    let versions = [("version", VERSION), ("tidecache_version", env!("CARGO_PKG_VERSION"))];
    let versions = versions.map(|(name, version)| (name, version.to_owned()));
    versions.into_iter().chain(figures.map(|(name, figure): (_, u64)| (name, figure.to_string())))
}
