//! Estimates what a pool's hit ratio would be at every size, from a sample of its keys.
//!
//! For each size there is a [`Miniature`]: a cache with the real eviction policy and no values. It
//! sees every request for the keys whose hash is below some bound, and has that part of the memory.
//! A hundredth of the keys in a hundredth of the memory miss about as often as all of them would in
//! all of it (Waldspurger et al., "Cache Modeling and Optimization using Miniature Simulations").
//!
//! Each cohort does this for the slots that it owns, and coordinators add up their reports. Read
//! `sample.rs` first. Nothing here does I/O or reads a clock.
//!
//! This crate may depend on `api/` and the rest of `libs/`.

mod handover;
mod history;
mod key;
mod level;
mod miniature;
mod nodes;
mod sample;

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tidecache_api::{
    internal::{CurveReport, CurveTerms, SampleHandover},
    ring::{Member, Ring},
    slot::Slot,
};
pub use tidecache_eviction::EvictionKind;

use self::sample::Sample;
pub use self::{
    key::{Entry, Key},
    miniature::Miniature,
};

/// A cohort's reads since it started, and what it can hold now.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    pub reads: u64,
    /// The sum of the `cost` of each of those reads, sampled or not.
    pub cost: f64,
    /// The room is in the units of [`Entry::bytes`].
    pub room_bytes: u64,
}

/// Every request reads this, so it has cache lines of its own.
#[repr(align(128))]
struct Bound(AtomicU64);

/// One cohort's part of the hit curve. It samples nothing until it has been given terms.
pub struct Estimator {
    /// No key whose hash is this or more is in any miniature.
    sampled_below: Bound,
    sample: Mutex<Sample>,
    charge_bytes: usize,
}

impl Estimator {
    pub fn new(eviction: EvictionKind, capacity_bytes: u64) -> Self {
        let sample = Sample::new(eviction, capacity_bytes);
        let charge_bytes = sample::budget_bytes(capacity_bytes);
        Self { sampled_below: Bound(AtomicU64::new(0)), sample: sample.into(), charge_bytes }
    }

    /// The most memory that it ever uses.
    pub fn charge_bytes(&self) -> usize {
        self.charge_bytes
    }

    /// Whether the requests for a key with this hash are of any interest.
    #[inline]
    pub fn samples(&self, hash: u32) -> bool {
        u64::from(hash) < self.sampled_below.0.load(Relaxed)
    }

    /// Notes a read, with what the real cache found. `cost` is what a miss of it would cost.
    pub fn read(&self, key: Key, found: Option<Entry>, cost: f64, now_ms: u64) {
        self.change(|sample| sample.read(key, found, cost, now_ms));
    }

    pub fn write(&self, key: Key, entry: Entry, now_ms: u64) {
        self.change(|sample| sample.apply(key, |level| level.write(key, entry, now_ms)));
    }

    pub fn set_expiry(&self, key: Key, expires_at_ms: u64) {
        self.change(|sample| sample.apply(key, |level| level.cache.set_expiry(key, expires_at_ms)));
    }

    pub fn remove(&self, key: Key) {
        self.change(|sample| sample.apply(key, |level| level.cache.remove(key)));
    }

    /// Removes a key space's keys in a slot.
    pub fn flush(&self, slot: Slot, space: u8) {
        self.sample.lock().note_flush(slot, space);
    }

    pub fn set_terms(&self, terms: &CurveTerms) {
        self.change(|sample| sample.set_terms(terms));
    }

    /// Call it a few times a second, with the time since the last call.
    pub fn tick(&self, totals: Totals, now_ms: u64, elapsed: Duration) {
        self.change(|sample| sample.tick(totals, now_ms, elapsed));
    }

    /// The curve as of the last tick.
    pub fn report(&self) -> Option<CurveReport> {
        self.sample.lock().report()
    }

    /// Gives up the keys of slots that this ring gives to others, as a message for each new owner.
    /// A message that is lost only makes its keys seem new for a while.
    pub fn hand_over(&self, ring: &Ring, incarnation: u64) -> Vec<(Member, SampleHandover)> {
        self.sample.lock().hand_over(ring, incarnation)
    }

    pub fn inherit(&self, handover: &SampleHandover, now_ms: u64) {
        self.change(|sample| sample.inherit(handover, now_ms));
    }

    fn change(&self, change: impl FnOnce(&mut Sample)) {
        let mut sample = self.sample.lock();
        change(&mut sample);
        let bound = sample.sampled_below();
        if self.sampled_below.0.load(Relaxed) != bound {
            self.sampled_below.0.store(bound, Relaxed);
        }
    }
}
