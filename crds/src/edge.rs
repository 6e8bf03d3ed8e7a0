//! The edge pool's part of the spec. The doc comments are what `kubectl explain` shows.

use std::{collections::BTreeSet, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Opaque, Origin, Size, Span,
    validate::{self, CAPACITY, MAX_COHORTS, TTL, edge as rules},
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
    /// How long chunks and blocks that nobody reads stay cached. The pool can scale in only once they go.
    #[schemars(extend("x-kubernetes-validations" = [rules::PERIOD.cel()]))]
    pub keep_idle: Span,
    /// The time between passes that rebuild missing chunks and remove garbage.
    #[schemars(extend("x-kubernetes-validations" = [rules::PERIOD.cel()]))]
    pub repair_every: Span,
    /// How long a multipart upload may go without a new part before a pass aborts it.
    #[schemars(extend("x-kubernetes-validations" = [rules::PERIOD.cel()]))]
    pub abandon_after: Span,
    /// Under these, clients can name a bucket in the host: with s3.example.com, as in
    /// media.s3.example.com. localhost is always one.
    #[schemars(length(max = rules::MAX_BUCKETS), inner(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::DOMAIN.regex)))]
    pub domains: Vec<String>,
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
            domains: Vec::new(),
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
            .chain(self.disk().map(|disk| format!("--disk-size={}", disk.size)))
            .chain(self.domains.iter().map(|domain| format!("--domain={domain}")))
            .chain(self.buckets.iter().map(|bucket| format!("--bucket={}", json(bucket))))
            .collect()
    }

    /// A bucket with a keeper implies one.
    pub fn disk(&self) -> Option<Disk> {
        let implied = || self.buckets.iter().any(Bucket::is_kept).then(Disk::default);
        self.cohorts.disk.clone().or_else(implied).filter(|_| !self.buckets.is_empty())
    }

    /// The part of each disk that is set aside for dirty data.
    pub fn dirty_bytes(&self) -> u64 {
        self.buckets.iter().map(Bucket::dirty_bytes).fold(0, u64::saturating_add)
    }

    /// The memory that each cohort may need for volumes, beside its capacity.
    pub fn page_bytes(&self) -> u64 {
        self.buckets.iter().flat_map(|bucket| bucket.volumes).map(|volumes| volumes.cache.0).sum()
    }

    /// For a cluster that is about to end: its keepers then flush, and resign.
    pub fn stop_keeping(&mut self) {
        for bucket in self.buckets.iter_mut().filter(|bucket| bucket.is_kept()) {
            bucket.write_policy = WritePolicy::default();
            bucket.write_back = None;
            bucket.volumes = None;
        }
    }

    /// The origins of all its buckets.
    pub fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.buckets.iter().flat_map(|bucket| &bucket.origins)
    }

    /// The Secrets of its origins.
    pub fn secrets(&self) -> BTreeSet<&str> {
        let all = self.origins().flat_map(|origin| [&origin.credentials_secret, &origin.ca_secret]);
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
    /// The memory of one cohort's chunks, blocks and manifests.
    #[schemars(extend("x-kubernetes-validations" = [CAPACITY.cel()]))]
    pub capacity: Size,
    /// A persistent volume for each cohort, beneath its memory. Write-back and volumes imply one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<Disk>,
    /// A container's requests and limits. Each replaces the one that follows from the capacity.
    pub resources: Opaque,
}

impl Default for EdgeCohorts {
    fn default() -> Self {
        Self { min: 1, max: 4, capacity: Size(1 << 30), disk: None, resources: Opaque::default() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Disk {
    /// The claim's size. An edge cohort's must be 1.25 times what is set aside for dirty data.
    #[schemars(extend("x-kubernetes-validations" = [rules::DISK.cel()]))]
    pub size: Size,
    /// Empty is the Kubernetes cluster's default class.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::CLASS.regex))]
    pub storage_class_name: String,
}

impl Default for Disk {
    fn default() -> Self {
        Self { size: Size(10 << 30), storage_class_name: String::new() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rules::enough_origins_cel(), rules::only_plain_cel("revalidateAfter"), rules::only_plain_cel("serveStaleFor"), rules::only_plain_cel("volumes")]))]
pub struct Bucket {
    /// The name that clients use. With erasure, it is part of every name on the origins.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), extend("x-kubernetes-validations" = [rules::BUCKET.cel()]))]
    pub name: String,
    /// WriteThrough offers what is written to the cache; WriteAround caches only what is read;
    /// WriteBack answers once a disk has the write, and sends it to the origin later.
    #[serde(default)]
    pub write_policy: WritePolicy,
    /// The limits of write-back. With it, a request can ask for write-back under any writePolicy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_back: Option<WriteBack>,
    /// How long an object's ETag is trusted. By default, the origin is asked on every read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [TTL.cel()]))]
    pub revalidate_after: Option<Span>,
    /// While the origin is down, how long past revalidateAfter a cached object is still served.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [TTL.cel()]))]
    pub serve_stale_for: Option<Span>,
    /// The sites whose pages may use the bucket from a browser, such as https://shop.example, or *. By
    /// default any may if requests must be signed, and none if not.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = validate::MAX_LIST_ENTRIES), inner(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::SITE.regex)))]
    pub cors_origins: Vec<String>,
    /// Lets the bucket hold block volumes, served over gRPC and NBD.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub volumes: Option<Volumes>,
    /// How objects are striped and cached. Without it, a bucket with one origin is cached as it is,
    /// and any other has the defaults.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub erasure: Option<Erasure>,
    /// One existing bucket, or at least data + parity for chunks. Writes go on while that many are up.
    #[schemars(length(max = rules::MAX_ORIGINS))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["url", "endpoint"]))]
    pub origins: Vec<Origin>,
}

impl Bucket {
    /// Whether it is its one origin, cached as it is.
    pub fn is_plain(&self) -> bool {
        self.erasure.is_none() && self.origins.len() == 1
    }

    /// Whether it can have dirty data, and so needs a keeper.
    pub fn is_kept(&self) -> bool {
        self.max_dirty_bytes() > 0 || self.volumes.is_some()
    }

    /// 0 if its objects are never written back.
    pub fn max_dirty_bytes(&self) -> u64 {
        let implied = (self.write_policy == WritePolicy::WriteBack).then(WriteBack::default);
        self.write_back.or(implied).map_or(0, |limits| limits.max_dirty.0)
    }

    /// A volume's log grows to 1.5 times the page cache, and is then written anew beside itself.
    pub fn dirty_bytes(&self) -> u64 {
        let logs = self.volumes.map_or(0, |volumes| volumes.cache.0.saturating_mul(3));
        self.max_dirty_bytes().saturating_add(logs)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct WriteBack {
    /// How long an object or a volume's page stays dirty while there is room.
    #[schemars(extend("x-kubernetes-validations" = [rules::FLUSH_AFTER.cel()]))]
    pub flush_after: Span,
    /// The most that dirty objects take. Past it, writes wait for the origin.
    #[schemars(extend("x-kubernetes-validations" = [rules::DISK.cel()]))]
    pub max_dirty: Size,
}

impl Default for WriteBack {
    fn default() -> Self {
        Self { flush_after: Span(Duration::from_secs(5)), max_dirty: Size(1 << 30) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Volumes {
    /// The pool of 4 KiB pages that the bucket's volumes share, beside the cohort's capacity.
    #[schemars(extend("x-kubernetes-validations" = [rules::PAGE_POOL.cel()]))]
    pub cache: Size,
}

impl Default for Volumes {
    fn default() -> Self {
        Self { cache: Size(256 << 20) }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WritePolicy {
    #[default]
    WriteThrough,
    WriteAround,
    WriteBack,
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
