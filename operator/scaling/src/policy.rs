//! Decides which cohorts to launch, drain and remove.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt,
    time::Duration,
};

use tidecache_api::v1::{ClusterStatus, CohortState, CohortStatus};
use tidecache_crds::PoolSpec;

use crate::{Load, Pressure, forecast::Forecast};

/// Scale in only if the cohorts that remain would average no more than this share of their
/// limits. The gap up to 1 is what stops flapping.
const SCALE_IN_PRESSURE: f64 = 0.7;
/// A cohort that has lost its ranges and not come back for this long is replaced.
const LOST_AFTER: Duration = Duration::from_secs(15);

/// A cohort that has been launched and not removed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Launched {
    pub name: String,
    pub ready: bool,
    pub draining: bool,
    /// It was started from another spec or image than today's.
    pub outdated: bool,
}

/// Something to do, in the order given.
#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    Launch(Reason),
    Drain(String, Reason),
    /// It owns nothing, or its pool is no longer wanted.
    Remove(String),
}

/// Why a cohort is launched or drained.
#[derive(Debug, Clone, PartialEq)]
pub enum Reason {
    BelowMin,
    AboveMax,
    Threshold { cohort: String, used_bytes: u64, threshold_bytes: u64 },
    Rate { cohort: String, requests_per_second: f64 },
    Forecast { cohorts: usize, within: Duration },
    Outdated { cohort: String },
    LoadFell,
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::BelowMin => write!(out, "there are fewer cohorts than min or copies"),
            Self::AboveMax => write!(out, "there are more cohorts than max"),
            Self::Threshold { cohort, used_bytes, threshold_bytes } => {
                write!(
                    out,
                    "{cohort} uses {used_bytes} bytes, past its threshold of {threshold_bytes}"
                )
            }
            Self::Rate { cohort, requests_per_second } => {
                write!(
                    out,
                    "{cohort} takes {requests_per_second:.0} requests a second, past targetRatePerCohort"
                )
            }
            Self::Forecast { cohorts, within } => {
                write!(out, "the load will need {cohorts} cohorts within {within:.0?}")
            }
            Self::Outdated { cohort } => write!(out, "{cohort} has outdated settings"),
            Self::LoadFell => write!(out, "the load has fitted in fewer cohorts for scaleInAfter"),
        }
    }
}

/// The scaling policy of one pool.
#[derive(Debug, Default)]
pub struct Policy {
    /// When each number of cohorts was last needed. Later entries have smaller numbers.
    needed: VecDeque<(Duration, usize)>,
    /// When each cohort that has ever been ready was last seen so.
    seen_at: BTreeMap<String, Duration>,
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
        let launches = match &outlook {
            _ if kept.len() < spec.min => vec![Reason::BelowMin; spec.min - kept.len()],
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
            actions.push(Action::Drain(emptiest, Reason::LoadFell));
        }
        actions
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
