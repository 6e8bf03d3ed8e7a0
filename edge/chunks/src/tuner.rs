//! Finds the half-life that suits the workload, by running small caches with several.
//!
//! The shadow caches see the reads of a sample of the stripes, and have that share of the
//! capacity, as in Waldspurger, Saemundsson, Ahmad and Park, "Cache Modeling and Optimization using
//! Miniature Simulations". They hold no bytes.

use crate::{
    Config, Policy, Stripe,
    cache::Cache,
    history::{self, History},
    indexes,
};

/// The half-lives are in sampled reads. The paper's comes first, and so stands until another does
/// better.
const HALF_LIVES: [u64; 6] = [512, 32, 128, 2048, 8192, 65_536];
/// The sample is resized to keep a full shadow between these numbers of stripes.
const MIN_STRIPES: usize = 96;
const MAX_STRIPES: usize = 768;
/// What remains of a shadow's past latency after each sampled read.
const MEMORY: f64 = 1.0 - 1.0 / 8192.0;

pub struct Tuner {
    policy: Policy,
    capacity_bytes: u64,
    /// One stripe in two to this power is sampled.
    shift: u32,
    shadows: [Shadow; HALF_LIVES.len()],
    best: usize,
}

struct Shadow {
    cache: Cache<u64, ()>,
    latency_ms: f64,
}

impl Tuner {
    pub fn new(policy: Policy, capacity_bytes: u64) -> Self {
        Self { policy, capacity_bytes, shift: 0, shadows: shadows(policy, capacity_bytes), best: 0 }
    }

    /// The half-life, in reads of the whole cache.
    pub fn half_life(&self) -> u64 {
        HALF_LIVES[self.best] << self.shift
    }

    /// Takes a read of a stripe whose key is a hash.
    pub fn read(&mut self, stripe: &Stripe<u64>, wanted: u32) {
        if stripe.key.trailing_zeros() < self.shift {
            return;
        }
        let hash = history::hash(&stripe.key);
        for Shadow { cache, latency_ms } in &mut self.shadows {
            let missing = wanted & !cache.read(stripe.key, hash).map_or(0, |entry| entry.held());
            cache.offer(stripe, indexes(missing).map(|index| (index, ())), |_, _| ());
            *latency_ms = *latency_ms * MEMORY + f64::from(stripe.latency_ms(missing));
        }
        for (n, shadow) in self.shadows.iter().enumerate() {
            if shadow.latency_ms < self.shadows[self.best].latency_ms {
                self.best = n;
            }
        }
        self.resize(stripe);
    }

    fn resize(&mut self, last: &Stripe<u64>) {
        let cache = &self.shadows[0].cache;
        let is_full = cache.free_bytes() < u64::from(last.chunk_bytes);
        self.shift = match cache.stripes() {
            stripes if stripes > MAX_STRIPES => self.shift + 1,
            stripes if stripes < MIN_STRIPES && is_full && self.shift > 0 => self.shift - 1,
            _ => return,
        };
        self.shadows = shadows(self.policy, self.capacity_bytes >> self.shift);
    }
}

fn shadows(policy: Policy, capacity_bytes: u64) -> [Shadow; HALF_LIVES.len()] {
    HALF_LIVES.map(|reads| Shadow {
        cache: Cache::new(
            Config { policy, capacity_bytes, half_life: Some(reads) },
            History::new(0),
        ),
        latency_ms: 0.0,
    })
}
