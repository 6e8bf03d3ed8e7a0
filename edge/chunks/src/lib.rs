//! Which chunks of erasure-coded stripes to cache, after Liu, Peng, Wang, Huang and Pan, "Adaptive
//! and Scalable Caching With Erasure Codes in Distributed Cloud-Edge Storage Systems".
//!
//! A stripe's chunks are fetched in parallel, so a read takes as long as the slowest one that is
//! not cached. Keeping a stripe's few slowest chunks can save more time for each byte than keeping
//! all of another's. Nothing here does I/O or reads a clock: time is counted in reads.
//!
//! This crate depends on no other crate of the project. Read `cache.rs` first.

mod cache;
mod history;
pub mod plan;
mod tuner;

use std::hash::Hash;

pub use self::cache::{Change, Entry};
use self::{cache::Cache, history::History, tuner::Tuner};

/// The most data chunks in a stripe.
pub const MAX_CHUNKS: usize = 32;

/// How chunks are chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    /// Adaptive content adjustment: ACR, and then a search for a better use of the last few chunks.
    Aca,
    /// Adaptive content replacement: the chunks that save most time for each byte.
    Acr,
    /// Whole stripes, evicting the least recently read.
    Lru,
    /// Whole stripes, evicting the least often read.
    Lfu,
}

impl Policy {
    /// Whether it values chunks by a popularity that decays.
    pub fn has_half_life(self) -> bool {
        matches!(self, Self::Aca | Self::Acr)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Config {
    pub policy: Policy,
    pub capacity_bytes: u64,
    /// For ACA and ACR, the reads after which popularity has halved. `None` tunes it.
    pub half_life: Option<u64>,
}

/// A stripe, as one read finds it.
#[derive(Debug, Clone, Copy)]
pub struct Stripe<'a, K> {
    pub key: K,
    /// The memory that each cached chunk takes. It is the same whenever the key is.
    pub chunk_bytes: u32,
    /// How long each data chunk takes to fetch.
    pub latencies_ms: &'a [f32],
}

impl<K> Stripe<'_, K> {
    /// How long it takes to fetch the chunks whose bits are set.
    pub fn latency_ms(&self, chunks: u32) -> f32 {
        indexes(chunks).map(|index| self.latencies_ms[index]).fold(0.0, f32::max)
    }
}

/// The places of the bits that are set.
pub fn indexes(mut chunks: u32) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let index = (chunks != 0).then(|| chunks.trailing_zeros() as usize)?;
        chunks &= chunks - 1;
        Some(index)
    })
}

/// The bits of a stripe's first `count` chunks.
pub fn first(count: usize) -> u32 {
    ((1u64 << count) - 1) as u32
}

/// A cache of chunks of type `C`, in stripes named by `K`.
pub struct ChunkCache<K, C> {
    cache: Cache<K, C>,
    tuner: Option<Tuner>,
}

impl<K: Hash + Eq + Copy, C> ChunkCache<K, C> {
    pub fn new(config: Config) -> Self {
        let tunes = config.policy.has_half_life() && config.half_life.is_none();
        let tuner = tunes.then(|| Tuner::new(config.policy, config.capacity_bytes));
        let half_life = tuner.as_ref().map(Tuner::half_life);
        let config = Config { half_life: config.half_life.or(half_life), ..config };
        Self { cache: Cache::new(config, History::new(config.capacity_bytes)), tuner }
    }

    /// Counts a read of the chunks whose bits are set, and gives what is cached of the stripe.
    pub fn read(&mut self, stripe: &Stripe<K>, wanted: u32) -> Option<&Entry<K, C>> {
        let hash = history::hash(&stripe.key);
        if let Some(tuner) = &mut self.tuner {
            let Stripe { chunk_bytes, latencies_ms, .. } = *stripe;
            tuner.read(&Stripe { key: hash, chunk_bytes, latencies_ms }, wanted);
            self.cache.set_half_life(tuner.half_life());
        }
        self.cache.read(stripe.key, hash)
    }

    /// Decides which of these chunks, by index, are worth the place of others.
    pub fn offer(
        &mut self,
        stripe: &Stripe<K>,
        chunks: impl IntoIterator<Item = (usize, C)>,
        changed: impl FnMut(&K, Change<C>),
    ) {
        self.cache.offer(stripe, chunks, changed);
    }

    /// Reads a whole stripe, and offers what was missing at once. Returns how long that would take.
    pub fn simulate(&mut self, stripe: &Stripe<K>) -> f32
    where
        C: Default,
    {
        let all = first(stripe.latencies_ms.len());
        let missing = all & !self.read(stripe, all).map_or(0, |entry| entry.held());
        self.offer(stripe, indexes(missing).map(|index| (index, C::default())), |_, _| ());
        stripe.latency_ms(missing)
    }

    /// A stripe's popularity, in reads that have not yet decayed.
    pub fn popularity(&self, key: &K) -> f64 {
        self.cache.popularity(key)
    }

    /// Whether a stripe has had more than one recent read. LRU keeps no count, and always says so.
    pub fn was_read_before(&self, key: &K) -> bool {
        self.cache.was_read_before(key)
    }

    /// Takes on the popularity that a stripe had in another cache, ahead of an offer.
    pub fn remember(&mut self, key: &K, popularity: f64) {
        self.cache.remember(key, popularity);
    }

    /// The entry at a place, if any. Places are below [`Self::places`], and only an offer changes one.
    pub fn at(&self, place: usize) -> Option<&Entry<K, C>> {
        self.cache.at(place)
    }

    pub fn places(&self) -> usize {
        self.cache.places()
    }

    pub fn remove(&mut self, key: &K) -> Option<Entry<K, C>> {
        self.cache.remove(key)
    }

    /// Removes the stripe that would be the first to give up a chunk.
    pub fn evict(&mut self) -> Option<Entry<K, C>> {
        self.cache.evict()
    }

    pub fn used_bytes(&self) -> u64 {
        self.cache.used_bytes()
    }

    pub fn free_bytes(&self) -> u64 {
        self.cache.free_bytes()
    }

    /// The half-life in use, in reads.
    pub fn half_life(&self) -> u64 {
        self.cache.half_life()
    }
}
