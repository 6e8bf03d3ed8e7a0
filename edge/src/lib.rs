//! An edge cohort: a front door to buckets and volumes, and a share of their cache.
//!
//! ```text
//! clients ─ S3, gRPC ─▶ objects ─┬─ a key's manifest ──▶ the key's home ──────▶ ┐
//!                                ├─ a stripe's bytes ──▶ the stripe's cache ──▶ │
//!                                ├─ a plain block ─────▶ near layer ─▶ home ──▶ ├─ origins
//!                                ├─ new data ─────────────────────────────────▶ │
//!         ─ NBD, gRPC ─▶ volumes ┴─ dirty data ────────▶ the bucket's keeper ─▶ ┘
//! coordinators ─ control ─▶ ring, hand-over        upkeep: reports, garbage, repair
//! ```
//!
//! Any cohort takes any request. The edge pool's ring gives each key of an erasure-coded bucket one
//! home, which alone stores and caches its manifests, so no cohort can serve a version that has been
//! replaced. Stripes and blocks never change, and are spread over the ring by their own names.

mod blocks;
mod cache;
mod config;
mod control;
mod curve;
mod embedded;
mod error;
mod grpc;
mod handover;
mod home;
mod keeper;
mod manifests;
mod nbd;
mod node;
mod objects;
mod peers;
mod pins;
mod plain;
mod s3;
mod server;
mod upkeep;

pub use self::{
    config::{Addresses, BucketConfig, Config, DiskConfig, Keeping, Storage, Striping, Timing},
    embedded::{Embedded, Shortcut},
    server::{ServeError, Server},
};
