//! Counts the reads of stripes and blocks, for the report and for the choice of a split.

use std::{
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tidecache_api::slot::{SLOT_COUNT, Slot};

/// The time constant of the request rates.
const RATE_WINDOW: Duration = Duration::from_secs(2);
/// A rate below this is 0, so that an idle cohort's report stops changing.
const MIN_RATE: f32 = 0.001;

/// The totals run from the start of the cohort.
pub struct ReadCounts {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    /// The reads that had to rebuild a chunk from parity.
    pub degraded: AtomicU64,
    /// Each slot's reads since the rates were last updated.
    requests: Vec<AtomicU32>,
    /// Each slot's reads a second.
    rates: Mutex<Vec<f32>>,
}

impl Default for ReadCounts {
    fn default() -> Self {
        Self {
            hits: 0.into(),
            misses: 0.into(),
            degraded: 0.into(),
            requests: (0..SLOT_COUNT).map(|_| 0.into()).collect(),
            rates: Mutex::new(vec![0.0; SLOT_COUNT]),
        }
    }
}

impl ReadCounts {
    pub fn count_outcome(&self, is_hit: bool) {
        let total = if is_hit { &self.hits } else { &self.misses };
        total.fetch_add(1, Relaxed);
    }

    pub fn count_request(&self, slot: Slot) {
        self.requests[usize::from(slot)].fetch_add(1, Relaxed);
    }

    pub fn rates(&self) -> Vec<f32> {
        self.rates.lock().clone()
    }

    /// Returns the sum of the slots' rates, and the highest.
    pub fn update_rates(&self, elapsed: Duration) -> (f32, f32) {
        let seconds = elapsed.as_secs_f32().max(1e-3);
        let gain = 1.0 - (-seconds / RATE_WINDOW.as_secs_f32()).exp();
        let mut rates = self.rates.lock();
        for (rate, requests) in rates.iter_mut().zip(&self.requests) {
            *rate += gain * (requests.swap(0, Relaxed) as f32 / seconds - *rate);
            *rate = if *rate < MIN_RATE { 0.0 } else { *rate };
        }
        (rates.iter().sum(), rates.iter().copied().fold(0.0, f32::max))
    }
}
