//! The server of this cluster's site in a geo store, and what it needs.

use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{ConfigMap, PersistentVolumeClaim, Service},
};
use kube::ResourceExt;
use serde_json::json;
use tidecache_api::{names, ports};
use tidecache_crds::{Geo, ServiceSettings};

use super::{
    Objects, Role, container_ports, control_probe, guards::Rights, listen_flags,
    mounts::SECRETS_FOLDER, services::service_ports,
};

const CONTROL: (&str, u16) = ("control", ports::CONTROL);
const PEERS: (&str, u16) = ("peers", ports::PEERS);

impl Objects<'_> {
    fn site_name(self) -> String {
        names::site(&self.name())
    }

    /// What `tidecache dev` does without.
    pub(super) fn check_geo(geo: &Geo) -> Result<(), String> {
        let (field, reason) = geo.name_problem();
        match geo.sites.iter().position(|site| site.name != geo.site && site.endpoint.is_empty()) {
            Some(n) => Err(format!("spec.geo.sites[{n}].endpoint is needed on Kubernetes")),
            None if geo.tls_secret.is_empty() => {
                Err("spec.geo.tlsSecret is needed on Kubernetes".to_owned())
            }
            // Otherwise a change to the order of sites, one cluster at a time, would give two.
            None if geo.planner.is_empty() => {
                Err("spec.geo.planner is needed on Kubernetes".to_owned())
            }
            None => reason.map_or(Ok(()), |reason| Err(format!("spec.{field} {reason}"))),
        }
    }

    pub fn site_deployment(self, geo: &Geo) -> Deployment {
        let name = self.site_name();
        let ports = [CONTROL, PEERS];
        let args = [
            "site".to_owned(),
            geo.flag(),
            format!("--cluster-id={}", self.cluster.uid().unwrap_or_default()),
            format!("--plans-map={name}"),
            format!("--peer-tls={SECRETS_FOLDER}/{}", geo.tls_secret),
        ];
        let container = json!({
            // Kubernetes would expand $(NAME) in a group's prefix.
            "args": Vec::from_iter(args.map(|arg| arg.replace('$', "$$")).into_iter().chain(listen_flags(&ports))),
            "ports": container_ports(&ports),
            "readinessProbe": control_probe(),
            "resources": {"requests": {"cpu": self.cpu_request(Role::Site), "memory": "128Mi"}},
        });
        let mut pod =
            self.pod_spec(Role::Site, container, &geo.resources.clone().unwrap_or_default());
        self.mount(&mut pod, [geo.tls_secret.as_str()], &[]);
        self.mount_claim(&mut pod, &name);
        pod["serviceAccountName"] = name.clone().into();
        pod["automountServiceAccountToken"] = (geo.planner() == geo.site).into();
        let spec = json!({
            "replicas": 1,
            "selector": {"matchLabels": self.selector(Role::Site)},
            "strategy": {"type": "Recreate"},
            "template": {"metadata": self.pod_metadata(Role::Site), "spec": pod},
        });
        self.object(name, Role::Site, json!({"spec": spec}))
    }

    /// The Services for coordinators, and for other sites.
    pub fn site_services(self, geo: &Geo) -> [Service; 2] {
        let service = |name, port, settings: ServiceSettings| {
            self.client_service(
                name,
                Role::Site,
                &settings,
                json!({"ports": service_ports(&[port])}),
            )
        };
        let annotations = geo.service_annotations.clone();
        let for_peers = ServiceSettings { type_: geo.service_type, annotations };
        [
            service(self.site_name(), CONTROL, ServiceSettings::default()),
            service(format!("{}-geo", self.name()), PEERS, for_peers),
        ]
    }

    pub fn site_claim(self, geo: &Geo) -> PersistentVolumeClaim {
        self.unowned_claim(self.site_name(), Role::Site, &geo.disk)
    }

    /// The ConfigMap is empty, since its data is the site's.
    pub fn plans_map(self) -> ConfigMap {
        self.object(self.site_name(), Role::Site, json!({}))
    }

    pub fn site_rights(self) -> Rights {
        let rule = json!({"apiGroups": [""], "resources": ["configmaps"], "resourceNames": [self.site_name()], "verbs": ["get", "update"]});
        self.rights(self.site_name(), Role::Site, vec![rule])
    }
}
