//! Cohort pods.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde_json::{Value, json};
use tidecache_api::{grace_period, limits::MAX_VALUE_BYTES, v1::Pool};
use tidecache_crds::{Opaque, Size};

use super::{
    CLIENT_PORTS, INTERNAL_PORTS, Objects, Role, claim::DISK_ANNOTATION, container_ports,
    control_probe, listen_flags,
};

/// Annotation: a digest of the pod spec that the cohort was created with.
pub const TEMPLATE_ANNOTATION: &str = "tidecache.dev/template";

/// The program, its connections and their buffers, and the backlog of a migration.
const PROCESS_BYTES: u64 = 160 << 20;
/// What an idle process takes beside its store.
const IDLE_BYTES: u64 = 16 << 20;
/// The buffers of connections with TLS.
const TLS_BYTES: u64 = 192 << 20;

/// The memory limit of a cohort's pod. Beside the store and the process, it allows for heap
/// fragmentation and page tables, and for four copies of the largest value on its way in or out.
pub fn memory_limit_bytes(capacity_bytes: u64) -> u64 {
    let in_transit = 4 * capacity_bytes.min(MAX_VALUE_BYTES as u64);
    (capacity_bytes + capacity_bytes / 16 + PROCESS_BYTES + in_transit).next_multiple_of(1 << 20)
}

pub(super) struct Memory {
    pub request_bytes: u64,
    pub limit_bytes: u64,
}

impl Objects<'_> {
    pub fn cohort_pod(self, pool: Pool, name: &str, has_claim: bool) -> Pod {
        let mut body = self.cohort_body(pool);
        if has_claim {
            self.mount_claim(&mut body["spec"], name);
        }
        let mut pod: Pod = self.object(name.to_owned(), Role::Cohort(pool), body);
        pod.annotations_mut().insert(TEMPLATE_ANNOTATION.to_owned(), self.cohort_template(pool));
        pod
    }

    pub fn cohort_template(self, pool: Pool) -> String {
        // A new target rate changes only the CPU request, which is not worth replacing every cohort.
        let mut cluster = self.cluster.clone();
        cluster.spec.scaling = Default::default();
        let body = Objects { cluster: &cluster, ..self }.cohort_body(pool);
        format!("{:016x}", xxhash_rust::xxh3::xxh3_64(body.to_string().as_bytes()))
    }

    fn cohort_body(self, pool: Pool) -> Value {
        let spec = if pool == Pool::Keys { self.key_spec() } else { self.edge_spec() };
        let mut metadata = self.pod_metadata(Role::Cohort(pool));
        if let Some(disk) = self.disk_label().filter(|_| pool == Pool::Edge) {
            metadata["annotations"][DISK_ANNOTATION] = disk.into();
        }
        json!({"metadata": metadata, "spec": spec})
    }

    fn key_spec(self) -> Value {
        let cohorts = &self.cluster.spec.cohorts;
        let ports = [CLIENT_PORTS, INTERNAL_PORTS].concat();
        let mut spec = self.cohort_spec(
            Pool::Keys,
            cohorts.flags().into_iter(),
            &ports,
            Memory {
                request_bytes: cohorts.capacity.0 + IDLE_BYTES,
                limit_bytes: memory_limit_bytes(cohorts.capacity.0),
            },
            &cohorts.resources,
        );
        self.mount_secrets(&mut spec, []);
        // It stops as soon as it has handed over its ranges.
        spec["terminationGracePeriodSeconds"] = grace_period(cohorts.capacity.0).as_secs().into();
        spec
    }

    /// What the pods of both pools have in common.
    pub(super) fn cohort_spec(
        self,
        pool: Pool,
        flags: impl Iterator<Item = String>,
        ports: &[(&str, u16)],
        memory: Memory,
        resources: &Opaque,
    ) -> Value {
        let tls_bytes =
            if self.cluster.spec.security.tls_secret.is_empty() { 0 } else { TLS_BYTES };
        let identity = [
            pool.role().to_owned(),
            "--name=$(POD_NAME)".to_owned(),
            format!("--cluster-id={}", self.cluster.uid().unwrap_or_default()),
        ];
        let container = json!({
            "args": identity.into_iter().chain(flags).chain(listen_flags(ports)).collect::<Vec<_>>(),
            "ports": container_ports(ports),
            // One that hangs loses its ranges, and is replaced.
            "readinessProbe": control_probe(),
            "resources": {
                "requests": {"cpu": self.cpu_request(Role::Cohort(pool)), "memory": Size(memory.request_bytes)},
                "limits": {"memory": Size(memory.limit_bytes + tls_bytes)},
            },
        });
        let mut spec = self.pod_spec(Role::Cohort(pool), container, resources);
        let account = &self.cluster.spec.pods.service_account_name;
        spec["serviceAccountName"] = json!(Some(account).filter(|name| !name.is_empty()));
        spec["automountServiceAccountToken"] = false.into();
        spec
    }
}
