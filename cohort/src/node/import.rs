//! The target's side of a migration.

use std::collections::VecDeque;

use tidecache_api::{
    internal::{ImportRequest, InPieces},
    record,
    ring::{Member, Ring},
    slot::{self, SLOT_COUNT, Slot, SlotRange, slot_of},
};
use tidecache_store::{Access, Store, Time};

use super::{Node, Refusal, Role, State, Transfer};

pub struct Import {
    /// 0 for a move in one piece.
    pub id: u64,
    /// The source's incarnation, and its number for the move.
    stream: (u64, u64),
    /// The ranges that have not been committed, in order.
    pub ranges: Vec<SlotRange>,
    /// The slots before this are a piece that is sealed in this epoch.
    pub sealed_before: usize,
    /// Entries have come, or a seal, for the slots before this.
    reached: usize,
    /// The slots from there on that have entries from before the move, in order.
    stale: VecDeque<Slot>,
    next_sequence: u64,
}

fn stream_of(in_pieces: Option<&InPieces>) -> (u64, u64) {
    in_pieces.map_or((0, 0), |it| (it.source_incarnation, it.attempt))
}

impl Import {
    pub fn piece(&self) -> Vec<SlotRange> {
        slot::within(&self.ranges, 0..self.sealed_before)
    }

    /// Whether the slot's entries are this move's, and so are no leftovers.
    pub fn has_filled(&self, slot: Slot) -> bool {
        usize::from(slot) < self.reached && slot::covers(&self.ranges, slot)
    }

    /// Whether a ring leaves all its ranges with the source, and none with the target.
    pub fn can_go_on(&self, ring: &Ring, target: u64) -> bool {
        let is_target = |member: &Member| member.incarnation == target;
        let mut holdings = self.ranges.iter().flat_map(|&range| ring.holdings_in(range));
        holdings.all(|(_, owner, replica)| {
            owner.incarnation == self.stream.0 && !replica.is_some_and(is_target)
        })
    }

    /// Frees what was in the slots before `end` when the move began. A move waits for no purge, but
    /// an old entry must not pass for one that it brought.
    fn reach(&mut self, end: usize, store: &Store) {
        self.reached = self.reached.max(end);
        while let Some(slot) = self.stale.pop_front_if(|slot| usize::from(*slot) < end) {
            while store.lock(slot).purge(super::leftovers::STEP_ENTRIES) {}
        }
    }

    /// Records come in runs of one slot, which take its lock once.
    fn store(&mut self, mut records: &[u8], store: &Store, now: Time) -> Result<(), Refusal> {
        let mut next_record = || {
            let transfer = (!records.is_empty()).then(|| record::next::<Transfer>(&mut records));
            transfer.transpose().map(|found| found.map(|it| (slot_of(it.key), it)))
        };
        let mut next = next_record()?;
        while let Some(&(slot, _)) = next.as_ref() {
            if !slot::covers(&self.ranges, slot) {
                return Err(Refusal::Ownership);
            }
            self.reach(usize::from(slot) + 1, store);
            let mut guard = store.lock(slot);
            while let Some((_, transfer)) = next.take_if(|(other, _)| *other == slot) {
                transfer.restore(&mut guard, now);
                next = next_record()?;
            }
        }
        Ok(())
    }

    /// The source may hear of the next ring first and send clients here. With the piece held, they
    /// wait for that ring rather than being sent back.
    fn seal(&mut self, in_pieces: Option<&InPieces>, store: &Store) -> Result<(), Refusal> {
        let mut before = SLOT_COUNT;
        if let Some(InPieces { piece, .. }) = in_pieces {
            let piece: Vec<_> = piece.iter().map(SlotRange::try_from).collect::<Result<_, _>>()?;
            before = piece.last().map_or(0, |range| usize::from(range.last) + 1);
            if piece != slot::within(&self.ranges, 0..before) {
                return Err(Refusal::Ownership);
            }
        }
        self.reach(before, store);
        self.sealed_before = before;
        self.piece().into_iter().for_each(|range| store.change_access(range, |_| Access::Held));
        Ok(())
    }
}

impl Node {
    /// Stores one batch of a migration. The entries are not served until a ring says so.
    pub fn import(&self, batch: &ImportRequest, now: Time) -> Result<(), Refusal> {
        let target = batch.target.clone().unwrap_or_default();
        let in_pieces = batch.in_pieces.as_ref();
        let state = &mut *self.state.lock();
        // A seal from an earlier epoch holds nothing: the next ring has been stored without it.
        let is_seal_late = in_pieces.is_some() && target.epoch < state.ring.epoch();
        let seal = batch.seal && !is_seal_late;
        if in_pieces.is_none() || seal {
            self.check_epoch(state, &target)?;
        }
        self.check_identity(&target.cluster_id, target.incarnation)?;
        self.tenants.check_generation(batch.tenants_generation)?;
        if batch.sequence == 0 && matches!(state.role, Role::Bystander) {
            self.begin_import(state, batch)?;
        }
        while !self.store.has_room_for(batch.records.len()) && self.free_some(state) {}
        let import = match &mut state.role {
            Role::Target(import) if import.stream == stream_of(in_pieces) => import,
            Role::Bystander => return Err(Refusal::Sequence),
            _ => return Err(Refusal::Busy),
        };
        let has_ended = import.id == 0 && import.sealed_before > 0;
        if import.next_sequence != batch.sequence || has_ended {
            return Err(Refusal::Sequence);
        }
        if !batch.may_evict && !self.store.has_room_for(batch.records.len()) {
            return Err(Refusal::Full);
        }
        import.store(&batch.records, &self.store, now)?;
        self.store.skip_past_version(batch.last_version);
        if seal {
            import.seal(in_pieces, &self.store)?;
        }
        import.next_sequence += 1;
        Ok(())
    }

    fn begin_import(&self, state: &mut State, batch: &ImportRequest) -> Result<(), Refusal> {
        state.check_free()?;
        let ranges = self.ranges_with(&batch.ranges, Access::Foreign)?;
        state.role = Role::Target(Import {
            id: batch.in_pieces.as_ref().map_or(0, |it| it.move_id.max(1)),
            stream: stream_of(batch.in_pieces.as_ref()),
            stale: ranges.iter().flat_map(|&range| self.store.occupied_slots(range)).collect(),
            ranges,
            sealed_before: 0,
            reached: 0,
            next_sequence: 0,
        });
        Ok(())
    }

    /// The stream that brought a move's batches has closed, so no more will come.
    pub fn end_import(&self, in_pieces: &InPieces) {
        let mut state = self.state.lock();
        if matches!(&state.role, Role::Target(it) if it.stream == stream_of(Some(in_pieces))) {
            self.end_move(&mut state);
        }
    }
}
