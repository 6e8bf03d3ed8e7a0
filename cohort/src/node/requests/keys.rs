//! `OBJECT`, `MEMORY USAGE`, and the two halves of `RENAME` and `COPY`.

use tidecache_api::{limits::MAX_VALUE_BYTES, number, reply::Item};
use tidecache_collections::{Collection, Kind};
use tidecache_protocols::resp::{Keyword, Verb, Writer, error::Error};
use tidecache_store::KeyGuard;

use super::{
    Words,
    access::{self, refused},
};
use crate::node::actions::{kind_number, value_of};

/// The longest string that Redis calls `embstr`.
const MAX_EMBEDDED_BYTES: usize = 44;

pub fn run(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    if verb == Verb::Import {
        return import(words[0], key).map(|()| _ = out.ok());
    }
    let subcommand = words.first().copied().unwrap_or_default();
    let item = value_of(key);
    match (verb, Keyword::of(subcommand).as_str(), words.len()) {
        (Verb::Export, ..) => out.bulk_or_null(item.map(|item| export(item, key)).transpose()?),
        (Verb::Object, "encoding", 1) => out.bulk_or_null(item.map(|item| encoding(item, key))),
        (Verb::Object, "refcount" | "idletime", 1) | (Verb::Memory, "usage", 1 | 3)
            if item.is_none() =>
        {
            out.null()
        }
        (Verb::Object, "refcount", 1) => out.integer(1),
        // A version is the microsecond of its write.
        (Verb::Object, "idletime", 1) => {
            out.integer(key.now().0.saturating_sub(item.map_or(0, |it| it.version)) / 1_000_000)
        }
        (Verb::Memory, "usage", 1 | 3) => out.integer(key.size().unwrap_or(0)),
        _ => return Err(Error::no_subcommand(verb.name().as_bytes(), subcommand)),
    };
    Ok(())
}

/// The name of the nearest of Redis's own forms.
fn encoding(item: Item, key: &KeyGuard) -> &'static str {
    match Kind::numbered(kind_number(item, key.large())) {
        None if number::integer(item.value).is_some() => "int",
        None if item.value.len() <= MAX_EMBEDDED_BYTES => "embstr",
        None => "raw",
        Some(_) if key.large().is_none() => "listpack",
        Some(Kind::Hash | Kind::Set) => "hashtable",
        Some(Kind::SortedSet) => "skiplist",
        Some(Kind::List) => "quicklist",
    }
}

/// The expiry, and then a collection's dump, or a 0, the flags and a string.
fn export(item: Item, key: &KeyGuard) -> Result<Vec<u8>, Error> {
    let body = match item.has(Item::COLLECTION) {
        true => access::open(key, Kind::Set, |it| {
            it.dump(MAX_VALUE_BYTES)
                .ok_or(Error::fixed("ERR RENAME and COPY have a limit of 64 MiB"))
        })?,
        false => [&[0][..], &item.flags.to_le_bytes(), item.value].concat(),
    };
    Ok([&item.expires_at_ms.to_le_bytes()[..], &body].concat())
}

fn import(entry: &[u8], key: &mut KeyGuard) -> Result<(), Error> {
    let malformed = || Error::fixed("ERR the entry is malformed");
    let (expiry, body) = entry.split_first_chunk().ok_or_else(malformed)?;
    let expires_at_ms = u64::from_le_bytes(*expiry);
    if let [0, a, b, c, d, value @ ..] = body {
        let item = Item {
            value,
            expires_at_ms,
            flags: u32::from_le_bytes([*a, *b, *c, *d]),
            ..Item::default()
        };
        return key.write(item).map(drop).map_err(refused);
    }
    let collection = Collection::load(body, key.seed()).map_err(|_| malformed())?;
    access::store(key, collection.finish(), expires_at_ms)
}
