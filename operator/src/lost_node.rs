//! Gives up the key cohorts of a node that has stopped answering, where that is safe.
//!
//! Coordinators cannot take the ranges of the only cohort, or of a majority: behind a partition, a
//! coordinator beside them could go on renewing their leases. But no coordinator renews on the word of
//! its own node's cohorts alone, if it knows of a coordinator elsewhere. So when just one node is
//! lost, its cohorts have stopped serving, and their pods can be deleted without waiting five minutes.

use std::collections::BTreeSet;

use k8s_openapi::{api::core::v1::Pod, jiff::Timestamp};
use kube::ResourceExt;
use tidecache_api::v1::{ClusterStatus, Pool};
use tidecache_crds::pods;

use crate::observe::Pods;

/// Kubernetes marks a node's pods after 50 s of silence. A coordinator that was created this long
/// before the mark is one that the lost node has heard of.
const KNOWN_BEFORE_SECONDS: i64 = 60;

/// When Kubernetes gave up on the pod's node. It then marks the pod as not ready, and leaves what the
/// kubelet last said of the containers.
fn lost_at(pod: &Pod) -> Option<Timestamp> {
    pods::condition(pod, "ContainersReady").filter(|it| it.status == "True")?;
    let ready = pods::condition(pod, "Ready").filter(|it| it.status != "True")?;
    // With a reason, the kubelet has set it, for a readiness gate.
    ready
        .reason
        .as_deref()
        .is_none_or(str::is_empty)
        .then_some(ready.last_transition_time.as_ref()?.0)
}

/// The names of the cohorts whose pods should be deleted.
pub fn abandoned(all: &Pods, uid: &str, load: &ClusterStatus) -> Vec<String> {
    let silent = all
        .cohorts(uid, Pool::Keys)
        .filter(|pod| pods::is_live(pod) && load.reporting(&pod.name_any()).is_none());
    let lost = Vec::from_iter(silent.filter_map(|pod| Some((pod, lost_at(pod)?))));
    let Some(&(first, lost_at)) = lost.first().filter(|_| !load.ready) else { return Vec::new() };
    let unready = all.all().filter(|pod| self::lost_at(pod).is_some());
    let is_one_node = BTreeSet::from_iter(unready.map(pods::node)).len() == 1;
    let is_witness = |pod: &Pod| {
        let created = pod.metadata.creation_timestamp.as_ref();
        pods::node(pod).is_some_and(|node| Some(node) != pods::node(first))
            && created
                .is_some_and(|at| lost_at.duration_since(at.0).as_secs() >= KNOWN_BEFORE_SECONDS)
    };
    match is_one_node && all.coordinators().any(is_witness) {
        true => lost.iter().map(|(pod, _)| pod.name_any()).collect(),
        false => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use kube::runtime::watcher::Event;
    use serde_json::json;

    use super::*;

    /// The cohort is on `a`, which is lost at second 100. Each coordinator has its node, the second of its
    /// creation, and whether its node is lost.
    fn is_abandoned(coordinators: &[(&str, i64, bool)]) -> bool {
        let time = |second| Timestamp::from_second(second).unwrap().to_string();
        let mut all = Pods::default();
        all.handle(Event::InitDone);
        let others = coordinators.iter().map(|&it| ("coordinator", it));
        for (role, (node, created, is_lost)) in others.chain([("cohort", ("a", 0, true))]) {
            let ready = if is_lost { "False" } else { "True" };
            let pod = json!({
                "metadata": {
                    "name": format!("{role}-{node}"), "creationTimestamp": time(created),
                    "labels": {"tidecache.dev/role": role},
                    "ownerReferences": [{"apiVersion": "", "kind": "", "name": "", "uid": "uid"}],
                },
                "spec": {"nodeName": node, "containers": []},
                "status": {"conditions": [
                    {"type": "ContainersReady", "status": "True"},
                    {"type": "Ready", "status": ready, "lastTransitionTime": time(100)},
                ]},
            });
            all.update(serde_json::from_value(pod).unwrap());
        }
        abandoned(&all, "uid", &ClusterStatus::default()) == ["cohort-a"]
    }

    #[test]
    fn a_cohort_is_given_up_only_if_no_coordinator_can_be_renewing_its_lease() {
        assert!(is_abandoned(&[("a", 0, true), ("b", 0, false)]));
        assert!(!is_abandoned(&[("b", 0, false), ("c", 0, true)]), "c may still reach a");
        assert!(!is_abandoned(&[("a", 0, true), ("b", 70, false)]), "a has not heard of b");
    }
}
