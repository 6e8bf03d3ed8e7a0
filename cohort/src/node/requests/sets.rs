//! Sets.

use tidecache_collections::{Collection, Kind::Set};
use tidecache_protocols::resp::{Verb, Writer, error::Error};
use tidecache_store::KeyGuard;

use super::{
    Words,
    access::{edit, read},
    has_room, unknown,
};

pub fn run(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let count = match verb {
        Verb::SAdd => {
            edit(key, Set, words, |set| Ok(words.iter().filter(|it| set.put(it, &[])).count()))?
        }
        Verb::SRem => {
            edit(key, Set, &[], |set| Ok(words.iter().filter(|it| set.remove(it)).count()))?
        }
        _ => return read(key, Set, |set| show(verb, words, set, out)),
    };
    out.integer(count);
    Ok(())
}

fn show(verb: Verb, words: Words, set: &Collection, out: &mut Writer) -> Result<(), Error> {
    let has = |member| u8::from(set.get(member).is_some());
    match verb {
        Verb::SCard => _ = out.integer(set.len()),
        Verb::SIsMember => _ = out.integer(has(words[0])),
        Verb::SMIsMember => {
            out.array(words.len());
            words.iter().for_each(|member| _ = out.integer(has(member)));
        }
        Verb::SMembers => {
            out.set(set.len());
            set.visit(0..set.len(), false, |entry| has_room(out.bulk(entry.member)));
        }
        _ => return Err(unknown(verb)),
    }
    Ok(())
}
