//! The cohort's logic, with no I/O: which slots it owns, commands, and handing ranges over.

mod actions;
mod commands;
mod events;
mod export;
mod import;
mod journal;
mod leftovers;
mod locks;
mod outbox;
mod outgoing;
mod ownership;
mod refusal;
mod replica;
mod report;
mod requests;
mod steps;
mod tenants;
mod throttle;
mod transaction;
mod transfer;
mod walk;
mod window;

use std::{
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU64,
            Ordering::{Acquire, Relaxed},
        },
    },
    time::Duration,
};

use parking_lot::Mutex;
use tidecache_api::{
    internal::{RenewRequest, RenewResponse},
    lease::Lease,
    ring::Ring,
    slot::SlotRange,
};
use tidecache_protocols::board::Board;
use tidecache_store::{Store, Time};

pub(crate) use self::replica::for_first_release;
pub use self::{
    export::{Export, Progress},
    outbox::{Ticket, Verdict},
    refusal::Refusal,
};
use self::{
    import::Import, leftovers::Leftovers, locks::Locks, outbox::Outbox, outgoing::Outgoing,
    replica::Replicas, report::HotKey, tenants::Tenants, transfer::Transfer,
};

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
    locks: Locks,
    /// What the coordinators listen to.
    hub: Board,
    /// The board of the cohort's own clients, which has the scripts too.
    board: Arc<Board>,
    warms_replicas: AtomicBool,
    hot_key: HotKey,
    tenants: Tenants,
    /// The epoch of the ring in `state`, so that renewing a lease waits for no lock.
    epoch: AtomicU64,
    /// This lock is taken before any shard's lock.
    state: Mutex<State>,
}

struct State {
    ring: Arc<Ring>,
    /// A cohort takes part in one move at a time.
    role: Role,
    /// A sealed piece whose move has ended. It stays held until the next ring.
    sealed: Vec<SlotRange>,
    /// The cohort has been the source of a move in one piece in this epoch. The batches of a second
    /// could be taken for those of the first.
    has_moved_whole: bool,
    /// How many moves it has been the source of.
    attempts: u64,
    /// The id of the last of those that failed, and why.
    last_failure: Option<(u64, String)>,
    leftovers: Leftovers,
    replicas: Replicas,
}

impl State {
    fn is_settled(&self) -> bool {
        self.leftovers.is_empty() && self.role.move_id() == 0
    }

    fn check_free(&self) -> Result<(), Refusal> {
        let is_idle = matches!(self.role, Role::Bystander) && self.sealed.is_empty();
        (is_idle && !self.has_moved_whole).then_some(()).ok_or(Refusal::Busy)
    }
}

enum Role {
    Bystander,
    Source(Outgoing),
    Target(Import),
}

impl Role {
    /// 0 unless it is in a move in pieces.
    fn move_id(&self) -> u64 {
        match self {
            Self::Bystander => 0,
            Self::Source(outgoing) => outgoing.id,
            Self::Target(import) => import.id,
        }
    }
}

impl Node {
    /// A node that owns nothing.
    pub fn new(cluster_id: &str, incarnation: u64, store: Store) -> Self {
        let state = State {
            ring: Arc::new(Ring::empty(cluster_id)),
            role: Role::Bystander,
            sealed: Vec::new(),
            has_moved_whole: false,
            attempts: 0,
            last_failure: None,
            leftovers: Leftovers::default(),
            replicas: Replicas::default(),
        };
        Self {
            cluster_id: cluster_id.to_owned(),
            incarnation,
            store,
            lease: Lease::default(),
            outbox: Outbox::new(),
            locks: Locks::new(),
            hub: Board::default(),
            board: Arc::default(),
            warms_replicas: AtomicBool::new(false),
            hot_key: HotKey::new(),
            tenants: Tenants::default(),
            epoch: AtomicU64::new(0),
            state: Mutex::new(state),
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn hub(&self) -> &Board {
        &self.hub
    }

    pub fn board(&self) -> &Arc<Board> {
        &self.board
    }

    /// Says whether replicas are to hear which entries are read. Only a pool that evicts needs that.
    pub fn warm_replicas(&self, is_wanted: bool) {
        self.warms_replicas.store(is_wanted, Relaxed);
    }

    /// Call it a few times a second, with the time since the last call.
    pub fn maintain(&self, now: Time, elapsed: Duration) {
        self.store.maintain_entries(now, elapsed);
        self.tenants.maintain(&self.store, elapsed);
    }

    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    pub fn ring(&self) -> Arc<Ring> {
        self.state.lock().ring.clone()
    }

    /// The cohort's epoch, and whether it has no leftovers and is in no move in pieces.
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
        Ok(self.lease.renew(request, self.incarnation, uptime, self.epoch.load(Acquire)))
    }
}

#[cfg(test)]
mod tests;
