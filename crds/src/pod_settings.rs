//! What the spec says of pods. The doc comments are what `kubectl explain` shows.

use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::validate::{self, edge as rules};

/// An object of one of Kubernetes' own types, which is checked when it is used.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Opaque(pub Map<String, Value>);

impl JsonSchema for Opaque {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Opaque".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PodSettings {
    /// Added to those of the operator, which come first.
    pub labels: BTreeMap<String, String>,
    /// Added to every pod.
    pub annotations: BTreeMap<String, String>,
    /// As in a pod's spec.
    pub node_selector: BTreeMap<String, String>,
    /// As in a pod's spec.
    pub affinity: Opaque,
    /// As in a pod's spec.
    #[schemars(length(max = validate::MAX_LIST_ENTRIES))]
    pub tolerations: Vec<Opaque>,
    /// As in a pod's spec.
    pub priority_class_name: String,
    /// As in a pod's spec.
    #[schemars(length(max = validate::MAX_LIST_ENTRIES))]
    pub image_pull_secrets: Vec<Opaque>,
    /// As in a pod's spec. They replace the preference for a zone and a node with few siblings. One
    /// with no labelSelector selects the pods of its own role.
    #[schemars(length(max = validate::MAX_LIST_ENTRIES))]
    pub topology_spread_constraints: Vec<Opaque>,
    /// The service account of key and edge cohorts. Coordinators and the site have their own.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::ACCOUNT.regex))]
    pub service_account_name: String,
    /// As in a container's spec. They come after the operator's own.
    #[schemars(length(max = validate::MAX_LIST_ENTRIES))]
    pub env: Vec<Opaque>,
    /// As in a pod's spec. Each field replaces the operator's.
    pub security_context: Opaque,
    /// Where the pods of one role may run.
    pub roles: RolePlacements,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct RolePlacements {
    /// Key cohorts. Each field that is given replaces that of pods.
    pub cohorts: Placement,
    /// Coordinators. Each field that is given replaces that of pods.
    pub coordinators: Placement,
    /// Edge cohorts. Each field that is given replaces that of pods.
    pub edge: Placement,
    /// The geo store's site. Each field that is given replaces that of pods.
    pub site: Placement,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Placement {
    /// As in pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<BTreeMap<String, String>>,
    /// As in pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Opaque>,
    /// As in pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = validate::MAX_LIST_ENTRIES))]
    pub tolerations: Option<Vec<Opaque>>,
    /// As in pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = validate::MAX_LIST_ENTRIES))]
    pub topology_spread_constraints: Option<Vec<Opaque>>,
}

impl RolePlacements {
    /// Each with the name of its field.
    pub fn all(&self) -> [(&'static str, &Placement); 4] {
        let Self { cohorts, coordinators, edge, site } = self;
        [("cohorts", cohorts), ("coordinators", coordinators), ("edge", edge), ("site", site)]
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Observability {
    /// How the pods log.
    pub log_format: LogFormat,
    /// An OTLP collector's gRPC address, such as http://collector:4317. Empty sends no traces.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::ENDPOINT.regex))]
    pub otlp_endpoint: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum LogFormat {
    #[default]
    Json,
    Text,
}
