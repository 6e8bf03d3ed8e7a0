//! Chooses a protocol, sites and quorums for the least cost within latency goals. Pure.
//!
//! The cost model is that of Zare et al., "LEGOStore: A Linearizable Geo-Distributed Store Combining
//! Replication and Erasure Coding". The search is exact, over quorum membership too.
//!
//! This crate depends on no other crate of the project. Read `model.rs` first.

mod input;
mod model;
mod search;

pub use self::{
    input::{Datacenter, Input, Invalid, MAX_SITES, Workload},
    model::{Cost, Expected, Placement, Protocol, Quorums},
    search::{Tightest, cheapest, nearest, tightest},
};
