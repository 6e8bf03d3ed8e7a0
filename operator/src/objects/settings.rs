//! Checks the parts of the spec that the API server passes on unread.

use k8s_openapi::api::{
    core::v1::{
        Affinity, EnvVar, LocalObjectReference, PodSecurityContext, ResourceRequirements,
        Toleration, TopologySpreadConstraint,
    },
    networking::v1::NetworkPolicyPeer,
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::Objects;

/// Kubernetes' types pass over fields that they do not know, which would hide a slip of the pen.
fn check<K: Serialize + DeserializeOwned>(path: &str, given: impl Serialize) -> Result<(), String> {
    let given = json!(given);
    let read: K =
        serde_json::from_value(given.clone()).map_err(|error| format!("spec.{path}: {error}"))?;
    unknown_field(&given, &json!(read))
        .map_or(Ok(()), |field| Err(format!("spec.{path} has the unknown field {field}")))
}

fn unknown_field<'a>(given: &'a Value, read: &Value) -> Option<&'a str> {
    match given {
        Value::Array(all) => {
            all.iter().enumerate().find_map(|(n, entry)| unknown_field(entry, &read[n]))
        }
        Value::Object(fields) => fields.iter().find_map(|(name, value)| match read.get(name) {
            Some(read) => unknown_field(value, read),
            None => (!value.is_null()).then_some(name),
        }),
        _ => None,
    }
}

impl Objects<'_> {
    /// No object may be built unless this passes.
    pub fn check(self) -> Result<(), String> {
        let spec = &self.cluster.spec;
        check::<ResourceRequirements>("cohorts.resources", &spec.cohorts.resources)?;
        check::<ResourceRequirements>("coordinators.resources", &spec.coordinators.resources)?;
        check::<ResourceRequirements>("edge.cohorts.resources", &spec.edge.cohorts.resources)?;
        check::<Affinity>("pods.affinity", &spec.pods.affinity)?;
        check::<Vec<Toleration>>("pods.tolerations", &spec.pods.tolerations)?;
        check::<Vec<LocalObjectReference>>("pods.imagePullSecrets", &spec.pods.image_pull_secrets)?;
        check::<Vec<EnvVar>>("pods.env", &spec.pods.env)?;
        check::<PodSecurityContext>("pods.securityContext", &spec.pods.security_context)?;
        let spread = &spec.pods.topology_spread_constraints;
        check::<Vec<TopologySpreadConstraint>>("pods.topologySpreadConstraints", spread)?;
        for (role, own) in spec.pods.roles.all() {
            let path = |field| format!("pods.roles.{role}.{field}");
            check::<Option<Affinity>>(&path("affinity"), &own.affinity)?;
            check::<Option<Vec<Toleration>>>(&path("tolerations"), &own.tolerations)?;
            check::<Option<Vec<TopologySpreadConstraint>>>(
                &path("topologySpreadConstraints"),
                &own.topology_spread_constraints,
            )?;
        }
        let resources = spec.geo.as_ref().map(|geo| &geo.resources);
        check::<Option<ResourceRequirements>>("geo.resources", resources)?;
        // The chart's admission policy refuses these, but the CRD outlives the chart.
        spec.tenant_problems().next().map_or(Ok(()), |problem| Err(problem.to_string()))?;
        spec.edge
            .disk_problem()
            .map_or(Ok(()), |reason| Err(format!("spec.edge.cohorts.disk.size {reason}")))?;
        spec.geo.iter().try_for_each(Self::check_geo)?;
        let policy = &spec.security.network_policy;
        check::<Vec<NetworkPolicyPeer>>("security.networkPolicy.clients", &policy.clients)?;
        check::<Vec<NetworkPolicyPeer>>("security.networkPolicy.monitors", &policy.monitors)
    }
}
