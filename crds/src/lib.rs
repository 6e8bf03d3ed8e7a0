//! The `CacheCluster` resource: its types, the CRD generated from them, and the same validation
//! for manifests that never reach an API server.
//!
//! This crate depends on no other crate of the project. Read `spec.rs` first.

mod definition;
mod edge;
mod geo;
pub mod manifest;
mod pod_settings;
pub mod pods;
pub mod reading;
mod security;
mod spec;
mod spelling;
mod status;
mod tenant;
mod units;
mod validate;

pub use definition::{definition, definition_yaml};
pub use edge::{
    Bucket, ChunkPolicy, Disk, Edge, EdgeCohorts, Erasure, Origin, Volumes, WriteBack, WritePolicy,
};
pub use geo::{Geo, GeoGroup, GeoProtocol, GeoSite, ServiceType};
pub use pod_settings::{LogFormat, Observability, Opaque, PodSettings};
pub use security::{NetworkPolicy, Security};
pub use spec::{
    CacheCluster, CacheClusterSpec, Cohorts, Coordinators, Eviction, Index, Policy, PoolSpec,
    ReadThrough, Scaling, SilentWrites,
};
pub use status::{CacheClusterStatus, Decision, SizingFigures, TenantFigures};
pub use tenant::Tenant;
pub use units::{Size, Span};
pub use validate::Problem;
