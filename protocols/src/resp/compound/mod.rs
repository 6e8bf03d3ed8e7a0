//! Scripts, and the commands that carry data between keys, such as `RENAME` and `SUNIONSTORE`.
//!
//! Each is made of commands on single keys, which it runs on a [`Keyspace`]. A cohort gives it one
//! slot under that slot's lock, and a coordinator gives it a transaction over any slots.

mod caller;
mod keys;
mod lists;
mod sets;
mod sorted_sets;

use std::time::Duration;

use smallvec::SmallVec;
use tidecache_api::{command::Request, tenant::TenantId, words};
pub use tidecache_lua::Stopped;
use tidecache_lua::{Call, Sha, sha_of};

pub use self::caller::Keyspace;
use self::caller::{Caller, Failure};
use super::{
    error::{Error, integer},
    scripting::NO_SCRIPT,
    table::{Keys, Route, Spec, Verb},
    write::Writer,
};
use crate::board::Board;

/// What a compound command runs with, beside its keys.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub tenant: TenantId,
    pub database: u8,
    /// Where to look for a script that has come without its source.
    pub board: &'a Board,
    pub time_limit: Duration,
}

/// Appends the command's reply. If it is stopped instead, its transaction must be undone.
pub fn run(
    request: Request,
    source: &[u8],
    setting: Setting,
    keyspace: &mut dyn Keyspace,
    out: &mut Vec<u8>,
) -> Result<(), Stopped> {
    let words: SmallVec<[_; 8]> = words::all(request.words).collect();
    let spec = Verb::numbered(request.verb).map(Verb::spec);
    let spec = spec.filter(|spec| spec.route == Route::Compound && spec.takes(words.len() + 1));
    let spec = spec.ok_or_else(|| Stopped("the command is malformed".to_owned()))?;
    let caller = &mut Caller::new(keyspace, setting.database);
    let out = &mut Writer { out, resp3: request.resp3 };
    if spec.keys != Keys::AfterScript {
        return run_command(spec.verb, &words, caller, out);
    }
    let ran = run_script(spec, &words, source, setting, caller, out);
    conclude(ran, false, out)
}

fn run_command(
    verb: Verb,
    words: &[&[u8]],
    caller: &mut Caller,
    out: &mut Writer,
) -> Result<(), Stopped> {
    use Verb::*;
    caller.has_written = false;
    let ran = match verb {
        Rename | RenameNx | Copy | MSetNx | BitOp => keys::run(verb, words, caller, out),
        RPopLPush | LMove | LMPop | ZMPop => lists::run(verb, words, caller, out),
        ZUnion | ZInter | ZDiff | ZUnionStore | ZInterStore | ZDiffStore | ZRangeStore => {
            sorted_sets::run(verb, words, caller, out)
        }
        _ => sets::run(verb, words, caller, out),
    };
    conclude(ran, caller.has_written, out)
}

/// An error is the command's reply, unless it has left the command half done.
fn conclude(ran: Result<(), Failure>, is_half_done: bool, out: &mut Writer) -> Result<(), Stopped> {
    match ran {
        Err(Failure::Stopped(stopped)) => return Err(stopped),
        Err(Failure::Error(Error(text))) if is_half_done => {
            return Err(Stopped(
                text.split_once(' ').map_or(&*text, |(_, reason)| reason).to_owned(),
            ));
        }
        Err(Failure::Error(Error(text))) => _ = out.error(&*text),
        Ok(()) => {}
    }
    Ok(())
}

fn run_script(
    spec: &Spec,
    words: &[&[u8]],
    source: &[u8],
    setting: Setting,
    caller: &mut Caller,
    out: &mut Writer,
) -> Result<(), Failure> {
    let Setting { tenant, board, time_limit, .. } = setting;
    let count = usize::try_from(integer(words[1])?)
        .or(Err(Error::fixed("ERR Number of keys can't be negative")))?;
    let split = words[2..].split_at_checked(count);
    let (keys, arguments) =
        split.ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))?;
    let sha = &Sha::try_from(words[0]).or(Err(NO_SCRIPT))?;
    let is_missing = source.is_empty() && *sha != sha_of(b"");
    let known = is_missing.then(|| board.script(tenant, sha).ok_or(NO_SCRIPT)).transpose()?;
    let source = known.as_deref().unwrap_or(source);
    let first_line =
        source.strip_prefix(b"#!").and_then(|rest| rest.split(|&it| it == b'\n').next());
    let is_read_only = spec.is_read
        || first_line.is_some_and(|line| memchr::memmem::find(line, b"no-writes").is_some());
    let server = &mut |words: &[&[u8]], resp3, out: &mut Vec<u8>| {
        let out = &mut Writer { out, resp3 };
        let ran =
            called(words, is_read_only).map_err(Failure::from).and_then(|spec| match spec.route {
                Route::Compound => Ok(run_command(spec.verb, &words[1..], caller, out)?),
                _ => caller.run(spec, words, out),
            });
        conclude(ran, false, out)
    };
    let call = Call { tenant, sha, source, keys, arguments, resp3: out.resp3, time_limit };
    Ok(tidecache_lua::run(&call, server, out.out)?)
}

/// The command that a script calls with these words, if it may.
fn called(words: &[&[u8]], is_read_only: bool) -> Result<&'static Spec, Error> {
    let name = words
        .first()
        .ok_or(Error::fixed("ERR Please specify at least one argument for this call"))?;
    let spec = Spec::named(name).ok_or(Error::fixed("ERR Unknown command called from script"))?;
    Err(Error::fixed(match spec.keys {
        _ if !spec.takes(words.len()) => "ERR Wrong number of args calling command from script",
        Keys::AfterScript => "ERR This command is not allowed from script",
        _ if is_read_only && spec.flag == "write" => {
            "ERR Write commands are not allowed from read-only scripts."
        }
        _ => return Ok(spec),
    }))
}

/// Keys, and the words that follow them.
type Counted<'a, 'w> = (&'a [&'w [u8]], &'a [&'w [u8]]);

/// Reads a number, and so many keys.
fn counted<'a, 'w>(
    words: &'a [&'w [u8]],
    if_none: Error,
    if_too_many: Error,
) -> Result<Counted<'a, 'w>, Error> {
    let count =
        tidecache_api::number::integer(words[0]).filter(|&count| count > 0).ok_or(if_none)?;
    words[1..].split_at_checked(count as usize).ok_or(if_too_many)
}
