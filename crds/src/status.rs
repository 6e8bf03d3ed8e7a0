//! What the operator reports.

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_DECISIONS: usize = 20;

/// The state of the cache. Entries, fill and evictions can lag by ten seconds.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheClusterStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// Ready, Scaling, Saturated, Stalled, HotKey and Reconciled; with two copies, Redundant; with
    /// read-through, ReadThroughFailing; with buckets, Degraded; with disks, Flushing; with geo,
    /// GeoReady.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The gRPC address for clients in the Kubernetes cluster.
    pub endpoint: String,
    /// The S3 address for clients in the Kubernetes cluster, if there is a bucket.
    pub s3_endpoint: String,
    /// The Secret with the credentials that clients need, if they need any.
    pub credentials_secret: String,
    /// The labels of the key cohorts, for the scale subresource.
    pub selector: String,
    /// The key cohorts that own a range or hold a replica.
    pub cohorts: i32,
    /// The edge cohorts that own a range.
    pub edge_cohorts: i32,
    /// The entries in all key cohorts.
    pub entries: i64,
    /// The memory in use, as a share of those cohorts' capacity.
    pub fill_percent: i32,
    /// The entries that today's cohorts have evicted for lack of room.
    pub evictions: i64,
    /// What each pool's memory earns, once it has had reads.
    pub sizing: Vec<SizingFigures>,
    /// Those of spec.tenants.
    pub tenants: Vec<TenantFigures>,
    /// The last 20 scaling decisions, oldest first.
    pub decisions: Vec<Decision>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct SizingFigures {
    /// keys or edge.
    pub pool: String,
    /// The share of the recent reads that a pool of the present size hits.
    pub hit_percent: f64,
    /// The same with one cohort more.
    pub hit_percent_with_one_more: f64,
    /// The same with one cohort fewer.
    pub hit_percent_with_one_fewer: f64,
    /// The cohorts that could go at a cost of under a tenth of a point.
    pub cohorts_earning_nothing: i32,
    /// With spec.scaling.breakEven, the size at which misses and memory cost least together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cohorts_that_pay: Option<i32>,
}

/// A cohort was launched, drained or removed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Decision {
    /// When it was carried out.
    pub at: Time,
    /// What was done, and why.
    pub text: String,
}

impl Decision {
    /// Adds one that has just been carried out, and forgets the oldest.
    pub fn note(recent: &mut Vec<Self>, text: String) {
        recent.drain(..(recent.len() + 1).saturating_sub(MAX_DECISIONS));
        recent.push(Self { at: Time(Timestamp::now()), text });
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct TenantFigures {
    /// As in spec.tenants.
    pub name: String,
    /// The Secret with its password.
    pub credentials_secret: String,
    /// Why that cannot be used, if so.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub problem: String,
    /// Its part of the entries that it holds.
    pub charged_bytes: i64,
    /// The part of them that other tenants are charged.
    pub saved_bytes: i64,
    /// The share of its reads that were hits.
    pub hit_percent: i32,
    /// The share of its writes and shared hits that caused more than one eviction.
    pub ripple_percent: i32,
}
