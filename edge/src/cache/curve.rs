//! The edge cohort's part in its pool's hit curve, in which a miss costs the time of its origin.
//!
//! The curve takes a block or a whole stripe for one entry. It evicts blocks by LRU, as the home
//! layer does. The chunk policies keep what is read often, and S3-FIFO stands in for them.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use tidecache_api::{
    internal::{SampleHandover, Trim, WatchRequest},
    slot::Slot,
};
use tidecache_bucket::Id;
use tidecache_curve::{Entry, Estimator, EvictionKind, Key, Totals};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::slots::slot_of_stripe;
use crate::wire::unix_ms;

/// What an origin is taken to need until it has been measured.
const LEAST_COST: Duration = Duration::from_micros(100);

/// A block or a stripe, whatever this cohort has of it.
#[derive(Clone, Copy)]
pub struct Item {
    pub slot: Slot,
    /// A block's place and version, or a stripe's piece and number.
    pub id: (u128, u64),
    /// What the item takes of the cohort's capacity.
    pub bytes: u64,
}

impl Item {
    /// The item has no size, since its removal needs none.
    pub fn of_stripe(piece: Id, number: u32) -> Self {
        Self { slot: slot_of_stripe(piece, number), id: (piece.0, number.into()), bytes: 0 }
    }
}

pub struct Curve {
    pub estimator: Estimator,
    /// What to evict down to while the pool shrinks.
    pub trim: Mutex<Option<Trim>>,
    /// What the caches can hold together.
    room_bytes: u64,
    keep_idle: Duration,
    reads: AtomicU64,
    cost_us: AtomicU64,
}

fn now_ms() -> u64 {
    unix_ms(SystemTime::now()) as u64
}

impl Curve {
    pub fn new(eviction: EvictionKind, capacity_bytes: u64, keep_idle: Duration) -> Self {
        let estimator = Estimator::new(eviction, capacity_bytes);
        Self {
            room_bytes: capacity_bytes - estimator.charge_bytes() as u64,
            estimator,
            trim: Mutex::default(),
            keep_idle,
            reads: AtomicU64::new(0),
            cost_us: AtomicU64::new(0),
        }
    }

    /// Sets aside this much of the capacity for something else than the caches, and gives the rest.
    pub fn set_aside(&mut self, bytes: u64) -> u64 {
        self.room_bytes -= bytes;
        self.room_bytes
    }

    pub fn heed(&self, request: &WatchRequest) {
        if let Some(terms) = &request.curve {
            self.estimator.set_terms(terms);
            *self.trim.lock() = request.trim;
        }
    }

    /// Counts a read whose miss would wait `cost` for an origin. `item` is absent if a near layer
    /// has answered it, which it would at any size of the pool.
    pub fn read(&self, item: Option<Item>, cost: Duration) {
        let cost = cost.max(LEAST_COST);
        self.reads.fetch_add(1, Relaxed);
        self.cost_us.fetch_add(cost.as_micros() as u64, Relaxed);
        if let Some((key, entry)) = item.and_then(|item| self.sampled(item)) {
            // The cohort fills its own misses, so every read leaves the item cached.
            self.estimator.read(key, Some(entry), cost.as_secs_f64(), now_ms());
            self.estimator.set_expiry(key, entry.expires_at_ms);
        }
    }

    pub fn write(&self, item: Item) {
        self.sampled(item).inspect(|&(key, entry)| self.estimator.write(key, entry, now_ms()));
    }

    pub fn remove(&self, item: Item) {
        self.sampled(item).inspect(|&(key, _)| self.estimator.remove(key));
    }

    pub fn inherit(&self, sample: &SampleHandover) {
        self.estimator.inherit(sample, now_ms());
    }

    pub fn tick(&self, elapsed: Duration) {
        let totals = Totals {
            reads: self.reads.load(Relaxed),
            cost: self.cost_us.load(Relaxed) as f64 / 1e6,
            room_bytes: self.room_bytes,
        };
        self.estimator.tick(totals, now_ms(), elapsed);
    }

    fn sampled(&self, Item { slot, id, bytes }: Item) -> Option<(Key, Entry)> {
        let hash = xxh3_64_with_seed(&id.0.to_le_bytes(), id.1) as u32;
        self.estimator.samples(hash).then(|| {
            let expires_at_ms = now_ms() + self.keep_idle.as_millis() as u64;
            let bytes = bytes.try_into().unwrap_or(u32::MAX);
            (Key { hash, slot, space: 0 }, Entry { bytes, expires_at_ms })
        })
    }
}
