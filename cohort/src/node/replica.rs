//! Changes on their way from an owner to a replica.

use tidecache_api::{
    internal::{Addressee, ReplicateRequest},
    record,
    slot::{SLOT_COUNT, Slot, slot_of},
};
use tidecache_store::{Access, Time};

use super::{Node, Refusal, Ticket, Verdict, outbox::Change};

impl Node {
    /// The oldest changes that the replica has not confirmed. Send them until it has.
    pub fn changes_for(&self, replica: u64) -> Option<ReplicateRequest> {
        let state = self.state.lock();
        let (records, last_sequence) = self.outbox.oldest(replica)?;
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
        })
    }

    pub fn confirm(&self, replica: u64, last_sequence: u64) {
        self.outbox.confirm(replica, last_sequence);
    }

    pub fn verdict(&self, ticket: &Ticket) -> Verdict {
        self.outbox.verdict(ticket)
    }

    /// Applies an owner's changes. Under any other epoch than the owner's they are refused: this
    /// cohort may not be the replica yet, or may have taken the owner's place.
    pub fn replicate(&self, batch: &ReplicateRequest, now: Time) -> Result<(), Refusal> {
        let mut state = self.state.lock();
        self.check_epoch(&state, &batch.target.clone().unwrap_or_default())?;
        self.tenants.check_generation(batch.tenants_generation)?;
        let applied = state.applied.entry(batch.source_incarnation).or_default();
        let mut records = &batch.records[..];
        while !records.is_empty() {
            let (sequence, change): (u64, Change) = record::next(&mut records)?;
            if sequence <= *applied {
                continue;
            }
            let mut slot = self.store.lock(match &change {
                Change::Key(transfer) => slot_of(transfer.key),
                Change::Join { key, .. } => slot_of(key),
                Change::Clear { slot, .. } => slot % SLOT_COUNT as Slot,
            });
            match change {
                _ if slot.access() != Access::Replica => return Err(Refusal::Ownership),
                Change::Key(transfer) => transfer.restore(&mut slot, now),
                Change::Clear { space, from, before, .. } => {
                    slot.purge_between(space, from, before)
                }
                Change::Join { tenant, key } => {
                    if self.tenants.find(tenant).is_some_and(|seated| slot.act_for(seated.tenant)) {
                        slot.key(key, now).hold();
                    }
                }
            }
            *applied = sequence;
        }
        self.store.skip_past_version(batch.last_version);
        Ok(())
    }
}
