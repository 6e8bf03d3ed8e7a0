//! A coordinator: routes clients' commands to cohorts and, while it leads, changes the ring.
//!
//! ```text
//! clients ─▶ frontend ─▶ Router ─▶ one Link a cohort
//!                          ▲ ring
//! roster, spec ─▶ View ◀───┴── fleet: follows each cohort's reports, spreads the ring
//!                  ├─▶ status ─▶ operator, users
//!                  └─▶ leader ─▶ placement ─▶ migration ─▶ RingStore
//! ```
//!
//! Each pool has a view, a fleet, a leader and a ring of its own.
//! Its [`Surroundings`] are Kubernetes objects, or a file and child processes in `tidecache dev`.

mod admin;
mod backend;
mod cluster_service;
mod fleet;
pub mod kubernetes;
mod leader;
mod link;
mod objects;
mod origin;
mod placement;
mod read_through;
mod ring_store;
mod router;
mod server;
mod view;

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
