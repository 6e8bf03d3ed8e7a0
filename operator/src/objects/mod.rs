//! The objects that a `CacheCluster` owns. Pure: they follow from the resource and the image.

mod cohort;
mod coordinator;
mod edge;

use kube::{Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tidecache_api::{labels, ports, v1::Pool};
use tidecache_crds::{CacheCluster, pods};

pub use self::{
    cohort::{TEMPLATE_ANNOTATION, memory_limit_bytes},
    edge::edge_memory_limit_bytes,
};

/// The user that the image runs as.
const USER: u32 = 65532;

/// What cohorts and coordinators run.
#[derive(Debug, Clone)]
pub struct Image {
    pub reference: String,
    pub pull_policy: String,
}

/// Builds one cluster's objects.
#[derive(Clone, Copy)]
pub struct Objects<'a> {
    pub cluster: &'a CacheCluster,
    pub image: &'a Image,
}

/// An object's part in the cluster, as its role label says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Cohort(Pool),
    Coordinator,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cohort(pool) => pool.role(),
            Self::Coordinator => "coordinator",
        }
    }
}

impl Objects<'_> {
    fn name(self) -> String {
        self.cluster.name_any()
    }

    fn selector(self, role: Role) -> Value {
        json!({labels::CLUSTER: self.name(), labels::ROLE: role.name()})
    }

    fn labels(self, role: Role) -> Value {
        let mut labels = self.selector(role);
        labels["app.kubernetes.io/name"] = "tidecache".into();
        labels["app.kubernetes.io/instance"] = self.name().into();
        labels["app.kubernetes.io/component"] = role.name().into();
        labels
    }

    /// An owned object with the fields of `body`.
    fn object<K: DeserializeOwned>(self, name: String, role: Role, mut body: Value) -> K {
        body["metadata"] = json!({
            "name": name,
            "namespace": self.cluster.namespace(),
            "labels": self.labels(role),
            "ownerReferences": Vec::from_iter(self.cluster.controller_owner_ref(&())),
        });
        serde_json::from_value(body).expect("each builder is tested to give its type")
    }

    /// A pod that meets the `restricted` standard, and prefers a node with no sibling on it.
    fn pod_spec(self, role: Role, mut container: Value) -> Value {
        container["name"] = pods::CONTAINER.into();
        container["image"] = self.image.reference.clone().into();
        container["imagePullPolicy"] = self.image.pull_policy.clone().into();
        container["terminationMessagePolicy"] = "FallbackToLogsOnError".into();
        container["securityContext"] = json!({
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        });
        json!({
            "containers": [container],
            "enableServiceLinks": false,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "runAsGroup": USER,
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "topologySpreadConstraints": [{
                "maxSkew": 1,
                "topologyKey": "kubernetes.io/hostname",
                "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": {"matchLabels": self.selector(role)},
            }],
        })
    }
}

/// The ports that clients use. A name is also the flag that opens the port.
const CLIENT_PORTS: &[(&str, u16)] =
    &[("grpc", ports::GRPC), ("resp", ports::RESP), ("memcached", ports::MEMCACHED)];

/// `--NAME=[::]:PORT` for each.
fn listen_flags(ports: &[(&str, u16)]) -> impl Iterator<Item = String> {
    ports.iter().map(|(name, port)| format!("--{name}=[::]:{port}"))
}

fn container_ports(ports: &[(&str, u16)]) -> Value {
    ports.iter().map(|(name, port)| json!({"name": name, "containerPort": port})).collect()
}

fn service_ports(ports: &[(&str, u16)]) -> Value {
    ports
        .iter()
        .map(|(name, port)| json!({"name": name, "port": port, "targetPort": name}))
        .collect()
}

#[cfg(test)]
pub mod tests {
    use kube::core::ObjectMeta;
    use tidecache_crds::{Index, Size};

    use super::*;

    pub fn cluster() -> CacheCluster {
        let mut cluster = CacheCluster::new("demo", Default::default());
        (cluster.metadata.namespace, cluster.metadata.uid) =
            (Some("shop".into()), Some("uid".into()));
        cluster
    }

    fn image() -> Image {
        Image { reference: "tidecache:test".into(), pull_policy: "Never".into() }
    }

    #[test]
    fn every_object_is_owned_so_that_deleting_the_cluster_removes_it() {
        let objects = Objects { cluster: &cluster(), image: &image() };
        let all: [ObjectMeta; 12] = [
            objects.cohort_pod(Pool::Keys, 0).metadata,
            objects.cohort_pod(Pool::Edge, 0).metadata,
            objects.edge_service().metadata,
            objects.cohort_service().metadata,
            objects.deployment().metadata,
            objects.service().metadata,
            objects.service_account().metadata,
            objects.role().metadata,
            objects.role_binding().metadata,
            objects.ring_map(Pool::Keys).metadata,
            objects.ring_map(Pool::Edge).metadata,
            objects.lease().metadata,
        ];
        assert!(all.iter().all(|object| pods::is_owned_by(object, "uid")
            && object.namespace.as_deref() == Some("shop")));
    }

    #[test]
    fn only_a_change_to_the_pod_itself_outdates_cohorts() {
        let template = |change: fn(&mut CacheCluster, &mut Image)| {
            let (mut cluster, mut image) = (cluster(), image());
            change(&mut cluster, &mut image);
            Objects { cluster: &cluster, image: &image }.cohort_template(Pool::Keys)
        };
        let before = template(|_, _| ());
        assert_eq!(template(|cluster, _| cluster.spec.cohorts.max = 3), before);
        assert_eq!(template(|cluster, _| cluster.spec.edge.tls_secret.push('t')), before);
        assert_ne!(template(|cluster, _| cluster.spec.cohorts.index = Index::BPlusTree), before);
        assert_ne!(template(|cluster, _| cluster.spec.cohorts.capacity = Size(1 << 30)), before);
        assert_ne!(template(|_, image| image.reference.push('2')), before);
    }
}
