//! What a handover needs from all the shards: the keys that have changed, and the last version.

use super::Store;
use crate::{SpacedKey, handover::Changes};

/// What the keys that wait to be copied again may take, beside the capacity.
const BACKLOG_BYTES: usize = 8 << 20;

impl Store {
    /// Takes up to `most` of the keys that changed in tracked slots, from the shard with the most.
    pub fn take_changes(&self, most: usize) -> Vec<SpacedKey> {
        let fullest = self.shards.iter().max_by_key(|shard| shard.0.lock().changes.bytes());
        let Some(mut shard) = fullest.map(|shard| shard.0.lock()) else { return Vec::new() };
        std::iter::from_fn(|| shard.changes.pop()).take(most).collect()
    }

    /// Whether some shard is halfway to pausing writes for its backlog of changes.
    pub fn has_backlog(&self) -> bool {
        self.shards
            .iter()
            .any(|shard| shard.0.lock().changes.bytes() * 2 >= self.shard_backlog_bytes())
    }

    pub(crate) fn shard_backlog_bytes(&self) -> usize {
        BACKLOG_BYTES >> self.layout.shard_bits
    }

    pub fn forget_changes(&self) {
        self.each_shard(|_, shard| shard.changes = Changes::default());
    }

    /// The highest version given out or imported.
    pub fn last_version(&self) -> u64 {
        self.shards.iter().map(|shard| shard.0.lock().last_version).max().unwrap_or(0)
    }

    /// Makes every later version higher than `version`.
    pub fn skip_past_version(&self, version: u64) {
        self.each_shard(|_, shard| shard.last_version = shard.last_version.max(version));
    }
}
