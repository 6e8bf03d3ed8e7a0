//! A cohort: one cache node.
//!
//! ```text
//! coordinators ── hop ────────────▶ ┐
//! clients ─ gRPC, RESP, memcached ▶ ├─ Node ─▶ Store
//! coordinators, cohorts ─ control ▶ ┘   ▲  └─ changes ─▶ replicas
//!                                    upkeep: expiry, purges, reports
//! ```
//!
//! [`node::Node`] is synchronous and takes the time as an argument. The other modules are the
//! tokio shell around it.

mod backend;
mod control;
mod hop;
pub mod node;
mod relay;
mod replicas;
mod server;
mod shared;
mod upkeep;

pub use server::{Addresses, Config, ServeError, Server};
