//! An edge cohort: a front door to buckets and volumes, and a share of their cache.
//!
//! Any cohort takes any request. A module uses only modules that stand below it here:
//!
//! ```text
//! server, embedded     run a cohort, with sockets or in a simulation
//! assembly             builds the parts, and hands each what it needs
//! doors    control     S3, gRPC and NBD for clients; rings, hand-overs and reports for coordinators
//! write_back           a bucket as clients see it: its dirty data, over what its origins have
//! striped  existing    the two kinds of bucket
//! keeper               the disk that has a bucket's dirty data
//! bucket               the interface that both kinds of bucket have
//! cache  peers  transfer  reports
//! ```
//!
//! Read `bucket/mod.rs` first, then `write_back/mod.rs`. This crate may depend on the crates in
//! `edge/`, `libs/`, `api/`, `protocols/` and `frontend/`, and knows nothing of Kubernetes or the
//! key store.

mod assembly;
mod bucket;
mod cache;
mod config;
mod control;
mod doors;
mod embedded;
mod error;
mod existing;
mod keeper;
mod peers;
mod reports;
mod server;
mod striped;
mod transfer;
mod wire;
mod write_back;

pub use tidecache_origin::{Access, Identity};

pub use self::{
    config::{
        Addresses, BucketConfig, BucketOptions, Config, DiskConfig, Options, Shortcut, Storage,
        Striping, Timing, WriteBackConfig,
    },
    embedded::Embedded,
    error::ServeError,
    server::Server,
};

#[deprecated(note = "use WriteBackConfig")]
pub type Keeping = WriteBackConfig;
