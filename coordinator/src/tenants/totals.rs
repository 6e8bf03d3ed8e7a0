//! Adds up what cohorts report of each tenant, and tells each cohort what the others use. Pure.

use std::collections::BTreeMap;

use tidecache_api::{
    internal::{Allowance, Allowances, TenantList},
    slot::SLOT_COUNT,
    tenant::RIPPLE_BOUNDS,
    v1::TenantStatus,
};

use crate::view::{Cohort, Health};

/// Counts that go on rising when a cohort leaves.
#[derive(Default)]
pub struct Totals {
    /// By tenant: each cohort's last counts, by incarnation, and those of the cohorts that have left.
    counts: BTreeMap<String, (BTreeMap<u64, TenantStatus>, TenantStatus)>,
}

fn add_counts(total: &mut TenantStatus, more: &TenantStatus) {
    total.hits += more.hits;
    total.shared_hits += more.shared_hits;
    total.misses += more.misses;
    total.evictions += more.evictions;
    total.refused_requests += more.refused_requests;
    total.refused_reads += more.refused_reads;
    total.ripple_evictions += more.ripple_evictions;
    total.ripples.resize(RIPPLE_BOUNDS.len() + 1, 0);
    total.ripples.iter_mut().zip(&more.ripples).for_each(|(total, more)| *total += more);
}

/// How many cohorts have a slot, on average.
fn copies(cohorts: &[Cohort]) -> f64 {
    let reporting = cohorts.iter().filter(|cohort| cohort.health == Health::Reporting);
    let held: u32 = reporting.map(|cohort| cohort.status.slots + cohort.status.replica_slots).sum();
    (f64::from(held) / SLOT_COUNT as f64).max(1.0)
}

/// The sum of the members' present figures, with every copy counted.
fn present(name: &str, cohorts: &[Cohort]) -> TenantStatus {
    let mut total = TenantStatus::default();
    let mut delays = Vec::new();
    for found in cohorts
        .iter()
        .filter(|cohort| cohort.status.is_member())
        .filter_map(|cohort| cohort.tenant(name))
    {
        total.entries += found.entries;
        total.charged_bytes += found.charged_bytes;
        total.saved_bytes += found.saved_bytes;
        total.requests_per_second += found.requests_per_second;
        delays.extend(Some(found.miss_delay_us).filter(|&delay| delay > 0));
    }
    TenantStatus { miss_delay_us: delays.iter().sum::<u64>() / delays.len().max(1) as u64, ..total }
}

impl Totals {
    /// Each tenant in the whole cluster, with an entry's second copy left out.
    pub fn statuses(&mut self, list: &TenantList, cohorts: &[Cohort]) -> Vec<TenantStatus> {
        self.counts.retain(|name, _| list.tenants.iter().any(|terms| terms.name == *name));
        let copies = copies(cohorts);
        let mut all = Vec::new();
        for terms in &list.tenants {
            let (last, departed) = self.counts.entry(terms.name.clone()).or_default();
            let mut before = std::mem::take(last);
            for (cohort, member) in cohorts.iter().filter_map(|c| Some((c, c.member.as_ref()?))) {
                let counts = cohort.tenant(&terms.name).cloned();
                let earlier = before.remove(&member.incarnation);
                last.extend(counts.or(earlier).map(|counts| (member.incarnation, counts)));
            }
            before.values().for_each(|counts| add_counts(departed, counts));

            let now = present(&terms.name, cohorts);
            let once = |figure: u64| (figure as f64 / copies).round() as u64;
            let mut status = TenantStatus {
                entries: once(now.entries),
                charged_bytes: once(now.charged_bytes),
                saved_bytes: once(now.saved_bytes),
                requests_per_second: now.requests_per_second,
                miss_delay_us: now.miss_delay_us,
                ..TenantStatus::from(terms)
            };
            last.values().chain([&*departed]).for_each(|counts| add_counts(&mut status, counts));
            let reads = status.hits + status.misses + status.refused_reads;
            status.hit_ratio = status.hits as f64 / reads.max(1) as f64;
            all.push(status);
        }
        all
    }
}

/// What each cohort may use of every tenant's limits, in the order of `cohorts`. There are none
/// while a member is silent, or ranges that have changed hands would be counted twice.
pub fn allowances(list: &TenantList, cohorts: &[Cohort], epoch: u64) -> Option<Vec<Allowances>> {
    let is_unsettled = |c: &Cohort| c.status.is_member() && !c.status.settled;
    if list.tenants.is_empty() || cohorts.iter().any(is_unsettled) {
        return None;
    }
    let copies = copies(cohorts);
    let totals = Vec::from_iter(list.tenants.iter().map(|t| present(&t.name, cohorts)));
    let for_cohort = |cohort: &Cohort| {
        let tenants = list.tenants.iter().zip(&totals).map(|(terms, total)| {
            let here = cohort.tenant(&terms.name).filter(|_| cohort.status.is_member());
            let (bytes, rate) =
                here.map_or((0, 0.0), |here| (here.charged_bytes, here.requests_per_second));
            Allowance {
                name: terms.name.clone(),
                share_left_bytes: ((terms.share_bytes as f64 * copies) as u64)
                    .saturating_sub(total.charged_bytes - bytes),
                requests_per_second_elsewhere: total.requests_per_second - rate,
                miss_delay_us: total.miss_delay_us,
            }
        });
        Allowances { epoch, tenants: tenants.collect() }
    };
    Some(cohorts.iter().map(for_cohort).collect())
}

#[cfg(test)]
mod tests {
    use tidecache_api::{
        internal::TenantTerms,
        ring::{Member, Ports},
        v1::CohortStatus,
    };

    use super::*;

    fn list() -> TenantList {
        let terms = TenantTerms { name: "a".into(), share_bytes: 100, ..TenantTerms::default() };
        TenantList { tenants: vec![terms], ..TenantList::default() }
    }

    fn cohort(incarnation: u64, replica_slots: u32, charged_bytes: u64, hits: u64) -> Cohort {
        Cohort {
            status: CohortStatus {
                slots: 8192,
                replica_slots,
                settled: true,
                ..CohortStatus::default()
            },
            member: Some(Member {
                name: "c".into(),
                incarnation,
                host: [127, 0, 0, 1].into(),
                ports: Ports::default(),
            }),
            health: Health::Reporting,
            tenants: [TenantStatus {
                name: "a".into(),
                charged_bytes,
                hits,
                misses: 1,
                ..TenantStatus::default()
            }]
            .into(),
            ..Cohort::default()
        }
    }

    fn left(cohorts: &[Cohort]) -> Option<Vec<u64>> {
        Some(
            allowances(&list(), cohorts, 1)?
                .iter()
                .map(|all| all.tenants[0].share_left_bytes)
                .collect(),
        )
    }

    #[test]
    fn a_cohort_is_left_what_the_others_do_not_use_of_every_copy() {
        assert_eq!(left(&[cohort(1, 0, 80, 0), cohort(2, 0, 5, 0)]), Some(vec![95, 20]));
        assert_eq!(left(&[cohort(1, 0, 180, 0), cohort(2, 0, 5, 0)]), Some(vec![95, 0]));
        let mut replicated = [cohort(1, 8192, 85, 0), cohort(2, 8192, 85, 0)];
        assert_eq!(left(&replicated), Some(vec![115, 115]));
        assert_eq!(Totals::default().statuses(&list(), &replicated)[0].charged_bytes, 85);
        replicated[0].status.settled = false;
        assert_eq!(left(&replicated), None);
    }

    #[test]
    fn counts_do_not_fall_when_a_cohort_is_silent_or_leaves() {
        let silent = Cohort { tenants: [].into(), ..cohort(2, 0, 0, 0) };
        let rounds = [
            vec![cohort(1, 0, 0, 1), cohort(2, 0, 0, 5)],
            vec![cohort(1, 0, 0, 1), silent],
            vec![cohort(1, 0, 0, 1), cohort(2, 0, 0, 6)],
            vec![cohort(1, 0, 0, 2)],
        ];
        let mut totals = Totals::default();
        let seen = rounds.map(|cohorts| totals.statuses(&list(), &cohorts).remove(0));
        assert_eq!(
            (seen.each_ref().map(|status| status.hits), seen[3].hit_ratio),
            ([6, 6, 7, 8], 0.8)
        );
    }
}
