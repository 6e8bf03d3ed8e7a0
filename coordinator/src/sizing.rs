//! A pool's hit curve from its cohorts' reports, and what they must be told to measure it. Pure.

use std::collections::BTreeMap;

use tidecache_api::{
    curve::{self, interpolate},
    internal::{CurveMisses, CurveReport, CurveTerms, Trim},
    slot::SLOT_COUNT,
    v1::{CohortState, CurvePoint, PoolSizing},
};
use tidecache_scaling::worth;

use crate::view::{Cohort, Health, View};

/// Cohorts earn nothing if the hit ratio would be less than this much lower without them.
const NOTHING: f64 = 0.001;
/// Tenants' shares call for enough cohorts that what they protect fills no more than this.
const SHARES_FILL: f64 = 0.7;
/// A cohort's share of the pool goes by its slots as well as by its bytes. All the slots together
/// weigh as much as this part of one cohort's capacity, so they decide only in an empty pool.
const WEIGHT_OF_SLOTS: f64 = 0.25;
/// A pool that shrinks keeps what fills this part of the cohorts that stay.
const KEPT_FILL: f64 = 0.95;
/// A cohort's drain waits while the entries would fill more than this. Clients go on adding to them.
const MOST_FILL_TO_DRAIN: f64 = 1.03;

fn members(cohorts: &[Cohort]) -> impl Iterator<Item = &Cohort> + Clone {
    cohorts.iter().filter(|cohort| cohort.status.is_member() && cohort.health != Health::Gone)
}

fn is_staying(cohort: &&Cohort) -> bool {
    cohort.status.state() == CohortState::Serving
}

/// The result lacks `delta_low`.
pub fn of_pool(view: &View, cohorts: &[Cohort]) -> PoolSizing {
    let sizing = PoolSizing {
        pool: view.pool.into(),
        cohorts: members(cohorts).filter(is_staying).count() as u32,
        window_seconds: worth::window(&view.spec.scaling).as_secs_f64(),
        cohorts_for_shares: cohorts_for_shares(view, cohorts),
        ..PoolSizing::default()
    };
    let owners = members(cohorts).filter(|cohort| cohort.status.slots > 0);
    let reports: Option<Vec<_>> =
        owners.map(|owner| Some((owner.curve.as_ref()?, owner.status.capacity_bytes))).collect();
    match reports.filter(|reports| !reports.is_empty()) {
        Some(reports) => with_verdicts(view, with_curve(view, sizing, &reports)),
        None => sizing,
    }
}

/// Each report comes with its cohort's capacity, which differs from the spec's during an upgrade.
fn with_curve(view: &View, sizing: PoolSizing, reports: &[(&CurveReport, u64)]) -> PoolSizing {
    let sum = |figure: &dyn Fn(&CurveReport) -> f64| -> f64 {
        reports.iter().map(|(report, _)| figure(report)).sum()
    };
    let capacity_bytes = view.spec.capacity_bytes as f64;
    let ratio_at = |bytes, all: fn(&CurveReport) -> f64, missed: fn(&CurveMisses) -> f64| {
        let misses = sum(&|report| {
            let sizes = report.sizes.iter().map(|size| (size.bytes, missed(size)));
            interpolate(std::iter::once((0.0, all(report))).chain(sizes), bytes)
        });
        let all = sum(&all);
        if all > 0.0 { (1.0 - misses / all).clamp(0.0, 1.0) } else { 0.0 }
    };
    let point = |cohorts: f64| {
        let bytes = cohorts * capacity_bytes;
        CurvePoint {
            cohorts,
            bytes: bytes as u64,
            hit_ratio: ratio_at(bytes, |report| report.reads, |size| size.misses),
            saved_ratio: ratio_at(bytes, |report| report.cost, |size| size.cost),
        }
    };
    // Only the oldest cohort has been there for all the reads that the reports count together.
    let measured_seconds = reports.iter().map(|(report, _)| report.seconds).fold(0.0, f64::max);
    let holding = reports.iter().filter(|(report, _)| report.key_share > 0.0);
    let key_bytes = holding.clone().map(|(report, capacity)| report.key_share * *capacity as f64);
    let keys_per_byte = holding.count() as f64 / key_bytes.sum::<f64>().max(1.0);
    PoolSizing {
        curve: std::iter::once(0.0).chain(curve::sizes(view.spec.max)).map(point).collect(),
        measured_seconds,
        reads_per_second: sum(&|report| report.reads) / measured_seconds.max(1e-3),
        keys_per_cohort: keys_per_byte * capacity_bytes / view.spec.copies as f64,
        ..sizing
    }
}

fn with_verdicts(view: &View, sizing: PoolSizing) -> PoolSizing {
    let cohorts = sizing.cohorts as usize;
    let hit_ratio = sizing.hit_ratio_at(cohorts);
    let is_as_good = |&fewer: &usize| sizing.hit_ratio_at(fewer) > hit_ratio - NOTHING;
    let enough = (view.spec.copies..cohorts).find(is_as_good).unwrap_or(cohorts);
    let break_even = view.spec.scaling.break_even;
    PoolSizing {
        hit_ratio,
        hit_ratio_with_one_more: sizing.hit_ratio_at(cohorts + 1),
        hit_ratio_with_one_fewer: sizing.hit_ratio_at(cohorts.saturating_sub(1)),
        cohorts_earning_nothing: (cohorts - enough) as u32,
        cohorts_that_pay: break_even.map_or(0, |it| worth::cohorts_that_pay(&sizing, it.0) as u32),
        ..sizing
    }
}

fn cohorts_for_shares(view: &View, cohorts: &[Cohort]) -> u32 {
    let mut tenants = BTreeMap::new();
    for tenant in members(cohorts).flat_map(|cohort| &cohort.tenants) {
        let most_bytes = tenant.share_bytes.saturating_mul(view.spec.copies as u64);
        let bytes: &mut u64 = tenants.entry(&tenant.name).or_default();
        *bytes = most_bytes.min(*bytes + tenant.charged_bytes);
    }
    let room_bytes = members(cohorts).map(|cohort| cohort.status.room_bytes()).min().unwrap_or(1);
    (tenants.values().sum::<u64>() as f64 / (SHARES_FILL * room_bytes as f64)).ceil() as u32
}

/// The terms of each of these cohorts, in their order.
pub fn terms<'a>(view: &'a View, cohorts: &'a [Cohort]) -> impl Iterator<Item = CurveTerms> + 'a {
    let bytes_per_slot = WEIGHT_OF_SLOTS * view.spec.capacity_bytes as f64 / SLOT_COUNT as f64;
    let weight = move |Cohort { status, .. }: &Cohort| match status.slots {
        0 => 0.0,
        slots => status.owned_bytes() as f64 + bytes_per_slot * f64::from(slots),
    };
    let total = cohorts.iter().map(weight).sum::<f64>().max(1.0) * view.spec.copies as f64;
    cohorts.iter().map(move |cohort| CurveTerms {
        max_cohorts: view.spec.max as u32,
        // Ten bits are enough, and spare the cohort a message for each report of another.
        share: f32::from_bits(((weight(cohort) / total) as f32).to_bits() & !0x1fff),
        window_ms: worth::window(&view.spec.scaling).as_millis() as u64,
    })
}

/// Whether a cohort is draining with none to take its place, in a pool that may drop entries for
/// that. A pod that is being deleted does not count: its replacement may not be listed yet.
pub fn is_shrinking(view: &View, cohorts: &[Cohort]) -> bool {
    let is_leaving = |cohort: &Cohort| cohort.status.state() == CohortState::Draining;
    let is_coming =
        |cohort: &Cohort| !cohort.status.is_member() && !cohort.status.spare && !is_leaving(cohort);
    view.spec.scaling.break_even.is_some()
        && members(cohorts).any(|cohort| is_leaving(cohort) && cohort.is_listed)
        && !cohorts.iter().any(is_coming)
}

/// The bytes of each member's entries from the least, and the room of the cohorts that stay, if the
/// pool is shrinking and every member can evict when it is told to.
fn bytes_and_room(view: &View, cohorts: &[Cohort]) -> Option<(Vec<f64>, f64)> {
    let can_trim = |cohort: &Cohort| cohort.curve.is_some() && cohort.is_current();
    let mut bytes = Vec::from_iter(members(cohorts).map(|it| it.status.entry_bytes as f64));
    bytes.sort_by(f64::total_cmp);
    let staying = members(cohorts).filter(is_staying);
    let room_bytes: f64 = staying.map(|cohort| cohort.status.room_bytes() as f64).sum();
    (is_shrinking(view, cohorts) && room_bytes > 0.0 && members(cohorts).all(can_trim))
        .then_some((bytes, room_bytes))
}

/// What every member is to evict down to, so that the coldest entries of the whole pool go and not
/// those of the cohorts that receive. Three full cohorts that become two each keep 63%.
pub fn trim(view: &View, cohorts: &[Cohort]) -> Option<Trim> {
    let (bytes, room_bytes) = bytes_and_room(view, cohorts)?;
    let mut left_bytes = KEPT_FILL * room_bytes;
    for (place, &own_bytes) in bytes.iter().enumerate() {
        let keep_bytes = left_bytes / (bytes.len() - place) as f64;
        if own_bytes > keep_bytes {
            return Some(Trim { epoch: view.ring.epoch(), keep_bytes: keep_bytes as u64 });
        }
        left_bytes -= own_bytes;
    }
    None
}

/// Whether a drain should wait for the members to evict.
pub fn awaits_trim(view: &View, cohorts: &[Cohort]) -> bool {
    bytes_and_room(view, cohorts).is_some_and(|(bytes, room_bytes)| {
        bytes.iter().sum::<f64>() > MOST_FILL_TO_DRAIN * room_bytes
    })
}

#[cfg(test)]
mod tests {
    use tidecache_api::{
        ring::Ring,
        v1::{CohortStatus, Pool, TenantStatus},
    };
    use tidecache_crds::{CacheClusterSpec, Span};

    use super::*;

    const CAPACITY: u64 = 1000;

    fn view() -> View {
        let mut spec = CacheClusterSpec::default().key_pool();
        spec.max = 2;
        spec.capacity_bytes = CAPACITY;
        spec.scaling.break_even = Some(Span(std::time::Duration::from_secs(10)));
        View::new(Pool::Keys, Ring::empty("id"), spec)
    }

    /// The cohort has had 100 reads in 10 s, and room for 20 keys. `misses` are at one cohort and
    /// at two.
    fn cohort(state: CohortState, entry_bytes: u64, misses: [f64; 2]) -> Cohort {
        let size = |(bytes, misses)| CurveMisses { bytes, misses, cost: misses };
        let sizes = [1000.0, 2000.0].into_iter().zip(misses).map(size).collect();
        Cohort {
            status: CohortStatus {
                state: state.into(),
                slots: 100,
                settled: true,
                capacity_bytes: CAPACITY,
                used_bytes: entry_bytes,
                entry_bytes,
                ..CohortStatus::default()
            },
            curve: Some(CurveReport {
                seconds: 10.0,
                reads: 100.0,
                cost: 100.0,
                sizes,
                key_share: 0.05,
            }),
            health: Health::Reporting,
            is_listed: true,
            ..Cohort::default()
        }
    }

    #[test]
    fn the_cohorts_misses_add_up_to_the_pools_curve_unless_one_has_none() {
        let serving = |misses| cohort(CohortState::Serving, 500, misses);
        let mut cohorts = [serving([70.0, 20.0]), serving([30.0, 30.0]), serving([50.0, 25.0])];
        let sizing = of_pool(&view(), &cohorts);
        assert_eq!([0, 1, 2, 3].map(|size| sizing.hit_ratio_at(size)), [0.0, 0.5, 0.75, 0.75]);
        assert_eq!([sizing.cohorts_earning_nothing, sizing.cohorts_that_pay], [1, 2]);
        assert_eq!([sizing.reads_per_second, sizing.keys_per_cohort], [30.0, 20.0]);
        cohorts[1].curve = None;
        assert!(of_pool(&view(), &cohorts).curve.is_empty());
    }

    #[test]
    fn only_what_a_tenant_holds_within_its_share_keeps_cohorts() {
        let needed = |share_bytes, charged_bytes| {
            let tenants = vec![TenantStatus { share_bytes, charged_bytes, ..Default::default() }];
            let cohort = Cohort { tenants, ..cohort(CohortState::Serving, 900, [0.0; 2]) };
            of_pool(&view(), &[cohort.clone(), cohort]).cohorts_for_shares
        };
        assert_eq!([needed(5000, 100), needed(5000, 900), needed(600, 900)], [1, 3, 1]);
    }

    #[test]
    fn a_shrinking_pool_evicts_from_its_fullest_until_all_fits_unless_a_replacement_is_coming() {
        let pool = |bytes: [u64; 3]| {
            let states = [CohortState::Serving, CohortState::Serving, CohortState::Draining];
            Vec::from_iter(states.into_iter().zip(bytes).map(|(it, n)| cohort(it, n, [0.0; 2])))
        };
        let kept = |cohorts: &[Cohort]| trim(&view(), cohorts).map(|trim| trim.keep_bytes);
        assert_eq!(kept(&pool([1000; 3])), Some(633));
        assert_eq!(kept(&pool([1000, 300, 1000])), Some(800));
        assert_eq!(kept(&pool([600; 3])), None);
        assert!(awaits_trim(&view(), &pool([1000; 3])) && !awaits_trim(&view(), &pool([650; 3])));

        let mut replaced = pool([1000; 3]);
        replaced.push(Cohort::default());
        assert_eq!(kept(&replaced), None);
    }
}
