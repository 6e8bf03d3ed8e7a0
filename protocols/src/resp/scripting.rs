//! `SCRIPT`, and the planning of scripts and the other compound commands.

use tidecache_api::{command::Action, events::Event};
use tidecache_lua::{Sha, sha_of};

use super::{
    client::Client,
    error::Error,
    frame::Args,
    keyed::with_request,
    table::{Keyword, Spec, Verb},
    write::Writer,
};
use crate::board::MAX_SCRIPT_BYTES;

pub const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

fn sha_in(word: &[u8]) -> Option<Sha> {
    Sha::try_from(word).ok().map(|sha| sha.map(|digit| digit.to_ascii_lowercase()))
}

fn checked(source: &[u8]) -> Result<&[u8], Error> {
    let too_long =
        || Error::saying(format_args!("a script has a limit of {MAX_SCRIPT_BYTES} bytes"));
    (source.len() <= MAX_SCRIPT_BYTES).then_some(source).ok_or_else(too_long)
}

/// Gives `send` the command's action. A script goes with its SHA-1 as its first word, and with its
/// source if this server has that.
pub fn with_compound<T>(
    spec: &Spec,
    args: Args,
    client: &Client,
    send: impl FnOnce(Action) -> T,
) -> Result<T, Error> {
    let board = client.place.as_ref().map(|(board, _)| board);
    let known;
    let (sha, source) = match spec.verb {
        Verb::Eval | Verb::EvalRo => {
            let source = checked(args.at(1))?;
            let sha = sha_of(source);
            board.inspect(|board| board.keep_evaluated(client.tenant(), sha, source));
            (Some(sha), source)
        }
        Verb::EvalSha | Verb::EvalShaRo => {
            let sha = sha_in(args.at(1)).ok_or(NO_SCRIPT)?;
            known = board.and_then(|board| board.script(client.tenant(), &sha));
            (Some(sha), known.as_deref().unwrap_or_default())
        }
        _ => (None, &[][..]),
    };
    let first = sha.as_ref().map_or(args.at(1), |sha| sha);
    let words = std::iter::once(first).chain(args.from(2));
    Ok(with_request(spec, words, client.resp3, |request| {
        send(Action::Compound { request, source })
    }))
}

pub fn script(args: Args, client: &mut Client, out: &mut Writer) -> Result<(), Error> {
    let tenant = client.tenant();
    let (board, _) = client.place()?;
    match (Keyword::of(args.at(1)).as_str(), args.len(), Keyword::of(args.at(2)).as_str()) {
        ("exists", 3.., _) => {
            out.array(args.len() - 2);
            for word in args.from(2) {
                out.integer(u8::from(
                    sha_in(word).and_then(|sha| board.script(tenant, &sha)).is_some(),
                ));
            }
            return Ok(());
        }
        ("load", 3, _) => {
            let source = checked(args.at(2))?;
            tidecache_lua::check(tenant, source).map_err(Error::saying)?;
            let load = Event::Script(tenant, board.next_script_time_us(tenant), source);
            board.learn(&load).map_err(Error::saying)?;
            out.bulk(sha_of(source));
        }
        ("flush", 2, _) | ("flush", 3, "sync" | "async") => {
            board
                .learn(&Event::ScriptsFlushed(tenant, board.next_script_time_us(tenant)))
                .map_err(Error::saying)?;
            out.ok();
        }
        // A script ends by itself, at its limit.
        ("kill", 2, _) => return Err(Error::fixed("NOTBUSY No scripts in execution right now.")),
        _ => return Err(Error::unknown_subcommand(args)),
    }
    client.must_settle = true;
    Ok(())
}
