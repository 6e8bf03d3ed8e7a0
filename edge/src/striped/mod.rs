//! Buckets that are erasure-coded over several origins.
//!
//! An object is a *manifest* that names *pieces*. A piece is cut into *stripes*, and each stripe
//! into *chunks* that lie on different origins. A module uses only those that stand below it here:
//!
//! ```text
//! bucket  service  tidy    the interface for clients, the one for other cohorts, and the chores
//! parts                    one of each of those below, for all the buckets together
//! catalog                  a key's manifest, from whichever cohort is its home
//! home  stripes  pieces    this cohort's manifests, its reads of stripes, and its pins
//! stores  chores  messages
//! ```

mod bucket;
mod catalog;
mod change;
mod chores;
mod floor;
mod home;
mod manifests;
mod messages;
mod names;
mod parts;
mod pieces;
mod pins;
mod service;
mod stores;
mod stripes;
pub mod tidy;

pub use self::{
    bucket::StripedBucket, home::Home, parts::Striped, service::service, stripes::Stripes,
};
