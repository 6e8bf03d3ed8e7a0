//! What a user asks for. The doc comments are what `kubectl explain` shows.

#![allow(clippy::duplicated_attributes, reason = "printer columns of one type are no duplicates")]

use std::time::Duration;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    CacheClusterStatus, Edge, Geo, Observability, Opaque, PodSettings, Security, Services, Size,
    Span, Tenant,
    validate::{
        self, BREAK_EVEN, CAPACITY, MAX_COHORTS, MAX_COORDINATORS, MAX_URL_CHARS, SCALE_IN_AFTER,
        SILENT_AFTER, TIMEOUT, TTL, URL,
    },
};

/// A cache that sizes itself.
#[derive(CustomResource, Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "tidecache.dev",
    version = "v1alpha1",
    kind = "CacheCluster",
    doc = "A cache that sizes itself.",
    shortname = "tide",
    namespaced,
    status = "CacheClusterStatus",
    scale(
        spec_replicas_path = ".spec.cohorts.min",
        status_replicas_path = ".status.cohorts",
        label_selector_path = ".status.selector"
    ),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].status"
    ),
    printcolumn(name = "Cohorts", type_ = "integer", json_path = ".status.cohorts"),
    printcolumn(name = "Edge", type_ = "integer", json_path = ".status.edgeCohorts"),
    printcolumn(name = "Entries", type_ = "integer", json_path = ".status.entries"),
    printcolumn(name = "Fill%", type_ = "integer", json_path = ".status.fillPercent"),
    printcolumn(
        name = "Scaling",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Scaling\")].reason"
    ),
    printcolumn(
        name = "Endpoint",
        type_ = "string",
        json_path = ".status.endpoint",
        priority = "1"
    ),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [validate::tenants::own_secret_cel()]))]
pub struct CacheClusterSpec {
    /// The cache nodes.
    pub cohorts: Cohorts,
    /// The servers that clients connect to.
    pub coordinators: Coordinators,
    /// When cohorts are added and removed, in both pools.
    pub scaling: Scaling,
    /// An HTTP service that fills misses.
    pub read_through: ReadThrough,
    /// Clients that each have their own credentials, keys and share of the memory.
    #[schemars(length(max = validate::tenants::MAX_TENANTS), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"], "x-kubernetes-validations" = validate::tenants::list_cel()))]
    pub tenants: Vec<Tenant>,
    /// Existing and erasure-coded buckets, served over S3 and gRPC, and volumes in them.
    pub edge: Edge,
    /// A linearizable store across several clusters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub geo: Option<Geo>,
    /// Credentials, TLS and the network.
    pub security: Security,
    /// Logs and traces.
    pub observability: Observability,
    /// Where all of the cluster's pods may run, and how they are marked.
    pub pods: PodSettings,
    /// How clients reach the cluster.
    pub services: Services,
    /// What coordinators and cohorts run. By default, the operator's own image.
    pub image: String,
    /// The operator then creates, changes and removes nothing. Serving and failover go on.
    pub paused: bool,
}

/// What scaling and placement need to know of one pool of cohorts.
#[derive(Debug, Clone, PartialEq)]
pub struct PoolSpec {
    pub min: usize,
    /// 0 if the pool is not wanted.
    pub max: usize,
    /// Beside those that `min` and `max` count.
    pub spare: usize,
    pub copies: usize,
    pub capacity_bytes: u64,
    pub scaling: Scaling,
    /// Those that need a keeper.
    pub kept_buckets: Vec<String>,
}

impl CacheClusterSpec {
    pub fn key_pool(&self) -> PoolSpec {
        let Cohorts { min, max, spare, capacity, copies, .. } = self.cohorts;
        PoolSpec {
            spare: spare as usize,
            copies: copies as usize,
            ..self.pool(min.max(copies), max, capacity)
        }
    }

    pub fn edge_pool(&self) -> PoolSpec {
        let cohorts = &self.edge.cohorts;
        let wanted = i32::from(!self.edge.buckets.is_empty());
        let kept = self.edge.buckets.iter().filter(|bucket| bucket.is_kept());
        PoolSpec {
            kept_buckets: kept.map(|bucket| bucket.name.clone()).collect(),
            ..self.pool(wanted * cohorts.min, wanted * cohorts.max, cohorts.capacity)
        }
    }

    fn pool(&self, min: i32, max: i32, capacity: Size) -> PoolSpec {
        PoolSpec {
            min: min as usize,
            max: max as usize,
            spare: 0,
            copies: 1,
            capacity_bytes: capacity.0,
            scaling: self.scaling.clone(),
            kept_buckets: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [validate::min_within_max_cel(), validate::copies_within_max_cel()]))]
pub struct Cohorts {
    /// The fewest cohorts.
    #[schemars(range(min = 1, max = MAX_COHORTS))]
    pub min: i32,
    /// The most cohorts, but for one more while a cohort is being replaced. Once they are full, they evict.
    #[schemars(range(min = 1, max = MAX_COHORTS))]
    pub max: i32,
    /// Cohorts that are kept started and empty, beside min and max. A launch takes one of them at once, and
    /// starts another in its place.
    #[schemars(range(min = 0, max = MAX_COHORTS))]
    pub spare: i32,
    /// The memory of one cohort's store, with its index and allocator slack.
    #[schemars(extend("maxLength" = validate::tenants::MAX_SHARE_CHARS, "x-kubernetes-validations" = [CAPACITY.cel()]))]
    pub capacity: Size,
    /// How many cohorts hold each range. With 2, a write is acknowledged by both, and there are
    /// at least two cohorts.
    #[schemars(range(min = 1, max = 2))]
    pub copies: i32,
    /// How a cohort finds an entry.
    pub index: Index,
    /// What a full cohort evicts.
    pub eviction: Eviction,
    /// A container's requests and limits. Each replaces the one that follows from the capacity.
    pub resources: Opaque,
}

impl Default for Cohorts {
    fn default() -> Self {
        Self {
            min: 1,
            max: 8,
            spare: 0,
            capacity: Size(256 << 20),
            copies: 1,
            index: Index::ExtendibleHash,
            eviction: Eviction::S3Fifo,
            resources: Opaque::default(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Index {
    ExtendibleHash,
    BPlusTree,
    CountingBloom,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Eviction {
    S3Fifo,
    Lru,
    SegmentedLru,
}

impl Cohorts {
    /// The flags of `tidecache cohort` that come from the spec. A cohort that was started with
    /// others is out of date.
    pub fn flags(&self) -> Vec<String> {
        vec![
            format!("--capacity={}", self.capacity),
            format!("--index={:?}", self.index),
            format!("--eviction={:?}", self.eviction),
        ]
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [validate::replicas_within_max_cel()]))]
pub struct Coordinators {
    /// The fewest coordinators. All of them route; one at a time changes the ring. tidecache dev runs one.
    #[schemars(range(min = 1, max = MAX_COORDINATORS))]
    pub replicas: i32,
    /// The most coordinators. By default 8, or replicas if that is more.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = MAX_COORDINATORS))]
    pub max_replicas: Option<i32>,
    /// Coordinators are added once they use more processor time than this on average. 1000 is one core.
    #[schemars(range(min = 1))]
    pub target_millicores: i64,
    /// How long a cohort may leave a coordinator unanswered before reads of its keys stop waiting. They
    /// then miss if there is one copy, and fail if there are two.
    #[schemars(extend("x-kubernetes-validations" = [SILENT_AFTER.cel()]))]
    pub silent_after: Span,
    /// What a write to a silent cohort does: wait up to 10 s for another cohort to take over, or fail at once.
    pub silent_writes: SilentWrites,
    /// A container's requests and limits.
    pub resources: Opaque,
}

impl Default for Coordinators {
    fn default() -> Self {
        Self {
            replicas: 2,
            max_replicas: None,
            target_millicores: 1000,
            silent_after: Span(Duration::from_millis(500)),
            silent_writes: SilentWrites::Wait,
            resources: Opaque::default(),
        }
    }
}

impl Coordinators {
    /// `maxReplicas`, or its default.
    pub fn most_replicas(&self) -> i32 {
        self.max_replicas.unwrap_or(8).max(self.replicas)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SilentWrites {
    Wait,
    Fail,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Scaling {
    /// The rule that launches cohorts.
    pub policy: Policy,
    /// The requests a second past which a cohort is split, however little it holds.
    #[schemars(range(min = 1))]
    pub target_rate_per_cohort: i64,
    /// How long the load must have fitted in fewer cohorts, or coordinators, before one is removed.
    #[schemars(extend("x-kubernetes-validations" = [SCALE_IN_AFTER.cel()]))]
    pub scale_in_after: Span,
    /// An entry is worth its memory if it is read about this often. A pool then grows only to the size
    /// that pays, and drops its coldest entries when less does. Without it, a pool grows to fit every entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [BREAK_EVEN.cel()]))]
    pub break_even: Option<Span>,
    /// The threshold's lowest expected rate, in requests a second. By default, it follows from the
    /// measured rates.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub delta_low: Option<i64>,
    /// The threshold's step, in entries. By default, a twentieth of the entries that a cohort holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub delta_high: Option<i64>,
}

impl Default for Scaling {
    fn default() -> Self {
        Self {
            policy: Policy::Threshold,
            target_rate_per_cohort: 50_000,
            scale_in_after: Span(Duration::from_secs(300)),
            break_even: None,
            delta_low: None,
            delta_high: None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Policy {
    Threshold,
    Forecast,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ReadThrough {
    /// What to GET on a miss, with {key} where the escaped key goes, and perhaps {keySpace}. Empty
    /// turns read-through off.
    #[schemars(length(max = MAX_URL_CHARS), extend("x-kubernetes-validations" = [URL.cel()]))]
    pub url: String,
    /// How long a fetched value is kept. 0s keeps it until it is evicted.
    #[schemars(extend("x-kubernetes-validations" = [TTL.cel()]))]
    pub ttl: Span,
    /// How long the service may take to send a whole answer.
    #[schemars(extend("x-kubernetes-validations" = [TIMEOUT.cel()]))]
    pub timeout: Span,
}

impl Default for ReadThrough {
    fn default() -> Self {
        Self {
            url: String::new(),
            ttl: Span(Duration::from_secs(3600)),
            timeout: Span(Duration::from_secs(5)),
        }
    }
}
