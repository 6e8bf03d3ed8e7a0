//! The Redis commands that a cohort reads and answers itself, one file for each family.
//!
//! Each checks its arguments before it changes anything, and where Redis has words for an error,
//! these are its words.

mod access;
mod bits;
mod hashes;
mod keys;
mod lists;
mod members;
mod ranges;
mod sets;
mod sorted_sets;
#[cfg(test)]
mod tests;

use std::ops::Range;

use smallvec::SmallVec;
use tidecache_api::{
    command::{Action, Request},
    limits::MAX_VALUE_BYTES,
    reply::{Fault, Reply, Sink},
    scratch, words,
};
use tidecache_protocols::resp::{Verb, Writer, error::Error};
use tidecache_store::KeyGuard;

const TOO_LONG: Error =
    Error::fixed("ERR a reply has a limit of 64 MiB; ask for fewer members, or use a scan");

/// The words after the command's key.
type Words<'a> = &'a [&'a [u8]];

/// Gives `replies` exactly one reply.
#[inline(never)]
pub fn run(key: &mut KeyGuard, request: Request, replies: &mut dyn Sink) {
    use Verb::*;
    let words: SmallVec<[_; 8]> = words::all(request.words).collect();
    let Some(verb) = Verb::numbered(request.verb).filter(|verb| verb.takes(words.len() + 2)) else {
        return replies.push(&Reply::Failed(Fault::Invalid, "the command is malformed"));
    };
    let family = match verb {
        Object | Memory | Export | Import => keys::run,
        GetRange | SubStr | SetRange | GetBit | SetBit | BitCount | BitPos | BitField
        | BitFieldRo => bits::run,
        HScan | SScan | ZScan | HRandField | SRandMember | ZRandMember | SPop => members::run,
        _ => match verb.name().as_bytes()[0] {
            b'h' => hashes::run,
            b's' => sets::run,
            b'z' => sorted_sets::run,
            _ => lists::run,
        },
    };
    scratch::with(|buffer| {
        let out = &mut Writer { out: buffer, resp3: request.resp3 };
        if let Err(Error(text)) = family(verb, &words, key, out).and_then(|()| check_length(out)) {
            out.out.clear();
            out.error(&*text);
        }
        replies.push(&Reply::Resp(buffer));
    })
}

/// The member that the command will look up first, if its key has a hash, a set or a sorted set.
pub fn first_member<'a>(request: Request<'a>) -> Option<&'a [u8]> {
    let mut words = words::all(request.words);
    match Verb::numbered(request.verb)? {
        Verb::LPush | Verb::RPush | Verb::LPop | Verb::RPop => None,
        Verb::ZAdd | Verb::ZIncrBy => words.last(),
        _ => words.next(),
    }
}

/// Whether the command makes its collection longer, whatever that holds.
pub fn always_grows(action: &Action) -> bool {
    let Action::Request(request) = action else { return false };
    matches!(Verb::numbered(request.verb), Some(Verb::LPush | Verb::RPush))
}

/// Whether more may be added to the reply. It has room for one longest value and its length.
fn has_room(out: &Writer) -> bool {
    out.out.len() <= MAX_VALUE_BYTES + 1024
}

fn check_length(out: &Writer) -> Result<(), Error> {
    has_room(out).then_some(()).ok_or(TOO_LONG)
}

fn unknown(verb: Verb) -> Error {
    Error::saying(format_args!("'{}' is not a command on one key", verb.name()))
}

/// The ranks from `first` to `last`, of which a negative one counts from the end.
fn ranks(first: i64, last: i64, length: usize) -> Range<usize> {
    let length = length as i64;
    let from_start = |rank: i64| if rank < 0 { rank + length } else { rank };
    let start = from_start(first).clamp(0, length);
    start as usize..from_start(last).saturating_add(1).clamp(start, length) as usize
}

/// A count that may be 0 and not less.
fn positive(word: &[u8]) -> Result<usize, Error> {
    let count = tidecache_api::number::integer(word).and_then(|count| count.try_into().ok());
    count.ok_or(Error::fixed("ERR value is out of range, must be positive"))
}
