//! The target's side of a migration.

use tidecache_api::{
    internal::ImportRequest,
    record,
    slot::{Slot, SlotRange, slot_of},
};
use tidecache_store::{Access, Time};

use super::{Node, Refusal, Role, Transfer};

pub struct Import {
    /// In order.
    ranges: Vec<SlotRange>,
    next_sequence: u64,
    sealed: bool,
}

impl Import {
    fn covers(&self, slot: Slot) -> bool {
        let after = self.ranges.partition_point(|range| range.last < slot);
        self.ranges.get(after).is_some_and(|range| range.first <= slot)
    }
}

impl Node {
    /// Stores one batch of a migration. The entries are not served until a ring says so.
    pub fn import(&self, batch: &ImportRequest, now: Time) -> Result<(), Refusal> {
        let mut state = self.state.lock();
        self.check_in(&state, &batch.target.clone().unwrap_or_default())?;
        self.tenants.check_generation(batch.tenants_generation)?;
        if let (Role::Bystander, 0) = (&state.role, batch.sequence) {
            let ranges = self.ranges_with(&batch.ranges, Access::Foreign)?;
            state.role = Role::Target(Import { ranges, next_sequence: 0, sealed: false });
        }
        let import = match &mut state.role {
            Role::Target(import) if !import.sealed && import.next_sequence == batch.sequence => {
                import
            }
            Role::Source { .. } => return Err(Refusal::Busy),
            Role::Target(_) | Role::Bystander => return Err(Refusal::Sequence),
        };

        if !batch.may_evict && !self.store.has_room_for(batch.records.len()) {
            return Err(Refusal::Full);
        }
        let mut records = &batch.records[..];
        while !records.is_empty() {
            let transfer: Transfer = record::next(&mut records)?;
            let slot = Some(slot_of(transfer.key)).filter(|&slot| import.covers(slot));
            transfer.restore(&mut self.store.lock(slot.ok_or(Refusal::Ownership)?), now);
        }
        self.store.skip_past_version(batch.last_version);
        import.next_sequence += 1;
        import.sealed = batch.seal;
        if import.sealed {
            // The source may hear of the next ring first and send clients here. They wait for it
            // rather than being sent back.
            import
                .ranges
                .iter()
                .flat_map(|range| range.slots())
                .for_each(|slot| self.store.lock(slot).set_access(Access::Held));
        }
        Ok(())
    }
}
