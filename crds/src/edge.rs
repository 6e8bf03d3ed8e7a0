//! The edge pool's part of the spec. The doc comments are what `kubectl explain` shows.

use std::{collections::BTreeSet, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Opaque, Size, Span,
    validate::{self, CAPACITY, MAX_COHORTS, edge as rules},
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Edge {
    /// The nodes that serve and cache the buckets. There are none while there is no bucket.
    pub cohorts: EdgeCohorts,
    /// What clients see as S3 buckets.
    #[schemars(length(max = rules::MAX_BUCKETS))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub buckets: Vec<Bucket>,
    /// How long chunks that nobody reads stay cached. The pool can scale in only once they go.
    #[schemars(extend("x-kubernetes-validations" = [rules::PERIOD.cel()]))]
    pub keep_idle: Span,
    /// The time between passes that rebuild missing chunks and remove garbage.
    #[schemars(extend("x-kubernetes-validations" = [rules::PERIOD.cel()]))]
    pub repair_every: Span,
    /// How long a multipart upload may go without a new part before a pass aborts it.
    #[schemars(extend("x-kubernetes-validations" = [rules::PERIOD.cel()]))]
    pub abandon_after: Span,
}

impl Default for Edge {
    fn default() -> Self {
        let hours = |count: u64| Span(Duration::from_secs(count * 3600));
        Self {
            cohorts: EdgeCohorts::default(),
            buckets: Vec::new(),
            keep_idle: hours(6),
            repair_every: hours(6),
            abandon_after: hours(24),
        }
    }
}

impl Edge {
    /// The flags of `tidecache edge` that come from the spec. A cohort that was started with
    /// others is out of date.
    pub fn flags(&self) -> Vec<String> {
        let json = |bucket| serde_json::to_string(bucket).expect("a bucket is plain data");
        let flags = [
            format!("--capacity={}", self.cohorts.capacity),
            format!("--keep-idle={}", self.keep_idle),
            format!("--repair-every={}", self.repair_every),
            format!("--abandon-after={}", self.abandon_after),
        ];
        flags
            .into_iter()
            .chain(self.buckets.iter().map(|bucket| format!("--bucket={}", json(bucket))))
            .collect()
    }

    /// The Secrets of its origins.
    pub fn secrets(&self) -> BTreeSet<&str> {
        let origins = self.buckets.iter().flat_map(|bucket| &bucket.origins);
        let all = origins.map(|origin| &origin.credentials_secret);
        all.map(String::as_str).filter(|name| !name.is_empty()).collect()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [validate::min_within_max_cel()]))]
pub struct EdgeCohorts {
    /// The fewest edge cohorts.
    #[schemars(range(min = 1, max = MAX_COHORTS))]
    pub min: i32,
    /// The most edge cohorts. Once they are full, they evict.
    #[schemars(range(min = 1, max = MAX_COHORTS))]
    pub max: i32,
    /// The memory of one cohort's chunks and manifests.
    #[schemars(extend("x-kubernetes-validations" = [CAPACITY.cel()]))]
    pub capacity: Size,
    /// A container's requests and limits. Each replaces the one that follows from the capacity.
    pub resources: Opaque,
}

impl Default for EdgeCohorts {
    fn default() -> Self {
        Self { min: 1, max: 4, capacity: Size(1 << 30), resources: Opaque::default() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rules::enough_origins_cel()]))]
pub struct Bucket {
    /// The name that clients use. It is also part of every name on the origins.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), extend("x-kubernetes-validations" = [rules::BUCKET.cel()]))]
    pub name: String,
    /// WriteThrough offers what is written to the cache; WriteAround caches only what is read.
    #[serde(default)]
    pub write_policy: WritePolicy,
    /// How objects are striped and cached. Without it, each of its fields has its default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub erasure: Option<Erasure>,
    /// Where chunks are stored: at least data + parity. Writes go on while that many are up.
    #[schemars(length(max = rules::MAX_ORIGINS))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["url", "endpoint"]))]
    pub origins: Vec<Origin>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WritePolicy {
    #[default]
    WriteThrough,
    WriteAround,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rules::half_life_applies_cel()]))]
pub struct Erasure {
    /// K: the chunks that a stripe is cut into.
    #[schemars(range(min = 1, max = rules::MAX_DATA))]
    pub data: i32,
    /// R: the origins that can be lost.
    #[schemars(range(min = 1, max = rules::MAX_PARITY))]
    pub parity: i32,
    /// Which chunks are cached.
    pub policy: ChunkPolicy,
    /// For Aca and Acr, the reads after which popularity has halved. By default it tunes itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub half_life: Option<i64>,
}

impl Default for Erasure {
    fn default() -> Self {
        Self { data: 6, parity: 3, policy: ChunkPolicy::Aca, half_life: None }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ChunkPolicy {
    Aca,
    Acr,
    Lru,
    Lfu,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Origin {
    /// s3://BUCKET or s3://BUCKET/PREFIX. Under tidecache dev, file://FOLDER too.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), extend("x-kubernetes-validations" = [rules::S3_URL.cel()]))]
    pub url: String,
    /// The store's http or https address. Empty is AWS.
    #[serde(default)]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::ENDPOINT.regex))]
    pub endpoint: String,
    /// The region that requests are signed for.
    #[serde(default = "default_region")]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::REGION.regex))]
    pub region: String,
    /// A Secret with AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and perhaps AWS_SESSION_TOKEN. Empty
    /// sends requests unsigned.
    #[serde(default)]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::SECRET.regex))]
    pub credentials_secret: String,
}

fn default_region() -> String {
    "us-east-1".to_owned()
}
