//! Each condition's truth, reason and message.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::core::v1::{Pod, PodCondition},
    jiff::Timestamp,
};
use kube::ResourceExt;
use tidecache_api::v1::{CohortState, CohortStatus, Pool};
use tidecache_crds::pods;
use tidecache_scaling::{is_held_back, spec_of};

use super::Observed;
use crate::objects::Role;

/// The origins, or the waits, in one message.
const MAX_NAMED: usize = 8;
/// A pod that waits no longer than this, for a node or for its volumes, is not stalled. Flux takes
/// `Stalled` for a rollout that has failed.
const PATIENCE_SECONDS: i64 = 60;
/// How the API server refuses to create anything in a namespace that has been deleted.
const NAMESPACE_ENDS: &str = "because it is being terminated";
const WAY_OUT: &str = "no pod can start in a deleted namespace. To keep the data, set the reclaim policy \
    of the claim's volume to Retain; then, or to lose it, remove the finalizer tidecache.dev/dirty-data \
    from the claim and the CacheCluster";

/// A condition's truth, reason and message.
type Verdict = (bool, &'static str, String);

impl Observed<'_> {
    /// The conditions that apply to this spec, by type.
    pub(super) fn verdicts(&self) -> impl Iterator<Item = (&'static str, Verdict)> {
        let verdicts = [
            ("Ready", self.ready()),
            ("Scaling", self.scaling()),
            ("Saturated", self.saturated()),
            ("Stalled", self.stalled()),
            ("HotKey", self.hot_key()),
            ("Reconciled", self.reconciled()),
        ];
        let optional = [
            ("Redundant", self.redundant()),
            ("ReadThroughFailing", self.read_through_failing()),
            ("Degraded", self.degraded()),
            ("Flushing", self.flushing()),
            ("GeoReady", self.geo_ready()),
        ];
        let optional = optional.into_iter().filter_map(|(type_, verdict)| Some((type_, verdict?)));
        verdicts.into_iter().chain(optional)
    }

    fn first_in(&self, states: &[CohortState]) -> Option<&CohortStatus> {
        self.cohorts().find(|cohort| states.contains(&cohort.state()) && !cohort.spare)
    }

    fn waiting_for(&self, role: Role, pod: Option<&Pod>) -> String {
        match pod {
            Some(pod) => format!(
                "waiting for {}{}",
                pod.name_any(),
                obstacle(pod).map(|(_, why)| format!(": {why}")).unwrap_or_default()
            ),
            None => format!("waiting for a {} pod", role.name()),
        }
    }

    fn waiting_for_cohort(&self) -> String {
        let coming = self.first_in(&[CohortState::Starting, CohortState::Standby]);
        self.waiting_for(
            Role::Cohort(Pool::Keys),
            coming.and_then(|cohort| self.pods.get(&cohort.name)),
        )
    }

    fn ready(&self) -> Verdict {
        let no_coordinator = || {
            (
                false,
                "NoCoordinator",
                self.waiting_for(Role::Coordinator, self.pods.coordinators().next()),
            )
        };
        let Some(load) = self.load else { return no_coordinator() };
        let spec = &self.cluster.spec;
        if Pool::ALL.into_iter().any(|pool| self.owners(pool).count() < spec_of(pool, spec).min) {
            (false, "TooFewCohorts", self.waiting_for_cohort())
        } else if !load.ready || (!load.edge_ready && !spec.edge.buckets.is_empty()) {
            let silent = self.cohorts().find(|cohort| cohort.is_member() && !cohort.is_reporting());
            let name = silent.map_or("a cohort", |cohort| &cohort.name);
            (false, "CohortUnreachable", format!("{name} holds a range, and does not answer"))
        } else if !self.is_routable {
            no_coordinator()
        } else {
            (true, "Serving", "every range is served".to_owned())
        }
    }

    fn scaling(&self) -> Verdict {
        if self.cluster.spec.paused {
            (false, "Paused", "spec.paused is true".to_owned())
        } else if self.first_in(&[CohortState::Starting, CohortState::Standby]).is_some() {
            (true, "Launching", self.waiting_for_cohort())
        } else if let Some(cohort) = self.first_in(&[CohortState::Draining]) {
            let doing = match cohort.is_member() || cohort.nbd_clients() == 0 {
                true => "is handing over its ranges",
                false => "waits for its NBD clients to detach",
            };
            (true, "Draining", format!("{} {doing}", cohort.name))
        } else if let Some(holds) = self.nbd_holds() {
            (false, "NbdClientsAttached", format!("scale-in cannot remove {}", holds.join("; ")))
        } else {
            (false, "Steady", "no cohort is starting or draining".to_owned())
        }
    }

    /// Why each edge cohort must stay, if the pool is above its `min` and all of them must.
    fn nbd_holds(&self) -> Option<Vec<String>> {
        let load = self.load?;
        let holds = self.owners(Pool::Edge).map(|cohort| load.nbd_hold(cohort));
        let mut holds: Vec<_> = holds.collect::<Option<_>>()?;
        let is_above_min = holds.len() > spec_of(Pool::Edge, &self.cluster.spec).min;
        holds.truncate(MAX_NAMED);
        is_above_min.then_some(holds)
    }

    fn saturated(&self) -> Verdict {
        let is_saturated = |&pool: &Pool| {
            let spec = spec_of(pool, &self.cluster.spec);
            self.load.is_some_and(|load| is_held_back(&spec, &load.pool(pool)))
        };
        let field =
            |pool| if pool == Pool::Keys { "spec.cohorts.max" } else { "spec.edge.cohorts.max" };
        match Pool::ALL.into_iter().find(is_saturated).map(field) {
            Some(field) => (
                true,
                "AtMax",
                format!("the load calls for more cohorts than {field}; full cohorts evict"),
            ),
            None => (false, "WithinMax", "no max holds anything back".to_owned()),
        }
    }

    fn stalled(&self) -> Verdict {
        let stuck = self
            .pods
            .all()
            .filter(|pod| pods::is_live(pod) && !is_newly_unscheduled(pod))
            .find_map(|pod| Some((pod, obstacle(pod)?)));
        match stuck {
            Some((pod, (reason, why))) => {
                (true, reason, format!("{} cannot run: {why}", pod.name_any()))
            }
            None => (false, "PodsCanRun", "nothing keeps a pod from running".to_owned()),
        }
    }

    /// The verdict names no key, which could be a secret.
    fn hot_key(&self) -> Verdict {
        let limit = self.cluster.spec.scaling.target_rate_per_cohort as f64 / 2.0;
        let is_hot = |cohort: &&CohortStatus| cohort.busiest_slot_requests_per_second > limit;
        match self.owners(Pool::Keys).find(is_hot).map(|cohort| &cohort.name) {
            Some(name) => (
                true,
                "OneSlotDominates",
                format!(
                    "one slot of {name} takes over half of targetRatePerCohort, and cannot be split; `tidecache status` names the key"
                ),
            ),
            None => (false, "LoadIsSpread", "no slot takes half of targetRatePerCohort".to_owned()),
        }
    }

    /// `None` with one copy.
    fn redundant(&self) -> Option<Verdict> {
        (self.cluster.spec.cohorts.copies > 1).then(|| match self.load {
            Some(load) if load.ready && load.unprotected_slots == 0 => {
                (true, "Replicated", "every range has two copies".to_owned())
            }
            _ => (false, "ReplicasMissing", "some ranges have one copy that answers".to_owned()),
        })
    }

    /// `None` without read-through. The message has no counts, which would change all the time.
    fn read_through_failing(&self) -> Option<Verdict> {
        let calls = self.load.and_then(|load| load.read_through.as_ref());
        (!self.cluster.spec.read_through.url.is_empty()).then(|| match calls {
            None => (false, "NoReport", "no coordinator has reported on it".to_owned()),
            Some(calls) if calls.is_failing() => {
                let why = &calls.failure;
                (
                    true,
                    "CallsFail",
                    format!("a tenth or more of the last minute's calls failed: {why}"),
                )
            }
            Some(_) => {
                (false, "FewFailures", "under a tenth of the last minute's calls failed".to_owned())
            }
        })
    }

    /// `None` if there is no bucket.
    fn degraded(&self) -> Option<Verdict> {
        let buckets = self.owners(Pool::Edge).flat_map(CohortStatus::buckets);
        let down =
            buckets.flat_map(|bucket| &bucket.origins).filter(|origin| !origin.failure.is_empty());
        let down: BTreeMap<_, _> = down.map(|origin| (&origin.name, &origin.failure)).collect();
        let named: Vec<_> =
            down.iter().take(MAX_NAMED).map(|(name, why)| format!("{name}: {why}")).collect();
        (!self.cluster.spec.edge.buckets.is_empty()).then(|| match down.len() {
            0 => (false, "OriginsUp", "no origin is known to be down".to_owned()),
            count => (true, "OriginsDown", format!("{count} down; {}", named.join("; "))),
        })
    }

    /// `None` if there is no disk.
    fn flushing(&self) -> Option<Verdict> {
        let unseen = self
            .doubtful_disks
            .iter()
            .filter(|name| self.load.is_none_or(|load| !load.is_keeper(name)));
        let unseen = unseen.map(|name| format!("the PersistentVolumeClaim {name} is kept until a cohort has found no dirty data on it"));
        let mut waits: Vec<_> =
            self.load.iter().flat_map(|load| load.waits()).chain(unseen).take(MAX_NAMED).collect();
        if !waits.is_empty() && self.failure.is_some_and(|it| it.contains(NAMESPACE_ENDS)) {
            waits.push(WAY_OUT.to_owned());
        }
        crate::disks::is_held(self.cluster).then(|| {
            match (waits.is_empty(), &self.cluster.metadata.deletion_timestamp) {
                (true, _) => (false, "NothingWaits", "dirty data is holding nothing up".to_owned()),
                (false, Some(_)) => (true, "DeletionWaits", waits.join("; ")),
                (false, None) => (true, "DirtyDataWaits", waits.join("; ")),
            }
        })
    }

    /// `None` without `spec.geo`.
    fn geo_ready(&self) -> Option<Verdict> {
        let geo = self.load.and_then(|load| load.geo.as_ref());
        self.cluster.spec.geo.as_ref().map(|_| {
            match geo.map(|geo| (geo.troubles(), geo.groups.len())) {
                None => (false, "NoReport", "no coordinator has reported on it".to_owned()),
                Some((troubles, _)) if !troubles.is_empty() => {
                    (false, "Troubled", troubles.join("; "))
                }
                Some((_, 0)) => (false, "NoGroups", "the planner site has made no plan".to_owned()),
                Some(_) => (
                    true,
                    "Planned",
                    "every site answers, and every group has a plan within its goals".to_owned(),
                ),
            }
        })
    }

    fn reconciled(&self) -> Verdict {
        match self.failure {
            Some(failure) => (false, "ApplyFailed", failure.to_owned()),
            None if self.cluster.spec.paused => {
                (false, "Paused", "nothing is applied while spec.paused is true".to_owned())
            }
            None => (true, "Applied", "the owned objects match the spec".to_owned()),
        }
    }
}

fn unscheduled(pod: &Pod) -> Option<&PodCondition> {
    pods::condition(pod, "PodScheduled").filter(|condition| condition.status == "False")
}

fn is_newly_unscheduled(pod: &Pod) -> bool {
    let since = unscheduled(pod).and_then(|condition| condition.last_transition_time.as_ref());
    since
        .is_some_and(|since| Timestamp::now().duration_since(since.0).as_secs() <= PATIENCE_SECONDS)
}

/// What Kubernetes says keeps the pod from running.
fn obstacle(pod: &Pod) -> Option<(&'static str, String)> {
    let status = pod.status.as_ref()?;
    let mut waiting = status
        .container_statuses
        .iter()
        .flatten()
        .filter_map(|c| c.state.as_ref()?.waiting.as_ref());
    let unscheduled = unscheduled(pod).and_then(|c| Some(("Unschedulable", c.message.clone()?)));
    unscheduled.or_else(|| match waiting.next()?.reason.as_deref()? {
        "ContainerCreating" | "PodInitializing" => {
            // Kubernetes tells of a Secret that cannot be mounted only in an event.
            let age = Timestamp::now().duration_since(pod.metadata.creation_timestamp.as_ref()?.0);
            let why = "it is still being created; are the Secrets that the spec names there?";
            (age.as_secs() > PATIENCE_SECONDS).then(|| ("SlowStart", why.to_owned()))
        }
        // It goes back and forth between several of these.
        reason if reason.contains("Image") => {
            Some(("BadImage", "its image cannot be pulled".to_owned()))
        }
        reason => Some(("ContainerFails", reason.to_owned())),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pod_that_finds_no_node_is_stalled_only_once_that_has_lasted() {
        let is_new = |seconds| {
            let since = Timestamp::now() - std::time::Duration::from_secs(seconds);
            let condition = json!({"type": "PodScheduled", "status": "False", "lastTransitionTime": since.to_string()});
            let pod = json!({"status": {"conditions": [condition]}});
            is_newly_unscheduled(&serde_json::from_value(pod).unwrap())
        };
        assert_eq!([is_new(5), is_new(65)], [true, false]);
    }
}
