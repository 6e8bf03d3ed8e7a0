//! The objects that a `CacheCluster` owns. Pure: they follow from the resource and the image.

mod claim;
mod cohort;
mod coordinator;
mod edge;
mod guards;
mod mounts;
mod pod;
mod services;
mod settings;
mod site;

use kube::{Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tidecache_api::{labels, ports, v1::Pool};
use tidecache_crds::CacheCluster;

pub use self::{
    claim::{FINALIZER, INSTANCE_LABEL},
    cohort::{TEMPLATE_ANNOTATION, memory_limit_bytes},
    edge::edge_memory_limit_bytes,
    guards::Rights,
};

/// How the operator itself is installed.
#[derive(Debug, Clone)]
pub struct Installation {
    pub namespace: String,
    /// What cohorts and coordinators run, unless their spec names another.
    pub image: String,
    pub pull_policy: String,
    /// 34 for Kubernetes 1.34.
    pub kubernetes_minor: u32,
}

/// The installation, and what the operator has found out about the platform.
#[derive(Debug, Clone)]
pub struct Operator {
    pub installation: Installation,
    /// The platform gives each pod its user and groups, and refuses any others, as OpenShift does.
    pub is_given_ids: bool,
}

/// Builds one cluster's objects.
#[derive(Clone, Copy)]
pub struct Objects<'a> {
    pub cluster: &'a CacheCluster,
    pub operator: &'a Operator,
}

/// An object's part in the cluster, as its role label says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Cohort(Pool),
    Coordinator,
    Site,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cohort(pool) => pool.role(),
            Self::Coordinator => labels::COORDINATOR,
            Self::Site => "site",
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

    pub fn label_selector(self, role: Role) -> String {
        format!("{}={},{}={}", labels::CLUSTER, self.name(), labels::ROLE, role.name())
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
        let metadata = json!({
            "name": name,
            "namespace": self.cluster.namespace(),
            "labels": self.labels(role),
            "ownerReferences": Vec::from_iter(self.cluster.controller_owner_ref(&())),
        });
        overlay(&mut body["metadata"], &metadata);
        serde_json::from_value(body).expect("each builder is tested, and the spec has been checked")
    }
}

/// Gives `base` each field of `over`, at any depth.
fn overlay(base: &mut Value, over: &Value) {
    match over {
        Value::Object(fields) if base.is_object() => {
            fields.iter().for_each(|(name, value)| overlay(&mut base[name], value))
        }
        _ => base.clone_from(over),
    }
}

/// The ports that clients use. A name is also the flag that opens the port.
const CLIENT_PORTS: &[(&str, u16)] =
    &[("grpc", ports::GRPC), ("resp", ports::RESP), ("memcached", ports::MEMCACHED)];

const INTERNAL_PORTS: &[(&str, u16)] = &[("control", ports::CONTROL), ("hop", ports::HOP)];
const EDGE_PORTS: &[(&str, u16)] = &[("s3", ports::S3), ("grpc", ports::GRPC), ("nbd", ports::NBD)];
const ADMIN_PORT: (&str, u16) = ("admin", ports::ADMIN);

/// Appends to a list of a JSON object.
fn push(list: &mut Value, entry: Value) {
    if let Some(list) = list.as_array_mut() {
        list.push(entry);
    }
}

/// `--NAME=[::]:PORT` for each.
fn listen_flags(ports: &[(&str, u16)]) -> impl Iterator<Item = String> {
    ports.iter().map(|(name, port)| format!("--{name}=[::]:{port}"))
}

/// A pod is ready while its control port takes connections.
fn control_probe() -> Value {
    json!({"tcpSocket": {"port": ports::CONTROL}, "periodSeconds": 1, "timeoutSeconds": 3})
}

fn container_ports(ports: &[(&str, u16)]) -> Value {
    ports.iter().map(|(name, port)| json!({"name": name, "containerPort": port})).collect()
}

#[cfg(test)]
pub mod tests {
    use kube::core::ObjectMeta;
    use tidecache_crds::{Index, Size, pods};

    use super::*;

    pub fn cluster() -> CacheCluster {
        let mut cluster = CacheCluster::new("demo", Default::default());
        cluster.metadata.namespace = Some("shop".into());
        cluster.metadata.uid = Some("uid".into());
        cluster
    }

    pub fn operator() -> Operator {
        let installation = Installation {
            namespace: "system".into(),
            image: "tidecache:test".into(),
            pull_policy: "Never".into(),
            kubernetes_minor: 35,
        };
        Operator { installation, is_given_ids: false }
    }

    #[test]
    fn every_object_is_owned_so_that_deleting_the_cluster_removes_it() {
        let objects = Objects { cluster: &cluster(), operator: &operator() };
        let all: [ObjectMeta; _] = [
            objects.network_policy().metadata,
            objects.budget(Role::Coordinator, 2).metadata,
            objects.secret("s".into(), Default::default()).metadata,
            objects.cohort_pod(Pool::Keys, "c", false).metadata,
            objects.cohort_pod(Pool::Edge, "c", false).metadata,
            objects.edge_service().metadata,
            objects.cohort_service().metadata,
            objects.internal_service().metadata,
            objects.deployment(2).metadata,
            objects.service().metadata,
            objects.coordinator_rights().0.metadata,
            objects.coordinator_rights().1.metadata,
            objects.site_rights().2.metadata,
            objects.site_deployment(&Default::default()).metadata,
            objects.site_services(&Default::default())[1].metadata.clone(),
            objects.plans_map().metadata,
            objects.ring_map(Pool::Keys).metadata,
            objects.ring_map(Pool::Edge).metadata,
            objects.lease().metadata,
        ];
        assert!(all.iter().all(|object| pods::is_owned_by(object, "uid")
            && object.namespace.as_deref() == Some("shop")));
    }

    #[test]
    fn only_a_change_to_the_pod_itself_outdates_cohorts() {
        let template = |change: fn(&mut CacheCluster, &mut Operator)| {
            let mut cluster = cluster();
            let mut image = operator();
            change(&mut cluster, &mut image);
            Objects { cluster: &cluster, operator: &image }.cohort_template(Pool::Keys)
        };
        let before = template(|_, _| ());
        assert_eq!(template(|cluster, _| cluster.spec.cohorts.max = 3), before);
        assert_eq!(template(|cluster, _| cluster.spec.edge.cohorts.max = 9), before);
        assert_eq!(template(|cluster, _| cluster.spec.scaling.target_rate_per_cohort = 9), before);
        assert_ne!(template(|cluster, _| cluster.spec.cohorts.index = Index::BPlusTree), before);
        assert_ne!(template(|cluster, _| cluster.spec.cohorts.capacity = Size(1 << 30)), before);
        assert_ne!(template(|_, image| image.installation.image.push('2')), before);
        assert_ne!(
            template(|cluster, _| _ = cluster.spec.pods.labels.insert("a".into(), "b".into())),
            before
        );
    }

    pub fn with_spec(spec: &str) -> CacheCluster {
        CacheCluster { spec: serde_json::from_str(spec).unwrap(), ..cluster() }
    }

    #[test]
    fn settings_reach_the_pod_and_cannot_replace_the_operators_labels() {
        let cluster = with_spec(
            r#"{"image": "other:1", "cohorts": {"resources": {"limits": {"cpu": "2"}}},
            "pods": {"labels": {"team": "a", "tidecache.dev/role": "x"}, "tolerations": [{"key": "k"}]}}"#,
        );
        let pod = json!(Objects { cluster: &cluster, operator: &operator() }.cohort_pod(
            Pool::Keys,
            "c",
            false
        ));
        let labels = &pod["metadata"]["labels"];
        let container = &pod["spec"]["containers"][0];
        assert_eq!(
            [&labels["team"], &labels[labels::ROLE], &container["image"]],
            ["a", "cohort", "other:1"]
        );
        assert_eq!(container["resources"]["limits"], json!({"cpu": "2", "memory": "688Mi"}));
        assert_eq!(pod["spec"]["tolerations"], json!([{"key": "k"}]));
    }

    #[test]
    fn the_cpu_request_follows_the_target_rate_and_the_grace_period_the_capacity() {
        let figures = |spec| {
            let objects = Objects { cluster: &with_spec(spec), operator: &operator() };
            let pod = json!(objects.cohort_pod(Pool::Keys, "c", false).spec);
            let cpu = &pod["containers"][0]["resources"]["requests"]["cpu"];
            json!([cpu, pod["terminationGracePeriodSeconds"]])
        };
        assert_eq!(figures("{}"), json!(["250m", 308]));
        let large =
            r#"{"cohorts": {"capacity": "32Gi"}, "scaling": {"targetRatePerCohort": 400000}}"#;
        assert_eq!(figures(large), json!(["2000m", 1324]));
    }

    #[test]
    fn a_setting_that_kubernetes_would_not_understand_is_named() {
        let problem = |spec| {
            Objects { cluster: &with_spec(spec), operator: &operator() }.check().unwrap_err()
        };
        assert_eq!(
            problem(r#"{"pods": {"tolerations": [{"kye": "k"}]}}"#),
            "spec.pods.tolerations has the unknown field kye"
        );
        assert!(
            problem(r#"{"cohorts": {"resources": {"limits": 2}}}"#)
                .starts_with("spec.cohorts.resources: invalid type")
        );
    }
}
