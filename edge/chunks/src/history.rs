//! The popularity of stripes that are not cached, in a table of fixed size.

use std::hash::{Hash, Hasher};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// One cache line.
const WAYS: usize = 4;
/// The table takes a thousandth of the cache's capacity, within these bounds.
const CAPACITY_BYTES_PER_SET: u64 = 64 << 10;
const MIN_SETS: u64 = 2048;
const MAX_SETS: u64 = 1 << 20;

/// The same on every run and machine, so that a simulation repeats.
pub fn hash(key: &impl Hash) -> u64 {
    struct Chained(u64);
    impl Hasher for Chained {
        fn write(&mut self, bytes: &[u8]) {
            self.0 = xxh3_64_with_seed(bytes, self.0);
        }

        fn finish(&self) -> u64 {
            self.0
        }
    }
    let mut hasher = Chained(0);
    key.hash(&mut hasher);
    hasher.finish()
}

/// Scores by key hash. A new one takes the place of the lowest in its set.
pub struct History {
    sets: Vec<[(u64, f64); WAYS]>,
}

impl History {
    pub fn new(capacity_bytes: u64) -> Self {
        let sets = (capacity_bytes / CAPACITY_BYTES_PER_SET).clamp(MIN_SETS, MAX_SETS);
        Self { sets: vec![[(0, f64::NEG_INFINITY); WAYS]; sets as usize] }
    }

    fn set_of(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.sets.len() as u128) >> 64) as usize
    }

    /// Minus infinity if it is unknown.
    pub fn get(&self, hash: u64) -> f64 {
        let set = &self.sets[self.set_of(hash)];
        set.iter().find(|way| way.0 == hash).map_or(f64::NEG_INFINITY, |way| way.1)
    }

    pub fn set(&mut self, hash: u64, score: f64) {
        let set = self.set_of(hash);
        let worth = |way: &(u64, f64)| (way.0 != hash, way.1);
        let order = |a: &&mut _, b: &&mut _| worth(a).partial_cmp(&worth(b)).expect("no NaN");
        if let Some(way) = self.sets[set].iter_mut().min_by(order) {
            *way = (hash, score);
        }
    }
}
