//! What an edge cohort is started with.

use std::{net::SocketAddr, time::Duration};

use tidecache_chunks::Policy;
use tidecache_frontend::{Clients, net::Network};

#[derive(Clone)]
pub struct Config {
    pub name: String,
    pub cluster_id: String,
    pub capacity_bytes: u64,
    pub buckets: Vec<BucketConfig>,
    pub network: Network,
    pub clients: Clients,
    pub timing: Timing,
    pub addresses: Addresses,
}

#[derive(Debug, Clone)]
pub struct BucketConfig {
    pub storage: tidecache_bucket::Config,
    pub policy: Policy,
    pub half_life: Option<u64>,
    /// A stripe that is written is offered to the cache.
    pub writes_through: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Timing {
    /// A stripe that has not been read for this long leaves the cache.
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
}
