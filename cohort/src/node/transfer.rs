//! One key on its way to another cohort, in a migration or to a replica.

use serde::{Deserialize, Serialize};
use tidecache_api::{reply::Item, tenant::KeySpace};
use tidecache_store::{Holders, KeyGuard, SlotGuard, Time};

/// A key's state on its owner: its entry and holders, or that it has none.
#[derive(Serialize, Deserialize)]
pub struct Transfer<'a> {
    pub space: KeySpace,
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    #[serde(borrow)]
    pub entry: Option<(Item<'a>, Holders)>,
}

impl<'a> Transfer<'a> {
    pub fn of(key: &'a [u8], found: &'a KeyGuard) -> Self {
        Self { space: found.space(), key, entry: found.item().zip(found.holders()) }
    }

    /// An entry that cannot be stored leaves a miss, never the value before it.
    pub fn restore(self, slot: &mut SlotGuard, now: Time) {
        slot.enter(self.space);
        let mut key = slot.key(self.key, now);
        match self.entry.map(|(item, holders)| key.restore(item, &holders)) {
            Some(Ok(())) => {}
            Some(Err(error)) => {
                tracing::warn!(%error, "dropping an entry from another cohort");
                key.remove();
            }
            None => key.remove(),
        }
    }
}
