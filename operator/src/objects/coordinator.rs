//! The coordinators' Deployment, and what they need from the API server.

use k8s_openapi::api::{apps::v1::Deployment, coordination::v1::Lease, core::v1::ConfigMap};
use serde_json::json;
use tidecache_api::{names, ports, v1::Pool};

use super::{
    ADMIN_PORT, CLIENT_PORTS, Objects, Role, container_ports, guards::Rights, listen_flags,
};

/// A stopping coordinator serves on for this long, while its Service drops it.
const UNLIST_SECONDS: u32 = 3;

impl Objects<'_> {
    pub fn coordinator_name(self) -> String {
        format!("{}-coordinator", self.name())
    }

    pub fn deployment(self, replicas: usize) -> Deployment {
        let mut args = vec!["coordinator".to_owned(), format!("--cluster={}", self.name())];
        let ports = [CLIENT_PORTS, &[ADMIN_PORT, ("control", ports::CONTROL)]].concat();
        args.extend(listen_flags(&ports));
        let container = json!({
            "args": args,
            "ports": container_ports(&ports),
            "readinessProbe": {"httpGet": {"path": "/readyz", "port": "admin"}, "periodSeconds": 1, "timeoutSeconds": 3},
            "lifecycle": {"preStop": {"sleep": {"seconds": UNLIST_SECONDS}}},
            "resources": {"requests": {"cpu": self.cpu_request(Role::Coordinator), "memory": "64Mi"}},
        });
        let mut pod =
            self.pod_spec(Role::Coordinator, container, &self.cluster.spec.coordinators.resources);
        self.mount_secrets(&mut pod, []);
        pod["serviceAccountName"] = self.coordinator_name().into();
        let spec = json!({
            "replicas": replicas,
            "selector": {"matchLabels": self.selector(Role::Coordinator)},
            "strategy": {"rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}},
            "template": {"metadata": self.pod_metadata(Role::Coordinator), "spec": pod},
        });
        self.object(self.coordinator_name(), Role::Coordinator, json!({"spec": spec}))
    }

    pub fn coordinator_rights(self) -> Rights {
        let rings = Pool::ALL.map(|pool| names::ring(&self.name(), pool));
        let mut rules = vec![
            json!({"apiGroups": ["tidecache.dev"], "resources": ["cacheclusters"], "resourceNames": [self.name()], "verbs": ["get", "list", "watch"]}),
            json!({"apiGroups": [""], "resources": ["pods"], "verbs": ["list", "watch"]}),
            json!({"apiGroups": [""], "resources": ["configmaps"], "resourceNames": rings, "verbs": ["get", "update"]}),
            json!({"apiGroups": ["coordination.k8s.io"], "resources": ["leases"], "resourceNames": [rings[0]], "verbs": ["get", "patch"]}),
        ];
        let secrets: Vec<_> = self
            .cluster
            .spec
            .tenants
            .iter()
            .map(|tenant| tenant.secret_name(&self.name()))
            .collect();
        // With no names, the rule would be for every Secret.
        if !secrets.is_empty() {
            rules.push(json!({"apiGroups": [""], "resources": ["secrets"], "resourceNames": secrets, "verbs": ["get"]}));
        }
        self.rights(self.coordinator_name(), Role::Coordinator, rules)
    }

    /// The ConfigMap is empty, since its data is the coordinators'.
    pub fn ring_map(self, pool: Pool) -> ConfigMap {
        self.object(names::ring(&self.name(), pool), Role::Coordinator, json!({}))
    }

    pub fn lease(self) -> Lease {
        self.object(names::ring(&self.name(), Pool::Keys), Role::Coordinator, json!({}))
    }
}
