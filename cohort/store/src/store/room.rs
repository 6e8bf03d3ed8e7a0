//! Making room for a write, from a capacity that all shards share.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use xxhash_rust::xxh3::xxh3_64;

use super::Store;
use crate::{Time, budget::QUANTUM_BYTES, shard::Shard};

/// A shard evicts this much of its own, then a quantum of a random shard's.
const EVICT_ALONE_BYTES: usize = 4 * QUANTUM_BYTES;

impl Store {
    /// Brings a shard's arena and claim up to date after entries came or went.
    pub(crate) fn settle(&self, number: usize, shard: &mut Shard) {
        shard.tidy();
        self.budget.settle(number, shard.charge(), 3 * QUANTUM_BYTES);
    }

    /// Evicts until the locked shard can take `bytes` more, and a quantum for its index to grow.
    pub(crate) fn make_room(&self, number: usize, shard: &mut Shard, bytes: usize, now: Time) {
        // Draws that free nothing: the shard was empty, or its lock is held by a writer who may
        // be waiting for ours. After enough of them the write overdraws the capacity.
        let mut fruitless_draws = 0;
        while !self.budget.try_claim(number, shard.charge() + bytes + QUANTUM_BYTES)
            || self.budget.is_overdrawn()
        {
            // Evicting at home reuses the hole and needs no other lock.
            if shard.evicted_alone_bytes + bytes < EVICT_ALONE_BYTES
                && let Some(freed) = shard.evict(now)
            {
                shard.evicted_alone_bytes += freed;
                continue;
            }
            shard.evicted_alone_bytes = 0;
            let drawn = self.budget.draw(xxh3_64(&self.draws.fetch_add(1, Relaxed).to_le_bytes()));
            let freed = if drawn == number {
                self.shed(number, shard, now)
            } else {
                let other = self.shards[drawn].0.try_lock_for(Duration::from_micros(200));
                other.is_some_and(|mut other| self.shed(drawn, &mut other, now))
            };
            fruitless_draws = if freed { 0 } else { fruitless_draws + 1 };
            if fruitless_draws == 64 {
                return;
            }
        }
    }

    /// Evicts a quantum from a shard and returns it to the budget. Says whether any memory came back.
    fn shed(&self, number: usize, shard: &mut Shard, now: Time) -> bool {
        let before = shard.charge();
        while shard.charge() + QUANTUM_BYTES > before {
            if shard.evict(now).is_none() {
                shard.release_unused();
                break;
            }
        }
        shard.tidy();
        self.budget.settle(number, shard.charge(), 0);
        shard.charge() < before
    }
}
