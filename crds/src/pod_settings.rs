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
