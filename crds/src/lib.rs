//! The `CacheCluster` resource: its types, the CRD generated from them, and the same validation
//! for manifests that never reach an API server.
//!
//! This crate depends on no other crate of the project. Read `spec.rs` first.

mod definition;
mod edge;
mod geo;
pub mod manifest;
mod origin;
mod pod_settings;
pub mod pods;
pub mod reading;
mod security;
mod services;
mod spec;
mod spelling;
mod status;
mod tenant;
mod units;
mod validate;

pub use definition::{definition, definition_yaml};
pub use edge::{
    Bucket, ChunkPolicy, Disk, Edge, EdgeCohorts, Erasure, Volumes, WriteBack, WritePolicy,
};
pub use geo::{Geo, GeoGroup, GeoProtocol, GeoSite, ServiceType};
pub use origin::{Origin, WebIdentity};
pub use pod_settings::{LogFormat, Observability, Opaque, Placement, PodSettings, RolePlacements};
pub use security::{NetworkPolicy, Security};
pub use services::{ServiceSettings, Services};
pub use spec::{
    CacheCluster, CacheClusterSpec, Cohorts, Coordinators, Eviction, Index, Policy, PoolSpec,
    ReadThrough, Scaling, SilentWrites,
};
pub use status::{CacheClusterStatus, Decision, SizingFigures, TenantFigures};
pub use tenant::Tenant;
pub use units::{Size, Span};
pub use validate::Problem;
