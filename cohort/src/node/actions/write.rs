//! Writes and deletes.

use tidecache_api::{
    command::{Concat, Condition, ExpireIf, Expiry, Put},
    limits,
    reply::{Item, Reply, Sink},
};
use tidecache_store::{KeyGuard, WriteError};

use super::{Error, expires_at_ms, found, placeholder, rewrite, unmet, value_of};

pub fn put(key: &mut KeyGuard, put: &Put) -> Result<Reply<'static>, Error> {
    match (unmet(key, put.condition), put.condition) {
        (Some(unmet), _) => Ok(unmet),
        (None, Condition::Placeholder(_)) => {
            let expiry = placeholder::expiry_of_fill(key, put.expiry);
            store(key, &Put { expiry, ..*put }, 0)
        }
        (None, _) => store(key, put, 0),
    }
}

/// Writes the value, whatever the condition is.
#[inline]
pub fn store(key: &mut KeyGuard, put: &Put, marks: u8) -> Result<Reply<'static>, Error> {
    let expires_at_ms = expires_at_ms(key, put.expiry);
    let version =
        key.write(Item { value: put.value, version: 0, expires_at_ms, flags: put.flags, marks })?;
    Ok(Reply::Stored { version, expires_at_ms })
}

pub fn put_or_stale(key: &mut KeyGuard, put: &Put) -> Result<Reply<'static>, Error> {
    match (put.condition, value_of(key)) {
        (Condition::Version(known), Some(item)) if known < item.version => {
            let marks = Item::STALE | item.marks & Item::CLAIMED;
            store(key, &Put { expiry: Expiry::Keep, ..*put }, marks)
        }
        _ => self::put(key, put),
    }
}

pub fn swap(key: &mut KeyGuard, put: &Put, replies: &mut dyn Sink) -> Result<(), Error> {
    let old = value_of(key).map(|item| (item.value.to_vec(), Item { value: &[], ..item }));
    self::put(key, put)?;
    replies.push(
        &old.as_ref().map_or(Reply::Miss, |(value, item)| Reply::Hit(Item { value, ..*item })),
    );
    Ok(())
}

pub fn take(key: &mut KeyGuard, replies: &mut dyn Sink) -> Result<(), Error> {
    replies.push(&value_of(key).map_or(Reply::Miss, Reply::Hit));
    key.remove();
    Ok(())
}

pub fn delete(key: &mut KeyGuard, condition: Condition) -> Reply<'static> {
    unmet(key, condition).unwrap_or_else(|| {
        let found = value_of(key).is_some();
        key.remove();
        if found { Reply::Done } else { Reply::Miss }
    })
}

pub fn invalidate(
    key: &mut KeyGuard,
    condition: Condition,
    expiry: Expiry,
) -> Result<Reply<'static>, Error> {
    let (None, Some(item)) = (unmet(key, condition), value_of(key)) else {
        return Ok(delete(key, condition));
    };
    let value = item.value.to_vec();
    let flags = item.flags;
    let marks = Item::STALE | item.marks & Item::USED;
    store(key, &Put { value: &value, expiry, condition, flags }, marks).map(|_| Reply::Done)
}

pub fn expire(key: &mut KeyGuard, expiry: Expiry, only_if: ExpireIf) -> Reply<'static> {
    let Some(Item { version, expires_at_ms: present, .. }) = value_of(key) else {
        return Reply::Miss;
    };
    let wanted = expires_at_ms(key, expiry);
    let is_unmet = (only_if.has_none && present != 0)
        || (only_if.has_one && present == 0)
        || (only_if.is_later && (present == 0 || wanted <= present))
        || (only_if.is_earlier && present != 0 && wanted >= present);
    if is_unmet {
        return Reply::Unmet { version };
    }
    key.set_expiry(wanted);
    Reply::Done
}

pub fn concat(key: &mut KeyGuard, concat: Concat) -> Result<Reply<'static>, Error> {
    if let Some(unmet) = unmet(key, concat.condition) {
        return Ok(unmet);
    }
    let old = value_of(key).unwrap_or_default().value;
    limits::check_entry(0, old.len() + concat.bytes.len()).map_err(WriteError::from)?;
    let value = if concat.in_front { [concat.bytes, old] } else { [old, concat.bytes] }.concat();
    let item = rewrite(key, &value)?;
    let mut found = found(key, Item { value: &[], ..item }, false);
    found.length = value.len() as u64;
    Ok(Reply::Found(found))
}
