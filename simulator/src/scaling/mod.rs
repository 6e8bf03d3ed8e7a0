//! Scaling policies under a changing load. The product's own policies, its view and its placement
//! decide; entries are a fluid, and keys are read uniformly and written on a miss.

mod pool;
mod rules;
mod workload;

use std::time::Duration;

use serde::Serialize;

use self::pool::Pool;
pub use self::{rules::Rule, workload::Workload};

const SECONDS_IN_HOUR: f64 = 3600.0;

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    /// The time in which some cohort was full and evicting.
    pub overflow_seconds: f64,
    pub evictions: f64,
    pub hit_ratio: f64,
    /// Starting cohorts count too.
    pub cohort_hours: f64,
    /// The cohort-hours of a policy that knows the future, fills every cohort to the brim, and launches
    /// exactly one start-up ahead.
    pub ideal_cohort_hours: f64,
    pub most_cohorts: usize,
    /// For each second: the cohorts, and the fewest that would hold the entries.
    #[serde(skip)]
    pub sizes: Vec<(usize, f64)>,
}

pub fn run(workload: Workload, rule: Rule, start_up: Duration) -> Outcome {
    run_with_spares(workload, rule, start_up, 0)
}

/// The same, with this as `cohorts.spare`. Spares count in the cohort-hours.
pub fn run_with_spares(
    workload: Workload,
    rule: Rule,
    start_up: Duration,
    spare: usize,
) -> Outcome {
    let mut pool = Pool::new(workload, rule, start_up, spare);
    let mut outcome = Outcome::default();
    let mut ideal_entries = 0.0;
    let mut requests = 0.0;
    for second in 0..workload.seconds() {
        let traffic = pool.step(second, 1);
        outcome.overflow_seconds += f64::from(traffic.evictions > 0.0);
        outcome.evictions += traffic.evictions;
        outcome.hit_ratio += traffic.hits;
        outcome.cohort_hours += pool.size() as f64 / SECONDS_IN_HOUR;
        outcome.most_cohorts = outcome.most_cohorts.max(pool.size());
        requests += workload.demand(second).rate;
        ideal_entries =
            workload.demand(second).after(ideal_entries, workload.kept(second, 1), 1.0).0;
        outcome
            .sizes
            .push((pool.size(), (ideal_entries / workload.capacity_entries()).ceil().max(1.0)));
    }
    let ahead = |second: usize| {
        let coming = outcome.sizes[second..].iter().take(1 + start_up.as_secs() as usize);
        coming.map(|&(_, need)| need).fold(0.0, f64::max)
    };
    let ideal_cohort_hours = (0..outcome.sizes.len()).map(ahead).sum::<f64>() / SECONDS_IN_HOUR;
    Outcome { ideal_cohort_hours, hit_ratio: outcome.hit_ratio / requests, ..outcome }
}

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Balance {
    pub cohorts: usize,
    /// The fullest cohort's bytes over the mean: at the end, and at worst since there were a tenth as many.
    pub fullest_over_mean: f64,
    pub worst_fullest_over_mean: f64,
    pub evictions: f64,
    pub ranges: usize,
    pub ring_bytes: usize,
    /// The second, the cohorts, and the fullest over the mean, at each step.
    #[serde(skip)]
    pub steps: Vec<(u64, usize, f64)>,
}

/// Has a rising load grow a pool from one cohort to this many, under `Forecast`.
pub fn balance(cohorts: usize) -> Balance {
    const STEP_SECONDS: u64 = 10;
    let workload = Workload::Growth(cohorts);
    let mut pool = Pool::new(workload, Rule::Forecast, Duration::from_secs(30), 0);
    let mut balance = Balance::default();
    for second in (0..workload.seconds()).step_by(STEP_SECONDS as usize) {
        balance.evictions += pool.step(second, STEP_SECONDS).evictions;
        balance.fullest_over_mean = pool.fullest_over_mean();
        balance.steps.push((second, pool.ring().members().len(), balance.fullest_over_mean));
        if 10 * pool.ring().members().len() >= cohorts {
            balance.worst_fullest_over_mean =
                balance.worst_fullest_over_mean.max(balance.fullest_over_mean);
        }
    }
    let ring = pool.ring();
    Balance {
        cohorts: ring.members().len(),
        ranges: ring.ranges().count(),
        ring_bytes: ring.encode().len(),
        ..balance
    }
}
