//! The resource's status, from what has been observed. Pure.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::core::v1::Pod,
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::ResourceExt;
use tidecache_api::v1::{ClusterStatus, CohortState, CohortStatus, Pool};
use tidecache_crds::{CacheCluster, CacheClusterStatus, Tenant, TenantFigures, pods};
use tidecache_scaling::{Pressure, spec_of};

use crate::{objects::Role, observe::Pods};

const MAX_NAMED_ORIGINS: usize = 8;
const SLOW_START_SECONDS: i64 = 60;

pub struct Observed<'a> {
    pub cluster: &'a CacheCluster,
    pub pods: &'a Pods,
    pub load: Option<&'a ClusterStatus>,
    /// The Service has had time to learn of a ready coordinator.
    pub is_routable: bool,
    /// The claims that a deleted resource waits for.
    pub doubtful_disks: Vec<String>,
    /// Why the last attempt to change something failed.
    pub failure: Option<&'a str>,
}

/// A condition's truth, reason and message.
type Verdict = (bool, &'static str, String);

impl Observed<'_> {
    /// All but the endpoints. A condition keeps its time from `previous` until its truth changes.
    pub fn status(&self, previous: &CacheClusterStatus, now: Time) -> CacheClusterStatus {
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
            ("Degraded", self.degraded()),
            ("Flushing", self.flushing()),
            ("GeoReady", self.geo_ready()),
        ];
        let optional = optional.into_iter().filter_map(|(type_, verdict)| Some((type_, verdict?)));
        let verdicts = verdicts.into_iter().chain(optional);
        let conditions = verdicts.map(|(type_, (holds, reason, message))| {
            let status = if holds { "True" } else { "False" };
            let unchanged =
                previous.conditions.iter().find(|old| old.type_ == type_ && old.status == status);
            Condition {
                type_: type_.to_owned(),
                status: status.to_owned(),
                reason: reason.to_owned(),
                message,
                observed_generation: self.cluster.metadata.generation,
                last_transition_time: unchanged
                    .map_or(&now, |old| &old.last_transition_time)
                    .clone(),
            }
        });
        let total = |figure: fn(&CohortStatus) -> u64| {
            self.owners(Pool::Keys).map(figure).sum::<u64>() as i64
        };
        CacheClusterStatus {
            observed_generation: self.cluster.metadata.generation.unwrap_or(0),
            conditions: conditions.collect(),
            cohorts: self.owners(Pool::Keys).count() as i32,
            edge_cohorts: self.owners(Pool::Edge).count() as i32,
            entries: total(|cohort| cohort.entries),
            fill_percent: (100 * total(|cohort| cohort.used_bytes)
                / total(|cohort| cohort.capacity_bytes).max(1)) as i32,
            evictions: total(|cohort| cohort.evictions),
            tenants: self
                .cluster
                .spec
                .tenants
                .iter()
                .map(|tenant| self.figures_of(tenant))
                .collect(),
            ..CacheClusterStatus::default()
        }
    }

    fn figures_of(&self, tenant: &Tenant) -> TenantFigures {
        let mut all = self.load.iter().flat_map(|load| &load.tenants);
        let status = all.find(|status| status.name == tenant.name).cloned().unwrap_or_default();
        TenantFigures {
            credentials_secret: tenant.secret_name(&self.cluster.name_any()),
            charged_bytes: status.charged_bytes as i64,
            saved_bytes: status.saved_bytes as i64,
            hit_percent: (100.0 * status.hit_ratio).round() as i32,
            ripple_percent: (100.0 * status.ripple_ratio()).round() as i32,
            name: tenant.name.clone(),
            problem: status.problem,
        }
    }

    fn cohorts(&self) -> impl Iterator<Item = &CohortStatus> {
        self.load.iter().flat_map(|load| &load.cohorts)
    }

    fn owners(&self, pool: Pool) -> impl Iterator<Item = &CohortStatus> {
        self.cohorts().filter(move |cohort| cohort.pool() == pool && cohort.is_member())
    }

    fn first_in(&self, states: &[CohortState]) -> Option<&CohortStatus> {
        self.cohorts().find(|cohort| states.contains(&cohort.state()))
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
            (true, "Draining", format!("{} is handing over its ranges", cohort.name))
        } else {
            (false, "Steady", "no cohort is starting or draining".to_owned())
        }
    }

    fn saturated(&self) -> Verdict {
        let is_saturated = |&pool: &Pool| {
            let spec = spec_of(pool, &self.cluster.spec);
            self.owners(pool).count() >= spec.max.max(1)
                && self.owners(pool).any(|cohort| Pressure::of(cohort, &spec.scaling).max() > 1.0)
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
            .filter(|pod| pods::is_live(pod))
            .find_map(|pod| Some((pod, obstacle(pod)?)));
        match stuck {
            Some((pod, (reason, why))) => {
                (true, reason, format!("{} cannot run: {why}", pod.name_any()))
            }
            None => (false, "PodsCanRun", "nothing keeps a pod from running".to_owned()),
        }
    }

    /// It names no key, which could be a secret.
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

    /// `None` if there is no bucket.
    fn degraded(&self) -> Option<Verdict> {
        let buckets = self.owners(Pool::Edge).flat_map(CohortStatus::buckets);
        let down =
            buckets.flat_map(|bucket| &bucket.origins).filter(|origin| !origin.failure.is_empty());
        let down: BTreeMap<_, _> = down.map(|origin| (&origin.name, &origin.failure)).collect();
        let named: Vec<_> = down
            .iter()
            .take(MAX_NAMED_ORIGINS)
            .map(|(name, why)| format!("{name}: {why}"))
            .collect();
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
        let waits: Vec<_> = self
            .load
            .iter()
            .flat_map(|load| load.waits())
            .chain(unseen)
            .take(MAX_NAMED_ORIGINS)
            .collect();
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

/// What Kubernetes says keeps the pod from running.
fn obstacle(pod: &Pod) -> Option<(&'static str, String)> {
    let status = pod.status.as_ref()?;
    let unscheduled = status
        .conditions
        .iter()
        .flatten()
        .find(|c| c.type_ == "PodScheduled" && c.status == "False");
    let mut waiting = status
        .container_statuses
        .iter()
        .flatten()
        .filter_map(|c| c.state.as_ref()?.waiting.as_ref());
    let unscheduled = unscheduled.and_then(|c| Some(("Unschedulable", c.message.clone()?)));
    unscheduled.or_else(|| match waiting.next()?.reason.as_deref()? {
        "ContainerCreating" | "PodInitializing" => {
            // Kubernetes tells of a Secret that cannot be mounted only in an event.
            let age = Timestamp::now().duration_since(pod.metadata.creation_timestamp.as_ref()?.0);
            let why = "it is still being created; are the Secrets that the spec names there?";
            (age.as_secs() > SLOW_START_SECONDS).then(|| ("SlowStart", why.to_owned()))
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
    use kube::runtime::watcher::Event;
    use serde_json::json;

    use super::*;
    use crate::objects::tests::cluster;

    fn status(
        cohort: CohortStatus,
        previous: &CacheClusterStatus,
        second: i64,
    ) -> CacheClusterStatus {
        let mut pods = Pods::default();
        pods.handle(Event::InitDone);
        let unschedulable =
            json!({"type": "PodScheduled", "status": "False", "message": "no node fits"});
        let pod = json!({"metadata": {"name": "c"}, "status": {"conditions": [unschedulable]}});
        pods.update(serde_json::from_value(pod).unwrap());
        let mut cluster = cluster();
        cluster.spec.cohorts.max = 1;
        let load = ClusterStatus {
            epoch: 1,
            ready: true,
            cohorts: vec![CohortStatus { name: "c".into(), ..cohort }],
            ..ClusterStatus::default()
        };
        let observed = Observed {
            cluster: &cluster,
            pods: &pods,
            load: Some(&load),
            is_routable: true,
            doubtful_disks: Vec::new(),
            failure: None,
        };
        observed.status(previous, Time(Timestamp::from_second(second).unwrap()))
    }

    fn serving(bytes: u64) -> CohortStatus {
        let state = CohortState::Serving.into();
        CohortStatus {
            state,
            slots: 16384,
            capacity_bytes: 100,
            threshold_bytes: 55,
            used_bytes: bytes,
            entry_bytes: bytes,
            ..Default::default()
        }
    }

    fn reasons(status: &CacheClusterStatus) -> Vec<&str> {
        status.conditions.iter().map(|condition| condition.reason.as_str()).collect()
    }

    #[test]
    fn a_pod_that_cannot_start_is_named_with_the_cause() {
        let status = status(CohortStatus::default(), &CacheClusterStatus::default(), 0);
        assert_eq!(
            reasons(&status),
            ["TooFewCohorts", "Launching", "WithinMax", "Unschedulable", "LoadIsSpread", "Applied"]
        );
        assert_eq!(status.conditions[0].message, "waiting for c: no node fits");
    }

    #[test]
    fn time_alone_changes_nothing_and_load_past_max_is_saturation() {
        let first = status(serving(10), &CacheClusterStatus::default(), 0);
        assert_eq!(status(serving(10), &first, 60), first);
        let later = status(serving(90), &first, 60);
        assert_eq!(
            (reasons(&later), later.fill_percent),
            (vec!["Serving", "Steady", "AtMax", "Unschedulable", "LoadIsSpread", "Applied"], 90)
        );
    }
}
