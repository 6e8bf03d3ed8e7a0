//! What protects a cluster: its Secrets, rights, disruption budgets and NetworkPolicies.

use k8s_openapi::api::{
    core::v1::{Secret, ServiceAccount},
    networking::v1::NetworkPolicy,
    policy::v1::PodDisruptionBudget,
    rbac::v1::{self as rbac, RoleBinding},
};
use kube::ResourceExt;
use serde_json::{Value, json};
use tidecache_api::{labels, ports};

use super::{CLIENT_PORTS, Objects, Role};
use crate::secrets::Keys;

pub type Rights = (ServiceAccount, rbac::Role, RoleBinding);

impl Objects<'_> {
    pub(super) fn rights(self, name: String, role: Role, rules: Vec<Value>) -> Rights {
        let binding = json!({
            "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name},
            "subjects": [{"kind": "ServiceAccount", "name": name, "namespace": self.cluster.namespace()}],
        });
        (
            self.object(name.clone(), role, json!({})),
            self.object(name.clone(), role, json!({"rules": rules})),
            self.object(name, role, binding),
        )
    }

    /// The name is empty if clients need none.
    pub fn credentials_name(self) -> String {
        let security = &self.cluster.spec.security;
        match security.credentials_secret.as_str() {
            "" if !security.allow_anonymous => format!("{}-credentials", self.name()),
            name => name.to_owned(),
        }
    }

    pub fn internal_secret_name(self) -> String {
        format!("{}-internal", self.name())
    }

    pub fn secret(self, name: String, keys: Keys) -> Secret {
        self.object(name, Role::Coordinator, json!({"stringData": keys}))
    }

    /// Lets one of `count` pods be evicted at a time. Cohorts have no controller that a budget
    /// could ask how many there should be, so it has to be told.
    pub fn budget(self, role: Role, count: usize) -> PodDisruptionBudget {
        let mut spec = json!({"selector": {"matchLabels": self.selector(role)}, "unhealthyPodEvictionPolicy": "AlwaysAllow"});
        match role {
            Role::Coordinator | Role::Site => spec["maxUnavailable"] = 1.into(),
            Role::Cohort(_) => spec["minAvailable"] = count.saturating_sub(1).into(),
        }
        self.object(format!("{}-{}", self.name(), role.name()), role, json!({"spec": spec}))
    }

    pub fn network_policy(self) -> NetworkPolicy {
        let wanted = &self.cluster.spec.security.network_policy;
        let ports =
            |ports: &[u16]| Value::from_iter(ports.iter().map(|port| json!({"port": port})));
        let own = json!({"matchLabels": {labels::CLUSTER: self.name()}});
        let operator = json!({
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": self.operator.installation.namespace}},
            "podSelector": {"matchLabels": {"app.kubernetes.io/name": "tidecache", "app.kubernetes.io/component": "operator"}},
        });
        let clients = if wanted.clients.is_empty() {
            json!([{"podSelector": {}}])
        } else {
            json!(wanted.clients)
        };
        // The admin port shows every tenant's figures.
        let admin = self.cluster.spec.tenants.is_empty().then_some(ports::ADMIN);
        // A tenant's own port has no password, so only a policy of the user's may open it.
        let client_ports: Vec<_> = CLIENT_PORTS
            .iter()
            .map(|(_, port)| *port)
            .chain([ports::S3, ports::NBD])
            .chain(admin)
            .collect();
        let mut ingress = vec![
            json!({"from": [{"podSelector": own}, operator], "ports": ports(&[ports::CONTROL, ports::HOP])}),
            json!({"from": clients, "ports": ports(&client_ports)}),
        ];
        // Other sites come from anywhere, with a certificate.
        ingress.extend(
            self.cluster.spec.geo.as_ref().map(|_| json!({"ports": ports(&[ports::PEERS])})),
        );
        // An empty `from` would admit everybody.
        if !wanted.monitors.is_empty() {
            ingress.push(json!({"from": wanted.monitors, "ports": ports(&[ports::ADMIN])}));
        }
        let spec = json!({"podSelector": own, "policyTypes": ["Ingress"], "ingress": ingress});
        self.object(self.name(), Role::Coordinator, json!({"spec": spec}))
    }
}
