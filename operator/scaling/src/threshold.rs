//! The prelaunch threshold of Chiu, Shetty and Agrawal, "Evaluating and Optimizing Indexing
//! Schemes for a Cloud-based Elastic Key-Value Store".

use tidecache_api::v1::CohortStatus;
use tidecache_crds::{Policy, Scaling};

use crate::forecast::FILL_LIMIT;

/// The entries at which a cohort with room for `capacity` of them calls for another, among
/// `cohorts` that take `rate` requests a second together. With no δL, the rate is its own lowest.
fn threshold(capacity: f64, cohorts: usize, rate: f64, scaling: &Scaling) -> f64 {
    let low = scaling.delta_low.map_or(rate.max(1.0), |low| low as f64);
    let high = scaling.delta_high.map_or(capacity / 20.0, |high| high as f64);
    match capacity / 2.0 + high * (cohorts as f64 - rate / low) {
        early if early < 0.1 * capacity => 0.1 * capacity,
        // The margin keeps rounding from deciding the case of exactly three quarters.
        late if late > (0.75 + 1e-9) * capacity => 0.95 * capacity,
        between => between,
    }
}

/// The totals of the cohorts that hold ranges.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Load {
    pub entries: u64,
    pub entry_bytes: u64,
    pub requests_per_second: f64,
}

impl Load {
    pub fn of<'a>(cohorts: impl IntoIterator<Item = &'a CohortStatus>) -> Self {
        cohorts.into_iter().filter(|cohort| cohort.is_member()).fold(
            Self::default(),
            |total, cohort| Self {
                entries: total.entries + cohort.entries + cohort.replica_entries,
                entry_bytes: total.entry_bytes + cohort.entry_bytes,
                requests_per_second: total.requests_per_second + cohort.requests_per_second,
            },
        )
    }

    /// The cohort's `used_bytes` at its threshold, were this load spread over `cohorts`.
    pub fn threshold_bytes(&self, cohort: &CohortStatus, cohorts: usize, scaling: &Scaling) -> u64 {
        if scaling.policy == Policy::Forecast {
            return cohort.overhead_bytes() + (FILL_LIMIT * cohort.room_bytes() as f64) as u64;
        }
        let mean_entry_bytes = self.entry_bytes.max(1) as f64 / self.entries.max(1) as f64;
        let capacity = cohort.room_bytes() as f64 / mean_entry_bytes;
        let entries = threshold(capacity, cohorts, self.requests_per_second, scaling);
        cohort.overhead_bytes() + (entries * mean_entry_bytes).round() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_four_thresholds() {
        let stated = Scaling { delta_low: Some(50), delta_high: Some(250), ..Scaling::default() };
        for scaling in [Scaling { delta_high: None, ..stated.clone() }, stated] {
            let thresholds =
                [1, 2, 3, 4].map(|cohorts| threshold(5000.0, cohorts, 100.0, &scaling));
            assert_eq!(thresholds, [2250.0, 2500.0, 2750.0, 3000.0]);
        }
    }

    #[test]
    fn it_stays_above_a_tenth_and_jumps_past_three_quarters() {
        let scaling = Scaling { delta_low: Some(50), ..Scaling::default() };
        let at = |cohorts, rate| threshold(5000.0, cohorts, rate, &scaling);
        assert_eq!([at(1, 1e6), at(7, 100.0), at(8, 100.0)], [500.0, 3750.0, 4750.0]);
    }

    #[test]
    fn capacity_is_counted_in_entries_of_the_mean_size() {
        let cohort = CohortStatus {
            capacity_bytes: 5_000_300,
            used_bytes: 10_300,
            entry_bytes: 10_000,
            ..Default::default()
        };
        let load = Load { entries: 10, entry_bytes: 10_000, requests_per_second: 100.0 };
        let scaling = Scaling { delta_low: Some(50), ..Scaling::default() };
        assert_eq!(load.threshold_bytes(&cohort, 1, &scaling), 2_250_300);
    }
}
