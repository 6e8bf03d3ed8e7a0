//! The Services, and the addresses that they give.

use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;
use serde_json::{Value, json};
use tidecache_api::{labels, ports, v1::Pool};
use tidecache_crds::ServiceSettings;

use super::{ADMIN_PORT, CLIENT_PORTS, EDGE_PORTS, INTERNAL_PORTS, Objects, Role};

/// A service mesh passes on a `tcp` port's bytes as they are. Left to guess, it would stall NBD, whose
/// server speaks first, and might change the path of an S3 request, which is signed.
fn port(name: &str, number: u16) -> Value {
    json!({"name": name, "port": number, "appProtocol": "tcp"})
}

pub(super) fn service_ports(ports: &[(&str, u16)]) -> Vec<Value> {
    let named = |&(name, number): &(&str, u16)| {
        let mut port = port(name, number);
        port["targetPort"] = name.into();
        port
    };
    ports.iter().map(named).collect()
}

impl Objects<'_> {
    /// The coordinators' Service.
    pub fn service(self) -> Service {
        let spec = &self.cluster.spec;
        let mut ports = service_ports(&[CLIENT_PORTS, &[ADMIN_PORT]].concat());
        if spec.security.tls_secret.is_empty() {
            // A mesh can then spread the calls of one connection over the coordinators.
            let grpc = ports.iter_mut().filter(|port| port["port"] == ports::GRPC);
            grpc.for_each(|port| port["appProtocol"] = "grpc".into());
        }
        let dedicated = spec.tenant_ports();
        ports.extend(dedicated.map(|(_, number)| port(&format!("memcached-{number}"), number)));
        self.client_service(
            self.name(),
            Role::Coordinator,
            &spec.services.keys,
            json!({"ports": ports}),
        )
    }

    pub fn edge_service(self) -> Service {
        // The cohort that a client reaches is its near layer.
        let minor = self.operator.installation.kubernetes_minor;
        let nearest = if minor >= 34 { "PreferSameNode" } else { "PreferClose" };
        let spec = json!({"ports": service_ports(EDGE_PORTS), "trafficDistribution": nearest});
        let settings = &self.cluster.spec.services.edge;
        self.client_service(self.edge_service_name(), Role::Cohort(Pool::Edge), settings, spec)
    }

    pub(super) fn client_service(
        self,
        name: String,
        role: Role,
        settings: &ServiceSettings,
        mut spec: Value,
    ) -> Service {
        spec["selector"] = self.selector(role);
        // The default is left out, so that the operator undoes no type that was patched in.
        spec["type"] = json!(Some(settings.type_).filter(|&it| it != Default::default()));
        let metadata = json!({"annotations": settings.annotations});
        self.object(name, role, json!({"metadata": metadata, "spec": spec}))
    }

    /// Headless, for clients that go straight to the cohorts.
    pub fn cohort_service(self) -> Service {
        let role = Role::Cohort(Pool::Keys);
        let spec = json!({"clusterIP": "None", "selector": self.selector(role), "ports": service_ports(CLIENT_PORTS)});
        self.object(format!("{}-cohorts", self.name()), role, json!({"spec": spec}))
    }

    /// Nothing dials this Service. It tells a service mesh of the ports on which the cluster's pods
    /// reach one another by address, as they do before they are ready.
    pub fn internal_service(self) -> Service {
        let spec = json!({
            "clusterIP": "None",
            "publishNotReadyAddresses": true,
            "selector": {labels::CLUSTER: self.name()},
            "ports": Vec::from_iter(INTERNAL_PORTS.iter().map(|&(name, number)| port(name, number))),
        });
        self.object(format!("{}-internal", self.name()), Role::Coordinator, json!({"spec": spec}))
    }

    fn edge_service_name(self) -> String {
        format!("{}-s3", self.name())
    }

    /// Where clients in the Kubernetes cluster connect.
    pub fn endpoint(self) -> String {
        format!(
            "{}.{}.svc:{}",
            self.name(),
            self.cluster.namespace().unwrap_or_default(),
            ports::GRPC
        )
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::{
        super::tests::{operator, with_spec},
        *,
    };

    #[test]
    fn for_istio_a_service_declares_each_port_of_each_pod_with_its_protocol() {
        let objects = Objects { cluster: &with_spec("{}"), operator: &operator() };
        let numbers = |ports: &Value, field: &str| {
            BTreeSet::from_iter(ports.as_array().unwrap().iter().map(|port| port[field].as_u64()))
        };
        let internal = json!(objects.internal_service().spec);
        assert_eq!(internal["publishNotReadyAddresses"], true);
        let coordinator = json!(objects.deployment(1))["spec"]["template"].take();
        for (pod, service) in [
            (json!(objects.cohort_pod(Pool::Keys, "c", false)), objects.cohort_service()),
            (json!(objects.cohort_pod(Pool::Edge, "e", false)), objects.edge_service()),
            (coordinator, objects.service()),
        ] {
            let ports = json!(service.spec)["ports"].take();
            assert!(ports.as_array().unwrap().iter().all(|port| port["appProtocol"].is_string()));
            let declared = &numbers(&ports, "port") | &numbers(&internal["ports"], "port");
            let opened = numbers(&pod["spec"]["containers"][0]["ports"], "containerPort");
            assert!(opened.is_subset(&declared), "{opened:?} in {declared:?}");
        }
    }

    #[test]
    fn a_service_takes_its_own_type_and_annotations() {
        let spec = r#"{"services": {"edge": {"type": "LoadBalancer", "annotations": {"a": "b"}}}}"#;
        let objects = Objects { cluster: &with_spec(spec), operator: &operator() };
        let shown = |service: Service| {
            let service = json!(service);
            json!([service["spec"]["type"], service["metadata"]["annotations"]])
        };
        assert_eq!(shown(objects.edge_service()), json!(["LoadBalancer", {"a": "b"}]));
        assert_eq!(shown(objects.service()), json!([null, {}]));
    }
}
