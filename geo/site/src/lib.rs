//! One site's server of the geo store.
//!
//! ```text
//! coordinators ─ Geo ─▶ Client ─▶ Peers ─ mutual TLS ─▶ every site's Store (redb)
//!                         └─▶ Meters ─▶ reports ─▶ the planner site's Steward ─▶ Ledger
//! ```
//!
//! Each site asks every other for its report once a second, which also measures round trips and
//! spreads new plans.

mod ledger;
mod meter;
mod peers;
mod service;
mod site;
mod status;
mod steward;
mod store;
mod survey;

pub use self::{
    ledger::{Ledger, LedgerFile},
    site::{Config, ServeError, serve},
};
