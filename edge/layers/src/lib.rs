//! Which blocks one cohort keeps, in two layers that share its capacity. Pure.
//!
//! It follows Kaynar et al., "D3N: A multi-layer cache for the rest of us". The *near* layer has
//! what this cohort's own clients read of other homes' blocks, and the *home* layer has the blocks
//! that the ring gives it. A block is in one of them, so one copy serves both kinds of reader.
//! Either layer may use what the other leaves free.
//!
//! This crate depends on no other crate of the project. Read this file first.

mod shadow;
mod split;

use std::{hash::Hash, time::Duration};

use lru::LruCache;

use self::{
    shadow::Shadow,
    split::{STEPS, Split},
};

/// No block counts as less than the capacity over this, which bounds the lists' own memory.
const MAX_BLOCKS: u64 = 1 << 18;
const MIN_WEIGHT: u64 = 1024;
/// A period lasts for as many accesses as there are blocks, and at least for so many.
const SHORTEST_PERIOD: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layer {
    Near,
    Home,
}

/// What the split starts at, as the near layer's percentage.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Adaptive(usize),
    Fixed(usize),
    /// Fixed, and neither layer may use the other's free room, as in the paper's static split.
    Rigid(usize),
}

/// What an access found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Found {
    Hit,
    /// A larger layer would have had it, so its latency says what that is worth.
    Reuse,
    New,
}

pub struct Layers<K, V> {
    /// Each layer's blocks, with their weights and what the caller keeps with them.
    lists: [LruCache<K, (u64, V)>; 2],
    bytes: [u64; 2],
    shadows: [Shadow<K>; 2],
    capacity_bytes: u64,
    split: Split,
    start: Start,
    accesses: usize,
}

impl<K: Copy + Eq + Hash, V> Layers<K, V> {
    pub fn new(capacity_bytes: u64, start: Start) -> Self {
        let (Start::Adaptive(percent) | Start::Fixed(percent) | Start::Rigid(percent)) = start;
        Self {
            lists: [(); 2].map(|()| LruCache::unbounded()),
            bytes: [0; 2],
            shadows: [(); 2].map(|()| Shadow::new(capacity_bytes)),
            capacity_bytes: capacity_bytes.max(1),
            split: Split::new(percent.min(STEPS)),
            start,
            accesses: 0,
        }
    }

    fn weight(&self, bytes: u64) -> u64 {
        bytes.max(self.capacity_bytes / MAX_BLOCKS).max(MIN_WEIGHT)
    }

    /// Counts a read. A block that the ring has given another layer since is moved to that.
    pub fn access(&mut self, key: K, layer: Layer, bytes: u64) -> Found {
        let weight = self.weight(bytes);
        let distance = self.shadows[layer as usize].access(key, weight);
        distance.inspect(|distance| {
            self.split.count_reuse(
                layer,
                (distance * STEPS as u64).div_ceil(self.capacity_bytes) as usize,
            )
        });
        self.accesses += 1;
        if matches!(self.start, Start::Adaptive(_))
            && self.accesses >= SHORTEST_PERIOD.max(self.len())
        {
            self.accesses = 0;
            self.split.adapt();
        }
        match self.take(&key) {
            Some(kept) => {
                self.push(key, layer, kept);
                Found::Hit
            }
            None if distance.is_some() => Found::Reuse,
            None => Found::New,
        }
    }

    /// Says how long a miss took. For the near layer, count only that of a [`Found::Reuse`]: a first
    /// read waits for the origin under any split.
    pub fn count_miss(&mut self, layer: Layer, took: Duration) {
        self.split.count_miss(layer, took.as_secs_f64());
    }

    /// Keeps a block, in place of any under its key. Call [`Self::evict`] next.
    pub fn insert(&mut self, key: K, layer: Layer, bytes: u64, value: V) -> Option<V> {
        let replaced = self.remove(&key);
        self.push(key, layer, (self.weight(bytes), value));
        replaced
    }

    /// Takes one block from the layer that is over its part, while the two are over the capacity.
    pub fn evict(&mut self) -> Option<(K, V)> {
        let near_bytes = self.capacity_bytes * self.split.near_percent as u64 / STEPS as u64;
        let is_within = match self.start {
            Start::Rigid(_) => {
                self.bytes[0] <= near_bytes && self.bytes[1] <= self.capacity_bytes - near_bytes
            }
            _ => self.used_bytes() <= self.capacity_bytes,
        };
        if is_within {
            return None;
        }
        let layer =
            if self.bytes[Layer::Near as usize] > near_bytes { Layer::Near } else { Layer::Home };
        let (key, (weight, value)) = self.lists[layer as usize].pop_lru()?;
        self.bytes[layer as usize] -= weight;
        Some((key, value))
    }

    /// Lowers the capacity, for a disk that has turned out to hold less.
    pub fn shrink_to(&mut self, capacity_bytes: u64) {
        self.capacity_bytes = self.capacity_bytes.min(capacity_bytes.max(1));
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.take(key).map(|(_, value)| value)
    }

    /// Neither counts nor reorders.
    pub fn peek(&mut self, key: &K) -> Option<&mut V> {
        self.lists.iter_mut().find_map(|list| list.peek_mut(key)).map(|(_, value)| value)
    }

    /// Each layer's blocks, from the last that was used.
    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.lists.iter().flatten().map(|(key, (_, value))| (*key, value))
    }

    pub fn len(&self) -> usize {
        self.lists[0].len() + self.lists[1].len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn bytes(&self, layer: Layer) -> u64 {
        self.bytes[layer as usize]
    }

    pub fn used_bytes(&self) -> u64 {
        self.bytes[0] + self.bytes[1]
    }

    pub fn capacity_bytes(&self) -> u64 {
        self.capacity_bytes
    }

    pub fn near_percent(&self) -> usize {
        self.split.near_percent
    }

    fn take(&mut self, key: &K) -> Option<(u64, V)> {
        let (layer, kept) = (0..2).find_map(|layer| Some((layer, self.lists[layer].pop(key)?)))?;
        self.bytes[layer] -= kept.0;
        Some(kept)
    }

    fn push(&mut self, key: K, layer: Layer, kept: (u64, V)) {
        self.bytes[layer as usize] += kept.0;
        self.lists[layer as usize].push(key, kept);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layer_borrows_what_is_free_and_gives_it_back_first() {
        let mut layers = Layers::new(4096, Start::Fixed(25));
        let mut add = |key, layer| {
            layers.insert(key, layer, 1024, ());
            layers.evict().map(|(key, ())| key)
        };
        assert_eq!([0, 1, 2, 3].map(|key| add(key, Layer::Near)), [None; 4]);
        assert_eq!([4, 5, 6, 7].map(|key| add(key, Layer::Home)), [0, 1, 2, 4].map(Some));
    }
}
