//! A pool that sizes itself by its hit curve, under a trace. Its stores, their estimators, the
//! coordinator's view and placement, and the scaling policy are the product's own.
//!
//! Its cost is its misses, and one more for each entry that it has had room for over a break-even
//! time. Cohorts count from their launch. Moves take no time.

mod cohort;
mod pool;

use std::time::Duration;

use serde::Serialize;
use tidecache_crds::Scaling;
use tidecache_store::{EvictionKind, WriteError};

use self::pool::Pool;
use crate::trace::Event;

/// The pool is looked at this often in a break-even time, within the two bounds below.
const TICKS_PER_BREAK_EVEN: u32 = 32;
const SHORTEST_TICK: Duration = Duration::from_millis(250);
const MOST_TICKS: u32 = 10_000;

#[derive(Debug, Clone)]
pub struct Setup {
    /// The entries of the mean size that one cohort holds.
    pub cohort_entries: f64,
    pub max: usize,
    pub eviction: EvictionKind,
    /// Without a break-even here, the pool grows to fit.
    pub scaling: Scaling,
    /// The one by which memory is priced.
    pub break_even: Duration,
    pub start_up: Duration,
    /// From the trace's first event to its last.
    pub duration: Duration,
}

impl Setup {
    /// The cost of so many cohorts for the whole trace, in misses.
    pub fn price(&self, cohorts: f64) -> f64 {
        cohorts * self.cohort_entries * self.duration.div_duration_f64(self.break_even)
    }
}

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub misses: u64,
    pub mean_cohorts: f64,
    pub most_cohorts: usize,
    pub launches: u64,
    pub drains: u64,
    /// The cohorts at each time.
    #[serde(skip)]
    pub sizes: Vec<(Duration, usize)>,
}

pub fn run(setup: &Setup, events: impl Iterator<Item = Event>) -> Result<Outcome, WriteError> {
    let tick = setup.break_even / TICKS_PER_BREAK_EVEN;
    let tick = tick.max(setup.duration / MOST_TICKS).max(SHORTEST_TICK);
    let mut pool = Pool::new(setup)?;
    let mut outcome = Outcome { sizes: vec![(Duration::ZERO, pool.size())], ..Outcome::default() };
    let mut next_tick = tick;
    for event in events {
        while next_tick <= Duration::from_millis(event.at_ms) {
            pool.tick(next_tick, tick)?;
            outcome.sizes.push((next_tick, pool.size()));
            next_tick += tick;
        }
        outcome.misses += u64::from(pool.play(&event)? == Some(false));
    }
    let sizes = outcome.sizes.iter().map(|&(_, cohorts)| cohorts);
    Ok(Outcome {
        mean_cohorts: sizes.clone().sum::<usize>() as f64 / outcome.sizes.len() as f64,
        most_cohorts: sizes.max().unwrap_or(0),
        launches: pool.launches - 1,
        drains: pool.drains,
        ..outcome
    })
}

#[cfg(test)]
mod tests;
