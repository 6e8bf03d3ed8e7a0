//! A histogram of times that takes no lock, and that the console can read as Prometheus does.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder, NoLabelSet},
    metrics::MetricType,
};

/// The first bucket's bound. Each next one is twice the last, and the final bucket has none.
const FIRST_BOUND_NS: u64 = 50_000;
const BUCKETS: usize = 19;

/// Clones share the counts.
#[derive(Debug, Clone, Default)]
pub struct Latency(Arc<([AtomicU64; BUCKETS], AtomicU64)>);

/// The times in each bucket.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts([u64; BUCKETS]);

fn bound_seconds(bucket: usize) -> f64 {
    (FIRST_BOUND_NS << bucket) as f64 / 1e9
}

impl Latency {
    pub fn observe(&self, took: Duration) {
        let ns = took.as_nanos() as u64;
        let (buckets, total_ns) = &*self.0;
        let bucket = ns.div_ceil(FIRST_BOUND_NS).next_power_of_two().ilog2() as usize;
        buckets[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        total_ns.fetch_add(ns, Relaxed);
    }

    pub fn counts(&self) -> Counts {
        Counts(self.0.0.each_ref().map(|count| count.load(Relaxed)))
    }
}

impl Counts {
    pub fn since(&self, earlier: &Self) -> Self {
        Self(std::array::from_fn(|bucket| self.0[bucket] - earlier.0[bucket]))
    }

    /// A quantile, as `histogram_quantile` estimates it: times are taken to be even within a bucket.
    pub fn quantile_seconds(&self, part: f64) -> Option<f64> {
        let mut rank = part * self.0.iter().sum::<u64>() as f64;
        for (bucket, &count) in self.0.iter().enumerate().filter(|&(_, &count)| count > 0) {
            if rank <= count as f64 {
                let low = bucket.checked_sub(1).map_or(0.0, bound_seconds);
                return Some(low + (bound_seconds(bucket) - low) * rank / count as f64);
            }
            rank -= count as f64;
        }
        None
    }
}

impl EncodeMetric for Latency {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        let Counts(counts) = self.counts();
        let mut buckets: [_; BUCKETS] = std::array::from_fn(|n| (bound_seconds(n), counts[n]));
        buckets[BUCKETS - 1].0 = f64::MAX;
        let seconds = self.0.1.load(Relaxed) as f64 / 1e9;
        encoder.encode_histogram::<NoLabelSet>(seconds, counts.iter().sum(), &buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_fall_in_the_buckets_of_the_times_since_the_last_look() {
        let latency = Latency::default();
        latency.observe(Duration::from_secs(3600));
        let earlier = latency.counts();
        for micros in [0, 50, 51, 1000] {
            latency.observe(Duration::from_micros(micros));
        }
        let micros = |part| {
            latency.counts().since(&earlier).quantile_seconds(part).map(|s| (s * 1e6).round())
        };
        assert_eq!([0.25, 0.5, 0.75, 1.0].map(micros), [25.0, 50.0, 100.0, 1600.0].map(Some));
        assert_eq!(earlier.since(&earlier).quantile_seconds(0.5), None);
    }
}
