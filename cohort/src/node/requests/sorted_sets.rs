//! Sorted sets.

use std::ops::Range;

use smallvec::SmallVec;
use tidecache_collections::{Bound, Collection, Kind::SortedSet, score};
use tidecache_protocols::resp::{
    Keyword, Verb, Writer,
    error::{Error, float},
};
use tidecache_store::KeyGuard;

use super::{
    Words,
    access::{edit, read},
    check_length, has_room, positive,
    ranges::{By, Selection},
};

/// The options of `ZADD`.
#[derive(Default)]
struct Adding {
    only_new: bool,
    only_old: bool,
    only_higher: bool,
    only_lower: bool,
    counts_changes: bool,
    increments: bool,
}

pub fn run(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let between = |by| Selection::between(by, words[0], words[1]);
    match verb {
        Verb::ZAdd | Verb::ZIncrBy => return add(verb, words, key, out),
        Verb::ZRem => out.integer(edit(key, SortedSet, &[], |set| {
            Ok(words.iter().filter(|it| set.remove(it)).count())
        })?),
        Verb::ZCard => out.integer(read(key, SortedSet, |set| Ok(set.len()))?),
        Verb::ZScore | Verb::ZMScore => read(key, SortedSet, |set| {
            if verb == Verb::ZMScore {
                out.array(words.len());
            }
            words.iter().for_each(|member| show_score(set.get(member).map(score::decode), out));
            Ok(out)
        })?,
        Verb::ZRank | Verb::ZRevRank => return rank(verb, words, key, out),
        Verb::ZCount | Verb::ZLexCount => {
            let selection = between(if verb == Verb::ZCount { By::Score } else { By::Member })?;
            out.integer(read(key, SortedSet, |set| Ok(selection.in_set(set).len()))?)
        }
        Verb::ZRemRangeByRank => out.integer(remove(between(By::Rank)?, key)?),
        Verb::ZRemRangeByScore => out.integer(remove(between(By::Score)?, key)?),
        Verb::ZRemRangeByLex => out.integer(remove(between(By::Member)?, key)?),
        Verb::ZPopMin | Verb::ZPopMax => return pop(verb == Verb::ZPopMax, words, key, out),
        _ if words.len() < 2 => return Err(super::unknown(verb)),
        _ => {
            let selection = Selection::of(verb, words)?;
            let Selection { is_backwards, with_scores, .. } = selection;
            return read(key, SortedSet, |set| {
                show(set, selection.in_set(set), is_backwards, with_scores, out)
            });
        }
    };
    Ok(())
}

fn show_score(score: Option<f64>, out: &mut Writer) {
    _ = match score {
        Some(score) => out.double(score),
        None => out.null(),
    };
}

fn show(
    set: &Collection,
    range: Range<usize>,
    is_backwards: bool,
    with_scores: bool,
    out: &mut Writer,
) -> Result<(), Error> {
    _ = if with_scores { out.pairs(range.len()) } else { out.array(range.len()) };
    set.visit(range, is_backwards, |entry| match with_scores {
        true => has_room(out.pair().bulk(entry.member).double(score::decode(entry.value))),
        false => has_room(out.bulk(entry.member)),
    });
    check_length(out)
}

fn remove(selection: Selection, key: &mut KeyGuard) -> Result<usize, Error> {
    edit(key, SortedSet, &[], |set| {
        let range = selection.in_set(set);
        set.remove_range(range.clone());
        Ok(range.len())
    })
}

fn pop(is_highest: bool, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let count = match words {
        [] => None,
        [count] => Some(positive(count)?),
        _ => return Err(Error::SYNTAX),
    };
    edit(key, SortedSet, &[], |set| {
        let taken = count.unwrap_or(1).min(set.len());
        let range = if is_highest { set.len() - taken..set.len() } else { 0..taken };
        match set.at(range.start).filter(|_| count.is_none()) {
            Some(entry) => _ = out.array(2).bulk(entry.member).double(score::decode(entry.value)),
            None => show(set, range.clone(), is_highest, true, out)?,
        }
        set.remove_range(range);
        Ok(())
    })
}

fn rank(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let with_score = match words {
        [_] => false,
        [_, option] if Keyword::of(option).as_str() == "withscore" => true,
        [_, _] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(verb.name())),
    };
    let found = read(key, SortedSet, |set| {
        Ok(set.get(words[0]).map(score::decode).map(|score| {
            let rank = set.rank(Bound::At(score, words[0]));
            (if verb == Verb::ZRank { rank } else { set.len() - 1 - rank }, score)
        }))
    })?;
    match (found, with_score) {
        (Some((rank, score)), true) => out.array(2).integer(rank).double(score),
        (Some((rank, _)), false) => out.integer(rank),
        (None, true) => out.null_array(),
        (None, false) => out.null(),
    };
    Ok(())
}

/// Takes the options off the front of the words.
fn options(verb: Verb, words: &mut Words) -> Result<Adding, Error> {
    let mut adding = Adding { increments: verb == Verb::ZIncrBy, ..Adding::default() };
    // No score begins with a letter but `inf`.
    while let Some(word) =
        words.first().filter(|word| word.first().is_some_and(u8::is_ascii_alphabetic))
    {
        *match Keyword::of(word).as_str() {
            "nx" => &mut adding.only_new,
            "xx" => &mut adding.only_old,
            "gt" => &mut adding.only_higher,
            "lt" => &mut adding.only_lower,
            "ch" => &mut adding.counts_changes,
            "incr" => &mut adding.increments,
            _ => break,
        } = true;
        *words = &words[1..];
    }
    let rules = [adding.only_new, adding.only_higher, adding.only_lower]
        .into_iter()
        .filter(|&it| it)
        .count();
    Err(match words.len() {
        count if count == 0 || count % 2 == 1 => Error::SYNTAX,
        _ if adding.only_new && adding.only_old => {
            Error::fixed("ERR XX and NX options at the same time are not compatible")
        }
        _ if rules > 1 => {
            Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible")
        }
        3.. if adding.increments => {
            Error::fixed("ERR INCR option supports a single increment-element pair")
        }
        _ => return Ok(adding),
    })
}

fn add(verb: Verb, mut words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let adding = options(verb, &mut words)?;
    let pairs = words.as_chunks().0.iter().map(|[score, member]| Ok((float(score)?, *member)));
    let pairs: SmallVec<[_; 4]> = pairs.collect::<Result<_, Error>>()?;
    let mut count = 0;
    let mut last = None;
    edit(key, SortedSet, words, |set| {
        for (given, member) in pairs {
            let old = set.get(member).map(score::decode);
            if (old.is_some() && adding.only_new) || (old.is_none() && adding.only_old) {
                continue;
            }
            let new = old.filter(|_| adding.increments).map_or(given, |old| old + given);
            if new.is_nan() {
                return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
            }
            if old.is_some_and(|old| {
                (adding.only_higher && new <= old) || (adding.only_lower && new >= old)
            }) {
                continue;
            }
            if old != Some(new) {
                set.put(member, score::Encoded::new(new).as_bytes());
                count += usize::from(old.is_none() || adding.counts_changes);
            }
            last = Some(new);
        }
        Ok(())
    })?;
    if adding.increments {
        show_score(last, out)
    } else {
        _ = out.integer(count)
    }
    Ok(())
}
