use CohortState::{Draining, Serving, Standby, Starting};
use tidecache_api::{ring::Ports, v1::Pool};
use tidecache_crds::{CacheClusterSpec, PoolSpec};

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
        let member = Some(member);
        let has_ring = status.settled;
        cohorts.push(Cohort {
            status,
            member,
            health,
            has_ring,
            is_listed: true,
            ..Cohort::default()
        });
    }
    (ring.confirmed(), cohorts)
}

/// The source, target and share of the next step.
fn migration((ring, cohorts): &(Ring, Vec<Cohort>), max: usize) -> Option<(u64, u64, Share)> {
    next_step(&view(ring, max, 1), cohorts).map(|step| match step {
        Step::Migrate(plan) => (plan.source.incarnation, plan.target.incarnation, plan.share),
        other => panic!("{other:?}"),
    })
}

fn view(ring: &Ring, max: usize, copies: usize) -> View {
    View::new(
        Pool::Keys,
        ring.clone(),
        PoolSpec { max, copies, ..CacheClusterSpec::default().key_pool() },
    )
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
        Some((1, 2, bytes(900.0)))
    );
    let mut deleted = cluster(&[(Serving, 0), (Draining, 300), (Starting, 0)]);
    deleted.1[1].is_listed = false;
    assert_eq!(migration(&deleted, 8), Some((1, 0, Share::All)));
}

#[test]
fn a_drain_without_room_evicts_only_at_max() {
    let full = cluster(&[(Serving, 900), (Serving, 900), (Draining, 900)]);
    assert_eq!((migration(&full, 3), migration(&full, 2)), (None, Some((2, 0, bytes(500.0)))));
}

#[test]
fn an_uneven_cohort_is_levelled_unless_one_slot_is_the_cause() {
    assert_eq!(migration(&cluster(&[(Serving, 290), (Serving, 10)]), 2), None);
    let mut uneven = cluster(&[(Serving, 875), (Serving, 375)]);
    assert_eq!(migration(&uneven, 2), Some((0, 1, bytes(250.0))));
    uneven.1[0].status.fullest_slot_bytes = 800;
    assert_eq!(migration(&uneven, 2), None);
}

#[test]
fn a_dead_cohorts_ranges_go_only_to_a_cohort_that_has_confirmed_the_epoch() {
    let (ring, mut cohorts) = cluster(&[(Serving, 0), (Serving, 500), (Serving, 100)]);
    cohorts[0].health = Health::Gone;
    cohorts[0].status.settled = false;
    cohorts[2].status.settled = false;
    assert_eq!(rescue(&view(&ring, 8, 1), &cohorts), Some(Step::Fence(vec![0])));
    let heir = cohorts[1].member.clone().unwrap();
    assert_eq!(rescue(&view(&ring.fencing(vec![0]), 8, 1), &cohorts), Some(Step::Expel { heir }));
}

#[test]
fn silent_cohorts_are_fenced_only_while_they_are_too_few_to_renew_their_own_leases() {
    let (ring, mut cohorts) = cluster(&[(Serving, 0); 3]);
    let steps = [0, 1].map(|n| {
        cohorts[n].health = Health::Silent;
        cohorts[n].silent_for = std::time::Duration::MAX;
        rescue(&view(&ring, 8, 2), &cohorts)
    });
    assert_eq!(steps, [Some(Step::Fence(vec![0])), None]);
}

#[test]
fn a_replica_goes_to_another_zone_before_another_node_before_an_emptier_cohort() {
    let target = |sites: [(&str, &str); 4]| {
        let (ring, mut cohorts) =
            cluster(&[(Serving, 0), (Serving, 0), (Serving, 100), (Serving, 200)]);
        for (cohort, (zone, node)) in cohorts.iter_mut().zip(sites) {
            cohort.site = crate::view::Site { zone: zone.into(), node: node.into() };
        }
        let Some(Step::Migrate(plan)) = next_step(&view(&ring, 8, 2), &cohorts) else { panic!() };
        assert_eq!((plan.source.incarnation, plan.kind), (0, Kind::Replicate));
        plan.target.incarnation
    };
    assert_eq!(target([("a", "1"), ("a", "1"), ("a", "2"), ("b", "3")]), 3);
    assert_eq!(target([("a", "1"), ("a", "1"), ("a", "2"), ("a", "3")]), 2);
    assert_eq!(target([("", ""); 4]), 1);
}

/// The urgency, source and target of each move to begin.
fn moves(
    (ring, cohorts): &(Ring, Vec<Cohort>),
    copies: usize,
    busy: &[(u64, Urgency)],
) -> Vec<(Urgency, u64, u64)> {
    let all = next_moves(&view(ring, 8, copies), cohorts, &busy.iter().copied().collect());
    all.into_iter().map(|(why, it)| (why, it.source.incarnation, it.target.incarnation)).collect()
}

#[test]
fn disjoint_pairs_split_at_once_but_no_standby_settles_for_a_far_cooler_cohort() {
    use Urgency::Split;
    let even = cluster(&[(Serving, 700), (Serving, 650), (Standby, 0), (Standby, 0)]);
    assert_eq!(moves(&even, 1, &[]), [(Split, 0, 2), (Split, 1, 3)]);
    assert_eq!(moves(&even, 1, &[(0, Split), (2, Split)]), [(Split, 1, 3)]);
    let uneven = cluster(&[(Serving, 700), (Serving, 100), (Standby, 0), (Standby, 0)]);
    assert_eq!(moves(&uneven, 1, &[]), [(Split, 0, 2)]);
}

#[test]
fn a_second_copy_comes_before_a_drain_and_both_take_cohorts_from_a_split() {
    use Urgency::{Drain, Restore, Split};
    let pool = cluster(&[(Serving, 300), (Serving, 0), (Draining, 100)]);
    let splitting = [(0, Split), (1, Split)];
    assert_eq!(moves(&pool, 1, &splitting), [(Drain, 2, 1)]);
    assert_eq!(moves(&pool, 2, &splitting), [(Restore, 0, 1)]);
    assert_eq!(moves(&pool, 2, &[(1, Drain), (2, Drain)]), [(Restore, 0, 1)]);
    assert_eq!(moves(&pool, 2, &[(0, Restore), (1, Restore)]), []);
}
