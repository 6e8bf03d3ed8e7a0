//! Where a key belongs in the store.

use std::ops::Range;

use tidecache_api::{
    slot::{Slot, SlotRange},
    tenant::KeySpace,
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// How keys map to hashes, and slots to shards.
#[derive(Clone, Copy)]
pub struct Layout {
    pub seed: u64,
    pub shard_bits: u32,
}

impl Layout {
    #[inline]
    pub fn hash(self, space: KeySpace, key: &[u8]) -> u64 {
        xxh3_64_with_seed(key, self.seed ^ space.salt())
    }

    /// Neighbouring slots are in different shards, so any range uses them all.
    #[inline]
    pub fn shard_of(self, slot: Slot) -> usize {
        usize::from(slot) & ((1 << self.shard_bits) - 1)
    }

    #[inline]
    pub fn place_of(self, slot: Slot) -> usize {
        usize::from(slot) >> self.shard_bits
    }

    /// The places in one shard of a range's slots.
    pub fn places_in(self, shard: usize, range: SlotRange) -> Range<usize> {
        let first_from = |slot: usize| slot.saturating_sub(shard).div_ceil(1 << self.shard_bits);
        first_from(range.first.into())..first_from(usize::from(range.last) + 1)
    }

    pub fn slot_at(self, shard: usize, place: usize) -> Slot {
        (place << self.shard_bits | shard) as Slot
    }
}

/// The part of a key's hash that indexes keep.
#[inline]
pub fn short(hash: u64) -> u32 {
    (hash >> 32) as u32
}
