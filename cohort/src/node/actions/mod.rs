//! What each action does to one key.

pub mod arithmetic;
mod placeholder;
mod read;
mod write;

use tidecache_api::{
    command::{Action, Condition, Expiry},
    hop::Header,
    reply::{Fault, Found, Item, Reply, Sink},
};
use tidecache_store::{KeyGuard, SharedLarge, WriteError};

use super::requests;

/// Why an action failed.
pub enum Error {
    Invalid(&'static str),
    Write(WriteError),
}

impl From<WriteError> for Error {
    fn from(error: WriteError) -> Self {
        Self::Write(error)
    }
}

/// Runs the action, and gives `replies` exactly one reply.
#[inline]
pub fn run(key: &mut KeyGuard, action: &Action, header: Header, replies: &mut impl Sink) {
    let result = match *action {
        Action::Get => read::get(key, 0, replies),
        Action::Fetch => read::get(key, header.reserve_ms, replies),
        Action::Put(ref put) if put.condition == Condition::Always => {
            write::store(key, put, 0).map(|reply| replies.push(&reply))
        }
        Action::Request(request) => {
            requests::run(key, request, replies);
            if !request.is_read {
                placeholder::follow(key, action);
            }
            Ok(())
        }
        ref rarer => run_rarer(key, rarer, replies).map(|()| placeholder::follow(key, rarer)),
    };
    match result {
        Ok(()) => {}
        Err(Error::Invalid(reason)) => replies.push(&Reply::Failed(Fault::Invalid, reason)),
        Err(Error::Write(error)) => {
            let fault =
                if let WriteError::TooLarge(_) = error { Fault::Invalid } else { Fault::NoRoom };
            replies.push(&Reply::Failed(fault, &error.to_string()));
        }
    }
}

/// Out of line, to keep the code of plain reads and writes small.
#[inline(never)]
fn run_rarer(key: &mut KeyGuard, action: &Action, replies: &mut dyn Sink) -> Result<(), Error> {
    let reply = match *action {
        _ if takes_string(action) && key.item().is_some_and(|item| item.has(Item::COLLECTION)) => {
            Reply::WrongType
        }
        Action::Read(read) => return read::read(key, read, replies),
        Action::Take => return write::take(key, replies),
        Action::Swap(put) => return write::swap(key, &put, replies),
        Action::AddDecimal(step) => return arithmetic::add_decimal(key, step, replies),
        Action::Count(count) => return arithmetic::count(key, count, replies),
        Action::Put(put) => write::put(key, &put)?,
        Action::Delete(condition) => write::delete(key, condition),
        Action::Expire(expiry, rule) => write::expire(key, expiry, rule),
        Action::Concat(concat) => write::concat(key, concat)?,
        Action::Add(step) => arithmetic::add(key, step)?,
        Action::PutOrStale(put) => write::put_or_stale(key, &put)?,
        Action::Invalidate(condition, expiry) => write::invalidate(key, condition, expiry)?,
        _ => return Err(Error::Invalid("the action cannot stand where it does")),
    };
    replies.push(&reply);
    Ok(())
}

fn takes_string(action: &Action) -> bool {
    match action {
        Action::Read(read) => read.with_value || read.claim.is_some(),
        _ => action.uses_value(),
    }
}

/// 0 for a string, or the number of a collection's kind.
pub fn kind_number(item: Item, large: Option<&SharedLarge>) -> u8 {
    let packed = item.value.first().filter(|_| item.has(Item::COLLECTION));
    large.map_or(packed.copied().unwrap_or(0), |large| large.lock().kind() as u8)
}

/// The entry, unless it is only a placeholder.
#[inline]
pub fn value_of<'k>(key: &'k KeyGuard) -> Option<Item<'k>> {
    key.item().filter(|item| !item.is_placeholder())
}

/// The reply to give if the condition does not hold.
#[inline]
fn unmet(key: &KeyGuard, condition: Condition) -> Option<Reply<'static>> {
    let version = || value_of(key).map(|item| item.version);
    let holds = match condition {
        Condition::Always => true,
        Condition::Absent => version().is_none(),
        Condition::Present => version().is_some(),
        Condition::Version(expected) => version() == Some(expected),
        Condition::Placeholder(expected) => {
            key.item().is_some_and(|item| item.is_placeholder() && item.version == expected)
        }
    };
    (!holds).then(|| Reply::Unmet { version: version().unwrap_or(0) })
}

/// The expiry as an entry holds it.
#[inline]
fn expires_at_ms(key: &KeyGuard, expiry: Expiry) -> u64 {
    match expiry {
        Expiry::Never => 0,
        Expiry::AfterMs(ttl_ms) => key.now().ms().saturating_add(ttl_ms),
        Expiry::AtMs(at_ms) => at_ms.max(1),
        Expiry::Keep => value_of(key).map_or(0, |item| item.expires_at_ms),
    }
}

/// Writes a value that follows from the present one, keeping its flags and expiry.
pub fn rewrite<'v>(key: &mut KeyGuard, value: &'v [u8]) -> Result<Item<'v>, WriteError> {
    let Item { expires_at_ms, flags, .. } = value_of(key).unwrap_or_default();
    let item = Item { value, expires_at_ms, flags, ..Item::default() };
    Ok(Item { version: key.write(item)?, ..item })
}

fn found<'v>(key: &KeyGuard, item: Item<'v>, with_value: bool) -> Found<'v> {
    Found {
        item: Item { value: if with_value { item.value } else { &[] }, ..item },
        length: if item.has(Item::COLLECTION) {
            kind_number(item, key.large()).into()
        } else {
            item.value.len() as u64
        },
        previous_expiry_ms: item.expires_at_ms,
        now_ms: key.now().ms(),
        won: false,
    }
}
