//! What coordinators see of the cohort and ask of it: its reports, its rings, and moves of slots.

mod handover;
pub mod report;
mod service;
pub mod sizing;
pub mod upkeep;

use std::sync::Arc;

use tidecache_api::ring::Ring;
use tidecache_frontend::Clients;
use tokio::sync::watch;

pub use self::service::{Service, service};
use crate::{
    cache::Cache,
    keeper::Keeper,
    peers::Peers,
    reports::Reports,
    striped::{Home, Stripes},
    write_back::Buckets,
};

/// The parts that a ring steers, or that a report describes.
pub struct Control {
    pub buckets: Arc<Buckets>,
    pub home: Arc<Home>,
    pub stripes: Arc<Stripes>,
    pub keeper: Arc<Keeper>,
    pub cache: Arc<Cache>,
    pub peers: Arc<Peers>,
    pub reports: Arc<Reports>,
    pub clients: Clients,
    /// The last epoch for which the stripes of other cohorts' slots have been freed.
    pub settled_epoch: watch::Sender<u64>,
}

impl Control {
    /// Takes on the ring if it is newer, which ends any migration.
    fn install(&self, ring: Ring) {
        let prepare = |ring: &Ring| self.buckets.iter().for_each(|it| it.note_new_ring(ring));
        if self.home.install(ring, prepare) {
            self.reports.hurry();
        }
    }

    /// What is cached in each slot.
    fn slot_bytes(&self) -> Vec<u64> {
        let ring = self.peers.ring();
        let incarnation = self.peers.incarnation();
        self.cache
            .slot_bytes(|slot| ring.owner(slot).is_some_and(|it| it.incarnation == incarnation))
    }
}
