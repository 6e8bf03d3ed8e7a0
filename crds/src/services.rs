//! What the spec says of Services. The doc comments are what `kubectl explain` shows.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ServiceType;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Services {
    /// The Service NAME, of the coordinators. Any type but ClusterIP exposes the admin port and
    /// tenants' memcached ports too.
    pub keys: ServiceSettings,
    /// The Service NAME-s3, of the edge cohorts.
    pub edge: ServiceSettings,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ServiceSettings {
    /// As in a Service's spec.
    #[serde(rename = "type")]
    pub type_: ServiceType,
    /// Such as those that configure a load balancer.
    pub annotations: BTreeMap<String, String>,
}
