//! Moves between lists, and pops from the first of several lists or sorted sets.

use tidecache_api::number;

use super::{
    caller::{Caller, Failure},
    counted,
};
use crate::resp::{
    error::{Error, float},
    table::{Keyword, Verb},
    write::Writer,
};

const ENDS: [&str; 2] = ["left", "right"];

pub fn run(
    verb: Verb,
    words: &[&[u8]],
    caller: &mut Caller,
    out: &mut Writer,
) -> Result<(), Failure> {
    let (pop, push) = match verb {
        Verb::RPopLPush => (Verb::RPop, Verb::LPush),
        Verb::LMove => (
            choose(words[2], ENDS, [Verb::LPop, Verb::RPop])?,
            choose(words[3], ENDS, [Verb::LPush, Verb::RPush])?,
        ),
        _ => return pop_from_first(verb, words, caller, out),
    };
    let [from, to] = [words[0], words[1]];
    let Some(member) = caller
        .call(Verb::LIndex, from, &[if pop == Verb::LPop { b"0" } else { b"-1" }])?
        .into_bytes()
    else {
        out.null();
        return Ok(());
    };
    // Pushing first keeps the expiry of a list that is turned, which is never empty meanwhile.
    caller.call(push, to, &[&member])?;
    caller.call(pop, from, &[])?;
    out.bulk(member);
    Ok(())
}

fn choose(word: &[u8], names: [&str; 2], verbs: [Verb; 2]) -> Result<Verb, Error> {
    let place = names.iter().position(|name| *name == Keyword::of(word).as_str());
    place.map(|place| verbs[place]).ok_or(Error::SYNTAX)
}

fn pop_from_first(
    verb: Verb,
    words: &[&[u8]],
    caller: &mut Caller,
    out: &mut Writer,
) -> Result<(), Failure> {
    let (keys, rest) =
        counted(words, Error::fixed("ERR numkeys should be greater than 0"), Error::SYNTAX)?;
    let (end, options) = rest.split_first().ok_or(Error::SYNTAX)?;
    let pop = match verb {
        Verb::LMPop => choose(end, ENDS, [Verb::LPop, Verb::RPop])?,
        _ => choose(end, ["min", "max"], [Verb::ZPopMin, Verb::ZPopMax])?,
    };
    let count: &[u8] = match options {
        [] => b"1",
        [option, count] if Keyword::of(option).as_str() == "count" => count,
        _ => return Err(Error::SYNTAX.into()),
    };
    if number::integer(count).is_none_or(|count| count <= 0) {
        return Err(Error::fixed("ERR count should be greater than 0").into());
    }
    for key in keys {
        let popped = caller.call(pop, key, &[count])?.into_strings();
        if popped.is_empty() {
            caller.has_written = false;
            continue;
        }
        out.array(2).bulk(key);
        if verb == Verb::LMPop {
            out.array(popped.len());
            popped.iter().for_each(|member| _ = out.bulk(member));
        } else {
            out.array(popped.len() / 2);
            for [member, score] in popped.as_chunks().0 {
                out.array(2).bulk(member).double(float(score)?);
            }
        }
        return Ok(());
    }
    out.null_array();
    Ok(())
}
