//! Where the collections live that are too large to pack. The entry's value is a number here.

use std::sync::Arc;

use parking_lot::Mutex;
use slab::Slab;
use tidecache_collections::Large;

/// A weight is rounded up to this, so that most changes leave the charges as they are.
const WEIGHT_STEP_BYTES: usize = 512;

/// A transaction keeps a second handle to a collection, with which it can undo even its removal.
/// The lock is waited for only under the shard's, and the store's methods take it too.
pub type SharedLarge = Arc<Mutex<Large>>;

/// The large collections of one shard, each with its weight as it was last counted.
#[derive(Default)]
pub struct LargeCollections {
    all: Slab<(SharedLarge, usize)>,
    bytes: usize,
}

pub fn weigh(large: &SharedLarge) -> usize {
    large.lock().bytes().next_multiple_of(WEIGHT_STEP_BYTES)
}

impl LargeCollections {
    #[inline]
    pub fn charge(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn get(&self, number: usize) -> &SharedLarge {
        &self.all[number].0
    }

    #[inline]
    pub fn weight(&self, number: usize) -> usize {
        self.all[number].1
    }

    pub fn set_weight(&mut self, number: usize, weight: usize) {
        self.bytes = self.bytes + weight - std::mem::replace(&mut self.all[number].1, weight);
    }

    pub fn insert(&mut self, large: SharedLarge, weight: usize) -> usize {
        self.bytes += weight;
        self.all.insert((large, weight))
    }

    pub fn remove(&mut self, number: usize) {
        self.bytes -= self.all.try_remove(number).map_or(0, |(_, weight)| weight);
    }
}
