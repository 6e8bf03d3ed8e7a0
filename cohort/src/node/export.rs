//! The source's side of a migration.

use std::{collections::VecDeque, sync::Arc};

use tidecache_api::{
    internal::{Addressee, ExportRequest, ImportRequest},
    record,
    slot::{Slot, SlotRange, slot_of},
};
use tidecache_store::{Access, SpacedKey, Time};

use super::{Node, Refusal, Role, Transfer};

/// Building or storing a batch delays clients, so it is kept to what takes about 100 µs.
const BATCH_BYTES: usize = 32 << 10;
/// The batches spent chasing writes before the ranges are held anyway. Writers can always
/// outrun the copy, so this is what makes a migration end.
const MAX_CATCH_UP_BATCHES: u32 = 1024;
/// The changed keys taken from the store at once.
const CHANGES_STEP: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// Copying slots, from this hash of the first one left.
    Copy {
        cursor: u32,
    },
    /// Sending what changed during the copy.
    CatchUp {
        batches: u32,
    },
    /// The ranges are held; sending the last changes.
    Flush,
    Sealed,
}

/// What a migration needs next.
pub enum Progress {
    /// Deliver this before asking again.
    Batch(ImportRequest),
    /// A replica has yet to confirm changes to the ranges. Nobody would send it those later.
    Waiting,
    Done,
}

/// Produces the batches of one migration. Dropping it before the last one reopens the ranges.
pub struct Export {
    node: Arc<Node>,
    source: Addressee,
    target: Addressee,
    ranges: Vec<SlotRange>,
    uncopied: VecDeque<Slot>,
    /// Changed keys that have been taken from the store and not yet sent.
    changed: Vec<SpacedKey>,
    phase: Phase,
    is_swap: bool,
    may_evict: bool,
    sequence: u64,
    records: u64,
}

impl Export {
    pub fn begin(node: Arc<Node>, request: &ExportRequest) -> Result<Self, Refusal> {
        let source = request.source.clone().unwrap_or_default();
        let mut state = node.state.lock();
        node.check_in(&state, &source)?;
        let Role::Bystander = state.role else { return Err(Refusal::Busy) };
        let ranges = node.ranges_with(&request.ranges, Access::Owned)?;
        state.role = Role::Source { is_holding: false };
        drop(state);
        Ok(Self {
            node,
            target: Addressee { incarnation: request.target_incarnation, ..source.clone() },
            source,
            uncopied: ranges.iter().flat_map(|range| range.slots()).collect(),
            ranges,
            changed: Vec::new(),
            phase: if request.is_swap { Phase::Flush } else { Phase::Copy { cursor: 0 } },
            is_swap: request.is_swap,
            may_evict: request.may_evict,
            sequence: 0,
            records: 0,
        })
    }

    /// The entries and changes in the batches so far.
    pub fn records(&self) -> u64 {
        self.records
    }

    /// Fails if the ring has changed.
    pub fn advance(&mut self, now: Time) -> Result<Progress, Refusal> {
        let node = self.node.clone();
        let mut state = node.state.lock();
        node.check_in(&state, &self.source)?;
        let mut records = Vec::with_capacity(BATCH_BYTES + BATCH_BYTES / 8);
        self.phase = match self.phase {
            // Every other batch still copies, however fast the changes come.
            Phase::Copy { .. } if self.sequence % 2 == 1 && node.store.has_backlog() => {
                self.add_changes(&mut records, now);
                self.phase
            }
            Phase::Copy { cursor } => self.add_entries(&mut records, cursor, now),
            Phase::CatchUp { batches } => {
                if self.add_changes(&mut records, now) || batches == MAX_CATCH_UP_BATCHES {
                    Phase::Flush
                } else {
                    Phase::CatchUp { batches: batches + 1 }
                }
            }
            Phase::Flush => {
                self.set_access(Access::Held);
                state.role = Role::Source { is_holding: true };
                let mut slots = self.ranges.iter().flat_map(|range| range.slots());
                if !slots.all(|slot| node.outbox.is_confirmed(slot)) {
                    return Ok(Progress::Waiting);
                }
                if self.add_changes(&mut records, now) { Phase::Sealed } else { Phase::Flush }
            }
            Phase::Sealed => return Ok(Progress::Done),
        };
        if self.is_swap {
            return Ok(Progress::Done);
        }
        let first = self.sequence == 0;
        self.sequence += 1;
        Ok(Progress::Batch(ImportRequest {
            target: Some(self.target.clone()),
            sequence: self.sequence - 1,
            ranges: self.ranges.iter().filter(|_| first).map(|&range| range.into()).collect(),
            records: records.into(),
            seal: self.phase == Phase::Sealed,
            last_version: node.store.last_version(),
            may_evict: self.may_evict,
            tenants_generation: node.tenants.needed_generation(),
        }))
    }

    fn add_entries(&mut self, records: &mut Vec<u8>, mut cursor: u32, now: Time) -> Phase {
        while let Some(&slot) = self.uncopied.front() {
            if records.len() >= BATCH_BYTES {
                return Phase::Copy { cursor };
            }
            let mut guard = self.node.store.lock(slot);
            guard.set_access(Access::Tracked);
            let next = guard.scan(cursor, now, |found| {
                let entry = Some((found.item, found.holders()));
                record::push(records, &Transfer { space: found.space, key: found.key, entry });
                self.records += 1;
                records.len() < BATCH_BYTES
            });
            cursor = next.unwrap_or(0);
            if next.is_none() {
                self.uncopied.pop_front();
            }
        }
        Phase::CatchUp { batches: 0 }
    }

    /// Adds the present state of changed keys, and says whether that was all of them.
    fn add_changes(&mut self, records: &mut Vec<u8>, now: Time) -> bool {
        while records.len() < BATCH_BYTES {
            if self.changed.is_empty() {
                self.changed = self.node.store.take_changes(CHANGES_STEP);
            }
            let Some((space, key)) = self.changed.pop() else { return true };
            let mut slot = self.node.store.lock(slot_of(&key));
            slot.enter(space);
            record::push(records, &Transfer::of(&key, &slot.key(&key, now)));
            self.records += 1;
        }
        false
    }

    fn set_access(&self, access: Access) {
        for slot in self.ranges.iter().flat_map(|range| range.slots()) {
            self.node.store.lock(slot).set_access(access);
        }
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        // Once the seal may have arrived, the target's copy counts as complete and must stay so.
        let state = self.node.state.lock();
        if self.phase != Phase::Sealed && state.ring.epoch() == self.source.epoch {
            self.set_access(Access::Owned);
            self.node.store.forget_changes();
        }
    }
}
