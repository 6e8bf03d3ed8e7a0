//! The miniatures of every size together, within a budget of memory and one of time.

use std::{collections::BTreeSet, time::Duration};

use tidecache_api::{
    curve,
    internal::{CurveMisses, CurveReport, CurveTerms},
    slot::{SLOT_COUNT, Slot},
};
use tidecache_eviction::EvictionKind;

use crate::{
    Entry, Key, Totals,
    history::{Counts, History, Missed, PERIODS, Period},
    level::{ALL, Level},
};

/// The budget of memory, as a part of the cohort's capacity and at most.
const CAPACITY_PER_BUDGET: u64 = 110;
const MOST_BUDGET_BYTES: u64 = 1 << 20;
/// A node, its hash chain, and its part of what S3-FIFO remembers of evicted keys.
const BYTES_PER_KEY: usize = 39;
/// A level itself, its counts in every period, and the least that S3-FIFO remembers.
const BYTES_PER_LEVEL: usize = size_of::<Level>() + (PERIODS + 3) * size_of::<Counts>() + 64;
/// The lists of periods and of what has been flushed.
const FIXED_BYTES: usize = 6 << 10;
/// The budget of time. A step is one request in one miniature, and takes some tens of nanoseconds.
const MOST_STEPS_PER_SECOND: f64 = 100_000.0;
/// The budget of time narrows no sample beyond this, where even a saturated cohort hardly notices.
const NARROWEST_FOR_TIME: u64 = ALL / 512;

pub fn budget_bytes(capacity_bytes: u64) -> usize {
    (capacity_bytes / CAPACITY_PER_BUDGET).min(MOST_BUDGET_BYTES) as usize
}

/// The flushes whose keys have yet to be removed. Finding those takes a pass over every node, and
/// one pass serves all the slots of a `FLUSHALL`.
#[derive(Default)]
struct Flushes {
    /// A bit for each slot, if there are any spaces.
    slots: Vec<u64>,
    spaces: BTreeSet<u8>,
}

impl Flushes {
    fn covers(&self, Key { slot, space, .. }: Key) -> bool {
        self.spaces.contains(&space) && self.slots[usize::from(slot) / 64] >> (slot % 64) & 1 == 1
    }
}

pub struct Sample {
    eviction: EvictionKind,
    pub capacity_bytes: u64,
    terms: CurveTerms,
    /// The levels, from the smallest. There is none until there are terms.
    pub levels: Vec<Level>,
    /// The counts since the last tick. Each size's `chained` has only its difference so far.
    latest: Vec<Counts>,
    pub history: History,
    totals: Totals,
    flushes: Flushes,
    /// The steps since they were last compared with the budget, and the time.
    steps: u64,
    steps_seconds: f64,
    /// Since the samples last had a chance to widen: the time, and the most steps in a second.
    narrow_seconds: f64,
    peak_steps_per_second: f64,
}

impl Sample {
    pub fn new(eviction: EvictionKind, capacity_bytes: u64) -> Self {
        Self {
            eviction,
            capacity_bytes,
            terms: CurveTerms::default(),
            levels: Vec::new(),
            latest: Vec::new(),
            history: History::default(),
            totals: Totals { room_bytes: capacity_bytes, ..Totals::default() },
            flushes: Flushes::default(),
            steps: 0,
            steps_seconds: 0.0,
            narrow_seconds: 0.0,
            peak_steps_per_second: 0.0,
        }
    }

    pub fn sampled_below(&self) -> u64 {
        self.levels.iter().map(|level| level.simulated_below).max().unwrap_or(0)
    }

    /// The capacity of the pool that each level stands for.
    pub fn sizes_bytes(&self) -> Vec<f64> {
        self.levels.iter().map(|level| level.cohorts * self.capacity_bytes as f64).collect()
    }

    pub fn read(&mut self, key: Key, found: Option<Entry>, cost: f64, now_ms: u64) {
        self.heed_flush_of(key);
        // The level below: whether it missed, and which keys it counts. Below the first is nothing.
        let mut below = (false, ALL);
        for (level, counts) in self.levels.iter_mut().zip(&mut self.latest) {
            let counted_below = level.counted_below;
            let mut is_miss = false;
            if level.simulates(key) {
                self.steps += 1;
                is_miss = !level.read(key, found, now_ms);
            }
            let stands_for =
                |bound| if u64::from(key.hash) < bound { ALL as f64 / bound as f64 } else { 0.0 };
            if is_miss {
                counts.direct.add(stands_for(counted_below), cost);
            }
            if is_miss != below.0 {
                let reads = stands_for(counted_below.min(below.1));
                counts.chained.add(if is_miss { reads } else { -reads }, cost);
            }
            below = (is_miss, counted_below);
        }
    }

    /// Changes each level that samples the key.
    pub fn apply(&mut self, key: Key, mut change: impl FnMut(&mut Level)) {
        self.heed_flush_of(key);
        for level in self.levels.iter_mut().filter(|level| level.simulates(key)) {
            self.steps += 1;
            change(level);
        }
    }

    pub fn note_flush(&mut self, slot: Slot, space: u8) {
        self.flushes.slots.resize(SLOT_COUNT / 64, 0);
        self.flushes.slots[usize::from(slot) / 64] |= 1 << (slot % 64);
        self.flushes.spaces.insert(space);
    }

    pub fn set_terms(&mut self, terms: &CurveTerms) {
        if self.levels.is_empty() || terms.max_cohorts != self.terms.max_cohorts {
            self.change_sizes(&curve::sizes(terms.max_cohorts as usize));
        }
        self.terms = *terms;
        self.share_out_room();
    }

    /// Each new level starts as a copy of the nearest old one.
    fn change_sizes(&mut self, sizes: &[f64]) {
        if sizes.len() == self.levels.len() {
            return;
        }
        let before = self.to_message();
        let budget_bytes = budget_bytes(self.capacity_bytes).saturating_sub(FIXED_BYTES);
        let most_keys =
            (budget_bytes / sizes.len()).saturating_sub(BYTES_PER_LEVEL) / BYTES_PER_KEY;
        self.levels.clear();
        self.levels
            .extend(sizes.iter().map(|&size| Level::new(self.eviction, size, most_keys.max(2))));
        self.latest = vec![Counts::default(); sizes.len()];
        self.history = History::default();
        self.inherit(&before, 0);
    }

    fn share_out_room(&mut self) {
        let bytes = self.totals.room_bytes as f64 * f64::from(self.terms.share);
        self.levels.iter_mut().for_each(|level| level.set_room(bytes));
    }

    fn window_seconds(&self) -> f64 {
        Duration::from_millis(self.terms.window_ms).as_secs_f64()
    }

    pub fn tick(&mut self, totals: Totals, now_ms: u64, elapsed: Duration) {
        let before = std::mem::replace(&mut self.totals, totals);
        let all = Missed {
            reads: totals.reads.saturating_sub(before.reads) as f64,
            cost: totals.cost - before.cost,
        };
        let latest = Period { seconds: elapsed.as_secs_f64(), all, counts: self.take_latest() };
        // A cohort that waits for its first slots has not begun to measure.
        if self.terms.share > 0.0 {
            self.history.push(&latest, self.window_seconds());
        }
        self.remove_flushed();
        self.share_out_room();
        self.levels.iter_mut().for_each(|level| level.cache.maintain(now_ms));
        self.keep_to_time(latest.seconds);
    }

    fn take_latest(&mut self) -> Vec<Counts> {
        let mut chained = Missed::default();
        let add_up = |counts: &mut Counts| {
            let counts = std::mem::take(counts);
            chained.reads += counts.chained.reads;
            chained.cost += counts.chained.cost;
            Counts { chained, ..counts }
        };
        self.latest.iter_mut().map(add_up).collect()
    }

    fn heed_flush_of(&mut self, key: Key) {
        if self.flushes.covers(key) {
            self.remove_flushed();
        }
    }

    fn remove_flushed(&mut self) {
        let flushes = std::mem::take(&mut self.flushes);
        for level in self.levels.iter_mut().filter(|_| !flushes.spaces.is_empty()) {
            level.cache.retain(|key| !flushes.covers(key));
        }
    }

    /// Narrows the widest samples at once if they take too many steps, and widens them slowly.
    fn keep_to_time(&mut self, seconds: f64) {
        self.steps_seconds += seconds;
        if self.steps_seconds >= 0.5 {
            let rate =
                std::mem::take(&mut self.steps) as f64 / std::mem::take(&mut self.steps_seconds);
            self.peak_steps_per_second = self.peak_steps_per_second.max(rate);
            if rate > MOST_STEPS_PER_SECOND {
                let bound = self.sampled_below() as f64 * MOST_STEPS_PER_SECOND / rate;
                let bound = NARROWEST_FOR_TIME.max(bound as u64);
                self.levels.iter_mut().for_each(|level| level.narrow(bound));
            }
        }
        self.narrow_seconds += seconds;
        if self.narrow_seconds >= self.window_seconds() {
            let has_time = self.peak_steps_per_second < MOST_STEPS_PER_SECOND / 2.0;
            self.levels.iter_mut().for_each(|level| level.widen(has_time));
            self.narrow_seconds = 0.0;
            self.peak_steps_per_second = 0.0;
        }
    }

    /// The curve has the shape of the chained estimates, and passes through the direct one that is
    /// likely to be nearest the truth: that with few misses, or from a wide sample.
    pub fn report(&self) -> Option<CurveReport> {
        let total = self.history.total(self.levels.len(), self.window_seconds());
        let variance = |(level, counts): &(&Level, &Counts)| {
            counts.direct.reads.powi(2) * (ALL as f64 / level.counted_below.max(1) as f64 - 1.0)
        };
        let estimates = self.levels.iter().zip(&total.counts);
        let (_, anchor) = estimates.min_by(|a, b| variance(a).total_cmp(&variance(b)))?;
        let misses = |(bytes, counts): (f64, &Counts)| CurveMisses {
            bytes,
            misses: anchor.direct.reads + (counts.chained.reads - anchor.chained.reads),
            cost: anchor.direct.cost + (counts.chained.cost - anchor.chained.cost),
        };
        let caches = self.levels.iter().map(|level| &level.cache);
        let fullest = caches.max_by_key(|cache| cache.keys())?;
        let mean_bytes = fullest.held_bytes() as f64 / fullest.keys().max(1) as f64;
        Some(CurveReport {
            seconds: total.seconds,
            reads: total.all.reads,
            cost: total.all.cost,
            sizes: self.sizes_bytes().into_iter().zip(&total.counts).map(misses).collect(),
            key_share: mean_bytes / self.totals.room_bytes.max(1) as f64,
        })
    }
}

#[cfg(test)]
mod tests;
