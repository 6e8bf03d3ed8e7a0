//! What an edge cohort is started with.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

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

#[derive(Debug, Clone)]
pub struct DiskConfig {
    pub folder: PathBuf,
    /// What cached blocks and chunks may take of it.
    pub cache_bytes: u64,
}

#[derive(Debug, Clone)]
pub struct BucketConfig {
    pub name: String,
    pub storage: Storage,
    pub write_policy: WritePolicy,
    /// If it can have dirty data.
    pub keeping: Option<Keeping>,
}

#[derive(Debug, Clone)]
pub enum Storage {
    Striped(Striping),
    Plain { origin: tidecache_upstream::Config, revalidate_after: Duration },
}

#[derive(Debug, Clone)]
pub struct Striping {
    pub storage: tidecache_bucket::Config,
    pub policy: Policy,
    pub half_life: Option<u64>,
}

#[derive(Debug, Clone, Copy)]
pub struct Keeping {
    /// 0 if its objects are never written back.
    pub max_dirty_bytes: u64,
    pub flush_after: Duration,
    /// If it has volumes.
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
