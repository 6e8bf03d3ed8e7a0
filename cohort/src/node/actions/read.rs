//! Reads.

use tidecache_api::{
    command::{Claim, Expiry, Read},
    reply::{Found, Item, Reply, Sink},
};
use tidecache_store::KeyGuard;

use super::{Error, expires_at_ms, found, value_of};

/// With `reserve_ms`, a miss leaves a placeholder. That is an entry like any other, so a write
/// or delete replaces it, and a migration carries it.
#[inline]
pub fn get(key: &mut KeyGuard, reserve_ms: u32, replies: &mut impl Sink) -> Result<(), Error> {
    let miss = match key.item() {
        Some(item) if !item.has(Item::PLACEHOLDER | Item::COLLECTION) => {
            replies.push(&Reply::Hit(item));
            key.count_hit();
            return Ok(());
        }
        Some(item) if item.has(Item::COLLECTION) => {
            replies.push(&Reply::WrongType);
            return Ok(());
        }
        _ if reserve_ms == 0 => Reply::Miss,
        Some(item) => Reply::Pending { placeholder: item.version },
        None => {
            let expires_at_ms = key.now().ms() + u64::from(reserve_ms);
            Reply::Reserved {
                placeholder: key.write(Item {
                    expires_at_ms,
                    marks: Item::PLACEHOLDER,
                    ..Item::default()
                })?,
            }
        }
    };
    key.count_miss();
    replies.push(&miss);
    Ok(())
}

pub fn read(key: &mut KeyGuard, read: Read, replies: &mut dyn Sink) -> Result<(), Error> {
    let Some(before) = value_of(key).map(|item| Item { value: &[], ..item }) else {
        if read.is_use {
            key.count_miss();
        }
        return miss(key, read.claim.and_then(|claim| claim.if_missing), replies);
    };
    let won = read.claim.is_some_and(|claim| wins(key, before, claim));
    if won {
        key.set_marks(before.marks | Item::CLAIMED)?;
    }
    let expires_at_ms = expires_at_ms(key, read.expiry);
    let item = Item { value: key.item().unwrap_or_default().value, expires_at_ms, ..before };
    replies.push(&Reply::Found(Found {
        won,
        previous_expiry_ms: before.expires_at_ms,
        ..found(key, item, read.with_value)
    }));
    if read.is_use {
        key.count_hit();
    }
    if expires_at_ms != before.expires_at_ms {
        key.set_expiry(expires_at_ms);
    }
    Ok(())
}

fn miss(
    key: &mut KeyGuard,
    claim_for: Option<Expiry>,
    replies: &mut dyn Sink,
) -> Result<(), Error> {
    let Some(expiry) = claim_for else {
        replies.push(&Reply::Miss);
        return Ok(());
    };
    let empty = Item { expires_at_ms: expires_at_ms(key, expiry), ..Item::default() };
    let version = key.write(Item { marks: Item::CLAIMED | Item::USED, ..empty })?;
    replies.push(&Reply::Found(Found {
        won: true,
        previous_expiry_ms: 0,
        ..found(key, Item { version, ..empty }, false)
    }));
    Ok(())
}

fn wins(key: &KeyGuard, item: Item, claim: Claim) -> bool {
    let is_expiring = claim
        .if_expiring
        .is_some_and(|soon| (1..expires_at_ms(key, soon)).contains(&item.expires_at_ms));
    !item.has(Item::CLAIMED) && (item.has(Item::STALE) || is_expiring)
}
