//! How many cohorts pay for themselves, by the five-minute rule of Gray and Putzolu.
//!
//! Keeping an entry for `breakEven` costs as much as one miss. So with a break-even of an hour, a
//! cohort with room for 360,000 entries has to add 100 hits a second.

use std::{fmt, time::Duration};

use tidecache_api::v1::PoolSizing;
use tidecache_crds::{PoolSpec, Scaling};

/// A pool grows to the size that would pay if memory cost this much more, and keeps the size that
/// would if it cost this much less. Between the two it stays as it is, so it does not flap.
const PRICE_TO_GROW: f64 = 1.2;
const PRICE_TO_KEEP: f64 = 0.8;
/// A young curve's hits are spread over at least this part of its window, so that a few early
/// ones do not pass for a high rate.
const LEAST_PART_OF_WINDOW: f64 = 0.125;
/// What the curve covers without a break-even.
const USUAL_WINDOW: Duration = Duration::from_secs(15 * 60);

/// The stretch of time whose reads the hit curve is for. It must be as long as the break-even, or
/// the pool would shrink between the reads of entries that pay.
pub fn window(scaling: &Scaling) -> Duration {
    scaling.break_even.map_or(USUAL_WINDOW, |span| span.0)
}

/// The size, of all on the curve, at which misses and memory cost least together. All are compared
/// because a curve can have a cliff, where the next cohort earns nothing and the next three do.
pub fn cohorts_that_pay(sizing: &PoolSizing, break_even: Duration) -> usize {
    best_size(sizing, sizing.keys_per_cohort / break_even.as_secs_f64())
}

/// `price` is the hits a second that a cohort must add. Of sizes that do as well, it is the least.
fn best_size(sizing: &PoolSizing, price: f64) -> usize {
    let age = sizing.measured_seconds / (LEAST_PART_OF_WINDOW * sizing.window_seconds);
    let reads_per_second = sizing.reads_per_second * age.min(1.0);
    let whole = sizing.curve.iter().filter(|point| point.cohorts >= 1.0);
    let costs =
        whole.map(|at| (at.cohorts, price * at.cohorts - reads_per_second * at.saved_ratio));
    costs.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(cohorts, _)| cohorts as usize)
}

/// The cohorts that a pool's entries may call for. Its request rate may call for more.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    /// Bytes launch no cohort beyond this.
    pub grow_to: usize,
    /// Bytes keep no cohort beyond this.
    pub keep: usize,
}

impl Limits {
    pub const NONE: Self = Self { grow_to: usize::MAX, keep: usize::MAX };

    /// With a break-even and no curve, the pool stays as it is. It also keeps its cohorts until the
    /// curve has covered a whole window, and while that `is_in_doubt`.
    pub fn of(spec: &PoolSpec, sizing: Option<&PoolSizing>, is_in_doubt: bool) -> Self {
        let Some(break_even) = spec.scaling.break_even else { return Self::NONE };
        let Some(sizing) = sizing else { return Self { grow_to: 0, ..Self::NONE } };
        let price = sizing.keys_per_cohort / break_even.0.as_secs_f64();
        let size =
            |factor| best_size(sizing, factor * price).max(sizing.cohorts_for_shares as usize);
        let is_whole = sizing.measured_seconds >= break_even.0.as_secs_f64();
        Self {
            grow_to: size(PRICE_TO_GROW),
            keep: if is_whole && !is_in_doubt { size(PRICE_TO_KEEP) } else { usize::MAX },
        }
    }
}

/// What the curve says of the step from one size to a larger one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Step {
    pub cohorts: [usize; 2],
    pub hit_ratios: [f64; 2],
    /// What the cohorts between add, and what they must add to pay. In the edge pool, a hit counts
    /// for more if its origin is slower than the mean.
    pub hits_per_second: f64,
    pub price: f64,
}

impl Step {
    pub(crate) fn of(sizing: &PoolSizing, break_even: Duration, cohorts: [usize; 2]) -> Self {
        let [fewer, more] = cohorts;
        let saved_ratio = sizing.saved_ratio_at(more) - sizing.saved_ratio_at(fewer);
        Self {
            cohorts,
            hit_ratios: cohorts.map(|cohorts| sizing.hit_ratio_at(cohorts)),
            hits_per_second: (sizing.reads_per_second * saved_ratio).max(0.0),
            price: (more - fewer) as f64 * sizing.keys_per_cohort / break_even.as_secs_f64(),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { cohorts: [fewer, more], hits_per_second, price, .. } = self;
        let [low, high] = self.hit_ratios.map(|ratio| 100.0 * ratio);
        write!(
            out,
            "{more} cohorts give {high:.1}% hits against {low:.1}% with {fewer}, which is \
             {hits_per_second:.1} more a second, and breakEven asks for {price:.1}"
        )
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use tidecache_api::v1::CurvePoint;

    use super::*;

    /// An hour of 1,000 reads a second, with these hit ratios from one cohort up. At a break-even
    /// of an hour, a cohort must add a tenth to the hit ratio.
    pub fn sizing(hit_ratios: &[f64]) -> PoolSizing {
        let point = |(cohorts, &hit_ratio): (u8, &f64)| CurvePoint {
            cohorts: cohorts.into(),
            bytes: 0,
            hit_ratio,
            saved_ratio: hit_ratio,
        };
        PoolSizing {
            curve: (1..).zip(hit_ratios).map(point).collect(),
            measured_seconds: 3600.0,
            window_seconds: 3600.0,
            reads_per_second: 1000.0,
            keys_per_cohort: 360_000.0,
            ..PoolSizing::default()
        }
    }

    #[test]
    fn the_size_that_pays_is_past_a_cliff_only_if_all_the_cohorts_before_it_are_paid_for() {
        let pays = |ratios| cohorts_that_pay(&sizing(ratios), Duration::from_secs(3600));
        assert_eq!(pays(&[0.7, 0.7, 0.7]), 1);
        assert_eq!(pays(&[0.3, 0.5, 0.65, 0.7, 0.72]), 3);
        assert_eq!(pays(&[0.0, 0.0, 0.0, 0.31, 0.31]), 4);
        assert_eq!(pays(&[0.0, 0.0, 0.0, 0.29, 0.29]), 1);
    }
}
