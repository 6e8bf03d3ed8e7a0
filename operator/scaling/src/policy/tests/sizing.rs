//! A break-even, and spares.

use tidecache_crds::{Policy::Forecast, Policy::Threshold, Span};

use super::*;
use crate::worth::tests::sizing;

const FULL: (f64, f64) = (0.99, 1000.0);

/// A cohort pays if it adds a tenth to the hit ratio.
fn priced(loads: &[(f64, f64)], hit_ratios: &[f64]) -> Cluster {
    let mut cluster = Cluster::of(loads);
    cluster.spec.scaling.break_even = Some(Span(Duration::from_secs(3600)));
    cluster.sizing = Some(sizing(hit_ratios));
    cluster
}

fn texts(actions: Vec<Action>) -> Vec<String> {
    let text = |action| match action {
        Action::Launch(why) => format!("launch: {why}"),
        Action::Drain(name, why) => format!("drain {name}: {why}"),
        Action::Remove(name) => format!("remove {name}"),
    };
    actions.into_iter().map(text).collect()
}

#[test]
fn full_cohorts_launch_only_up_to_the_size_that_pays_and_say_why_in_hits() {
    for policy in [Threshold, Forecast] {
        let launches = |hit_ratios| {
            let mut cluster = priced(&[FULL; 2], hit_ratios);
            cluster.spec.scaling.policy = policy;
            texts(cluster.decide(0))
        };
        assert!(launches(&[0.5, 0.7, 0.7, 0.7]).is_empty());
        let [launch] = &launches(&[0.3, 0.5, 0.7, 0.7])[..] else { panic!("not one launch") };
        assert!(launch.ends_with(
            "and more memory pays: 3 cohorts give 70.0% hits against 50.0% with 2, which is \
             200.0 more a second, and breakEven asks for 100.0"
        ));
    }
}

#[test]
fn the_request_rate_and_tenants_shares_launch_and_keep_cohorts_that_earn_nothing() {
    for policy in [Threshold, Forecast] {
        let mut cluster = priced(&[(0.99, 60_000.0)], &[0.7; 4]);
        cluster.spec.scaling.policy = policy;
        assert_eq!(cluster.decide(0).len(), 1);

        let mut cluster = priced(&[(0.99, 30_000.0); 2], &[0.7; 4]);
        cluster.spec.scaling.policy = policy;
        assert_eq!([cluster.decide(0), cluster.decide(4000)], [[], []]);
    }
    let mut cluster = priced(&[FULL; 2], &[0.7; 4]);
    cluster.sizing.as_mut().unwrap().cohorts_for_shares = 2;
    assert_eq!([cluster.decide(0), cluster.decide(4000)], [[], []]);
    cluster.sizing.as_mut().unwrap().cohorts_for_shares = 3;
    assert!(matches!(cluster.decide(4001)[..], [Action::Launch(Reason::Shares(_))]));
}

#[test]
fn a_full_cohort_that_does_not_pay_drains_after_scale_in_after_unless_min_keeps_it() {
    let mut cluster = priced(&[FULL; 2], &[0.7, 0.72, 0.72]);
    assert_eq!([cluster.decide(0), cluster.decide(299)], [[], []]);
    assert_eq!(
        texts(cluster.decide(301)),
        ["drain c1: its memory does not pay: 2 cohorts give 72.0% hits against 70.0% with 1, \
          which is 20.0 more a second, and breakEven asks for 100.0"]
    );
    let mut cluster = priced(&[FULL; 2], &[0.7, 0.72, 0.72]);
    cluster.spec.min = 2;
    assert_eq!([cluster.decide(0), cluster.decide(301)], [[], []]);
}

#[test]
fn a_cohort_that_earns_about_its_price_is_neither_launched_nor_drained() {
    for (cohorts, gain) in [(1, 0.09), (1, 0.11), (2, 0.09), (2, 0.11)] {
        let mut cluster = priced(&vec![FULL; cohorts], &[0.5, 0.5 + gain, 0.5 + gain]);
        assert!((0..20).all(|n| cluster.decide(100 * n).is_empty()));
    }
}

#[test]
fn with_no_curve_or_a_young_one_a_full_pool_stays_as_it_is() {
    let young = PoolSizing { measured_seconds: 3000.0, ..sizing(&[0.7; 3]) };
    for sizing in [None, Some(PoolSizing::default()), Some(young)] {
        let mut cluster = Cluster { sizing, ..priced(&[FULL; 2], &[]) };
        assert_eq!([cluster.decide(0), cluster.decide(4000)], [[], []]);
    }
}

#[test]
fn after_a_cohort_is_lost_the_curve_drains_none_for_a_whole_window() {
    let mut cluster = priced(&[FULL; 2], &[0.7; 3]);
    cluster.cohorts[0].fenced = true;
    assert_eq!(cluster.decide(0), []);
    cluster.cohorts[0].fenced = false;
    assert_eq!([cluster.decide(400), cluster.decide(3599), cluster.decide(3800)], [[], [], []]);
    assert!(matches!(cluster.decide(3901)[..], [Action::Drain(_, Reason::DoesNotPay(_))]));
}

#[test]
fn spares_are_launched_beside_min_and_a_launch_does_not_count_them_as_relief() {
    let mut cluster = Cluster::of(&[(0.1, 0.0)]);
    cluster.spec.spare = 2;
    assert_eq!(cluster.decide(0), vec![Action::Launch(Reason::Spare); 2]);
    cluster.add(CohortState::Standby);
    cluster.add(CohortState::Starting);
    assert_eq!([cluster.decide(1), cluster.decide(4000)], [[], []]);
    cluster.set(0, (0.9, 0.0));
    assert!(matches!(cluster.decide(4001)[..], [Action::Launch(Reason::Threshold { .. })]));
    cluster.add(CohortState::Starting);
    assert_eq!(cluster.decide(4002), []);
}

#[test]
fn an_upgrade_replaces_the_spare_before_any_cohort_that_serves() {
    let mut cluster = Cluster::of(&[(0.1, 0.0)]);
    cluster.spec.spare = 1;
    cluster.add(CohortState::Standby);
    cluster.launched.iter_mut().for_each(|cohort| cohort.outdated = true);
    let outdated = Reason::Outdated { cohort: "c1".into() };
    assert_eq!(cluster.decide(0), [drain("c1", outdated), Action::Launch(Reason::Spare)]);
}
