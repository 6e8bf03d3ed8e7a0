//! What the operator and the coordinators both read from a cluster's pods.

use std::net::IpAddr;

use k8s_openapi::{
    api::core::v1::{Pod, PodCondition},
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
};

/// Whether the object belongs to the `CacheCluster` with this UID, and not to an earlier one of
/// the same name.
pub fn is_owned_by(object: &ObjectMeta, uid: &str) -> bool {
    object.owner_references.iter().flatten().any(|owner| owner.uid == uid)
}

/// Whether the pod is running or may yet run, and is not being deleted.
pub fn is_live(pod: &Pod) -> bool {
    let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
    pod.metadata.deletion_timestamp.is_none() && !matches!(phase, Some("Failed" | "Succeeded"))
}

pub fn condition<'p>(pod: &'p Pod, type_: &str) -> Option<&'p PodCondition> {
    pod.status.as_ref()?.conditions.iter().flatten().find(|condition| condition.type_ == type_)
}

pub fn is_ready(pod: &Pod) -> bool {
    condition(pod, "Ready").is_some_and(|condition| condition.status == "True")
}

/// The pod's node, once it has one.
pub fn node(pod: &Pod) -> Option<&str> {
    pod.spec.as_ref()?.node_name.as_deref()
}

/// The name of the container that runs Tidecache.
pub const CONTAINER: &str = "tidecache";

/// The pod's address, while its container runs.
pub fn running_address(pod: &Pod) -> Option<IpAddr> {
    let status = pod.status.as_ref()?;
    let container =
        status.container_statuses.iter().flatten().find(|container| container.name == CONTAINER)?;
    container.state.as_ref()?.running.as_ref()?;
    status.pod_ip.as_ref()?.parse().ok()
}
