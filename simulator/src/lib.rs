//! Tidecache's own decisions, run with no sockets and no real time.
//!
//! [`faults`] drives whole cohorts and coordinators, message by message. [`scaling`] drives the
//! scaling policy and placement over hours, with entries as a fluid. [`geo`] drives the geo store's
//! clients and servers, [`layers`] edge cohorts' two layers, and [`sharing`] tenants in one store.
//! [`edge`] runs whole edge cohorts over simulated origins, and [`doubling`] the leader over a large pool.
//! [`sizing`] plays a [`trace`] to a pool that sizes itself by its hit curve.
//!
//! This crate may depend on any crate whose logic it runs, and opens no socket. Read
//! `faults/mod.rs` first.

pub mod doubling;
pub mod edge;
pub mod eviction;
pub mod faults;
pub mod geo;
pub mod layers;
pub mod scaling;
pub mod sharing;
pub mod sizing;
pub mod trace;
mod zipf;

use std::net::SocketAddr;

use tidecache_coordinator::Peer;
use tidecache_scaling::Launched;

/// The control address of a simulated pod.
fn address(pod: usize) -> SocketAddr {
    SocketAddr::from(([127, 1, (pod >> 8) as u8, pod as u8], 0))
}

fn pod_at(address: SocketAddr) -> usize {
    match address {
        SocketAddr::V4(address) => (address.ip().to_bits() & 0xffff) as usize,
        SocketAddr::V6(_) => usize::MAX,
    }
}

/// A roster as the scaling policy sees it. No simulated cohort is ever outdated.
fn launched(roster: &[Peer]) -> Vec<Launched> {
    let launched = |peer: &Peer| Launched {
        name: peer.name.clone(),
        ready: peer.ready,
        draining: peer.draining,
        outdated: false,
    };
    roster.iter().map(launched).collect()
}
