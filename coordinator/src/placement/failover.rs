//! Taking ranges from cohorts that have died or been cut off.
//!
//! A ring first *fences* such a cohort, and no coordinator that has that ring renews its lease. Once
//! too few members lack the ring to renew it either, and a term has passed, it is expelled.

use std::time::Duration;

use tidecache_api::{ring::Ring, v1::CohortState};

use super::{Step, candidates, least};
use crate::view::{Cohort, Health, QUIET_TIME, View};

/// With no replica, expelling a cohort loses its entries, so it gets longer to come back.
const PATIENCE_WITHOUT_REPLICAS: Duration = Duration::from_secs(5);

/// Whether the members that pass `counts` are too few to renew leases among themselves.
fn are_too_few(ring: &Ring, cohorts: &[Cohort], counts: impl Fn(&Cohort) -> bool) -> bool {
    let members = cohorts.iter().filter(|cohort| cohort.status.is_member());
    members.filter(|cohort| cohort.health != Health::Gone && counts(cohort)).count()
        < ring.quorum_floor().max(1)
}

/// Whether the fenced members can get no lease with a later stamp.
pub fn is_fence_in_force(ring: &Ring, cohorts: &[Cohort]) -> bool {
    !ring.fenced().is_empty() && are_too_few(ring, cohorts, |cohort| !cohort.has_ring)
}

/// The step that must come before any other, even one that has begun.
pub fn rescue(view: &View, cohorts: &[Cohort]) -> Option<Step> {
    let ring = &view.ring;
    // A coordinator that hears from few cohorts may itself be the one that is cut off.
    if !are_too_few(ring, cohorts, |cohort| cohort.health == Health::Silent) {
        return None;
    }
    let patience = if view.spec.copies > 1 { QUIET_TIME } else { PATIENCE_WITHOUT_REPLICAS };
    let is_lost = |cohort: &&Cohort| match cohort.health {
        Health::Reporting => false,
        Health::Silent => cohort.status.fenced || cohort.silent_for >= patience,
        Health::Gone => true,
    };
    let lost = cohorts.iter().filter(|cohort| cohort.status.is_member()).filter(is_lost);
    let mut lost: Vec<_> =
        lost.filter_map(|cohort| Some(cohort.member.as_ref()?.incarnation)).collect();
    lost.sort_unstable();
    if lost != ring.fenced() {
        return Some(Step::Fence(lost));
    }
    if lost.is_empty() && !ring.members().is_empty() {
        return None;
    }
    let rank = |state| match state {
        CohortState::Standby => 0.0,
        CohortState::Draining => f64::MAX,
        _ => 1.0,
    };
    let heirs =
        candidates(view, cohorts).filter(|c| !c.is(CohortState::Draining) || c.status.is_member());
    let heir = least(heirs, |c| rank(c.status.state()) + c.pressure.max())?.member.clone();
    Some(if lost.is_empty() { Step::Found { heir } } else { Step::Expel { heir } })
}
