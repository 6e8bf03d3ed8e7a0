//! The miniature for one size of the pool, and which keys it samples.
//!
//! It starts with every key. Whenever it runs out of nodes it gives up an eighth of its sample, and
//! as much of its capacity, so a larger size ends up with a smaller part of the keys.

use tidecache_eviction::{EvictionKind, Heat};

use crate::{Entry, Key, Miniature};

/// The bound that every hash is below.
pub const ALL: u64 = 1 << 32;

pub struct Level {
    /// The size of the pool that it stands for.
    pub cohorts: f64,
    pub cache: Miniature,
    /// The cache sees the keys whose hash is below this.
    pub simulated_below: u64,
    /// The reads of these keys are counted. The others have joined the sample too lately: they
    /// would miss only for being new to it.
    pub counted_below: u64,
    most_keys: usize,
    /// What this cohort's keys would have at that size, sampled or not.
    room_bytes: f64,
}

impl Level {
    pub fn new(eviction: EvictionKind, cohorts: f64, most_keys: usize) -> Self {
        Self {
            cohorts,
            cache: Miniature::new(eviction, 0, most_keys),
            simulated_below: ALL,
            counted_below: ALL,
            most_keys,
            room_bytes: 0.0,
        }
    }

    pub fn simulates(&self, key: Key) -> bool {
        u64::from(key.hash) < self.simulated_below
    }

    /// `bytes` is what this cohort's keys have of each cohort's worth of the pool.
    pub fn set_room(&mut self, bytes: f64) {
        self.room_bytes = bytes * self.cohorts;
        self.fit_capacity();
    }

    pub fn read(&mut self, key: Key, found: Option<Entry>, now_ms: u64) -> bool {
        let is_hit = self.cache.read(key, found, now_ms);
        self.keep_a_node_free();
        is_hit
    }

    pub fn write(&mut self, key: Key, entry: Entry, now_ms: u64) {
        self.cache.write(key, entry, now_ms);
        self.keep_a_node_free();
    }

    pub fn restore(&mut self, key: Key, entry: Entry, heat: Heat, now_ms: u64) {
        if self.simulates(key) {
            self.cache.restore(key, entry, heat, now_ms);
            self.keep_a_node_free();
        }
    }

    /// Gives up the keys whose hash is `bound` or more.
    pub fn narrow(&mut self, bound: u64) {
        if bound < self.simulated_below {
            self.simulated_below = bound;
            self.counted_below = self.counted_below.min(bound);
            self.cache.retain(|key| u64::from(key.hash) < bound);
            self.fit_capacity();
        }
    }

    /// Call it once in each window. It counts the keys that joined the sample a window ago, and
    /// takes in a quarter more if it may and has many nodes to spare.
    pub fn widen(&mut self, may_take_more: bool) {
        self.counted_below = self.simulated_below;
        if may_take_more && self.cache.keys() < self.most_keys / 3 {
            self.simulated_below = ALL.min(self.simulated_below + self.simulated_below / 4 + 1);
            self.fit_capacity();
        }
    }

    fn keep_a_node_free(&mut self) {
        while self.cache.keys() >= self.most_keys {
            self.narrow(self.simulated_below * 7 / 8);
        }
    }

    fn fit_capacity(&mut self) {
        let part = self.simulated_below as f64 / ALL as f64;
        self.cache.capacity_bytes = (self.room_bytes * part) as u64;
    }
}
