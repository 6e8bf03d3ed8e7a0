//! The cohort's logic, with no I/O: which slots it owns, commands, and handing ranges over.

mod actions;
mod commands;
mod export;
mod import;
mod outbox;
mod ownership;
mod refusal;
mod replica;
mod report;
mod tenants;
mod throttle;
mod transaction;
mod transfer;
mod walk;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tidecache_api::{
    internal::{RenewRequest, RenewResponse},
    lease::Lease,
    ring::Ring,
};
use tidecache_store::{Store, Time};

pub use self::{
    export::{Export, Progress},
    outbox::{Ticket, Verdict},
    refusal::Refusal,
};
use self::{import::Import, outbox::Outbox, report::HotKey, tenants::Tenants, transfer::Transfer};

/// Both of a cohort's clocks.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub unix: Time,
    pub uptime: Duration,
}

/// One cache node.
pub struct Node {
    cluster_id: String,
    incarnation: u64,
    store: Store,
    lease: Lease,
    outbox: Outbox,
    hot_key: HotKey,
    tenants: Tenants,
    /// Taken before any shard's lock.
    state: Mutex<State>,
}

struct State {
    ring: Arc<Ring>,
    /// The latest epoch whose leftovers have been purged.
    settled_epoch: u64,
    /// A cohort takes part in at most one migration in an epoch.
    role: Role,
    /// For each owner that replicates to it, the last change applied.
    applied: BTreeMap<u64, u64>,
}

impl State {
    fn is_settled(&self) -> bool {
        self.settled_epoch == self.ring.epoch()
    }
}

enum Role {
    Bystander,
    Source { is_holding: bool },
    Target(Import),
}

impl Node {
    /// A node that owns nothing.
    pub fn new(cluster_id: &str, incarnation: u64, store: Store) -> Self {
        let state = State {
            ring: Arc::new(Ring::empty(cluster_id)),
            settled_epoch: 0,
            role: Role::Bystander,
            applied: BTreeMap::new(),
        };
        Self {
            cluster_id: cluster_id.to_owned(),
            incarnation,
            store,
            lease: Lease::default(),
            outbox: Outbox::new(),
            hot_key: HotKey::new(),
            tenants: Tenants::default(),
            state: Mutex::new(state),
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Call it a few times a second, with the time since the last call.
    pub fn maintain(&self, now: Time, elapsed: Duration) {
        self.store.maintain(now, elapsed);
        self.tenants.maintain(&self.store, elapsed);
    }

    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    pub fn ring(&self) -> Arc<Ring> {
        self.state.lock().ring.clone()
    }

    /// Its epoch, and whether it holds nothing left over from earlier ones.
    pub fn epoch(&self) -> (u64, bool) {
        let state = self.state.lock();
        (state.ring.epoch(), state.is_settled())
    }

    pub fn renew(
        &self,
        request: &RenewRequest,
        uptime: Duration,
    ) -> Result<RenewResponse, Refusal> {
        self.check_cluster(&request.cluster_id)?;
        Ok(self.lease.renew(request, self.incarnation, uptime, self.epoch().0))
    }
}

#[cfg(test)]
mod tests;
