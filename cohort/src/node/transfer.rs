//! One key on its way to another cohort, in a migration or to a replica.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidecache_api::{limits::MAX_VALUE_BYTES, reply::Item, tenant::KeySpace};
use tidecache_collections::{Large, Malformed, Patch};
use tidecache_store::{Holders, KeyGuard, SlotGuard, Time};

/// A key's state on its owner: its entry and holders, or that it has none. In place of a large
/// collection, the entry has a [`Patch`] to it.
#[derive(Serialize, Deserialize)]
pub struct Transfer<'a> {
    pub space: KeySpace,
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    #[serde(borrow)]
    pub entry: Option<(Item<'a>, Holders)>,
}

impl<'a> Transfer<'a> {
    /// `patch` is kept for the one that the transfer may have. A new collection that is too large
    /// for one patch is removed from the replica.
    pub fn for_replica(key: &'a [u8], found: &'a KeyGuard, patch: &'a mut Option<Vec<u8>>) -> Self {
        let item = match found.large().zip(found.item()) {
            Some((large, item)) => {
                *patch = large.lock().patch_for_replica(item.version, MAX_VALUE_BYTES);
                patch.as_deref().map(|value| Item { value, ..item })
            }
            None => found.item(),
        };
        Self { space: found.space(), key, entry: item.zip(found.holders()) }
    }

    /// The same as a cohort of release 0.1.0 can take it. That would serve a collection as a string.
    pub fn for_first_release(self) -> Self {
        Self { entry: self.entry.filter(|(item, _)| !item.has(Item::COLLECTION)), ..self }
    }

    /// An entry that cannot be stored leaves a miss, never the value before it.
    pub fn restore(self, slot: &mut SlotGuard, now: Time) {
        slot.enter(self.space);
        let mut key = slot.key(self.key, now);
        let restored = match self.entry {
            Some((item, holders)) if item.has(Item::LARGE) => {
                restore_large(&mut key, item, &holders)
            }
            Some((item, holders)) => key.restore(item, &holders).map_err(|error| error.to_string()),
            None => return key.remove(),
        };
        if let Err(error) = restored {
            tracing::warn!(%error, "dropping an entry from another cohort");
            key.remove();
        }
    }
}

fn restore_large(key: &mut KeyGuard, item: Item, holders: &Holders) -> Result<(), String> {
    let malformed = |Malformed| "a collection's patch is malformed".to_owned();
    let patch = Patch::read(item.value).map_err(malformed)?;
    let large = match key.large().zip(key.item()) {
        _ if patch.base == 0 => Arc::new(Mutex::new(Large::new(patch.kind, key.seed()))),
        Some((large, present)) if present.version == patch.base => large.clone(),
        // This cohort has evicted the collection, and a part of one must not pass for the whole.
        _ => {
            key.remove();
            return Ok(());
        }
    };
    large.lock().apply(&patch).map_err(malformed)?;
    key.restore_large(&large, item, holders).map_err(|error| error.to_string())
}
