//! Opens a key's collection for one command, and stores what the command has made of it.

use std::sync::Arc;

use parking_lot::Mutex;
use tidecache_api::reply::Item;
use tidecache_collections::{Collection, Kind, Outcome};
use tidecache_protocols::resp::error::Error;
use tidecache_store::{KeyGuard, WriteError};

use super::Words;
use crate::node::actions::value_of;

pub fn refused(error: WriteError) -> Error {
    match error {
        WriteError::TooLarge(_) => Error::saying(error),
        _ => Error(format!("OOM {error}").into()),
    }
}

/// Lends the key's collection, of whatever kind. A key with no entry has an empty one of `kind`.
#[inline]
pub fn open<T>(
    key: &KeyGuard,
    kind: Kind,
    work: impl FnOnce(Collection) -> Result<T, Error>,
) -> Result<T, Error> {
    if let Some(large) = key.large() {
        return work(Collection::large(&mut large.lock()));
    }
    let Some(item) = value_of(key) else { return work(Collection::empty(kind, key.seed())) };
    let packed =
        item.has(Item::COLLECTION).then(|| Collection::packed(item.value, key.seed()).ok());
    work(packed.flatten().ok_or(Error::WRONG_TYPE)?)
}

#[inline]
pub fn read<T>(
    key: &mut KeyGuard,
    kind: Kind,
    work: impl FnOnce(&Collection) -> Result<T, Error>,
) -> Result<T, Error> {
    let result =
        open(key, kind, |it| if it.kind() == kind { work(&it) } else { Err(Error::WRONG_TYPE) })?;
    if value_of(key).is_some() {
        key.count_hit()
    } else {
        key.count_miss()
    }
    Ok(result)
}

/// `added` are the words that may become members. `work` must fail before it changes anything.
#[inline]
pub fn edit<T>(
    key: &mut KeyGuard,
    kind: Kind,
    added: Words,
    work: impl FnOnce(&mut Collection) -> Result<T, Error>,
) -> Result<T, Error> {
    if key.large().is_some() {
        // A sorted set has each member twice.
        key.prepare_edit(added.iter().map(|word| 2 * word.len() + 16).sum()).map_err(refused)?;
    }
    let (result, outcome) = open(key, kind, |mut it| match it.kind() == kind {
        true => Ok((work(&mut it)?, it.finish())),
        false => Err(Error::WRONG_TYPE),
    })?;
    let expires_at_ms = value_of(key).map_or(0, |item| item.expires_at_ms);
    store(key, outcome, expires_at_ms).map(|()| result)
}

#[inline]
pub fn store(key: &mut KeyGuard, outcome: Outcome, expires_at_ms: u64) -> Result<(), Error> {
    let large = match outcome {
        Outcome::Unchanged => None,
        Outcome::Emptied => {
            key.remove();
            None
        }
        Outcome::Packed(value) => {
            let item =
                Item { value: &value, expires_at_ms, marks: Item::COLLECTION, ..Item::default() };
            return key.write(item).map(drop).map_err(refused);
        }
        Outcome::Edited => return key.write_edited(expires_at_ms).map_err(refused),
        Outcome::Grown(large) => Some(Arc::new(Mutex::new(*large))),
    };
    large.map_or(Ok(()), |large| key.write_large(&large, expires_at_ms)).map_err(refused)
}
