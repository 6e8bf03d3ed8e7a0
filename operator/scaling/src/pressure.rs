//! How close a cohort is to needing relief.

use tidecache_api::v1::{ClusterStatus, CohortStatus};
use tidecache_crds::{PoolSpec, Scaling};

use crate::worth::Limits;

/// A split is worth a cohort only if this share of a limit lies outside the heaviest slot.
const WORTH_MOVING: f64 = 0.25;

/// A cohort's load as shares of its two limits: above 1, it calls for another cohort.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Pressure {
    /// Against its threshold.
    pub bytes: f64,
    /// Against `targetRatePerCohort`.
    pub rate: f64,
}

impl Pressure {
    /// Load that is nearly all in one slot counts as at most 1, since no split would relieve it.
    pub fn of(cohort: &CohortStatus, scaling: &Scaling) -> Self {
        let share = |total: f64, heaviest_slot: f64, limit: f64| match total - heaviest_slot
            > WORTH_MOVING * limit
        {
            true => total / limit,
            false => (total / limit).min(1.0),
        };
        let limits = Self::limits(cohort, scaling);
        Self {
            bytes: share(cohort.entry_bytes as f64, cohort.fullest_slot_bytes as f64, limits.0),
            rate: share(
                cohort.requests_per_second,
                cohort.busiest_slot_requests_per_second,
                limits.1,
            ),
        }
    }

    /// The entry bytes and the request rate at which the pressure is 1.
    pub fn limits(cohort: &CohortStatus, scaling: &Scaling) -> (f64, f64) {
        let bytes = cohort.threshold_bytes.saturating_sub(cohort.overhead_bytes()).max(1);
        (bytes as f64, scaling.target_rate_per_cohort as f64)
    }

    pub fn max(self) -> f64 {
        self.bytes.max(self.rate)
    }
}

/// Whether the load calls for another cohort, and `max` forbids it.
pub fn is_saturated<'a>(spec: &PoolSpec, cohorts: impl Iterator<Item = &'a CohortStatus>) -> bool {
    let members = cohorts.filter(|cohort| cohort.is_member());
    let pressures = Vec::from_iter(members.map(|cohort| Pressure::of(cohort, &spec.scaling).max()));
    pressures.len() >= spec.max && pressures.iter().any(|&pressure| pressure > 1.0)
}

/// The same from a pool's own status, so that memory which would not pay calls for nothing.
pub fn is_held_back(spec: &PoolSpec, status: &ClusterStatus) -> bool {
    let pays = Limits::of(spec, status.sizing.first(), false).grow_to > spec.max;
    let is_busy = |cohort| Pressure::of(cohort, &spec.scaling).rate > 1.0;
    is_saturated(spec, status.cohorts.iter()) && (pays || status.cohorts.iter().any(is_busy))
}
