use tidecache_api::v1::{CohortState, EdgeStatus, KeeperStatus, PoolSizing};
use tidecache_crds::CacheClusterSpec;

use super::*;
use crate::Load;

mod sizing;

const CAPACITY: u64 = 1_000_000_000;

/// Cohorts of a million 1,000-byte entries at most, with a δL of 10,000.
struct Cluster {
    spec: PoolSpec,
    launched: Vec<Launched>,
    cohorts: Vec<CohortStatus>,
    keepers: Vec<KeeperStatus>,
    sizing: Option<PoolSizing>,
    policy: Policy,
}

impl Cluster {
    /// Each serving cohort has a fill and a request rate.
    fn of(loads: &[(f64, f64)]) -> Self {
        let mut cluster = Self {
            spec: CacheClusterSpec::default().key_pool(),
            launched: Vec::new(),
            cohorts: Vec::new(),
            keepers: Vec::new(),
            sizing: None,
            policy: Policy::default(),
        };
        cluster.spec.scaling.delta_low = Some(10_000);
        for (n, &load) in loads.iter().enumerate() {
            cluster.add(CohortState::Serving);
            cluster.set(n, load);
        }
        cluster
    }

    fn add(&mut self, state: CohortState) {
        let name = format!("c{}", self.launched.len());
        let ready = state != CohortState::Starting;
        self.launched.push(Launched { name: name.clone(), ready, ..Launched::default() });
        let slots = u32::from(state == CohortState::Serving) * 100;
        self.cohorts.push(CohortStatus {
            name,
            state: state.into(),
            slots,
            capacity_bytes: CAPACITY,
            settled: true,
            ..Default::default()
        });
    }

    fn set(&mut self, n: usize, (fill, rate): (f64, f64)) {
        let cohort = &mut self.cohorts[n];
        let bytes = (fill * CAPACITY as f64) as u64;
        cohort.used_bytes = bytes;
        cohort.entry_bytes = bytes;
        cohort.entries = bytes / 1000;
        cohort.requests_per_second = rate;
    }

    fn attach(&mut self, n: usize, nbd_clients: u32) {
        self.cohorts[n].edge = Some(EdgeStatus { nbd_clients, ..EdgeStatus::default() });
    }

    fn decide(&mut self, at_seconds: u64) -> Vec<Action> {
        let load = Load::of(&self.cohorts);
        let serving = self.cohorts.iter().filter(|c| c.slots > 0).count();
        for cohort in &mut self.cohorts {
            cohort.threshold_bytes = load.threshold_bytes(cohort, serving, &self.spec.scaling);
        }
        let status = ClusterStatus {
            epoch: 1,
            cohorts: self.cohorts.clone(),
            keepers: self.keepers.clone(),
            sizing: Vec::from_iter(self.sizing.clone()),
            ready: true,
            ..Default::default()
        };
        self.policy.decide(
            &self.spec,
            &self.launched,
            Some(&status),
            Duration::from_secs(at_seconds),
        )
    }
}

fn drain(name: &str, reason: Reason) -> Action {
    Action::Drain(name.into(), reason)
}

#[test]
fn min_cohorts_are_launched_before_any_coordinator_answers() {
    let mut spec = CacheClusterSpec::default().key_pool();
    spec.min = 2;
    assert_eq!(
        Policy::default().decide(&spec, &[], None, Duration::ZERO),
        vec![Action::Launch(Reason::BelowMin); 2]
    );
}

#[test]
fn crossing_the_threshold_launches_one_cohort_and_no_second_while_it_starts() {
    let mut cluster = Cluster::of(&[(0.54, 0.0)]);
    assert_eq!(cluster.decide(0), []);
    cluster.set(0, (0.56, 0.0));
    let reason = Reason::Threshold { cohort: "c0".into(), threshold_bytes: 550_000_000 };
    assert_eq!(cluster.decide(1), [Action::Launch(reason)]);
    cluster.add(CohortState::Starting);
    assert_eq!(cluster.decide(2), []);
}

#[test]
fn a_higher_rate_launches_earlier() {
    assert_eq!(Cluster::of(&[(0.4, 0.0)]).decide(0), []);
    assert!(matches!(
        Cluster::of(&[(0.4, 40_000.0)]).decide(0)[..],
        [Action::Launch(Reason::Threshold { .. })]
    ));
}

#[test]
fn rate_alone_launches_unless_it_is_all_in_one_slot() {
    let mut cluster = Cluster::of(&[(0.001, 60_000.0)]);
    assert!(matches!(cluster.decide(0)[..], [Action::Launch(Reason::Rate { .. })]));
    cluster.cohorts[0].busiest_slot_requests_per_second = 59_000.0;
    assert_eq!(cluster.decide(1), []);
}

#[test]
fn nothing_is_launched_past_max_or_on_figures_from_before_a_migration() {
    let mut cluster = Cluster::of(&[(0.9, 0.0); 3]);
    cluster.spec.max = 4;
    assert_eq!(cluster.decide(0).len(), 1);
    cluster.cohorts.iter_mut().for_each(|cohort| cohort.settled = false);
    assert_eq!(cluster.decide(1), []);
}

#[test]
fn the_emptiest_drains_only_after_a_whole_quiet_period() {
    let mut cluster = Cluster::of(&[(0.1, 0.0), (0.05, 0.0)]);
    assert_eq!([cluster.decide(0), cluster.decide(200)], [[], []]);
    cluster.set(0, (0.1, 40_000.0));
    assert_eq!(cluster.decide(250), []);
    cluster.set(0, (0.1, 0.0));
    assert_eq!([cluster.decide(301), cluster.decide(550)], [[], []]);
    assert_eq!(cluster.decide(551), [drain("c1", Reason::LoadFell)]);
}

#[test]
fn the_load_that_caused_a_split_never_causes_a_merge() {
    for halves in [(0.28, 0.0), (0.001, 25_500.0)] {
        let mut cluster = Cluster::of(&[halves; 2]);
        assert!((0..2000).all(|second| cluster.decide(second).is_empty()));
    }
}

#[test]
fn a_drain_waits_if_it_would_push_the_fullest_past_its_threshold() {
    let mut cluster = Cluster::of(&[(0.68, 0.0), (0.01, 0.0), (0.01, 0.0), (0.01, 0.0)]);
    assert_eq!([cluster.decide(0), cluster.decide(301)], [[], []]);
    cluster.set(0, (0.6, 0.0));
    assert_eq!(cluster.decide(302), [drain("c3", Reason::LoadFell)]);
}

#[test]
fn a_draining_cohort_is_removed_once_it_owns_nothing_and_the_next_follows_at_once() {
    let mut cluster = Cluster::of(&[(0.01, 0.0); 3]);
    assert_eq!(
        [cluster.decide(0), cluster.decide(301)],
        [vec![], vec![drain("c2", Reason::LoadFell)]]
    );
    cluster.launched[2].draining = true;
    cluster.cohorts[2].set_state(CohortState::Draining);
    assert_eq!(cluster.decide(302), []);
    cluster.cohorts[2].slots = 0;
    assert_eq!(cluster.decide(303), [Action::Remove("c2".into()), drain("c1", Reason::LoadFell)]);
}

#[test]
fn lowering_max_drains_at_once_and_min_stops_scale_in() {
    let mut cluster = Cluster::of(&[(0.0, 0.0); 2]);
    cluster.spec.min = 2;
    assert_eq!([cluster.decide(0), cluster.decide(1000)], [[], []]);
    cluster.spec.min = 1;
    cluster.spec.max = 1;
    assert_eq!(cluster.decide(1001), [drain("c1", Reason::AboveMax)]);
}

#[test]
fn an_outdated_cohort_is_replaced_new_one_first_or_removed_if_it_never_started() {
    let mut cluster = Cluster::of(&[(0.3, 0.0)]);
    cluster.launched[0].outdated = true;
    let reason = Reason::Outdated { cohort: "c0".into() };
    assert_eq!(cluster.decide(0), [Action::Launch(reason.clone()), drain("c0", reason)]);

    let mut cluster = Cluster::of(&[(0.3, 0.0)]);
    cluster.add(CohortState::Starting);
    cluster.launched[1].outdated = true;
    assert_eq!(cluster.decide(0), [Action::Remove("c1".into())]);
}

#[test]
fn an_evicted_cohort_is_replaced_once_even_above_min() {
    let mut cluster = Cluster::of(&[(0.3, 0.0); 3]);
    assert_eq!(cluster.decide(0), []);
    cluster.launched.pop();
    cluster.cohorts[2].set_state(CohortState::Draining);
    assert_eq!(
        [cluster.decide(1), cluster.decide(2)],
        [vec![Action::Launch(Reason::Replacement)], vec![]]
    );
}

#[test]
fn a_replacement_with_a_bad_image_is_itself_replaced_when_that_is_corrected() {
    let mut cluster = Cluster::of(&[(0.3, 0.0); 2]);
    cluster.launched[0].draining = true;
    cluster.cohorts[0].set_state(CohortState::Draining);
    cluster.add(CohortState::Starting);
    assert_eq!([cluster.decide(0), cluster.decide(1000)], [[], []]);
    cluster.launched[2].outdated = true;
    assert_eq!(
        cluster.decide(1001),
        [Action::Remove("c2".into()), Action::Launch(Reason::Replacement)]
    );
}

#[test]
fn a_cohort_that_cannot_start_is_removed_once_neither_the_spec_nor_the_load_needs_it() {
    let stuck = |fill, min| {
        let mut cluster = Cluster::of(&[(fill, 0.0)]);
        cluster.spec.min = min;
        cluster.add(CohortState::Starting);
        assert_eq!(cluster.decide(0), []);
        cluster
    };
    let removal = [Action::Remove("c1".into())];
    let mut cluster = stuck(0.1, 2);
    assert_eq!(cluster.decide(1000), []);
    cluster.spec.min = 1;
    assert_eq!(cluster.decide(1001), removal);

    let mut cluster = stuck(0.9, 1);
    assert_eq!(cluster.decide(1000), []);
    cluster.spec.max = 1;
    assert_eq!(cluster.decide(1001), removal);

    let mut cluster = stuck(0.1, 1);
    assert_eq!([cluster.decide(299), cluster.decide(300)], [vec![], removal.to_vec()]);
}

#[test]
fn a_pool_that_is_not_wanted_is_removed_without_a_drain() {
    let launched = [Launched { name: "a".into(), ready: true, ..Launched::default() }];
    let spec = CacheClusterSpec::default().edge_pool();
    let decide = |launched| {
        Policy::default().decide(&spec, launched, Some(&ClusterStatus::default()), Duration::ZERO)
    };
    assert_eq!((decide(&launched), decide(&[])), (vec![Action::Remove("a".into())], vec![]));
}

#[test]
fn a_cohort_that_lost_its_ranges_and_stays_away_is_replaced() {
    let mut cluster = Cluster::of(&[(0.1, 0.0); 2]);
    cluster.spec.min = 2;
    assert_eq!(cluster.decide(0), []);
    cluster.cohorts[1] = CohortStatus { name: "c1".into(), ..CohortStatus::default() };
    assert_eq!(cluster.decide(14), []);
    assert_eq!(cluster.decide(15), [Action::Remove("c1".into()), Action::Launch(Reason::BelowMin)]);
}

/// The second and the size of the first launch under `Forecast`, given one cohort's load by time.
fn first_forecast_launch(start_up: u64, load: impl Fn(f64) -> (f64, f64)) -> Option<(u64, usize)> {
    let mut cluster = Cluster::of(&[]);
    cluster.spec.scaling.policy = tidecache_crds::Policy::Forecast;
    cluster.add(CohortState::Starting);
    cluster.decide(0);
    cluster.cohorts[0].state = CohortState::Serving.into();
    cluster.cohorts[0].slots = 16_384;
    (0..2000).find_map(|second| {
        cluster.set(0, load(second as f64));
        Some((second, cluster.decide(start_up + second).len())).filter(|&(_, count)| count > 0)
    })
}

#[test]
fn forecast_launches_a_measured_start_up_ahead_of_the_limit_and_several_on_a_steep_rise() {
    let filling = |second| (second / 1000.0, 0.0);
    let saturating = |second| (0.0, second * 50.0);
    assert_eq!(
        [4, 100].map(|time| first_forecast_launch(time, filling)),
        [Some((871, 1)), Some((751, 1))]
    );
    assert_eq!(first_forecast_launch(100, saturating), Some((871, 1)));
    assert_eq!(first_forecast_launch(100, |second| (second / 50.0, 0.0)), Some((5, 3)));
    let one_step = |second| (0.0, if second > 100.0 { 40_000.0 } else { 0.0 });
    assert_eq!(first_forecast_launch(100, one_step), None);
}

#[test]
fn under_forecast_one_hot_key_calls_for_no_cohort_of_its_own_beyond_the_first() {
    let mut cluster = Cluster::of(&[(0.1, 500_000.0), (0.1, 20_000.0)]);
    cluster.spec.scaling.policy = tidecache_crds::Policy::Forecast;
    cluster.cohorts[0].busiest_slot_requests_per_second = 495_000.0;
    assert!((0..100).all(|second| cluster.decide(second).is_empty()));
}

#[test]
fn a_keeper_is_the_last_to_drain_and_is_removed_only_once_it_has_resigned() {
    let mut cluster = Cluster::of(&[(0.1, 0.0), (0.0, 0.0)]);
    cluster.keepers = vec![KeeperStatus { cohort: "c1".into(), ..Default::default() }];
    cluster.spec.max = 1;
    assert_eq!(cluster.decide(0), [Action::Drain("c0".into(), Reason::AboveMax)]);

    cluster.launched[1].draining = true;
    cluster.cohorts[1].state = CohortState::Draining.into();
    cluster.cohorts[1].slots = 0;
    assert_eq!(cluster.decide(3600), []);
    cluster.spec.max = 0;
    assert_eq!(cluster.decide(3601), [Action::Remove("c0".into())]);
    cluster.keepers.clear();
    assert_eq!(cluster.decide(3602).last(), Some(&Action::Remove("c1".into())));
}

#[test]
fn scale_in_passes_over_cohorts_with_nbd_clients_and_their_keeper_even_above_max() {
    let mut cluster = Cluster::of(&[(0.03, 0.0), (0.02, 0.0), (0.01, 0.0)]);
    cluster.attach(2, 1);
    assert_eq!(cluster.decide(0), []);
    assert_eq!(cluster.decide(301), [drain("c1", Reason::LoadFell)]);

    cluster.attach(1, 2);
    cluster.keepers = vec![KeeperStatus { cohort: "c0".into(), ..Default::default() }];
    assert_eq!(cluster.decide(302), []);
    cluster.spec.max = 1;
    assert_eq!(cluster.decide(303), []);
    cluster.attach(2, 0);
    assert_eq!(cluster.decide(304), [drain("c2", Reason::AboveMax)]);
}

#[test]
fn a_drained_cohort_stays_for_a_client_that_attached_late_unless_it_is_outdated() {
    let mut cluster = Cluster::of(&[(0.01, 0.0); 2]);
    cluster.launched[1].draining = true;
    cluster.cohorts[1].set_state(CohortState::Draining);
    cluster.cohorts[1].slots = 0;
    cluster.attach(1, 1);
    assert_eq!([cluster.decide(0), cluster.decide(3600)], [[], []]);
    cluster.launched[1].outdated = true;
    assert_eq!(cluster.decide(3601), [Action::Remove("c1".into())]);
}

#[test]
fn an_upgrade_replaces_cohorts_with_nbd_clients_last_and_does_not_wait_for_them() {
    let mut cluster = Cluster::of(&[(0.3, 0.0); 2]);
    cluster.launched.iter_mut().for_each(|cohort| cohort.outdated = true);
    cluster.attach(0, 1);
    let outdated = |name: &str| drain(name, Reason::Outdated { cohort: name.into() });
    assert_eq!(cluster.decide(0).last(), Some(&outdated("c1")));
    cluster.launched[1].outdated = false;
    assert_eq!(cluster.decide(1).last(), Some(&outdated("c0")));

    cluster.attach(1, 1);
    cluster.spec.max = 1;
    assert_eq!(cluster.decide(2), [outdated("c0")]);
}
