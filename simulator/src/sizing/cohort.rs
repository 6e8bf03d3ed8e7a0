//! A real store that is full at a given number of small entries.
//!
//! The store's own capacity is vast, and this evicts in its place. So the estimator has the memory
//! that it has in a cohort of real size, and a trace of large values needs none for them. What the
//! coordinator hears is magnified, as if the room were that vast capacity.

use std::time::Duration;

use tidecache_api::{
    internal::{CurveReport, CurveTerms, Report, SlotLoadsResponse},
    reply::Item,
    slot::{SlotRange, slot_of},
};
use tidecache_store::{Config, EvictionKind, IndexKind, Store, Time, WriteError};

use crate::trace::{Event, MEAN_WEIGHT, Op};

pub const CAPACITY_BYTES: u64 = 1 << 40;
/// The part of an entry's weight that is its key, its header and its place in the index.
const WEIGHT_BEYOND_VALUE: u32 = 48;

pub struct Cohort {
    pub store: Store,
    pub ready_at: Duration,
    pub is_draining: bool,
    room_bytes: usize,
    /// The requests since the last tick, and their rate in the tick before.
    requests: u32,
    requests_per_second: f64,
}

fn new_store(eviction: EvictionKind) -> Store {
    let capacity_bytes = CAPACITY_BYTES as usize;
    Store::with_one_shard(Config {
        capacity_bytes,
        index: IndexKind::ExtendibleHash,
        eviction,
        seed: 0,
    })
}

fn value_of(weight: u32) -> Vec<u8> {
    vec![0; weight.saturating_sub(WEIGHT_BEYOND_VALUE) as usize]
}

/// What the store counts for an entry of the mean weight.
pub fn mean_entry_bytes() -> Result<usize, WriteError> {
    let store = new_store(EvictionKind::Lru);
    let item = Item { value: &value_of(MEAN_WEIGHT), ..Item::default() };
    store.lock(slot_of(&[0; 8])).key(&[0; 8], Time(1)).write(item)?;
    Ok(store.held_bytes())
}

impl Cohort {
    pub fn new(eviction: EvictionKind, room_bytes: usize, ready_at: Duration) -> Self {
        Self {
            store: new_store(eviction),
            ready_at,
            is_draining: false,
            room_bytes,
            requests: 0,
            requests_per_second: 0.0,
        }
    }

    pub fn tick(&mut self, now: Time, elapsed: Duration) {
        self.store.maintain_without_rates(now, elapsed);
        let requests = f64::from(std::mem::take(&mut self.requests));
        self.requests_per_second = requests / elapsed.as_secs_f64().max(1e-3);
    }

    fn magnification(&self) -> f64 {
        CAPACITY_BYTES as f64 / self.room_bytes as f64
    }

    /// Says whether a read hits.
    pub fn play(&mut self, event: &Event) -> Result<Option<bool>, WriteError> {
        let key = event.digest.to_le_bytes();
        let now = Time(1000 * event.at_ms);
        let mut slot = self.store.lock(slot_of(&key));
        self.requests += 1;
        let mut found = slot.key(&key, now);
        let is_there = found.item().is_some();
        match event.op {
            Op::Read if is_there => found.count_hit(),
            Op::Read => found.count_miss(),
            Op::Write => {}
            Op::Delete => found.remove(),
            Op::Expire if is_there => found.set_expiry(event.expires_at_ms()),
            Op::Expire => {}
        }
        drop(slot);
        let is_written = event.op == Op::Write || (event.op == Op::Read && !is_there);
        if is_written && event.weight as usize <= self.room_bytes {
            // Some entry has to go first, as in a store that is full.
            let coming_bytes = if is_there { 0 } else { event.weight as usize / 2 };
            self.evict_to(self.room_bytes - coming_bytes, now);
            let value = value_of(event.weight.min(32 << 20));
            let item =
                Item { value: &value, expires_at_ms: event.expires_at_ms(), ..Item::default() };
            self.store.lock(slot_of(&key)).key(&key, now).write(item)?;
            self.evict_to(self.room_bytes, now);
        }
        Ok((event.op == Op::Read).then_some(is_there))
    }

    fn evict_to(&self, bytes: usize, now: Time) {
        while self.store.held_bytes() > bytes && self.store.evict_one(now) {}
    }

    pub fn heed(&self, terms: CurveTerms, keep_bytes: Option<u64>, now: Time) {
        let share = (f64::from(terms.share) / self.magnification()) as f32;
        self.store.curve().set_terms(&CurveTerms { share, ..terms });
        if let Some(bytes) = keep_bytes {
            self.evict_to((bytes as f64 / self.magnification()) as usize, now);
        }
    }

    pub fn report(&self) -> Report {
        let stats = self.store.stats();
        let entry_bytes = (self.store.held_bytes() as f64 * self.magnification()) as u64;
        let magnify = |curve: CurveReport| CurveReport {
            key_share: curve.key_share * self.magnification(),
            ..curve
        };
        Report {
            settled: true,
            entries: stats.entries,
            used_bytes: entry_bytes + 1,
            entry_bytes,
            capacity_bytes: CAPACITY_BYTES,
            requests_per_second: self.requests_per_second,
            fullest_slot_bytes: (stats.peak.bytes as f64 * self.magnification()) as u64,
            curve: self.store.curve().report().map(magnify),
            ..Report::default()
        }
    }

    pub fn slot_loads(&self) -> SlotLoadsResponse {
        // The store's figures for slots count their indexes in full, and `held_bytes` does not.
        let held = self.store.held_bytes() as f64 / self.store.stats().entry_bytes.max(1) as f64;
        let magnify = |bytes: u64| (bytes as f64 * held * self.magnification()) as u64;
        let bytes = self.store.slot_loads().iter().map(|load| magnify(load.bytes)).collect();
        SlotLoadsResponse { bytes, ..SlotLoadsResponse::default() }
    }

    /// Moves the entries of some slots, with what the eviction policy has learnt of them.
    pub fn give(&self, range: SlotRange, target: &Self, now: Time) -> Result<(), WriteError> {
        for slot in self.store.occupied_slots(range) {
            let mut source = self.store.lock(slot);
            let mut restored = Ok(());
            source.scan(0, now, |found| {
                let holders = found.holders();
                restored =
                    target.store.lock(slot).key(found.key, now).restore(found.item, &holders);
                target.evict_to(target.room_bytes, now);
                restored.is_ok()
            });
            restored?;
            source.purge(usize::MAX);
        }
        Ok(())
    }
}
