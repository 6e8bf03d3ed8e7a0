//! The threshold's δL, the lowest rate that a pool expects, from the rates that it has had.

use std::time::Duration;

/// The times in which it covers 63% of the way to a rate below it, and to one above it.
const FALLS_IN: Duration = Duration::from_secs(60);
const RISES_IN: Duration = Duration::from_secs(3600);
/// In a small pool, the rate counts as at most this many times δL. One cohort's threshold is then
/// at least 40% of its room, however quiet the pool was before.
const MOST_RATIO: f64 = 3.0;
/// In a large one it counts as at most the number of cohorts less this, and the threshold is 75%.
const COHORTS_OVER_RATIO: f64 = 5.0;

#[derive(Debug, Clone, Copy, Default)]
pub struct LowRate {
    /// The low rate in requests a second, and when that was last updated.
    last: Option<(f64, Duration)>,
}

impl LowRate {
    /// Call it with the whole pool's requests a second, whenever those are known.
    pub fn observe(&mut self, rate: f64, now: Duration) {
        let (low, then) = self.last.unwrap_or((rate, now));
        let time_constant = if rate < low { FALLS_IN } else { RISES_IN };
        let kept = (-now.saturating_sub(then).div_duration_f64(time_constant)).exp();
        self.last = Some((rate + (low - rate) * kept, now));
    }

    /// δL for a pool of so many cohorts that now takes `rate`.
    pub fn delta_low(&self, rate: f64, cohorts: usize) -> i64 {
        let low = self.last.map_or(rate, |(low, _)| low);
        let most_ratio = MOST_RATIO.max(cohorts as f64 - COHORTS_OVER_RATIO);
        (low.max(rate / most_ratio) as i64).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_a_fall_in_minutes_and_a_rise_in_hours_but_stays_within_reach_of_the_rate() {
        let mut low = LowRate::default();
        let mut after = |minutes: u64, rate| {
            low.observe(rate, Duration::from_secs(60 * minutes));
            [1, 25].map(|cohorts| low.delta_low(rate, cohorts))
        };
        assert_eq!(after(0, 9000.0), [9000, 9000]);
        assert_eq!(after(20, 0.0), [1, 1]);
        assert_eq!(after(21, 9000.0), [3000, 450]);
        assert_eq!(after(81, 9000.0), [5743, 5743]);
    }
}
