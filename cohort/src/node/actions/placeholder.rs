//! What a client's command does to a read-through that is in progress for its key.
//!
//! To clients, a key that has only a placeholder is absent, so `EXPIRE k 0` and memcached's
//! `replace` find nothing to change. But they say that the service's value has changed, or is
//! about to, and the call may already have fetched the old one. That value must not be cached.

use tidecache_api::command::{Action, Expiry};
use tidecache_store::KeyGuard;

use super::expires_at_ms;

/// Call it after an action has run. It deals with a placeholder that the action has left.
pub fn follow(key: &mut KeyGuard, action: &Action) {
    if action.ends_fill() || !key.item().is_some_and(|item| item.is_placeholder()) {
        return;
    }
    match *action {
        // `EXPIRE` with `GT` can only lengthen a life.
        Action::Expire(_, only_if) if only_if.is_later => {}
        Action::Expire(expiry, _) => shorten(key, expiry),
        Action::Read(read) => shorten(key, read.expiry),
        // The action is a write whose condition wanted an entry.
        _ => key.remove(),
    }
}

/// Makes the fetched value expire no later than `expiry`. A time that has come ends the fill.
/// A later one does not, or clients that renew a hot key's expiry could keep it out of the cache.
fn shorten(key: &mut KeyGuard, expiry: Expiry) {
    let wanted_ms = expires_at_ms(key, expiry);
    if wanted_ms == 0 {
        return;
    }
    let deadline_ms = deadline_ms(key).map_or(wanted_ms, |earlier_ms| earlier_ms.min(wanted_ms));
    if deadline_ms <= key.now().ms() || key.set_value(&deadline_ms.to_le_bytes()).is_err() {
        key.remove();
    }
}

/// The time that [`shorten`] keeps as a placeholder's value, which is otherwise empty.
fn deadline_ms(key: &KeyGuard) -> Option<u64> {
    Some(u64::from_le_bytes(key.item()?.value.try_into().ok()?))
}

/// The expiry for the value that replaces the key's placeholder: `wanted`, or an earlier deadline.
pub fn expiry_of_fill(key: &KeyGuard, wanted: Expiry) -> Expiry {
    let wanted_ms = expires_at_ms(key, wanted);
    let earlier_ms = deadline_ms(key).filter(|&at_ms| wanted_ms == 0 || at_ms < wanted_ms);
    earlier_ms.map_or(wanted, Expiry::AtMs)
}
