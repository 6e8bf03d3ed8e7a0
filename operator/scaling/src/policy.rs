//! Decides which cohorts to launch, drain and remove.

use std::{collections::VecDeque, time::Duration};

use tidecache_api::v1::{ClusterStatus, CohortStatus};
use tidecache_crds::PoolSpec;

use crate::{
    Action, Launched, Load, Pressure, Reason,
    forecast::{Forecast, Outlook},
    roll::{Count, Roll},
};

/// Scale in only if the cohorts that remain would average no more than this share of their
/// limits. The gap up to 1 is what stops flapping.
const SCALE_IN_PRESSURE: f64 = 0.7;

/// The scaling policy of one pool.
#[derive(Debug, Default)]
pub struct Policy {
    /// When each number of cohorts was last needed. Later entries have smaller numbers.
    needed: VecDeque<(Duration, usize)>,
    roll: Roll,
    /// How many cohorts the last decision kept.
    size: usize,
    forecast: Forecast,
}

impl Policy {
    /// What to do now. `status` is the pool's own, or absent while no coordinator answers, and
    /// `now` is measured from any fixed moment. Call it on every new status, and about once a second.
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
            let done = launched
                .iter()
                .filter(|cohort| status.is_some_and(|status| !status.is_keeper(&cohort.name)));
            return done.map(|cohort| Action::Remove(cohort.name.clone())).collect();
        }
        let mut count = self.roll.call(launched, status, now);
        status.inspect(|status| self.forecast.observe(status, now));
        let outlook = (spec.scaling.policy == tidecache_crds::Policy::Forecast)
            .then(|| self.forecast.outlook(&count.serving, &spec.scaling));
        let lost = self.size.min(spec.max).saturating_sub(count.kept.len());
        let pressed = pressed(spec, &count.serving);
        let wanted =
            outlook.as_ref().map_or(count.serving.len() + pressed.len(), |outlook| outlook.wanted);
        // A draining cohort may be waiting for one that is starting.
        let wanted = if count.is_draining { spec.max } else { wanted.max(spec.min).min(spec.max) };
        self.roll.remove_surplus(spec, &mut count, wanted, now);
        let mut actions = Vec::from_iter(count.removed.drain(..).map(Action::Remove));
        let kept = count.kept.len();
        self.size = kept;

        let launches = launches(spec, &count, lost, pressed, outlook.as_ref());
        let is_steady = launches.is_empty() && count.serving.len() == kept;
        let Some(status) = status.filter(|status| status.ready && is_steady) else {
            self.note_need(kept + launches.len(), now);
            actions.extend(launches.into_iter().map(Action::Launch));
            return actions;
        };
        if status.cohorts.iter().any(|cohort| cohort.is_member() && !cohort.settled) {
            return actions;
        }
        let load = Load::of(&status.cohorts);
        if self.needed.is_empty() {
            self.note_need(kept, now);
        }
        let needed =
            outlook.map_or_else(|| needed(spec, &count.serving, &load), |o| o.needed.max(spec.min));
        self.note_need(needed.min(kept), now);
        if !count.is_draining {
            actions.extend(self.drain_one(spec, &count, status, &load, now));
        }
        actions
    }

    /// Drains a cohort that is surplus or outdated, if there is one. All that are kept must serve.
    fn drain_one(
        &mut self,
        spec: &PoolSpec,
        Count { kept, serving, .. }: &Count,
        status: &ClusterStatus,
        load: &Load,
        now: Duration,
    ) -> Vec<Action> {
        let cost = |cohort: &&&CohortStatus| (status.is_keeper(&cohort.name), cohort.entry_bytes);
        let is_free = |cohort: &CohortStatus| status.nbd_hold(cohort).is_none();
        let emptiest = serving.iter().rev().filter(|cohort| is_free(cohort)).min_by_key(cost);
        // An upgrade cannot wait for NBD clients, which may stay for months, so theirs go last.
        let is_held = |name: &str| status.reporting(name).is_some_and(|cohort| !is_free(cohort));
        let outdated =
            kept.iter().filter(|cohort| cohort.outdated).min_by_key(|cohort| is_held(&cohort.name));
        let is_above_max = kept.len() > spec.max;
        let quiet_since = now.saturating_sub(spec.scaling.scale_in_after.0);
        let (name, reason) = match (emptiest, outdated) {
            (Some(emptiest), _) if is_above_max => (&emptiest.name, Reason::AboveMax),
            (_, Some(Launched { name, .. })) => {
                let reason = Reason::Outdated { cohort: name.clone() };
                if !is_above_max {
                    return vec![
                        Action::Launch(reason.clone()),
                        Action::Drain(name.clone(), reason),
                    ];
                }
                (name, reason)
            }
            (Some(emptiest), None)
                if self.most_needed_since(quiet_since) < kept.len()
                    && none_would_be_pressed(spec, serving, load) =>
            {
                (&emptiest.name, Reason::LoadFell)
            }
            _ => return Vec::new(),
        };
        self.size -= 1;
        vec![Action::Drain(name.clone(), reason)]
    }

    fn note_need(&mut self, cohorts: usize, now: Duration) {
        self.needed.retain(|&(_, earlier)| earlier > cohorts);
        self.needed.push_back((now, cohorts));
    }

    fn most_needed_since(&self, since: Duration) -> usize {
        self.needed.iter().find(|&&(at, _)| at >= since).map_or(usize::MAX, |&(_, cohorts)| cohorts)
    }
}

/// A reason for each cohort to launch now. `lost` cohorts have gone since the last decision.
fn launches(
    spec: &PoolSpec,
    count: &Count,
    lost: usize,
    pressed: Vec<Reason>,
    outlook: Option<&Outlook>,
) -> Vec<Reason> {
    let (kept, serving) = (count.kept.len(), &count.serving);
    match outlook {
        _ if kept < spec.min => vec![Reason::BelowMin; spec.min - kept],
        _ if lost > 0 => vec![Reason::Replacement; lost],
        // While ranges change hands, the figures count some entries twice.
        Some(_) if serving.iter().any(|cohort| !cohort.has_current_figures()) => Vec::new(),
        Some(outlook) => {
            let reason = Reason::Forecast { cohorts: outlook.wanted, within: outlook.horizon };
            vec![reason; outlook.wanted.min(spec.max).saturating_sub(kept)]
        }
        // Cohorts that are on their way will relieve the most pressed.
        None => pressed
            .into_iter()
            .skip(kept - serving.len())
            .take(spec.max.saturating_sub(kept))
            .collect(),
    }
}

/// Why each pressed cohort calls for another, from the most pressed.
fn pressed(spec: &PoolSpec, serving: &[&CohortStatus]) -> Vec<Reason> {
    let settled = serving.iter().filter(|cohort| cohort.settled);
    let mut pressed: Vec<_> =
        settled.map(|cohort| (Pressure::of(cohort, &spec.scaling), cohort)).collect();
    pressed.retain(|(pressure, _)| pressure.max() > 1.0);
    pressed.sort_by(|a, b| b.0.max().total_cmp(&a.0.max()));
    let reason = |(pressure, status): (Pressure, &&CohortStatus)| {
        let CohortStatus { threshold_bytes, requests_per_second, .. } = **status;
        match pressure.bytes >= pressure.rate {
            true => Reason::Threshold { cohort: status.name.clone(), threshold_bytes },
            false => Reason::Rate { cohort: status.name.clone(), requests_per_second },
        }
    };
    pressed.into_iter().map(reason).collect()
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
