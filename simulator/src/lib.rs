//! Tidecache's own decisions, run with no sockets and no real time.
//!
//! [`faults`] drives whole cohorts and coordinators, message by message. [`scaling`] drives the
//! scaling policy and placement over hours, with entries as a fluid.

pub mod faults;
pub mod geo;
pub mod layers;
pub mod scaling;
pub mod sharing;

use std::net::SocketAddr;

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
