use tidecache_crds::{Policy, Span};

use super::*;
use crate::trace::{MEAN_WEIGHT, Op};

const BREAK_EVEN: Duration = Duration::from_secs(100);
const READS_PER_SECOND: u64 = 100;

/// Plays 500 s of reads to cohorts of 200 entries. `key` is given the number of each read.
fn play(policy: Policy, eviction: EvictionKind, key: impl Fn(u64) -> u64) -> Outcome {
    let setup = Setup {
        cohort_entries: 200.0,
        max: 8,
        eviction,
        scaling: Scaling {
            policy,
            break_even: Some(Span(BREAK_EVEN)),
            scale_in_after: Span(Duration::from_secs(10)),
            ..Scaling::default()
        },
        break_even: BREAK_EVEN,
        start_up: Duration::from_secs(2),
        duration: 5 * BREAK_EVEN,
    };
    let read = |number: u64| Event {
        digest: key(number),
        op: Op::Read,
        weight: MEAN_WEIGHT,
        at_ms: 1 + number * 1000 / READS_PER_SECOND,
        ttl_ms: 0,
    };
    run(&setup, (0..500 * READS_PER_SECOND).map(read)).unwrap()
}

#[test]
fn a_flood_of_keys_that_are_read_once_launches_nothing() {
    for policy in [Policy::Threshold, Policy::Forecast] {
        let outcome =
            play(policy, EvictionKind::S3Fifo, |n| if n % 10 < 3 { 100 + n } else { n % 40 });
        assert_eq!((outcome.launches, outcome.misses), (0, 15_028));
    }
}

#[test]
fn a_loop_grows_the_pool_over_its_cliff_and_the_pool_shrinks_back_once_only_a_few_keys_are_read() {
    let key = |n| if n < 200 * READS_PER_SECOND { n % 700 } else { n % 20 };
    for policy in [Policy::Threshold, Policy::Forecast] {
        let outcome = play(policy, EvictionKind::Lru, key);
        assert!((4..=5).contains(&outcome.most_cohorts), "{outcome:?}");
        assert_eq!([outcome.launches, outcome.drains], [outcome.most_cohorts as u64 - 1; 2]);
        assert!(outcome.misses < 5000, "{outcome:?}");
    }
}
