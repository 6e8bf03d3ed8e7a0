//! Follows the ring: opens and closes slots, and frees what is left in those it has given up.

use std::sync::Arc;

use tidecache_api::{
    ring::Ring,
    slot::{SLOT_COUNT, Slot, SlotRange},
};
use tidecache_store::Access;

use super::{Node, Role};

/// The entries that a purge removes under one hold of a shard's lock.
const PURGE_STEP_ENTRIES: usize = 128;

impl Node {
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
        if closed.is_empty() && state.is_settled() {
            state.settled_epoch = ring.epoch();
        }
        state.applied.retain(|&owner, _| ring.has_member(owner));
        state.ring = Arc::new(ring);
        true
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
}
