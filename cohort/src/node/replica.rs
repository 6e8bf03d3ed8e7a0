//! Changes on their way from an owner to a replica.

use std::collections::{BTreeMap, BTreeSet};

use tidecache_api::{
    internal::{Addressee, ReplicateRequest},
    record::{self, Malformed},
    ring::Ring,
    slot::{SLOT_COUNT, Slot, SlotRange, slot_of},
    tenant::{KeySpace, TenantId},
};
use tidecache_store::{Access, SlotGuard, Store, Time};

use super::{Node, Refusal, State, Ticket, Verdict, outbox::Change};

/// What a replica remembers, to tell an owner's changes from late and repeated ones.
#[derive(Default)]
pub struct Replicas {
    /// For each owner, the last change applied.
    applied: BTreeMap<u64, u64>,
    /// For each slot, the epoch in which this cohort last became its replica. Empty until it has.
    since: Vec<u64>,
    /// The keys that transactions have written and not yet settled.
    in_doubt: BTreeMap<(Slot, KeySpace), BTreeSet<Box<[u8]>>>,
}

impl Replicas {
    pub fn note_gain(&mut self, range: SlotRange, epoch: u64) {
        self.since.resize(SLOT_COUNT, 0);
        self.since[range.first.into()..=range.last.into()].fill(epoch);
    }

    /// Removes the keys that are in doubt, in a range whose replica it is about to stop being.
    pub fn drop_doubts(&mut self, range: SlotRange, store: &Store) {
        let in_range = |&(slot, _): &_, _: &mut _| (range.first..=range.last).contains(&slot);
        for ((slot, space), keys) in self.in_doubt.extract_if(.., in_range) {
            let mut guard = store.lock(slot);
            guard.enter(space);
            keys.iter().for_each(|key| guard.key(key, Time(0)).remove());
        }
    }

    pub fn keep_members(&mut self, ring: &Ring) {
        self.applied.retain(|&owner, _| ring.has_member(owner));
    }
}

impl State {
    /// Whether a change that `owner` sent in `epoch` belongs in a slot. The two cohorts need not
    /// have the same ring, so a new ring stalls only the slots that it changes.
    fn takes_change(&self, owner: u64, epoch: u64, slot: Slot, access: Access) -> bool {
        if epoch > self.ring.epoch() {
            // The owner has a ring that is on its way here, and that commits the held piece.
            return matches!(access, Access::Replica | Access::Held);
        }
        access == Access::Replica
            && self.ring.owner(slot).is_some_and(|known| known.incarnation == owner)
            && self.replicas.since.get(usize::from(slot)).is_some_and(|&since| since <= epoch)
    }
}

impl Node {
    /// The oldest changes that the replica has not confirmed. Send them until it has.
    pub fn changes_for(&self, replica: u64) -> Option<ReplicateRequest> {
        self.changes_after(replica, 0)
    }

    /// The changes that follow a batch which is still on its way, given that one's last sequence.
    pub fn changes_after(&self, replica: u64, after_sequence: u64) -> Option<ReplicateRequest> {
        let state = self.state.lock();
        let (records, last_sequence) = self.outbox.batch_after(replica, after_sequence)?;
        Some(ReplicateRequest {
            target: Some(Addressee {
                cluster_id: self.cluster_id.clone(),
                incarnation: replica,
                epoch: state.ring.epoch(),
            }),
            source_incarnation: self.incarnation,
            records: records.into(),
            last_sequence,
            last_version: self.store.last_version(),
            tenants_generation: self.tenants.needed_generation(),
            after_sequence,
        })
    }

    pub fn confirm(&self, replica: u64, last_sequence: u64) {
        self.outbox.confirm(replica, last_sequence);
    }

    pub fn verdict(&self, ticket: &Ticket) -> Verdict {
        self.outbox.verdict(ticket)
    }

    /// Applies an owner's changes. It refuses those of an owner that has been replaced, which can
    /// therefore acknowledge nothing.
    pub fn replicate(&self, batch: &ReplicateRequest, now: Time) -> Result<(), Refusal> {
        let target = batch.target.clone().unwrap_or_default();
        let owner = batch.source_incarnation;
        self.check_identity(&target.cluster_id, target.incarnation)?;
        self.tenants.check_generation(batch.tenants_generation)?;
        let state = &mut *self.state.lock();
        let applied = state.replicas.applied.get(&owner).copied().unwrap_or(0);
        if applied < batch.after_sequence {
            return Err(Refusal::Sequence);
        }
        self.store.skip_past_version(batch.last_version);
        let mut records = &batch.records[..];
        while !records.is_empty() {
            let ((sequence, change), rest): ((u64, Change), _) =
                postcard::take_from_bytes(record::take(&mut records)?).map_err(|_| Malformed)?;
            if sequence <= applied {
                continue;
            }
            let slot = match &change {
                Change::Key(transfer) => slot_of(transfer.key),
                Change::Join { key, .. } | Change::JoinIn(.., key) | Change::InDoubt(_, key) => {
                    slot_of(key)
                }
                Change::Clear { slot, .. }
                | Change::ClearDatabases(slot, ..)
                | Change::Settled(slot, _) => slot % SLOT_COUNT as Slot,
            };
            let mut guard = self.store.lock(slot);
            if !state.takes_change(owner, target.epoch, slot, guard.access()) {
                return self.check_epoch(state, &target).and(Err(Refusal::Ownership));
            }
            state.leftovers.must_search |=
                matches!(change, Change::Clear { .. } | Change::ClearDatabases(..));
            let in_doubt = &mut state.replicas.in_doubt;
            match change {
                Change::InDoubt(space, key) => {
                    _ = in_doubt.entry((slot, space)).or_default().insert(key.into())
                }
                Change::Settled(_, space) => _ = in_doubt.remove(&(slot, space)),
                change => self.apply(change, rest, &mut guard, now),
            }
            state.replicas.applied.insert(owner, sequence);
        }
        Ok(())
    }

    /// `rest` is what follows the change in its record.
    fn apply(&self, change: Change, rest: &[u8], slot: &mut SlotGuard, now: Time) {
        match change {
            Change::Key(transfer) => transfer.restore(slot, now),
            Change::Clear { space, from, before, .. } => match record::decode(rest) {
                Ok(version) => slot.flush_up_to(space, version),
                Err(Malformed) => slot.purge_between(space, from, before),
            },
            Change::ClearDatabases(_, space, version) => slot.flush_databases(space, version),
            Change::Join { tenant, key } => self.join(0, tenant, key, slot, now),
            Change::JoinIn(database, tenant, key) => self.join(database, tenant, key, slot, now),
            Change::InDoubt(..) | Change::Settled(..) => {}
        }
    }

    fn join(&self, database: u8, tenant: TenantId, key: &[u8], slot: &mut SlotGuard, now: Time) {
        if self.tenants.find(tenant).is_some_and(|it| slot.act_for(it.tenant.in_database(database)))
        {
            slot.key(key, now).hold();
        }
    }
}

/// Rewrites a batch's records for a replica of release 0.1.0, which would refuse a change that it
/// does not know. A key of an unsettled transaction is then not removed if that replica takes over.
pub fn for_first_release(mut records: &[u8]) -> Vec<u8> {
    let mut older = Vec::with_capacity(records.len());
    while let Ok(body) = record::take(&mut records) {
        match postcard::take_from_bytes::<(u64, Change)>(body).map(|(change, _)| change) {
            Ok((sequence, Change::Key(it))) => {
                record::push(&mut older, &(sequence, Change::Key(it.for_first_release())))
            }
            Ok((sequence, Change::ClearDatabases(slot, space, _))) => record::push(
                &mut older,
                &(sequence, Change::Clear { slot, space, from: 0, before: None }),
            ),
            Ok((_, Change::JoinIn(..) | Change::InDoubt(..) | Change::Settled(..))) => {}
            _ => record::push_with(&mut older, |out| out.extend_from_slice(body)),
        }
    }
    older
}
