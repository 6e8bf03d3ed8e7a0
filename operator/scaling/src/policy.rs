//! Decides which cohorts to launch, drain and remove.

mod demand;

use std::{collections::VecDeque, time::Duration};

use tidecache_api::{
    slot::SLOT_COUNT,
    v1::{ClusterStatus, CohortStatus},
};
use tidecache_crds::PoolSpec;

use self::demand::Demand;
use crate::{
    Action, Launched, Reason,
    forecast::Forecast,
    roll::{Count, Roll},
    worth::{self, Limits},
};

/// The scaling policy of one pool.
#[derive(Debug, Default)]
pub struct Policy {
    /// When each number of cohorts was last needed. Later entries have smaller numbers.
    needed: VecDeque<(Duration, usize)>,
    roll: Roll,
    /// How many cohorts the last decision kept.
    size: usize,
    forecast: Forecast,
    /// A cohort that is lost takes its part of the hit curve with it, which is whole again by then.
    curve_in_doubt_until: Duration,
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
        let spec = &with_measured_delta_low(spec, status);
        let mut count = self.roll.call(launched, status, now);
        // With no status, every cohort seems to hold nothing.
        let surplus = count.kept.len().saturating_sub(self.size.max(spec.min));
        count.set_spares_aside(if status.is_some() { spec.spare } else { spec.spare.min(surplus) });
        let mut actions = self.decide_size(spec, &mut count, status, now);
        // An outdated spare goes first, or ranges would move to it only to move again.
        let outdated = count.spares.iter().filter(|spare| spare.outdated && spare.ready);
        let outdated = Vec::from_iter(outdated.filter(|_| status.is_some()).map(|spare| {
            Action::Drain(spare.name.clone(), Reason::Outdated { cohort: spare.name.clone() })
        }));
        let missing = spec.spare - count.spares.len() + outdated.len();
        actions.extend(outdated);
        actions.extend(vec![Action::Launch(Reason::Spare); missing]);
        actions
    }

    /// What to do about the cohorts that are not spares.
    fn decide_size(
        &mut self,
        spec: &PoolSpec,
        count: &mut Count,
        status: Option<&ClusterStatus>,
        now: Duration,
    ) -> Vec<Action> {
        if let Some(status) = status {
            self.forecast.observe(status, now);
            if is_losing_a_cohort(status) {
                self.curve_in_doubt_until = now + worth::window(&spec.scaling);
            }
        }
        let sizing = status.and_then(|status| status.sizing.first());
        let limits = Limits::of(spec, sizing, now < self.curve_in_doubt_until);
        let serving = count.serving.clone();
        let demand = Demand::new(spec, &serving, &self.forecast, sizing, limits);
        let lost = self.size.min(spec.max).saturating_sub(count.kept.len());
        // A draining cohort may be waiting for one that is starting.
        let wanted = if count.is_draining { spec.max } else { demand.wanted() };
        self.roll.remove_surplus(spec, count, wanted.max(spec.min).min(spec.max), now);
        let mut actions = Vec::from_iter(count.removed.drain(..).map(Action::Remove));
        let kept = count.kept.len();
        self.size = kept;

        let launches = match lost {
            _ if kept < spec.min => vec![Reason::BelowMin; spec.min - kept],
            0 => demand.launches(kept),
            _ => vec![Reason::Replacement; lost],
        };
        let is_steady = launches.is_empty() && serving.len() == kept;
        let Some(status) = status.filter(|status| status.ready && is_steady) else {
            self.note_need(kept + launches.len(), now);
            actions.extend(launches.into_iter().map(Action::Launch));
            return actions;
        };
        if status.cohorts.iter().any(|cohort| cohort.is_member() && !cohort.settled) {
            return actions;
        }
        if self.needed.is_empty() {
            self.note_need(kept, now);
        }
        self.note_need(demand.needed(status).min(kept), now);
        if !count.is_draining && !count.spares.iter().any(|spare| spare.outdated) {
            actions.extend(self.drain_one(spec, count, status, &demand, now));
        }
        actions
    }

    /// Drains a cohort that is surplus or outdated, if there is one. All that are kept must serve.
    fn drain_one(
        &mut self,
        spec: &PoolSpec,
        Count { kept, serving, .. }: &Count,
        status: &ClusterStatus,
        demand: &Demand,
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
            (Some(emptiest), None) if self.most_needed_since(quiet_since) < kept.len() => {
                let Some(reason) = demand.reason_to_drain(status) else { return Vec::new() };
                (&emptiest.name, reason)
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

/// A cohort that is gone is not in the status, though the ring still gives it slots.
fn is_losing_a_cohort(status: &ClusterStatus) -> bool {
    let slots: usize = status.cohorts.iter().map(|cohort| cohort.slots as usize).sum();
    let has_gap = status.epoch > 0 && !status.ready && slots < SLOT_COUNT;
    has_gap || status.cohorts.iter().any(|cohort| cohort.fenced)
}

/// The spec, with the δL that the coordinator has measured if it gives none.
fn with_measured_delta_low(spec: &PoolSpec, status: Option<&ClusterStatus>) -> PoolSpec {
    let measured = status.and_then(|status| status.sizing.first()).map(|sizing| sizing.delta_low);
    let mut spec = spec.clone();
    spec.scaling.delta_low = spec.scaling.delta_low.or(measured.filter(|&rate| rate > 0));
    spec
}

#[cfg(test)]
mod tests;
