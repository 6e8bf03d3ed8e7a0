//! Which of the launched cohorts count, and which are idle, lost or stuck.

use std::{collections::BTreeMap, time::Duration};

use tidecache_api::v1::{ClusterStatus, CohortState, CohortStatus};
use tidecache_crds::PoolSpec;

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
    /// The cohort was started from another spec or image than today's.
    pub outdated: bool,
}

#[derive(Debug, Default)]
pub struct Roll {
    /// When each cohort that has ever been ready was last seen so.
    seen_at: BTreeMap<String, Duration>,
    /// When each cohort that has never been ready was first seen.
    starting_since: BTreeMap<String, Duration>,
    /// The `min` that the last call went by.
    min: usize,
}

/// The launched cohorts, sorted out.
#[derive(Default)]
pub struct Count<'a> {
    pub kept: Vec<&'a Launched>,
    /// The kept cohorts that serve.
    pub serving: Vec<&'a CohortStatus>,
    /// The spares are not among `kept`.
    pub spares: Vec<&'a Launched>,
    pub removed: Vec<String>,
    pub is_draining: bool,
    /// The cohorts that are kept, not ready, and hold nothing.
    starting: Vec<&'a String>,
}

impl Count<'_> {
    /// Takes up to `most` of the cohorts that hold nothing for spares, first those that have not
    /// started. A launch therefore frees a spare that is ready, and becomes one itself. The
    /// coordinator counts in the same way.
    pub fn set_spares_aside(&mut self, most: usize) {
        let is_serving = |name: &str| self.serving.iter().any(|cohort| cohort.name == name);
        let mut idle = self.kept.clone();
        idle.retain(|cohort| !is_serving(&cohort.name));
        idle.sort_by_key(|cohort| cohort.ready);
        idle.truncate(most);
        self.kept.retain(|cohort| !idle.contains(cohort));
        self.starting.retain(|&name| idle.iter().all(|spare| spare.name != *name));
        self.spares = idle;
    }
}

impl Roll {
    pub fn call<'a>(
        &mut self,
        launched: &'a [Launched],
        status: Option<&'a ClusterStatus>,
        now: Duration,
    ) -> Count<'a> {
        let all = status.iter().flat_map(|status| &status.cohorts);
        let by_name: BTreeMap<_, _> = all.map(|cohort| (&cohort.name, cohort)).collect();
        let mut seen_before = std::mem::take(&mut self.seen_at);
        let mut count = Count::default();
        for cohort in launched {
            let reported = by_name.get(&cohort.name).copied();
            let idle_as = reported.filter(|c| !c.is_member()).map(CohortStatus::state);
            // While no coordinator answers, or none can reach any cohort, nothing says that it is lost.
            let is_missing =
                idle_as == Some(CohortState::Starting) && status.is_some_and(|status| status.ready);
            let seen_at = match seen_before.remove(&cohort.name) {
                earlier if is_missing => earlier,
                earlier => (earlier.is_some() || reported.is_some_and(CohortStatus::is_member))
                    .then_some(now),
            };
            self.seen_at.extend(seen_at.map(|at| (cohort.name.clone(), at)));
            let is_keeper = status.is_some_and(|status| status.is_keeper(&cohort.name));
            let is_done = match idle_as {
                // It is started again on its disk, with a spec that may work.
                Some(CohortState::Starting | CohortState::Draining)
                    if cohort.outdated && !cohort.ready =>
                {
                    true
                }
                // An NBD client may have attached after the drain was decided.
                Some(CohortState::Draining) if cohort.draining => {
                    !is_keeper && (cohort.outdated || reported.is_none_or(|c| c.nbd_clients() == 0))
                }
                _ => seen_at.is_some_and(|at| now >= at + LOST_AFTER),
            };
            if is_done {
                count.removed.push(cohort.name.clone());
            } else if cohort.draining {
                count.is_draining = true;
            } else {
                count.kept.push(cohort);
                count.serving.extend(reported.filter(|c| c.state() == CohortState::Serving));
                count.starting.extend(
                    (!cohort.ready && idle_as.is_some() && !is_keeper).then_some(&cohort.name),
                );
            }
        }
        count
    }

    /// Removes the cohorts beyond `wanted` that have not started: at once if the spec has shrunk,
    /// and otherwise when they seem stuck.
    pub fn remove_surplus(
        &mut self,
        spec: &PoolSpec,
        count: &mut Count,
        wanted: usize,
        now: Duration,
    ) {
        let since =
            |&name: &&String| (name.clone(), self.starting_since.get(name).copied().unwrap_or(now));
        self.starting_since = count.starting.iter().map(since).collect();
        let has_shrunk =
            spec.min < std::mem::replace(&mut self.min, spec.min) || count.kept.len() > spec.max;
        let patience = STUCK_AFTER.max(spec.scaling.scale_in_after.0);
        let due =
            self.starting_since.iter().rev().filter(|(_, at)| has_shrunk || now >= **at + patience);
        count.removed.extend(
            due.take(count.kept.len().saturating_sub(wanted)).map(|(name, _)| name.clone()),
        );
        count.kept.retain(|cohort| !count.removed.contains(&cohort.name));
    }
}
