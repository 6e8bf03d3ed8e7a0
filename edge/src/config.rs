//! What an edge cohort is started with.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use tidecache_api::v1::WritePolicy;
use tidecache_chunks::Policy;
use tidecache_frontend::{Clients, net::Network};

#[derive(Clone)]
pub struct Config {
    pub name: String,
    pub cluster_id: String,
    pub capacity_bytes: u64,
    pub buckets: Vec<BucketConfig>,
    pub disk: Option<DiskConfig>,
    pub network: Network,
    pub clients: Clients,
    pub timing: Timing,
    pub addresses: Addresses,
}

/// What a cohort can be started with beside its [`Config`].
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The domains under which a host names a bucket, beside `localhost`.
    pub domains: Vec<String>,
    /// What `ListBuckets` gives as each bucket's date. By default, the cohort's start.
    pub created_at: Option<SystemTime>,
    /// By the bucket's name.
    pub buckets: BTreeMap<String, BucketOptions>,
}

#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct BucketOptions {
    /// How each origin is reached, in the order of the bucket's origins.
    pub access: Vec<tidecache_origin::Access>,
    /// The sites whose pages may use the bucket.
    pub cors_origins: Vec<String>,
    /// While an existing bucket's origin is down, how long past its revalidation an ETag is trusted.
    pub serve_stale_for: Duration,
}

#[derive(Debug, Clone)]
pub struct DiskConfig {
    pub folder: PathBuf,
    /// How much of the disk the cached blocks and chunks may take.
    pub cache_bytes: u64,
}

#[derive(Debug, Clone)]
pub struct BucketConfig {
    pub name: String,
    pub storage: Storage,
    pub write_policy: WritePolicy,
    /// This is set if the bucket can have dirty data, in objects or in volumes.
    pub keeping: Option<WriteBackConfig>,
}

impl BucketConfig {
    pub(crate) fn has_volumes(&self) -> bool {
        self.keeping.is_some_and(|keeping| keeping.volume_cache_bytes.is_some())
    }
}

#[derive(Debug, Clone)]
pub enum Storage {
    /// Erasure-coded over several origins.
    Striped(Striping),
    /// An existing S3 bucket, which is cached as it is.
    Plain { origin: tidecache_upstream::Config, revalidate_after: Duration },
}

impl Storage {
    pub(crate) fn striping(&self) -> Option<&Striping> {
        if let Self::Striped(striping) = self { Some(striping) } else { None }
    }
}

#[derive(Debug, Clone)]
pub struct Striping {
    pub storage: tidecache_bucket::Config,
    pub policy: Policy,
    pub half_life: Option<u64>,
}

#[derive(Debug, Clone, Copy)]
pub struct WriteBackConfig {
    /// The limit is 0 if the bucket's objects are never written back.
    pub max_dirty_bytes: u64,
    pub flush_after: Duration,
    /// This is set if the bucket has volumes.
    pub volume_cache_bytes: Option<u64>,
}

#[derive(Debug, Clone, Copy)]
pub struct Timing {
    /// A stripe or block that has not been read for this long leaves the cache.
    pub keep_idle: Duration,
    pub repair_every: Duration,
    /// A multipart upload with no new part for this long is aborted.
    pub abandon_after: Duration,
}

/// Where an edge cohort listens. Port 0 takes any free port.
#[derive(Debug, Clone, Copy)]
pub struct Addresses {
    pub control: SocketAddr,
    pub grpc: SocketAddr,
    pub s3: SocketAddr,
    pub nbd: SocketAddr,
}

/// A guard that a simulation can take away, to show that it notices.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shortcut {
    /// Retiring a multipart object only checks that its upload has ended and is not in use. A
    /// completion that is retried between the look at the key and that check loses its chunks.
    RetireUnlocked,
    /// A home ignores the bucket's floor.
    NoFloor,
    /// A home ignores tickets.
    NoTickets,
}
