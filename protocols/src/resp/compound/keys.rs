//! `RENAME`, `COPY`, `MSETNX` and `BITOP`.

use super::caller::{Caller, Failure};
use crate::resp::{
    error::{Error, integer},
    table::{Keyword, Verb},
    write::Writer,
};

pub fn run(
    verb: Verb,
    words: &[&[u8]],
    caller: &mut Caller,
    out: &mut Writer,
) -> Result<(), Failure> {
    match verb {
        Verb::Rename => rename(words, true, caller).map(|_| out.ok())?,
        Verb::RenameNx => out.integer(u8::from(rename(words, false, caller)?)),
        Verb::Copy => out.integer(u8::from(copy(words, caller)?)),
        Verb::MSetNx => out.integer(u8::from(set_all_if_none(words, caller)?)),
        _ => out.integer(combine_bits(words, caller)?),
    };
    Ok(())
}

fn exists(key: &[u8], caller: &mut Caller) -> Result<bool, Failure> {
    Ok(caller.call(Verb::Exists, key, &[])?.integer() > 0)
}

fn rename(words: &[&[u8]], replaces: bool, caller: &mut Caller) -> Result<bool, Failure> {
    let [from, to] = [words[0], words[1]];
    let entry = caller
        .call(Verb::Export, from, &[])?
        .into_bytes()
        .ok_or(Error::fixed("ERR no such key"))?;
    if from == to || (!replaces && exists(to, caller)?) {
        return Ok(false);
    }
    caller.call(Verb::Del, from, &[])?;
    caller.call(Verb::Import, to, &[&entry])?;
    Ok(true)
}

fn copy(words: &[&[u8]], caller: &mut Caller) -> Result<bool, Failure> {
    let [from, to] = [words[0], words[1]];
    let mut replaces = false;
    let mut options = words[2..].iter();
    while let Some(option) = options.next() {
        match Keyword::of(option).as_str() {
            "replace" => replaces = true,
            "db" if integer(options.next().ok_or(Error::SYNTAX)?)?
                == i64::from(caller.database) => {}
            "db" => {
                return Err(Error::fixed("ERR Copying to another database is not supported").into());
            }
            _ => return Err(Error::SYNTAX.into()),
        }
    }
    if from == to {
        return Err(Error::fixed("ERR source and destination objects are the same").into());
    }
    match caller.call(Verb::Export, from, &[])?.into_bytes() {
        Some(entry) if replaces || !exists(to, caller)? => {
            caller.call(Verb::Import, to, &[&entry]).map(|_| true)
        }
        _ => Ok(false),
    }
}

fn set_all_if_none(words: &[&[u8]], caller: &mut Caller) -> Result<bool, Failure> {
    let (pairs, []) = words.as_chunks() else { return Err(Error::arity("msetnx").into()) };
    for [key, _] in pairs {
        if exists(key, caller)? {
            return Ok(false);
        }
    }
    pairs.iter().try_for_each(|[key, value]| caller.call(Verb::Set, key, &[value]).map(drop))?;
    Ok(true)
}

fn combine_bits(words: &[&[u8]], caller: &mut Caller) -> Result<usize, Failure> {
    let name = Keyword::of(words[0]);
    let operation: fn(u8, u8) -> u8 = match name.as_str() {
        "and" => |a, b| a & b,
        "or" => |a, b| a | b,
        "xor" => |a, b| a ^ b,
        "not" if words.len() == 3 => |a, _| a,
        "not" => {
            return Err(
                Error::fixed("ERR BITOP NOT must be called with a single source key.").into()
            );
        }
        _ => return Err(Error::SYNTAX.into()),
    };
    let mut read =
        |key| caller.call(Verb::Get, key, &[]).map(|it| it.into_bytes().unwrap_or_default());
    let mut result = read(words[2])?;
    for key in &words[3..] {
        let mut other = read(key)?;
        result.resize(result.len().max(other.len()), 0);
        other.resize(result.len(), 0);
        result.iter_mut().zip(other).for_each(|(byte, other)| *byte = operation(*byte, other));
    }
    if name.as_str() == "not" {
        result.iter_mut().for_each(|byte| *byte = !*byte);
    }
    match result.len() {
        0 => caller.call(Verb::Del, words[1], &[])?,
        _ => caller.call(Verb::Set, words[1], &[&result])?,
    };
    Ok(result.len())
}
