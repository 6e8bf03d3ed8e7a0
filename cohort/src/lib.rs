//! A cohort: one cache node.
//!
//! ```text
//! coordinators, cohorts ── hop ───▶ ┐
//! clients ─ gRPC, RESP, memcached ▶ ├─ Node ─▶ Store
//! coordinators ──────── control ──▶ ┘   ▲  └─ batches ─▶ replicas, and the target of a move
//!                                    upkeep: expiry, purges, reports
//! ```
//!
//! [`node::Node`] is synchronous and takes the time as an argument. The other modules are the
//! tokio shell around it.
//!
//! This crate may depend on its store, `api/`, `protocols/`, `frontend/` and `libs/`, and knows
//! nothing of Kubernetes or buckets. Read `node/mod.rs` first.

mod backend;
mod batches;
mod control;
mod hop;
mod moves;
pub mod node;
mod pace;
mod relay;
mod replicas;
mod server;
mod shared;
mod sizing;
mod upkeep;

pub use server::{Addresses, Config, ServeError, Server};
