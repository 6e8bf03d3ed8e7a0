//! Decides which cohorts to launch, drain and remove.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use tidecache_api::v1::{ClusterStatus, CohortState, CohortStatus};
use tidecache_crds::PoolSpec;

use crate::{Action, Load, Pressure, Reason, forecast::Forecast};

/// Scale in only if the cohorts that remain would average no more than this share of their
/// limits. The gap up to 1 is what stops flapping.
const SCALE_IN_PRESSURE: f64 = 0.7;
/// A cohort that has lost its ranges and not come back for this long is replaced.
const LOST_AFTER: Duration = Duration::from_secs(15);
/// A cohort that does not start is kept for at least this long, though the load no longer needs it.
const STUCK_AFTER: Duration = Duration::from_secs(180);

/// A cohort that has been launched and not removed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Launched {
    pub name: String,
    pub ready: bool,
    pub draining: bool,
    /// It was started from another spec or image than today's.
    pub outdated: bool,
}

/// The scaling policy of one pool.
#[derive(Debug, Default)]
pub struct Policy {
    /// When each number of cohorts was last needed. Later entries have smaller numbers.
    needed: VecDeque<(Duration, usize)>,
    /// When each cohort that has ever been ready was last seen so.
    seen_at: BTreeMap<String, Duration>,
    /// When each cohort that has never been ready was first seen.
    starting_since: BTreeMap<String, Duration>,
    /// How many cohorts the last decision kept, and the `min` that it went by.
    size: usize,
    min: usize,
    forecast: Forecast,
}

impl Policy {
    /// What to do now. `status` is the pool's own, or absent while no coordinator answers, and `now` is measured
    /// from any fixed moment. Call it on every new status, and about once a second.
    pub fn decide(
        &mut self,
        spec: &PoolSpec,
        launched: &[Launched],
        status: Option<&ClusterStatus>,
        now: Duration,
    ) -> Vec<Action> {
        if spec.max == 0 {
            // Nobody would take their ranges, so they do not drain.
            *self = Self::default();
            return launched.iter().map(|cohort| Action::Remove(cohort.name.clone())).collect();
        }
        let all = status.iter().flat_map(|status| &status.cohorts);
        let by_name: BTreeMap<_, _> = all.map(|cohort| (&cohort.name, cohort)).collect();
        let reported = |cohort: &Launched| by_name.get(&cohort.name).copied();
        let mut seen_before = std::mem::take(&mut self.seen_at);
        let (mut actions, mut kept, mut is_draining) = (Vec::new(), Vec::new(), false);
        for cohort in launched {
            let idle_as = reported(cohort).filter(|c| !c.is_member()).map(CohortStatus::state);
            // While no coordinator answers, or none can reach any cohort, nothing says that it is lost.
            let is_missing =
                idle_as == Some(CohortState::Starting) && status.is_some_and(|status| status.ready);
            let seen_at = match seen_before.remove(&cohort.name) {
                earlier if is_missing => earlier,
                earlier => (earlier.is_some()
                    || reported(cohort).is_some_and(CohortStatus::is_member))
                .then_some(now),
            };
            self.seen_at.extend(seen_at.map(|at| (cohort.name.clone(), at)));
            match idle_as {
                _ if seen_at.is_some_and(|at| now >= at + LOST_AFTER) => {
                    actions.push(Action::Remove(cohort.name.clone()))
                }
                Some(CohortState::Draining) if cohort.draining => {
                    actions.push(Action::Remove(cohort.name.clone()))
                }
                Some(CohortState::Starting) if cohort.outdated && !cohort.ready => {
                    actions.push(Action::Remove(cohort.name.clone()));
                }
                _ if cohort.draining => is_draining = true,
                _ => kept.push(cohort),
            }
        }
        let serving: Vec<_> = kept
            .iter()
            .filter_map(|c| reported(c))
            .filter(|c| c.state() == CohortState::Serving)
            .collect();

        status.inspect(|status| self.forecast.observe(status, now));
        let outlook = (spec.scaling.policy == tidecache_crds::Policy::Forecast)
            .then(|| self.forecast.outlook(&serving, &spec.scaling));
        let lost = self.size.min(spec.max).saturating_sub(kept.len());
        let wanted = outlook.as_ref().map_or_else(
            || serving.len() + launches(spec, &serving, serving.len()).len(),
            |outlook| outlook.wanted,
        );
        // A draining cohort may be waiting for one that is starting.
        let wanted = if is_draining { spec.max } else { wanted.max(spec.min).min(spec.max) };
        let is_idle = |cohort: &Launched| reported(cohort).is_some_and(|c| !c.is_member());
        let surplus = self.take_surplus(spec, &mut kept, wanted, is_idle, now);
        actions.extend(surplus.into_iter().map(Action::Remove));
        (self.size, self.min) = (kept.len(), spec.min);

        let launches = match &outlook {
            _ if kept.len() < spec.min => vec![Reason::BelowMin; spec.min - kept.len()],
            _ if lost > 0 => vec![Reason::Replacement; lost],
            // While ranges change hands, the figures count some entries twice.
            Some(_) if serving.iter().any(|cohort| !cohort.settled) => Vec::new(),
            Some(outlook) => {
                let reason = Reason::Forecast { cohorts: outlook.wanted, within: outlook.horizon };
                vec![reason; outlook.wanted.min(spec.max).saturating_sub(kept.len())]
            }
            None => launches(spec, &serving, kept.len()),
        };
        let status = status
            .filter(|status| status.ready && launches.is_empty() && serving.len() == kept.len());
        let Some(status) = status else {
            self.note_need(kept.len() + launches.len(), now);
            actions.extend(launches.into_iter().map(Action::Launch));
            return actions;
        };
        if status.cohorts.iter().any(|cohort| cohort.is_member() && !cohort.settled) {
            return actions;
        }
        let load = Load::of(&status.cohorts);
        if self.needed.is_empty() {
            self.note_need(kept.len(), now);
        }
        let needed =
            outlook.map_or_else(|| needed(spec, &serving, &load), |o| o.needed.max(spec.min));
        self.note_need(needed.min(kept.len()), now);
        let emptiest =
            serving.iter().rev().min_by_key(|cohort| cohort.entry_bytes).filter(|_| !is_draining);
        let Some(emptiest) = emptiest.map(|cohort| cohort.name.clone()) else { return actions };

        if kept.len() > spec.max {
            self.size -= 1;
            actions.push(Action::Drain(emptiest, Reason::AboveMax));
        } else if let Some(outdated) = kept.iter().find(|cohort| cohort.outdated) {
            let reason = Reason::Outdated { cohort: outdated.name.clone() };
            actions.extend([
                Action::Launch(reason.clone()),
                Action::Drain(outdated.name.clone(), reason),
            ]);
        } else if self.most_needed_since(now.saturating_sub(spec.scaling.scale_in_after.0))
            < kept.len()
            && none_would_be_pressed(spec, &serving, &load)
        {
            self.size -= 1;
            actions.push(Action::Drain(emptiest, Reason::LoadFell));
        }
        actions
    }

    /// Takes out the cohorts beyond `wanted` that have not started: at once if the spec has shrunk,
    /// and otherwise when they seem stuck.
    fn take_surplus(
        &mut self,
        spec: &PoolSpec,
        kept: &mut Vec<&Launched>,
        wanted: usize,
        is_idle: impl Fn(&Launched) -> bool,
        now: Duration,
    ) -> Vec<String> {
        let since = |cohort: &&Launched| {
            (cohort.name.clone(), self.starting_since.get(&cohort.name).copied().unwrap_or(now))
        };
        self.starting_since = kept.iter().filter(|c| !c.ready && is_idle(c)).map(since).collect();
        let has_shrunk = spec.min < self.min || kept.len() > spec.max;
        let patience = STUCK_AFTER.max(spec.scaling.scale_in_after.0);
        let due =
            self.starting_since.iter().rev().filter(|(_, at)| has_shrunk || now >= **at + patience);
        let surplus: Vec<_> =
            due.take(kept.len().saturating_sub(wanted)).map(|(name, _)| name.clone()).collect();
        kept.retain(|cohort| !surplus.contains(&cohort.name));
        surplus
    }

    fn note_need(&mut self, cohorts: usize, now: Duration) {
        self.needed.retain(|&(_, earlier)| earlier > cohorts);
        self.needed.push_back((now, cohorts));
    }

    fn most_needed_since(&self, since: Duration) -> usize {
        self.needed.iter().find(|&&(at, _)| at >= since).map_or(usize::MAX, |&(_, cohorts)| cohorts)
    }
}

/// One launch for each pressed cohort that no launch is already on its way to relieve.
fn launches(spec: &PoolSpec, serving: &[&CohortStatus], kept: usize) -> Vec<Reason> {
    let settled = serving.iter().filter(|cohort| cohort.settled);
    let mut pressed: Vec<_> =
        settled.map(|cohort| (Pressure::of(cohort, &spec.scaling), cohort)).collect();
    pressed.retain(|(pressure, _)| pressure.max() > 1.0);
    // Cohorts that are on their way will relieve the most pressed.
    pressed.sort_by(|a, b| b.0.max().total_cmp(&a.0.max()));
    let unrelieved =
        pressed.into_iter().skip(kept - serving.len()).take(spec.max.saturating_sub(kept));
    let reason = |(pressure, status): (Pressure, &&CohortStatus)| {
        let CohortStatus { used_bytes, threshold_bytes, requests_per_second, .. } = **status;
        match pressure.bytes >= pressure.rate {
            true => Reason::Threshold { cohort: status.name.clone(), used_bytes, threshold_bytes },
            false => Reason::Rate { cohort: status.name.clone(), requests_per_second },
        }
    };
    unrelieved.map(reason).collect()
}

/// The fewest cohorts that the load fits in with a margin, and in every number above that too.
fn needed(spec: &PoolSpec, serving: &[&CohortStatus], load: &Load) -> usize {
    let Some(&smallest) = serving.iter().min_by_key(|cohort| cohort.room_bytes()) else { return 0 };
    let fits = |cohorts: usize| {
        let bytes =
            load.threshold_bytes(smallest, cohorts, &spec.scaling) - smallest.overhead_bytes();
        let allowed = |limit: f64| SCALE_IN_PRESSURE * limit * cohorts as f64;
        load.entry_bytes as f64 <= allowed(bytes as f64)
            && load.requests_per_second <= allowed(spec.scaling.target_rate_per_cohort as f64)
    };
    (spec.min..serving.len())
        .rev()
        .take_while(|&cohorts| fits(cohorts))
        .last()
        .unwrap_or(serving.len())
}

/// The threshold falls with the number of cohorts, so a drain could push the fullest past it.
fn none_would_be_pressed(spec: &PoolSpec, serving: &[&CohortStatus], load: &Load) -> bool {
    serving.iter().all(|&cohort| {
        let threshold_bytes = load.threshold_bytes(cohort, serving.len() - 1, &spec.scaling);
        Pressure::of(&CohortStatus { threshold_bytes, ..cohort.clone() }, &spec.scaling).max()
            <= 1.0
    })
}

#[cfg(test)]
mod tests;
