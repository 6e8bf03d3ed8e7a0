//! The store's part in the hit curve: what the estimator costs, and what it is told in upkeep.

use std::time::Duration;

use tidecache_api::tenant::KeySpace;
use tidecache_curve::{Estimator, Totals};

use super::Store;
use crate::Time;

/// What the hit curve knows a key space by.
pub fn space_digest(space: KeySpace) -> u8 {
    if space == KeySpace::OWN { 0 } else { (space.salt() as u8).max(1) }
}

impl Store {
    /// Sets aside the memory of the hit curve in a new store, out of its capacity.
    pub fn with_curve(mut self) -> Self {
        let bytes = self.curve.charge_bytes().div_ceil(self.shards.len());
        self.each_shard(|_, shard| shard.set_aside_bytes = bytes);
        self.count_fixed_memory();
        self
    }

    /// The estimator hears of every read and write once it has been given terms.
    #[inline]
    pub fn curve(&self) -> &Estimator {
        &self.curve
    }

    /// The memory of its entries, as eviction and the hit curve count it.
    pub fn held_bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.0.lock().accounts.held_bytes()).sum()
    }

    pub(super) fn tick_curve(&self, now: Time, elapsed: Duration) {
        let mut reads = 0;
        let mut room_bytes = self.capacity_bytes;
        self.each_shard(|_, shard| {
            reads += shard.hits + shard.misses;
            room_bytes = (room_bytes + shard.accounts.held_bytes()).saturating_sub(shard.charge());
        });
        let totals = Totals { reads, cost: reads as f64, room_bytes: room_bytes as u64 };
        self.curve.tick(totals, now.ms(), elapsed);
    }
}
