//! What this site's clients do to a group, in periods of `reviewEvery`.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Fewer requests than this give no p98.
const MIN_SAMPLES: u64 = 20;
const LONGEST_MS: u64 = 60_000;

/// Each pair is for gets and for puts.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Period {
    /// The plan's, if that was the same throughout. Otherwise 0.
    pub revision: u64,
    pub rates: [f64; 2],
    pub p98_ms: [f64; 2],
    pub mean_bytes: f64,
    /// The objects that this site's server has.
    pub objects: u64,
}

pub struct Meter {
    latencies: [Histogram<u64>; 2],
    value_bytes: u64,
    revision: u64,
    pub last: Period,
    /// The count runs since the site started.
    pub one_round_reads: u64,
}

impl Default for Meter {
    fn default() -> Self {
        let latencies =
            [(); 2].map(|()| Histogram::new_with_max(LONGEST_MS, 2).expect("the bounds are valid"));
        Self { latencies, value_bytes: 0, revision: 0, last: Period::default(), one_round_reads: 0 }
    }
}

impl Meter {
    pub fn count(&mut self, is_write: bool, took: Duration, value_bytes: usize) {
        self.latencies[usize::from(is_write)].saturating_record(took.as_millis() as u64);
        self.value_bytes += value_bytes as u64;
    }

    pub fn end_period(&mut self, length: Duration, revision: u64, objects: u64) {
        let counts = self.latencies.each_ref().map(Histogram::len);
        self.last = Period {
            revision: if std::mem::replace(&mut self.revision, revision) == revision {
                revision
            } else {
                0
            },
            rates: counts.map(|count| count as f64 / length.as_secs_f64()),
            p98_ms: self.latencies.each_ref().map(|all| {
                if all.len() < MIN_SAMPLES { 0.0 } else { all.value_at_quantile(0.98) as f64 }
            }),
            mean_bytes: std::mem::take(&mut self.value_bytes) as f64
                / (counts[0] + counts[1]).max(1) as f64,
            objects,
        };
        self.latencies.iter_mut().for_each(Histogram::reset);
    }
}
