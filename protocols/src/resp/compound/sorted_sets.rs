//! The unions, intersections and differences of sorted sets, and `ZRANGESTORE`.

use std::collections::BTreeMap;

use tidecache_api::number;

use super::{
    caller::{Caller, Failure},
    counted,
};
use crate::resp::{
    error::{Error, float, integer},
    table::{Keyword, Verb},
    write::Writer,
};

type Scores = BTreeMap<Vec<u8>, f64>;

struct Options {
    weights: Vec<f64>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
}

pub fn run(
    verb: Verb,
    words: &[&[u8]],
    caller: &mut Caller,
    out: &mut Writer,
) -> Result<(), Failure> {
    let stores = !matches!(verb, Verb::ZUnion | Verb::ZInter | Verb::ZDiff);
    let sources = &words[usize::from(stores)..];
    let (scores, with_scores) = match verb {
        Verb::ZRangeStore => (range(sources, caller)?, true),
        _ => combine(verb, sources, stores, caller)?,
    };
    if stores {
        store(words[0], scores, caller).map(|count| out.integer(count))?;
        return Ok(());
    }
    let mut members = Vec::from_iter(scores);
    members.sort_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)));
    _ = if with_scores { out.pairs(members.len()) } else { out.array(members.len()) };
    for (member, score) in members {
        _ = if with_scores { out.pair().bulk(member).double(score) } else { out.bulk(member) };
    }
    Ok(())
}

fn store(key: &[u8], scores: Scores, caller: &mut Caller) -> Result<usize, Failure> {
    let count = scores.len();
    let words =
        scores.into_iter().flat_map(|(member, score)| [number::float_text(score).into(), member]);
    caller.replace(Verb::ZAdd, key, &Vec::from_iter(words))?;
    Ok(count)
}

fn range(words: &[&[u8]], caller: &mut Caller) -> Result<Scores, Failure> {
    if words[3..].iter().any(|word| Keyword::of(word).as_str() == "withscores") {
        return Err(Error::SYNTAX.into());
    }
    let members = caller.call(Verb::ZRange, words[0], &words[1..])?.into_strings();
    if members.is_empty() {
        return Ok(Scores::new());
    }
    let scores = caller.call_with(Verb::ZMScore, words[0], &members)?.into_strings();
    members.into_iter().zip(scores).map(|(member, score)| Ok((member, float(&score)?))).collect()
}

/// The members of a plain set have the score 1.
fn read(key: &[u8], caller: &mut Caller) -> Result<Scores, Failure> {
    if caller.call(Verb::Type, key, &[])?.into_bytes().is_some_and(|kind| kind == b"set") {
        let members = caller.call(Verb::SMembers, key, &[])?.into_strings();
        return Ok(members.into_iter().map(|member| (member, 1.0)).collect());
    }
    let words = caller.call(Verb::ZRange, key, &[b"0", b"-1", b"withscores"])?.into_strings();
    words.as_chunks().0.iter().map(|[member, score]| Ok((member.clone(), float(score)?))).collect()
}

fn options(
    mut words: &[&[u8]],
    keys: usize,
    is_difference: bool,
    stores: bool,
) -> Result<Options, Error> {
    let mut options =
        Options { weights: vec![1.0; keys], aggregate: |a, b| a + b, with_scores: false };
    while let Some(word) = words.split_off_first() {
        match Keyword::of(word).as_str() {
            "withscores" if !stores => options.with_scores = true,
            "weights" if !is_difference => {
                let weights = words
                    .split_off(..keys)
                    .ok_or(Error::SYNTAX)?
                    .iter()
                    .map(|it| number::float(it));
                options.weights = weights
                    .collect::<Option<_>>()
                    .ok_or(Error::fixed("ERR weight value is not a float"))?;
            }
            "aggregate" if !is_difference => {
                options.aggregate =
                    match Keyword::of(words.split_off_first().ok_or(Error::SYNTAX)?).as_str() {
                        "sum" => |a, b| a + b,
                        "min" => f64::min,
                        "max" => f64::max,
                        _ => return Err(Error::SYNTAX),
                    }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(options)
}

/// The result, and whether its scores were asked for.
fn combine(
    verb: Verb,
    words: &[&[u8]],
    stores: bool,
    caller: &mut Caller,
) -> Result<(Scores, bool), Failure> {
    integer(words[0])?;
    let if_none =
        Error::saying(format_args!("at least 1 input key is needed for '{}' command", verb.name()));
    let (keys, rest) = counted(words, if_none, Error::SYNTAX)?;
    let sets = keys.iter().map(|key| read(key, caller)).collect::<Result<Vec<_>, _>>()?;
    let is_difference = matches!(verb, Verb::ZDiff | Verb::ZDiffStore);
    let Options { weights, aggregate, with_scores } =
        options(rest, keys.len(), is_difference, stores)?;
    // As in Redis, infinity less infinity is 0, and so is infinity times 0.
    let defined = |score: f64| if score.is_nan() { 0.0 } else { score };
    let mut result = Scores::new();
    for (n, (set, weight)) in sets.into_iter().zip(weights).enumerate() {
        if n > 0 && !matches!(verb, Verb::ZUnion | Verb::ZUnionStore) {
            result.retain(|member, _| set.contains_key(member) != is_difference);
        }
        for (member, score) in set {
            let score = defined(score * weight);
            match result.get_mut(&member) {
                Some(total) => *total = defined(aggregate(*total, score)),
                None if n == 0 || matches!(verb, Verb::ZUnion | Verb::ZUnionStore) => {
                    _ = result.insert(member, score)
                }
                None => {}
            }
        }
    }
    Ok((result, with_scores))
}
