//! The keys that have expired or been evicted, for clients that keep copies of entries.

use tidecache_api::tenant::KeySpace;

use crate::SpacedKey;

const MAX_BYTES: usize = 128 << 10;

/// One shard's departures since they were last taken.
#[derive(Default)]
pub struct Departures {
    pub is_watched: bool,
    keys: Vec<SpacedKey>,
    bytes: usize,
}

impl Departures {
    pub fn note(&mut self, space: KeySpace, key: &[u8]) {
        self.bytes += key.len() + size_of::<SpacedKey>();
        if self.bytes <= MAX_BYTES {
            self.keys.push((space, key.into()));
        }
    }

    /// Gives `None` if there were too many to keep.
    pub fn take(&mut self) -> Option<Vec<SpacedKey>> {
        let keys = std::mem::take(&mut self.keys);
        (std::mem::take(&mut self.bytes) <= MAX_BYTES).then_some(keys)
    }
}
