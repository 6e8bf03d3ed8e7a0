//! A coordinator: routes clients' commands to cohorts and, while it leads, changes the ring.
//!
//! ```text
//! clients ─▶ frontend ─▶ Router ─▶ one Link a cohort
//!                          ▲ ring
//! roster, spec ─▶ Fleet ◀──┴── cohorts' reports; drives the Steward, which has no I/O:
//!                  │             View ─▶ leases
//!                  │               └───▶ placement ─▶ leader ─▶ migrations, RingStore
//!                  └─▶ status ─▶ operator, users, metrics
//! ```
//!
//! Each pool has a fleet, a steward and a ring of its own. The fleets share a thread that serves no client.
//! The coordinator's [`Surroundings`] are Kubernetes objects, or a file and child processes in `tidecache dev`.
//!
//! This crate may depend on Kubernetes, `api/`, `crds/`, `protocols/`, `frontend/`, `libs/` and the
//! scaling policy, and never on how a cohort stores. Read `routing.rs` first.

mod admin;
mod backend;
mod cluster_service;
mod election;
mod events;
mod fleet;
mod geo;
pub mod kubernetes;
mod metrics;
mod objects;
pub mod placement;
mod read_through;
mod ring_store;
mod router;
pub mod routing;
mod server;
pub mod sizing;
mod spread;
mod status;
pub mod steward;
pub mod tenants;
pub mod transaction;
mod usage;
pub mod view;

pub use admin::listener::serve as serve_http;
pub use election::Election;
pub use ring_store::{RingFile, RingStore, StoreError};
pub use server::{Addresses, ServeError, Server, Surroundings};
pub use view::Peer;

/// An error and all its causes, on one line.
pub fn explain(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in
        std::iter::successors(error.source(), |cause| cause.source()).map(|c| c.to_string())
    {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
