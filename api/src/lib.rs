//! What Tidecache's parts say to each other and to clients: the gRPC stubs, slots, the ring,
//! and the commands that cross the hop from a coordinator to a cohort.
//!
//! This crate depends on no other crate of the project, and knows nothing of Kubernetes or storage.
//! Read `ring/mod.rs` first.

pub mod access;
pub mod clock;
mod codec;
pub mod command;
pub mod curve;
pub mod events;
pub mod hop;
pub mod lease;
pub mod limits;
pub mod metadata;
pub mod number;
pub mod record;
pub mod reply;
pub mod ring;
pub mod scratch;
pub mod slot;
mod status;
pub mod tenant;
pub mod transaction;
pub mod words;

/// What a gRPC call gives.
pub type GrpcResult<T> = Result<tonic::Response<T>, tonic::Status>;

/// The former place of [`metadata`].
pub mod badge {
    #[deprecated(note = "use metadata::CallMetadata")]
    pub type Badge = crate::metadata::CallMetadata;
}

/// The public gRPC API.
pub mod v1 {
    tonic::include_proto!("tidecache.v1");

    /// The encoded file descriptors, for server reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/public.descriptors"));
}

/// The gRPC API between coordinators and cohorts.
pub mod internal {
    tonic::include_proto!("tidecache.internal.v1");
}

/// The ports that a pod listens on.
pub mod ports {
    /// The public gRPC API.
    pub const GRPC: u16 = 7400;
    /// Readiness, status and metrics over HTTP.
    pub const ADMIN: u16 = 7401;
    /// RESP.
    pub const RESP: u16 = 6379;
    /// memcached's protocols.
    pub const MEMCACHED: u16 = 11211;
    /// An edge cohort's S3 API.
    pub const S3: u16 = 9000;
    /// An edge cohort's volumes.
    pub const NBD: u16 = 10809;
    /// The internal gRPC API of a cohort or a coordinator.
    pub const CONTROL: u16 = 7402;
    /// A cohort's end of the hop.
    pub const HOP: u16 = 7403;
    /// Where the other sites of a geo store reach this one.
    pub const PEERS: u16 = 7404;
}

/// How long a key cohort's pod may take to stop: five minutes for a replacement to start, and the
/// time to hand over its capacity at 32 MiB a second. A cohort of 32 GiB has 22 minutes.
pub fn grace_period(capacity_bytes: u64) -> std::time::Duration {
    std::time::Duration::from_secs(300 + capacity_bytes / (32 << 20))
}

/// The marks that the operator puts on pods and coordinators read.
pub mod labels {
    /// Label: the name of the `CacheCluster`.
    pub const CLUSTER: &str = "tidecache.dev/cluster";
    /// Label: `cohort`, `edge`, `coordinator` or `site`.
    pub const ROLE: &str = "tidecache.dev/role";
    pub const COORDINATOR: &str = "coordinator";
    /// Label: the zone of the pod's node, which Kubernetes 1.35 and later copy to the pod.
    pub const ZONE: &str = "topology.kubernetes.io/zone";
    /// Annotation: this cohort is to hand over its ranges.
    pub const DRAIN: &str = "tidecache.dev/drain";
}

/// The names of objects that the operator creates and coordinators use.
pub mod names {
    use crate::v1::Pool;

    /// The ConfigMap that holds a pool's ring. The key pool's also names the Lease of whoever may
    /// change the rings.
    pub fn ring(cluster: &str, pool: Pool) -> String {
        match pool {
            Pool::Keys => format!("{cluster}-ring"),
            Pool::Edge => format!("{cluster}-ring.edge"),
        }
    }

    /// A geo store's server, its Service for coordinators, its claim, and the ConfigMap of its
    /// plans.
    pub fn site(cluster: &str) -> String {
        format!("{cluster}-site")
    }

    pub fn cohort(cluster: &str, pool: Pool, ordinal: usize) -> String {
        format!("{cluster}-{}-{ordinal}", pool.role())
    }
}
