//! What a shard keeps while its slots change hands.

use std::collections::BTreeSet;

use tidecache_api::tenant::KeySpace;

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

/// The keys of tracked slots that have changed since they were last copied.
#[derive(Default)]
pub(crate) struct Changes {
    keys: BTreeSet<SpacedKey>,
    bytes: usize,
}

impl Changes {
    /// What the set spends on a key beside its bytes.
    const KEY_OVERHEAD_BYTES: usize = 48;

    pub fn note(&mut self, space: KeySpace, key: &[u8]) {
        if self.keys.insert((space, key.into())) {
            self.bytes += key.len() + Self::KEY_OVERHEAD_BYTES;
        }
    }

    pub fn pop(&mut self) -> Option<SpacedKey> {
        let key = self.keys.pop_first()?;
        self.bytes -= key.1.len() + Self::KEY_OVERHEAD_BYTES;
        Some(key)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
