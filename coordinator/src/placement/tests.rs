use CohortState::{Draining, Serving, Standby, Starting};
use tidecache_api::ring::Ports;

use tidecache_crds::CacheClusterSpec;

use super::*;

/// Cohorts of 1,000 bytes with a threshold of 600. Those with a fill own equal ranges, in order.
fn cluster(all: &[(CohortState, u64)]) -> (Ring, Vec<Cohort>) {
    let mut ring = Ring::empty("id");
    let mut cohorts = Vec::new();
    for (n, &(state, bytes)) in all.iter().enumerate() {
        let member = Member {
            name: n.to_string(),
            incarnation: n as u64,
            host: [127, 0, 0, 1].into(),
            ports: Ports::default(),
        };
        let owns = matches!(state, Serving | Draining);
        if owns {
            ring =
                ring.reassigned(&[SlotRange { first: n as u16 * 1000, ..SlotRange::ALL }], &member);
        }
        let status = CohortStatus {
            state: state.into(),
            slots: u32::from(owns) * 1000,
            capacity_bytes: 1000,
            threshold_bytes: 600,
            used_bytes: bytes,
            entry_bytes: bytes,
            settled: state != Starting,
            ..CohortStatus::default()
        };
        let health = if state == Starting { Health::Silent } else { Health::Reporting };
        cohorts.push(Cohort { status, member: Some(member), health });
    }
    (ring, cohorts)
}

/// The source, target and share of the next step.
fn migration((ring, cohorts): &(Ring, Vec<Cohort>), max: usize) -> Option<(u64, u64, Share)> {
    let spec = PoolSpec { max, ..CacheClusterSpec::default().key_pool() };
    next_step(ring, cohorts, &spec).map(|step| match step {
        Step::Migrate { source, target, share } => (source.incarnation, target.incarnation, share),
        other => panic!("{other:?}"),
    })
}

fn bytes(bytes: f64) -> Share {
    Share::UpTo { bytes, rate: f64::INFINITY }
}

#[test]
fn a_standby_takes_half_of_the_most_pressed_cohort_by_what_presses_it() {
    let mut cluster = cluster(&[(Serving, 300), (Serving, 700), (Standby, 0)]);
    assert_eq!(migration(&cluster, 8), Some((1, 2, Share::Half(Measure::Bytes))));
    cluster.1[0].status.requests_per_second = 90_000.0;
    assert_eq!(migration(&cluster, 8), Some((0, 2, Share::Half(Measure::Rate))));
    cluster.1[1].status.settled = false;
    assert_eq!(migration(&cluster, 8), None);
}

#[test]
fn a_drain_prefers_a_neighbour_with_room_and_else_fills_the_least_pressed() {
    let whole = cluster(&[(Serving, 10), (Serving, 200), (Draining, 300)]);
    assert_eq!(migration(&whole, 8), Some((2, 1, Share::All)));
    let in_parts = cluster(&[(Serving, 310), (Serving, 400), (Draining, 300)]);
    assert_eq!(migration(&in_parts, 8), Some((2, 0, Share::UpTo { bytes: 200.0, rate: 42_500.0 })));
}

#[test]
fn a_drain_waits_for_a_replacement_and_then_gives_it_everything() {
    assert_eq!(migration(&cluster(&[(Serving, 0), (Draining, 300), (Starting, 0)]), 8), None);
    assert_eq!(
        migration(&cluster(&[(Serving, 0), (Draining, 300), (Standby, 0)]), 8),
        Some((1, 2, bytes(1000.0)))
    );
}

#[test]
fn a_drain_without_room_evicts_only_at_max() {
    let full = cluster(&[(Serving, 900), (Serving, 900), (Draining, 900)]);
    assert_eq!((migration(&full, 3), migration(&full, 2)), (None, Some((2, 0, bytes(500.0)))));
}

#[test]
fn a_nearly_full_cohort_is_levelled_unless_one_slot_is_the_cause() {
    assert_eq!(migration(&cluster(&[(Serving, 700), (Serving, 100)]), 2), None);
    let mut uneven = cluster(&[(Serving, 875), (Serving, 375)]);
    assert_eq!(migration(&uneven, 2), Some((0, 1, bytes(250.0))));
    uneven.1[0].status.fullest_slot_bytes = 800;
    assert_eq!(migration(&uneven, 2), None);
}

#[test]
fn a_dead_cohorts_ranges_go_only_to_a_cohort_that_has_confirmed_the_epoch() {
    let (ring, mut cohorts) = cluster(&[(Serving, 0), (Serving, 500), (Serving, 100)]);
    (cohorts[0].health, cohorts[0].status.settled, cohorts[2].status.settled) =
        (Health::Gone, false, false);
    let (ranges, heir) =
        (vec![SlotRange { first: 0, last: 999 }], cohorts[1].member.clone().unwrap());
    assert_eq!(
        next_step(&ring, &cohorts, &CacheClusterSpec::default().key_pool()),
        Some(Step::Inherit { ranges, heir })
    );
}
