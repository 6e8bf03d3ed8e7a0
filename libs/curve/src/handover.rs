//! Moves a sample with its slots, so that the curve lasts through splits and merges.

use std::collections::BTreeMap;

use tidecache_api::{
    internal::{Addressee, CurvePeriod, SampleHandover, SampledCache, SampledKey},
    ring::{Member, Ring},
    slot::{SLOT_COUNT, Slot},
};
use tidecache_eviction::Heat;

use crate::{
    Entry, Key,
    history::{Counts, Missed, Period},
    nodes::Node,
    sample::Sample,
};

impl Sample {
    pub fn hand_over(&mut self, ring: &Ring, incarnation: u64) -> Vec<(Member, SampleHandover)> {
        let heir_of = |slot| {
            ring.owner_of(slot).filter(|&place| ring.members()[place].incarnation != incarnation)
        };
        let blank = SampleHandover { caches: self.empty_caches(), ..SampleHandover::default() };
        let mut by_heir = BTreeMap::new();
        for (number, level) in self.levels.iter_mut().enumerate() {
            for node in level.cache.in_order() {
                if let Some(heir) = heir_of(node.key().slot) {
                    let message = by_heir.entry(heir).or_insert_with(|| blank.clone());
                    message.caches[number].keys.push(node.into());
                }
            }
            if !by_heir.is_empty() {
                level.cache.retain(|key| heir_of(key.slot).is_none());
            }
        }
        // Coordinators add up the counts of all owners, so any one of them can take these over.
        let owns_none = ring.ranges().all(|(range, _)| heir_of(range.first).is_some());
        let has_counts = !self.history.periods.is_empty();
        if let Some(heir) = heir_of(0).filter(|_| owns_none && has_counts) {
            let periods = self.history.periods.drain(..).map(|period| (&period).into()).collect();
            by_heir.entry(heir).or_insert(blank).periods = periods;
        }
        let address = |(heir, message): (usize, SampleHandover)| {
            let heir = ring.members()[heir].clone();
            let target = Addressee {
                cluster_id: ring.cluster_id().to_owned(),
                incarnation: heir.incarnation,
                epoch: ring.epoch(),
            };
            (heir, SampleHandover { target: Some(target), ..message })
        };
        by_heir.into_iter().map(address).collect()
    }

    /// All of the sample and its counts.
    pub fn to_message(&self) -> SampleHandover {
        let mut caches = self.empty_caches();
        for (cache, level) in caches.iter_mut().zip(&self.levels) {
            cache.keys = level.cache.in_order().map(SampledKey::from).collect();
        }
        let periods = self.history.periods.iter().map(CurvePeriod::from).collect();
        SampleHandover { target: None, caches, periods }
    }

    /// The sender may have had another capacity or another `max`. Each level takes the keys of the
    /// sender's nearest in size, and can from then on sample no more keys than that did.
    pub fn inherit(
        &mut self,
        SampleHandover { caches, periods, .. }: &SampleHandover,
        now_ms: u64,
    ) {
        let sizes = self.sizes_bytes();
        for (level, bytes) in self.levels.iter_mut().zip(&sizes) {
            let distance = |cache: &&SampledCache| (cache.bytes / bytes).ln().abs();
            let nearest = caches.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
            let Some(cache) = nearest else { return };
            level.narrow(cache.simulated_below);
            level.counted_below = level.counted_below.min(cache.counted_below);
            for sampled in &cache.keys {
                let slot = (sampled.slot as usize % SLOT_COUNT) as Slot;
                let key = Key { hash: sampled.hash, slot, space: sampled.space as u8 };
                let entry = Entry { bytes: sampled.bytes, expires_at_ms: sampled.expires_at_ms };
                level.restore(key, entry, Heat(sampled.heat as u8), now_ms);
            }
        }
        let their_sizes = Vec::from_iter(caches.iter().map(|cache| cache.bytes));
        let periods =
            periods.iter().map(|period| Period::from(period).at_sizes(&their_sizes, &sizes));
        self.history.merge(periods);
    }

    fn empty_caches(&self) -> Vec<SampledCache> {
        let levels = self.levels.iter().zip(self.sizes_bytes());
        let caches = levels.map(|(level, bytes)| SampledCache {
            bytes,
            simulated_below: level.simulated_below,
            counted_below: level.counted_below,
            keys: Vec::new(),
        });
        caches.collect()
    }
}

impl From<&Node> for SampledKey {
    fn from(node: &Node) -> Self {
        let Key { hash, slot, space } = node.key();
        let Entry { bytes, expires_at_ms } = node.entry();
        let heat = node.heat().0.into();
        Self { hash, slot: slot.into(), space: space.into(), bytes, expires_at_ms, heat }
    }
}

impl From<&Period> for CurvePeriod {
    fn from(Period { seconds, all, counts }: &Period) -> Self {
        let counts = counts.iter().copied().flat_map(<[f64; 4]>::from).collect();
        Self { seconds: *seconds, reads: all.reads, cost: all.cost, counts }
    }
}

impl From<&CurvePeriod> for Period {
    fn from(CurvePeriod { seconds, reads, cost, counts }: &CurvePeriod) -> Self {
        let counts = counts.as_chunks().0.iter().copied().map(Counts::from).collect();
        Self { seconds: *seconds, all: Missed { reads: *reads, cost: *cost }, counts }
    }
}
