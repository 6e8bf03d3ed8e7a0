//! The cohort's logic, with no I/O: which slots it owns, commands, and handing ranges over.

mod actions;
mod commands;
mod export;
mod import;
mod outbox;
mod replica;
mod report;
mod tenants;
mod throttle;
mod transaction;
mod walk;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidecache_api::{
    internal::{self, Addressee, RenewRequest, RenewResponse},
    lease::Lease,
    record::Malformed,
    reply::Item,
    ring::Ring,
    slot::{BadRange, SLOT_COUNT, Slot, SlotRange},
    tenant::KeySpace,
};
use tidecache_store::{Access, Holders, KeyGuard, SlotGuard, Store, Time};

pub use self::{
    export::{Export, Progress},
    outbox::{Ticket, Verdict},
};
use self::{import::Import, outbox::Outbox, report::HotKey, tenants::Tenants};

/// The entries that a purge removes under one hold of a shard's lock.
const PURGE_STEP_ENTRIES: usize = 128;

/// Why a cohort turns down an internal message.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("this cohort belongs to another cluster")]
    Cluster,
    #[error("the message is for another process than the one at this address")]
    Incarnation,
    #[error("the message is for epoch {sent}, and this cohort is at epoch {current}")]
    Epoch { sent: u64, current: u64 },
    #[error("this cohort is still clearing out ranges that it gave away")]
    Unsettled,
    #[error("this cohort has already taken part in a migration in this epoch")]
    Busy,
    #[error("the slots are not the source's to give, or not the target's to take")]
    Ownership,
    #[error("a batch is missing, repeated, or follows the last one")]
    Sequence,
    #[error("the target has no room for the range")]
    Full,
    #[error("this cohort has yet to hear of the newest tenants")]
    Tenants,
    #[error(transparent)]
    Range(#[from] BadRange),
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// Both of a cohort's clocks.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub unix: Time,
    pub uptime: Duration,
}

/// A key's state on its owner: its entry and holders, or that it has none.
#[derive(Serialize, Deserialize)]
struct Transfer<'a> {
    space: KeySpace,
    #[serde(with = "serde_bytes")]
    key: &'a [u8],
    #[serde(borrow)]
    entry: Option<(Item<'a>, Holders)>,
}

impl<'a> Transfer<'a> {
    fn of(key: &'a [u8], found: &'a KeyGuard) -> Self {
        Self { space: found.space(), key, entry: found.item().zip(found.holders()) }
    }

    /// An entry that cannot be stored leaves a miss, never the value before it.
    fn restore(self, slot: &mut SlotGuard, now: Time) {
        slot.enter(self.space);
        let mut key = slot.key(self.key, now);
        match self.entry.map(|(item, holders)| key.restore(item, &holders)) {
            Some(Ok(())) => {}
            Some(Err(error)) => {
                tracing::warn!(%error, "dropping an entry from another cohort");
                key.remove();
            }
            None => key.remove(),
        }
    }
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
        (state.ring.epoch(), state.settled_epoch == state.ring.epoch())
    }

    pub fn check_cluster(&self, cluster_id: &str) -> Result<(), Refusal> {
        (cluster_id == self.cluster_id).then_some(()).ok_or(Refusal::Cluster)
    }

    pub fn check_identity(&self, cluster_id: &str, incarnation: u64) -> Result<(), Refusal> {
        self.check_cluster(cluster_id)?;
        (incarnation == self.incarnation).then_some(()).ok_or(Refusal::Incarnation)
    }

    /// Checks that a message is for this process, and that it is settled in the message's epoch.
    pub fn check(&self, addressee: &Addressee) -> Result<(), Refusal> {
        self.check_in(&self.state.lock(), addressee)
    }

    fn check_in(&self, state: &State, addressee: &Addressee) -> Result<(), Refusal> {
        self.check_epoch(state, addressee)?;
        (state.settled_epoch == addressee.epoch).then_some(()).ok_or(Refusal::Unsettled)
    }

    fn check_epoch(&self, state: &State, addressee: &Addressee) -> Result<(), Refusal> {
        self.check_identity(&addressee.cluster_id, addressee.incarnation)?;
        let (sent, current) = (addressee.epoch, state.ring.epoch());
        (sent == current).then_some(()).ok_or(Refusal::Epoch { sent, current })
    }

    pub fn renew(
        &self,
        request: &RenewRequest,
        uptime: Duration,
    ) -> Result<RenewResponse, Refusal> {
        self.check_cluster(&request.cluster_id)?;
        Ok(self.lease.renew(request, self.incarnation, uptime, self.epoch().0))
    }

    /// What a ring lets it do with each slot.
    fn accesses(&self, ring: &Ring) -> Vec<Access> {
        let mut accesses = vec![Access::Foreign; SLOT_COUNT];
        for (SlotRange { first, last }, owner, replica) in ring.holdings() {
            if owner.incarnation == self.incarnation {
                accesses[first.into()..=last.into()].fill(Access::Owned);
            } else if replica.is_some_and(|replica| replica.incarnation == self.incarnation) {
                accesses[first.into()..=last.into()].fill(Access::Replica);
            }
        }
        accesses
    }

    /// Takes on a newer ring, which ends any migration, and says whether it was newer.
    ///
    /// A cohort may miss epochs. That is safe because it is given slots only in the epoch after
    /// one that it has reported: it cannot lose a slot and get it back unawares.
    pub fn install(&self, ring: Ring) -> bool {
        self.install_if(ring, |offered, current| offered > current)
    }

    /// With any other check of the epochs it is unsafe, which the fault simulator must notice.
    pub fn install_if(&self, ring: Ring, check: fn(u64, u64) -> bool) -> bool {
        let mut state = self.state.lock();
        if !check(ring.epoch(), state.ring.epoch()) {
            return false;
        }
        let took_part =
            !matches!(std::mem::replace(&mut state.role, Role::Bystander), Role::Bystander);
        let (before, after) = (self.accesses(&state.ring), self.accesses(&ring));
        let changes = (0..SLOT_COUNT).filter(|&slot| took_part || before[slot] != after[slot]);
        let (opened, closed): (Vec<_>, Vec<_>) =
            changes.partition(|&slot| after[slot] == Access::Owned);
        let set_access = |&slot: &usize| {
            let mut guard = self.store.lock(slot as Slot);
            // A target holds the slots that it has in full, so these are not among them.
            if after[slot] != Access::Foreign && guard.access() == Access::Foreign {
                // Inherited from a cohort that died. Part of a copy could be out of date.
                while guard.purge(PURGE_STEP_ENTRIES) {}
            }
            guard.set_access(after[slot]);
        };
        closed.iter().for_each(set_access);
        self.outbox.follow(&ring, self.incarnation);
        opened.iter().for_each(set_access);
        self.store.forget_changes();
        let count = |wanted| after.iter().filter(|&&access| access == wanted).count();
        self.tenants.follow(&self.store, count(Access::Owned), count(Access::Replica));
        if closed.is_empty() && state.settled_epoch == state.ring.epoch() {
            state.settled_epoch = ring.epoch();
        }
        state.applied.retain(|&owner, _| ring.has_member(owner));
        state.ring = Arc::new(ring);
        true
    }

    /// Steps that free the entries of slots that it does not hold, if a new ring may have left any.
    /// Each is brief. Run one purge at a time: a late one would remove what the next import brings.
    pub fn purge(&self) -> impl Iterator<Item = ()> {
        let (epoch, is_settled) = self.epoch();
        let mut slot = if is_settled { SLOT_COUNT } else { 0 };
        std::iter::from_fn(move || {
            let mut work = 0;
            while slot < SLOT_COUNT && work < PURGE_STEP_ENTRIES as u64 {
                let mut guard = self.store.lock(slot as Slot);
                let is_foreign = guard.access() == Access::Foreign;
                work += 1 + if is_foreign { guard.entries() } else { 0 };
                slot += usize::from(!is_foreign || !guard.purge(PURGE_STEP_ENTRIES));
            }
            if work == 0 {
                let settled = &mut self.state.lock().settled_epoch;
                *settled = epoch.max(*settled);
            }
            (work > 0).then_some(())
        })
    }

    /// Reads ranges from a message, and checks that all their slots have this access.
    fn ranges_with(
        &self,
        ranges: &[internal::SlotRange],
        access: Access,
    ) -> Result<Vec<SlotRange>, Refusal> {
        let ranges: Vec<SlotRange> =
            ranges.iter().map(SlotRange::try_from).collect::<Result<_, _>>()?;
        let is_valid = ranges.is_sorted_by(|a, b| a.last < b.first)
            && ranges
                .iter()
                .flat_map(|range| range.slots())
                .all(|slot| self.store.lock(slot).access() == access);
        is_valid.then_some(ranges).ok_or(Refusal::Ownership)
    }
}

#[cfg(test)]
mod tests;
