//! What a shard keeps while its slots change hands.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use tidecache_api::{slot::Slot, tenant::KeySpace};

/// A key, and the key space that it is in.
pub type SpacedKey = (KeySpace, Box<[u8]>);

/// What may be done with a slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Another cohort owns it. Entries in it are being imported, or are left over.
    Foreign,
    Owned,
    /// Owned and being copied: each key that is written or deleted is noted.
    Tracked,
    /// Copied in full, and closed until the next ring says who owns it.
    Held,
    /// Another cohort owns it, and sends each change here.
    Replica,
}

impl Access {
    /// Whether a copy on another cohort must hear of changes. A held slot takes no write, but it can
    /// evict, and the next ring may reopen it.
    #[inline]
    pub(crate) fn notes_changes(self) -> bool {
        matches!(self, Self::Tracked | Self::Held)
    }
}

/// One shard's keys that have changed since they were last copied.
pub(crate) struct Changes {
    /// The changed keys, with the bytes that copying each again will take.
    keys: BTreeMap<(Slot, SpacedKey), usize>,
    /// The bytes that copying the changed keys will take, for all shards together.
    backlog_bytes: Arc<AtomicUsize>,
}

impl Changes {
    /// What the map spends on a key beside its bytes.
    const KEY_OVERHEAD_BYTES: usize = 64;

    pub fn new(backlog_bytes: Arc<AtomicUsize>) -> Self {
        Self { keys: BTreeMap::new(), backlog_bytes }
    }

    pub fn note(&mut self, slot: Slot, space: KeySpace, key: &[u8], value_bytes: usize) {
        let bytes = key.len() + value_bytes + Self::KEY_OVERHEAD_BYTES;
        let before = self.keys.insert((slot, (space, key.into())), bytes).unwrap_or(0);
        self.backlog_bytes.fetch_add(bytes.wrapping_sub(before), Relaxed);
    }

    /// Takes the keys of these slots one by one, each with its bytes.
    pub fn take(&mut self, slots: Range<Slot>) -> impl Iterator<Item = (SpacedKey, usize)> {
        let start_of = |slot| (slot, (KeySpace::OWN, Box::default()));
        let keys = start_of(slots.start)..start_of(slots.end.max(slots.start));
        self.keys.extract_if(keys, |_, _| true).map(|((_, key), bytes)| {
            self.backlog_bytes.fetch_sub(bytes, Relaxed);
            (key, bytes)
        })
    }
}
