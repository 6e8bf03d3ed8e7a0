//! `SMOVE`, and the unions, intersections and differences of sets.

use std::collections::BTreeSet;

use tidecache_api::number;

use super::{
    caller::{Caller, Failure},
    counted,
};
use crate::resp::{
    error::Error,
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
        Verb::SMove => _ = out.integer(move_member(words, caller)?),
        Verb::SInterCard => _ = out.integer(count_common(words, caller)?),
        Verb::SInter | Verb::SUnion | Verb::SDiff => {
            let members = combine(verb, words, caller)?;
            out.set(members.len());
            members.iter().for_each(|member| _ = out.bulk(member));
        }
        _ => {
            let members = combine(verb, &words[1..], caller)?;
            caller.replace(Verb::SAdd, words[0], &members)?;
            out.integer(members.len());
        }
    }
    Ok(())
}

fn move_member(words: &[&[u8]], caller: &mut Caller) -> Result<i64, Failure> {
    let [from, to, member] = [words[0], words[1], words[2]];
    if caller.call(Verb::Exists, from, &[])?.integer() == 0 {
        return Ok(0);
    }
    let is_there = caller.call(Verb::SIsMember, from, &[member])?.integer();
    // This checks the target's type.
    caller.call(Verb::SCard, to, &[])?;
    if is_there == 1 && from != to {
        caller.call(Verb::SAdd, to, &[member])?;
        caller.call(Verb::SRem, from, &[member])?;
    }
    Ok(is_there)
}

fn count_common(words: &[&[u8]], caller: &mut Caller) -> Result<usize, Failure> {
    let if_too_many = Error::fixed("ERR Number of keys can't be greater than number of args");
    let (keys, limit) =
        match counted(words, Error::fixed("ERR numkeys should be greater than 0"), if_too_many)? {
            (keys, []) => (keys, 0),
            (keys, [option, limit]) if Keyword::of(option).as_str() == "limit" => {
                let limit = number::integer(limit).and_then(|limit| usize::try_from(limit).ok());
                (keys, limit.ok_or(Error::fixed("ERR LIMIT can't be negative"))?)
            }
            _ => return Err(Error::SYNTAX.into()),
        };
    let count = combine(Verb::SInter, keys, caller)?.len();
    Ok(if limit == 0 { count } else { count.min(limit) })
}

/// An intersection reads only its smallest set whole, and a difference only its first.
fn combine(verb: Verb, keys: &[&[u8]], caller: &mut Caller) -> Result<Vec<Vec<u8>>, Failure> {
    let mut sized = Vec::new();
    for key in keys {
        sized.push((caller.call(Verb::SCard, key, &[])?.integer(), *key));
    }
    if matches!(verb, Verb::SUnion | Verb::SUnionStore) {
        let mut all = BTreeSet::new();
        for key in keys {
            all.extend(caller.call(Verb::SMembers, key, &[])?.into_strings());
        }
        return Ok(all.into_iter().collect());
    }
    let is_intersection = matches!(verb, Verb::SInter | Verb::SInterStore);
    if is_intersection {
        sized.sort_unstable();
    }
    let mut members = caller.call(Verb::SMembers, sized[0].1, &[])?.into_strings();
    for (_, key) in &sized[1..] {
        if !members.is_empty() {
            let mut found =
                caller.call_with(Verb::SMIsMember, key, &members)?.into_elements().into_iter();
            members.retain(|_| {
                found.next().is_some_and(|it| it.integer() == i64::from(is_intersection))
            });
        }
    }
    Ok(members)
}
