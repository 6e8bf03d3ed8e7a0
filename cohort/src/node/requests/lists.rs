//! Lists.

use std::ops::Range;

use tidecache_api::number;
use tidecache_collections::{Collection, Kind::List};
use tidecache_protocols::resp::{
    Keyword, Verb, Writer,
    error::{Error, integer},
};
use tidecache_store::KeyGuard;

use super::{
    Words,
    access::{edit, read},
    check_length, has_room, positive, ranks, unknown,
};

pub fn run(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    match verb {
        Verb::LPush | Verb::RPush | Verb::LPushX | Verb::RPushX => {
            out.integer(edit(key, List, words, |list| Ok(push(verb, words, list)))?)
        }
        Verb::LPop | Verb::RPop => return pop(verb, words, key, out),
        Verb::LLen => out.integer(read(key, List, |list| Ok(list.len()))?),
        Verb::LIndex => read(key, List, |list| {
            let index = if list.is_empty() { None } else { index_in(list, words[0])? };
            Ok(out.bulk_or_null(index.and_then(|index| list.at(index)).map(|entry| entry.member)))
        })?,
        Verb::LSet => edit(key, List, words, |list| set(words, list)).map(|()| out.ok())?,
        Verb::LRange => {
            let [first, last] = [integer(words[0])?, integer(words[1])?];
            return read(key, List, |list| {
                let range = ranks(first, last, list.len());
                show(list, range.clone(), false, out.array(range.len()))
            });
        }
        Verb::LTrim => {
            let [first, last] = [integer(words[0])?, integer(words[1])?];
            edit(key, List, &[], |list| {
                let kept = ranks(first, last, list.len());
                list.remove_range(kept.end..list.len());
                list.remove_range(0..kept.start);
                Ok(out.ok())
            })?
        }
        Verb::LRem => {
            let count = integer(words[0])?;
            out.integer(edit(key, List, &[], |list| Ok(remove(list, words[1], count)))?)
        }
        Verb::LInsert => out.integer(insert(words, key)?),
        Verb::LPos => return position(words, key, out),
        _ => return Err(unknown(verb)),
    };
    Ok(())
}

fn push(verb: Verb, members: Words, list: &mut Collection) -> usize {
    if !list.is_empty() || matches!(verb, Verb::LPush | Verb::RPush) {
        for member in members {
            list.insert_at(
                if matches!(verb, Verb::LPush | Verb::LPushX) { 0 } else { list.len() },
                member,
            );
        }
    }
    list.len()
}

fn show(
    list: &Collection,
    range: Range<usize>,
    is_backwards: bool,
    out: &mut Writer,
) -> Result<(), Error> {
    list.visit(range, is_backwards, |entry| has_room(out.bulk(entry.member)));
    check_length(out)
}

fn pop(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let count = match words {
        [] => None,
        [count] => Some(positive(count)?),
        _ => return Err(Error::arity(verb.name())),
    };
    edit(key, List, &[], |list| {
        let taken = count.unwrap_or(1).min(list.len());
        match count {
            Some(_) if list.is_empty() => _ = out.null_array(),
            None if list.is_empty() => _ = out.null(),
            Some(_) => _ = out.array(taken),
            None => {}
        }
        let range = if verb == Verb::LPop { 0..taken } else { list.len() - taken..list.len() };
        show(list, range.clone(), verb == Verb::RPop, out)?;
        list.remove_range(range);
        Ok(())
    })
}

/// The index that a word names, which if it is negative counts from the end.
fn index_in(list: &Collection, word: &[u8]) -> Result<Option<usize>, Error> {
    let index = integer(word)?;
    let index = if index < 0 { index + list.len() as i64 } else { index };
    Ok(usize::try_from(index).ok().filter(|&index| index < list.len()))
}

fn set(words: Words, list: &mut Collection) -> Result<(), Error> {
    if list.is_empty() {
        return Err(Error::fixed("ERR no such key"));
    }
    let index = index_in(list, words[0])?.ok_or(Error::fixed("ERR index out of range"))?;
    list.remove_range(index..index + 1);
    list.insert_at(index, words[1]);
    Ok(())
}

/// The indexes of up to `most` elements that equal `member`, among the `within` nearest one end.
fn find(
    list: &Collection,
    member: &[u8],
    is_backwards: bool,
    most: usize,
    within: usize,
) -> Vec<usize> {
    let mut found = Vec::new();
    let mut seen = 0;
    list.visit(0..list.len(), is_backwards, |entry| {
        if entry.member == member {
            found.push(if is_backwards { list.len() - 1 - seen } else { seen });
        }
        seen += 1;
        found.len() < most && seen < within
    });
    found
}

/// 0 stands for no limit.
fn limit(count: u64) -> usize {
    if count == 0 { usize::MAX } else { count as usize }
}

fn remove(list: &mut Collection, member: &[u8], count: i64) -> usize {
    let mut found = find(list, member, count < 0, limit(count.unsigned_abs()), usize::MAX);
    found.sort_unstable();
    found.iter().rev().for_each(|&index| list.remove_range(index..index + 1));
    found.len()
}

fn insert(words: Words, key: &mut KeyGuard) -> Result<i64, Error> {
    let offset = ["before", "after"].iter().position(|it| *it == Keyword::of(words[0]).as_str());
    let offset = offset.ok_or(Error::SYNTAX)?;
    edit(key, List, words, |list| match find(list, words[1], false, 1, usize::MAX)[..] {
        [pivot] => {
            list.insert_at(pivot + offset, words[2]);
            Ok(list.len() as i64)
        }
        _ => Ok(if list.is_empty() { 0 } else { -1 }),
    })
}

fn position(words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let mut rank = 1;
    let mut count = None;
    let mut within = usize::MAX;
    let natural = |word, error| {
        number::integer(word)
            .and_then(|it| it.try_into().ok())
            .map(limit)
            .ok_or(Error::fixed(error))
    };
    for option in words[1..].chunks(2) {
        match (Keyword::of(option[0]).as_str(), option) {
            ("rank", [_, word]) => {
                rank = Some(integer(word)?).filter(|&rank| rank != 0).ok_or(Error::fixed(
                    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list",
                ))?
            }
            ("count", [_, word]) => count = Some(natural(word, "ERR COUNT can't be negative")?),
            ("maxlen", [_, word]) => within = natural(word, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let skipped = rank.unsigned_abs() as usize - 1;
    let most = skipped.saturating_add(count.unwrap_or(1));
    let found = read(key, List, |list| Ok(find(list, words[0], rank < 0, most, within)))?;
    let found = found.get(skipped..).unwrap_or_default();
    match count {
        Some(_) => _ = out.array(found.len()),
        None if found.is_empty() => _ = out.null(),
        None => {}
    }
    found.iter().for_each(|&index| _ = out.integer(index));
    Ok(())
}
