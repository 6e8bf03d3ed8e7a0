//! The resource's status, from what has been observed.

mod conditions;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::ResourceExt;
use tidecache_api::v1::{ClusterStatus, CohortStatus, Pool, PoolSizing};
use tidecache_crds::{CacheCluster, CacheClusterStatus, SizingFigures, Tenant, TenantFigures};

use crate::observe::Pods;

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

impl Observed<'_> {
    /// All but the endpoints. A condition keeps its time from `previous` until its truth changes.
    pub fn status(&self, previous: &CacheClusterStatus, now: Time) -> CacheClusterStatus {
        let conditions = self.verdicts().map(|(type_, (holds, reason, message))| {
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
            sizing: self.load.iter().flat_map(|load| &load.sizing).filter_map(figures).collect(),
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
}

fn figures(sizing: &PoolSizing) -> Option<SizingFigures> {
    let percent = |ratio: f64| (1000.0 * ratio).round() / 10.0;
    (sizing.reads_per_second > 0.0).then(|| SizingFigures {
        pool: sizing.pool().name().to_owned(),
        hit_percent: percent(sizing.hit_ratio),
        hit_percent_with_one_more: percent(sizing.hit_ratio_with_one_more),
        hit_percent_with_one_fewer: percent(sizing.hit_ratio_with_one_fewer),
        cohorts_earning_nothing: sizing.cohorts_earning_nothing as i32,
        cohorts_that_pay: Some(sizing.cohorts_that_pay as i32).filter(|&cohorts| cohorts > 0),
    })
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;
    use kube::runtime::watcher::Event;
    use serde_json::json;
    use tidecache_api::v1::{CohortState, EdgeStatus, ReadThroughStatus};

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

    /// The truth, reason and message of one condition.
    fn verdict(
        cluster: &CacheCluster,
        load: &ClusterStatus,
        wanted: &str,
    ) -> Option<(bool, &'static str, String)> {
        let mut pods = Pods::default();
        pods.handle(Event::InitDone);
        let observed = Observed {
            cluster,
            pods: &pods,
            load: Some(load),
            is_routable: true,
            doubtful_disks: Vec::new(),
            failure: None,
        };
        observed.verdicts().find(|(type_, _)| *type_ == wanted).map(|(_, verdict)| verdict)
    }

    #[test]
    fn read_through_is_failing_from_a_tenth_of_the_recent_calls() {
        let load = |recent_failures| {
            let calls = ReadThroughStatus {
                recent_calls: 50,
                recent_failures,
                failure: "500".into(),
                ..Default::default()
            };
            ClusterStatus { read_through: Some(calls), ..ClusterStatus::default() }
        };
        let mut cluster = cluster();
        cluster.spec.read_through.url.clear();
        assert_eq!(verdict(&cluster, &load(50), "ReadThroughFailing"), None);
        cluster.spec.read_through.url = "http://service/{key}".into();
        let failing = |failures| verdict(&cluster, &load(failures), "ReadThroughFailing").unwrap();
        assert_eq!([0, 4, 5].map(|failures| failing(failures).0), [false, false, true]);
        assert!(failing(50).2.ends_with("calls failed: 500"));
    }

    #[test]
    fn an_edge_pool_that_nbd_clients_keep_from_shrinking_says_so() {
        let edge = |name: &str, nbd_clients| CohortStatus {
            name: name.into(),
            pool: Pool::Edge.into(),
            edge: Some(EdgeStatus { nbd_clients, ..EdgeStatus::default() }),
            ..serving(10)
        };
        let scaling = |clients| {
            let load = ClusterStatus {
                cohorts: vec![edge("a", 1), edge("b", clients)],
                ..Default::default()
            };
            verdict(&cluster(), &load, "Scaling").unwrap()
        };
        assert_eq!([scaling(0).1, scaling(2).1], ["Steady", "NbdClientsAttached"]);
        assert!(scaling(2).2.contains("b, which has NBD clients attached"));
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
