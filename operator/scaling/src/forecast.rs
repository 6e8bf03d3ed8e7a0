//! How many cohorts the load will need by the time that a new one could be serving.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use tidecache_api::v1::{ClusterStatus, CohortState, CohortStatus};
use tidecache_crds::Scaling;

use crate::{Load, Pressure};

/// The share of its room that a cohort is planned to fill. The rest absorbs errors.
pub const FILL_LIMIT: f64 = 0.88;
/// Scale in only if the cohorts that remain would average no more than this pressure.
const SCALE_IN_PRESSURE: f64 = 0.93;
/// The time from a launch to serving, until one has been measured.
const ASSUMED_LEAD: Duration = Duration::from_secs(60);
/// The horizon is the lead time and a quarter, and this much for levelling.
const HORIZON_SLACK: Duration = Duration::from_secs(5);
/// One decision asks for at most this many times the cohorts that serve.
const MAX_GROWTH: usize = 4;
const SAMPLE_EVERY: Duration = Duration::from_secs(1);
/// Bytes add up, so a short window is smooth. A rate must have risen over two longer ones in a
/// row, or a single step up would pass for a trend.
const BYTES_WINDOW: Duration = Duration::from_secs(5);
const RATE_WINDOW: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub struct Forecast {
    /// The samples, oldest first.
    samples: VecDeque<(Duration, Load)>,
    /// When each cohort that has yet to serve was first seen.
    starting: BTreeMap<String, Duration>,
    /// Start-up and first migration together. It rises at once, and falls slowly.
    lead: Option<Duration>,
}

pub struct Outlook {
    /// Launch up to this many.
    pub wanted: usize,
    /// Keep this many.
    pub needed: usize,
    pub horizon: Duration,
}

impl Outlook {
    /// `pressures` are those that the serving cohorts will have at the horizon.
    fn of(pressures: &[f64], serving: &[&CohortStatus], horizon: Duration) -> Self {
        let demand: f64 = pressures.iter().sum();
        let count = serving.len();
        // A cohort that is in a move may be about to be relieved.
        let mut unrelieved = pressures.iter().zip(serving).filter(|(_, cohort)| cohort.settled);
        let would_overflow = unrelieved.any(|(pressure, _)| pressure * FILL_LIMIT > 1.0);
        let wanted = (demand.ceil() as usize).max(if would_overflow { count + 1 } else { 0 });
        let needed = ((demand / SCALE_IN_PRESSURE).ceil() as usize).max(wanted);
        Self { wanted: wanted.min(MAX_GROWTH * count), needed, horizon }
    }
}

impl Forecast {
    pub fn observe(&mut self, status: &ClusterStatus, now: Duration) {
        let mut before = std::mem::take(&mut self.starting);
        // The time that a spare waits is no part of any launch.
        for cohort in status.cohorts.iter().filter(|cohort| !cohort.spare) {
            // A cohort serves from its first piece, and gives full relief only with its last.
            let is_filling = !cohort.settled && before.contains_key(&cohort.name);
            let state = if is_filling { CohortState::Standby } else { cohort.state() };
            match (state, before.remove(&cohort.name)) {
                (CohortState::Starting | CohortState::Standby, since) => {
                    self.starting.insert(cohort.name.clone(), since.unwrap_or(now));
                }
                (CohortState::Serving, Some(since)) => {
                    let took = now - since;
                    self.lead = Some(took.max((self.lead.unwrap_or(took) * 4 + took) / 5));
                }
                _ => {}
            }
        }
        let is_current =
            |cohort: &CohortStatus| cohort.has_current_figures() || !cohort.is_member();
        if status.ready
            && status.cohorts.iter().all(is_current)
            && self.samples.back().is_none_or(|(at, _)| now >= *at + SAMPLE_EVERY)
        {
            self.samples.push_back((now, Load::of(&status.cohorts)));
        }
        while self.samples.get(1).is_some_and(|(at, _)| *at + 3 * RATE_WINDOW < now) {
            self.samples.pop_front();
        }
    }

    /// How fast a total rose in the window that ended `ago` before the last sample, for each second.
    fn slope(&self, figure: fn(&Load) -> f64, ago: Duration, window: Duration) -> Option<f64> {
        let last = self.samples.back()?.0;
        let before = |back| self.samples.iter().rev().find(|(at, _)| *at + back <= last);
        let ((to, later), (from, earlier)) = before(ago).zip(before(ago + window))?;
        (to > from)
            .then(|| (figure(later) - figure(earlier)).max(0.0) / (*to - *from).as_secs_f64())
    }

    /// Each cohort is taken to keep its share of the totals, whose trends no migration disturbs.
    /// The first outlook is for bytes and requests together, and the second for requests alone.
    pub fn outlooks(&self, serving: &[&CohortStatus], scaling: &Scaling) -> [Outlook; 2] {
        let horizon = self.lead.unwrap_or(ASSUMED_LEAD) * 5 / 4 + HORIZON_SLACK;
        let growth = |total: f64, slope: Option<f64>| {
            1.0 + slope.unwrap_or(0.0) * horizon.as_secs_f64() / total.max(1.0)
        };
        let load = Load::of(serving.iter().copied());
        let bytes_slope = self.slope(|load| load.entry_bytes as f64, Duration::ZERO, BYTES_WINDOW);
        let [recent, earlier] = [Duration::ZERO, RATE_WINDOW]
            .map(|ago| self.slope(|load| load.requests_per_second, ago, RATE_WINDOW));
        let bytes = growth(load.entry_bytes as f64, bytes_slope);
        let rate = growth(load.requests_per_second, recent.zip(earlier).map(|(a, b)| a.min(b)));

        let predict = |cohort: &&CohortStatus| {
            // What one slot takes beyond a whole cohort's rate, no other cohort can take over.
            let busiest = cohort.busiest_slot_requests_per_second * rate;
            let excess = (busiest - scaling.target_rate_per_cohort as f64).max(0.0);
            let entry_bytes = (cohort.entry_bytes as f64 * bytes) as u64;
            let then = CohortStatus {
                used_bytes: cohort.overhead_bytes() + entry_bytes,
                entry_bytes,
                threshold_bytes: cohort.threshold_bytes,
                fullest_slot_bytes: (cohort.fullest_slot_bytes as f64 * bytes) as u64,
                requests_per_second: cohort.requests_per_second * rate - excess,
                busiest_slot_requests_per_second: busiest - excess,
                ..CohortStatus::default()
            };
            Pressure::of(&then, scaling)
        };
        let pressures: Vec<_> = serving.iter().map(predict).collect();
        [Pressure::max, |pressure: Pressure| pressure.rate].map(|measure| {
            Outlook::of(&Vec::from_iter(pressures.iter().copied().map(measure)), serving, horizon)
        })
    }
}
