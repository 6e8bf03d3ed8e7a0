//! Cohort pods, and the Service that lists them.

use k8s_openapi::api::core::v1::{Pod, Service};
use kube::ResourceExt;
use serde_json::{Value, json};
use tidecache_api::{limits::MAX_VALUE_BYTES, ports};
use tidecache_crds::Size;

use super::{CLIENT_PORTS, Objects, Role, container_ports, listen_flags, service_ports};

/// Annotation: a digest of the pod spec that the cohort was created with.
pub const TEMPLATE_ANNOTATION: &str = "tidecache.dev/template";

const INTERNAL_PORTS: &[(&str, u16)] = &[("control", ports::CONTROL), ("hop", ports::HOP)];
/// The program, its connections and their buffers, and the backlog of a migration.
const PROCESS_BYTES: u64 = 160 << 20;
/// What an idle process takes beside its store.
const IDLE_BYTES: u64 = 16 << 20;

/// The memory limit of a cohort's pod. Beside the store and the process, it allows for heap
/// fragmentation and page tables, and for four copies of the largest value on its way in or out.
pub fn memory_limit_bytes(capacity_bytes: u64) -> u64 {
    let in_transit = 4 * capacity_bytes.min(MAX_VALUE_BYTES as u64);
    (capacity_bytes + capacity_bytes / 16 + PROCESS_BYTES + in_transit).next_multiple_of(1 << 20)
}

impl Objects<'_> {
    pub fn cohort_name(self, ordinal: usize) -> String {
        format!("{}-cohort-{ordinal}", self.name())
    }

    pub fn cohort_pod(self, ordinal: usize) -> Pod {
        let mut pod: Pod = self.object(
            self.cohort_name(ordinal),
            Role::Cohort,
            json!({"spec": self.cohort_spec()}),
        );
        pod.annotations_mut().insert(TEMPLATE_ANNOTATION.to_owned(), self.cohort_template());
        pod
    }

    pub fn cohort_template(self) -> String {
        format!("{:016x}", xxhash_rust::xxh3::xxh3_64(self.cohort_spec().to_string().as_bytes()))
    }

    fn cohort_spec(self) -> Value {
        let cohorts = &self.cluster.spec.cohorts;
        let ports = [CLIENT_PORTS, INTERNAL_PORTS].concat();
        let identity = [
            "cohort".to_owned(),
            "--name=$(POD_NAME)".to_owned(),
            format!("--cluster-id={}", self.cluster.uid().unwrap_or_default()),
        ];
        let container = json!({
            "args": identity.into_iter().chain(cohorts.flags()).chain(listen_flags(&ports)).collect::<Vec<_>>(),
            "env": [{"name": "POD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}],
            "ports": container_ports(&ports),
            "readinessProbe": {"grpc": {"port": ports::CONTROL}, "periodSeconds": 1, "timeoutSeconds": 3},
            "livenessProbe": {"grpc": {"port": ports::CONTROL}, "periodSeconds": 10, "timeoutSeconds": 10},
            "resources": {
                "requests": {"cpu": "100m", "memory": Size(cohorts.capacity.0 + IDLE_BYTES)},
                "limits": {"memory": Size(memory_limit_bytes(cohorts.capacity.0))},
            },
        });
        let mut spec = self.pod_spec(Role::Cohort, container);
        spec["automountServiceAccountToken"] = false.into();
        spec
    }

    /// Headless, for clients that go straight to the cohorts.
    pub fn cohort_service(self) -> Service {
        let spec = json!({"clusterIP": "None", "selector": self.selector(Role::Cohort), "ports": service_ports(CLIENT_PORTS)});
        self.object(format!("{}-cohorts", self.name()), Role::Cohort, json!({"spec": spec}))
    }
}
