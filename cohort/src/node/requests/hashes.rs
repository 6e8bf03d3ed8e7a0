//! Hashes.

use tidecache_api::number;
use tidecache_collections::{Collection, Kind::Hash};
use tidecache_protocols::resp::{
    Verb, Writer,
    error::{Error, float, integer},
};
use tidecache_store::KeyGuard;

use super::{
    Words,
    access::{edit, read},
    check_length, has_room, unknown,
};
use crate::node::actions::arithmetic::decimal_sum;

pub fn run(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    match verb {
        Verb::HSet | Verb::HMSet => {
            let (pairs, []) = words.as_chunks() else { return Err(Error::arity(verb.name())) };
            let added = edit(key, Hash, words, |hash| {
                Ok(pairs.iter().filter(|[field, value]| hash.put(field, value)).count())
            })?;
            if verb == Verb::HSet { out.integer(added) } else { out.ok() }
        }
        Verb::HSetNx => {
            let is_new = edit(key, Hash, words, |hash| {
                Ok(hash.get(words[0]).is_none() && hash.put(words[0], words[1]))
            })?;
            out.integer(u8::from(is_new))
        }
        Verb::HDel => out.integer(edit(key, Hash, &[], |hash| {
            Ok(words.iter().filter(|it| hash.remove(it)).count())
        })?),
        Verb::HIncrBy => {
            let step = integer(words[1])?;
            out.integer(edit(key, Hash, words, |hash| add(hash, words[0], step))?)
        }
        Verb::HIncrByFloat => {
            if !float(words[1])?.is_finite() {
                return Err(Error::fixed("ERR value is NaN or Infinity"));
            }
            out.bulk(edit(key, Hash, words, |hash| add_decimal(hash, words[0], words[1]))?)
        }
        _ => return read(key, Hash, |hash| show(verb, words, hash, out)),
    };
    Ok(())
}

fn add(hash: &mut Collection, field: &[u8], step: i64) -> Result<i64, Error> {
    let present = hash.get(field).map_or(Some(0), number::integer);
    let sum = present.ok_or(Error::fixed("ERR hash value is not an integer"))?.checked_add(step);
    let sum = sum.ok_or(Error::fixed("ERR increment or decrement would overflow"))?;
    hash.put(field, itoa::Buffer::new().format(sum).as_bytes());
    Ok(sum)
}

fn add_decimal(hash: &mut Collection, field: &[u8], step: &[u8]) -> Result<String, Error> {
    let present = hash.get(field).unwrap_or(b"0");
    number::float(present).ok_or(Error::fixed("ERR hash value is not a float"))?;
    let [present, step] = [present, step].map(|text| str::from_utf8(text).unwrap_or_default());
    let sum = decimal_sum(present, step).map_err(Error::saying)?;
    hash.put(field, sum.as_bytes());
    Ok(sum)
}

fn show(verb: Verb, words: Words, hash: &Collection, out: &mut Writer) -> Result<(), Error> {
    match verb {
        Verb::HGet => _ = out.bulk_or_null(hash.get(words[0])),
        Verb::HLen => _ = out.integer(hash.len()),
        Verb::HStrLen => _ = out.integer(hash.get(words[0]).map_or(0, <[u8]>::len)),
        Verb::HExists => _ = out.integer(u8::from(hash.get(words[0]).is_some())),
        Verb::HMGet => {
            out.array(words.len());
            words.iter().try_for_each(|field| check_length(out.bulk_or_null(hash.get(field))))?;
        }
        Verb::HKeys | Verb::HVals | Verb::HGetAll => {
            _ = if verb == Verb::HGetAll { out.map(hash.len()) } else { out.array(hash.len()) };
            hash.visit(0..hash.len(), false, |entry| match verb {
                Verb::HKeys => has_room(out.bulk(entry.member)),
                Verb::HVals => has_room(out.bulk(entry.value)),
                _ => has_room(out.bulk(entry.member).bulk(entry.value)),
            });
        }
        _ => return Err(unknown(verb)),
    }
    Ok(())
}
