//! One site's server of the geo store.
//!
//! ```text
//! coordinators ─ Geo ─▶ Client ─▶ Peers ─ mutual TLS ─▶ every site's Store (redb)
//!                         └─▶ Meters ─▶ reports ─▶ the planner site's Steward ─▶ Ledger
//! ```
//!
//! Each site asks every other for its report once a second, which also measures round trips and
//! spreads new plans.
//!
//! This crate may depend on the rest of `geo/`, `api/`, `crds/`, `frontend/` and `libs/`, and knows
//! nothing of the key store or buckets. Read `site.rs` first.

mod config;
mod ledger;
mod meter;
mod peers;
mod server;
mod service;
mod site;
mod status;
mod steward;
mod store;
mod survey;

pub use self::{
    config::Config,
    ledger::{Ledger, LedgerFile},
    server::{ServeError, serve},
};
