//! What hashes, sets and sorted sets have in common: scans, and members drawn at random.

use std::collections::BTreeMap;

use rand::seq::SliceRandom;
use tidecache_api::number;
use tidecache_collections::{Collection, Entry, Kind, score};
use tidecache_protocols::{
    glob,
    resp::{
        Keyword, Verb, Writer,
        error::{self, Error, integer},
    },
};
use tidecache_store::KeyGuard;

use super::{
    Words,
    access::{edit, read},
    check_length, positive,
};

const DEFAULT_SCAN_COUNT: usize = 10;
/// A scan looks at no more than this in one call, whatever its `COUNT`.
const MAX_SCAN_COUNT: usize = 16_384;
/// The most members that one command draws, if they may repeat.
const MAX_DRAWS: u64 = 1 << 20;

pub fn run(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    match verb {
        Verb::HScan => scan(Kind::Hash, words, key, out),
        Verb::SScan => scan(Kind::Set, words, key, out),
        Verb::ZScan => scan(Kind::SortedSet, words, key, out),
        Verb::HRandField => draw(Kind::Hash, words, key, out),
        Verb::SRandMember => draw(Kind::Set, words, key, out),
        Verb::ZRandMember => draw(Kind::SortedSet, words, key, out),
        _ => pop(words, key, out),
    }
}

fn scan(kind: Kind, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let cursor = str::from_utf8(words[0]).ok().and_then(|text| text.parse::<u64>().ok());
    let cursor = cursor.ok_or(Error::fixed("ERR invalid cursor"))?;
    let mut count = DEFAULT_SCAN_COUNT;
    let mut pattern = None;
    let mut with_values = kind != Kind::Set;
    let mut options = words[1..].iter();
    while let Some(option) = options.next() {
        let mut value = || options.next().ok_or(Error::SYNTAX);
        match (Keyword::of(option).as_str(), kind) {
            ("count", _) => {
                count =
                    integer(value()?)?.try_into().ok().filter(|&it| it > 0).ok_or(Error::SYNTAX)?
            }
            ("match", _) => pattern = Some(error::pattern(value()?)?),
            ("novalues", Kind::Hash) | ("noscores", Kind::SortedSet) => with_values = false,
            _ => return Err(Error::SYNTAX),
        }
    }
    read(key, kind, |collection| {
        let (mut found, next) = collection.scan(cursor as u32, count.min(MAX_SCAN_COUNT));
        found.retain(|entry| pattern.is_none_or(|pattern| glob::matches(pattern, entry.member)));
        out.array(2).bulk(next.to_string()).array(found.len() * (1 + usize::from(with_values)));
        found.iter().try_for_each(|entry| {
            out.bulk(entry.member);
            match kind {
                Kind::Hash if with_values => _ = out.bulk(entry.value),
                Kind::SortedSet if with_values => {
                    _ = out.bulk(number::float_text(score::decode(entry.value)))
                }
                _ => {}
            }
            check_length(out)
        })
    })
}

/// Up to `count` members, each at most once.
fn distinct<'c>(collection: &'c Collection, count: usize) -> Vec<Entry<'c>> {
    if count.saturating_mul(3) > collection.len() {
        let mut all = Vec::with_capacity(collection.len());
        collection.visit(0..collection.len(), false, |entry| {
            all.push(entry);
            true
        });
        if count < all.len() {
            all.shuffle(&mut rand::rng());
            all.truncate(count);
        }
        return all;
    }
    let mut drawn = BTreeMap::new();
    while drawn.len() < count {
        drawn.extend(collection.draw(rand::random()).map(|entry| (entry.member, entry)));
    }
    drawn.into_values().collect()
}

fn draw(kind: Kind, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let Some(count) = words.first() else {
        return read(key, kind, |it| {
            out.bulk_or_null(it.draw(rand::random()).map(|entry| entry.member));
            Ok(())
        });
    };
    let count = integer(count)?;
    let with_values =
        match (words.len(), Keyword::of(words.get(1).unwrap_or(&words[0])).as_str(), kind) {
            (1, ..) => false,
            (2, "withvalues", Kind::Hash) | (2, "withscores", Kind::SortedSet) => true,
            _ => return Err(Error::SYNTAX),
        };
    if count < 0 && count.unsigned_abs() > MAX_DRAWS {
        return Err(Error::saying(format_args!(
            "value is out of range; the limit is {MAX_DRAWS} draws"
        )));
    }
    read(key, kind, |collection| {
        let drawn = match usize::try_from(count) {
            Ok(count) => distinct(collection, count),
            Err(_) => (count..0).map_while(|_| collection.draw(rand::random())).collect(),
        };
        _ = if with_values { out.pairs(drawn.len()) } else { out.array(drawn.len()) };
        drawn.iter().try_for_each(|entry| match kind {
            _ if !with_values => check_length(out.bulk(entry.member)),
            Kind::Hash => check_length(out.pair().bulk(entry.member).bulk(entry.value)),
            _ => check_length(out.pair().bulk(entry.member).double(score::decode(entry.value))),
        })
    })
}

fn pop(words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let count = match words {
        [] => None,
        [count] => Some(positive(count)?),
        _ => return Err(Error::SYNTAX),
    };
    edit(key, Kind::Set, &[], |set| {
        let drawn = Vec::from_iter(
            distinct(set, count.unwrap_or(1)).iter().map(|entry| entry.member.to_vec()),
        );
        match count {
            Some(_) => _ = out.set(drawn.len()),
            None if drawn.is_empty() => _ = out.null(),
            None => {}
        }
        drawn.iter().try_for_each(|member| check_length(out.bulk(member)))?;
        drawn.iter().for_each(|member| _ = set.remove(member));
        Ok(())
    })
}
