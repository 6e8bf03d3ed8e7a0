//! An edge cohort: a front door to erasure-coded buckets, and a share of their cache.
//!
//! ```text
//! clients ─ S3, gRPC ─▶ objects ─┬─ a key's manifest ──▶ the key's home ────▶ ┐
//!                                ├─ a stripe's bytes ──▶ the stripe's cache ─▶ ├─ origins
//!                                └─ new chunks ──────────────────────────────▶ ┘
//! coordinators ─ control ─▶ ring, hand-over        upkeep: reports, garbage, repair
//! ```
//!
//! Any cohort takes any request. The edge pool's ring gives each key one home, which alone stores
//! and caches its manifests, so no cohort can serve a version that has been replaced. Stripes never
//! change, and are spread over the ring by their own names.

mod cache;
mod config;
mod control;
mod error;
mod grpc;
mod handover;
mod home;
mod manifests;
mod node;
mod objects;
mod peers;
mod pins;
mod s3;
mod server;
mod upkeep;

pub use self::{
    config::{Addresses, BucketConfig, Config, Timing},
    server::{ServeError, Server},
};
