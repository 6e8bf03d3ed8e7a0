//! What is particular to edge cohorts' pods, and their Service.

use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;
use serde_json::{Value, json};
use tidecache_api::{ports, v1::Pool};

use super::{Objects, Role, mounts::SECRETS_FOLDER, service_ports};

const CLIENT_PORTS: &[(&str, u16)] =
    &[("s3", ports::S3), ("grpc", ports::GRPC), ("nbd", ports::NBD)];
/// Blocks on their way to and from the disk, and volumes' objects on their way to the origin.
const DISK_BYTES: u64 = 192 << 20;
/// The program, its connections, and the stripes on their way in and out.
const PROCESS_BYTES: u64 = 640 << 20;
/// The time for handing over its ranges, and then finishing the transfers in progress.
const STOP_SECONDS: u32 = 90;

/// The memory limit of an edge cohort's pod, with an allowance for heap fragmentation.
pub fn edge_memory_limit_bytes(capacity_bytes: u64) -> u64 {
    (capacity_bytes + capacity_bytes / 4 + PROCESS_BYTES).next_multiple_of(1 << 20)
}

impl Objects<'_> {
    pub(super) fn edge_spec(self) -> Value {
        let edge = &self.cluster.spec.edge;
        let flags = edge.flags().into_iter().chain([format!("--secrets={SECRETS_FOLDER}")]);
        let ports = [CLIENT_PORTS, &[("control", ports::CONTROL)]].concat();
        let mut spec = self.cohort_spec(
            Pool::Edge,
            flags,
            &ports,
            |capacity| {
                edge_memory_limit_bytes(capacity + edge.page_bytes())
                    + edge.disk().map_or(0, |_| DISK_BYTES)
            },
            &edge.cohorts.resources,
        );
        self.mount_secrets(&mut spec, edge.secrets());
        // A large upload to an existing bucket waits in a temporary file, and the root is read-only.
        let push = |list: &mut Value, entry| list.as_array_mut().map(|list| list.push(entry));
        push(&mut spec["volumes"], json!({"name": "spool", "emptyDir": {}}));
        push(
            &mut spec["containers"][0]["volumeMounts"],
            json!({"name": "spool", "mountPath": "/tmp"}),
        );
        spec["terminationGracePeriodSeconds"] = STOP_SECONDS.into();
        spec
    }

    fn edge_service_name(self) -> String {
        format!("{}-s3", self.name())
    }

    pub fn edge_service(self) -> Service {
        let role = Role::Cohort(Pool::Edge);
        // The cohort that a client reaches is its near layer.
        let nearest =
            if self.operator.kubernetes_minor >= 34 { "PreferSameNode" } else { "PreferClose" };
        let spec = json!({"selector": self.selector(role), "ports": service_ports(CLIENT_PORTS), "trafficDistribution": nearest});
        self.object(self.edge_service_name(), role, json!({"spec": spec}))
    }

    /// Where S3 clients in the Kubernetes cluster connect. Empty if there is no bucket.
    pub fn s3_endpoint(self) -> String {
        let edge = &self.cluster.spec.edge;
        let namespace = self.cluster.namespace().unwrap_or_default();
        if edge.buckets.is_empty() {
            return String::new();
        }
        let scheme =
            if self.cluster.spec.security.tls_secret.is_empty() { "http" } else { "https" };
        format!("{scheme}://{}.{namespace}.svc:{}", self.edge_service_name(), ports::S3)
    }
}
