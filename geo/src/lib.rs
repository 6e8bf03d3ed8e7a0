//! A linearizable store across sites. It does no I/O: it is given a [`Network`] and a [`Table`].
//!
//! ```text
//! Client ── Request ─▶ Replica ─▶ Table         one of each at every site
//!   └─ Plans: for each group of keys, its protocol, servers and quorums, in numbered epochs
//! ```
//!
//! ABD is that of Attiya, Bar-Noy and Dolev, with many writers, and CAS that of Cadambe, Lynch,
//! Médard and Musial. A server that learns of a new epoch takes no more requests in the old one.
//! Whoever then finds a key missing carries it over, so a move needs no coordinator to stay up.
//!
//! This crate may depend on the planner and `libs/`. Read `client.rs` first.

mod attempt;
mod client;
mod coding;
mod message;
mod plan;
mod quorum;
mod replica;
pub mod review;

pub use tidecache_planner::Protocol;

pub use self::{
    client::{Client, Error, Got, Shortcut},
    message::{Action, Request, Response, decode, encode},
    plan::{Layout, Plan, Plans, Route, Server},
    quorum::Network,
    replica::{Replica, Retention, Table},
};

#[deprecated(note = "use Response")]
pub type Reply = Response;
