//! The state of the move that a cohort is the source of, and the batches that follow from it.
//!
//! Slots are copied in order, so three marks describe a move:
//!
//! ```text
//! │ committed │ held piece │ copied, and tracked │ not yet copied │
//!             ▲ first      ▲ hold.before         ▲ copied_before
//! ```

use std::ops::Range;

use tidecache_api::{
    internal::{Addressee, ImportRequest, InPieces},
    record,
    slot::{self, SLOT_COUNT, Slot, SlotRange, slot_of},
};
use tidecache_store::{Access, Store, Time};

use super::{Node, Progress, Transfer, window::Window};

pub struct Outgoing {
    /// 0 for a move in one piece, which holds its ranges unasked and ends with its epoch.
    pub id: u64,
    pub attempt: u64,
    pub target: u64,
    /// The target is the ranges' replica, so nothing is copied or tracked.
    pub is_swap: bool,
    pub may_evict: bool,
    /// All that it began with, in order.
    pub ranges: Vec<SlotRange>,
    pub first: usize,
    pub hold: Option<Hold>,
    pub copied_before: usize,
    /// The hash from which the slot at `copied_before` is still to be copied.
    pub cursor: u32,
    pub next_sequence: u64,
    pub window: Window,
    /// The entries and changes in the batches so far.
    pub records: u64,
}

pub struct Hold {
    pub before: usize,
    /// The sequence number of the batch that sealed it. From then on only a ring can reopen it.
    pub sealed_by: Option<u64>,
}

impl Outgoing {
    pub fn has_copied_all(&self) -> bool {
        self.copied_before == SLOT_COUNT
    }

    /// The ranges that have not been committed.
    pub fn remaining(&self) -> Vec<SlotRange> {
        slot::within(&self.ranges, self.first..SLOT_COUNT)
    }

    pub fn piece(&self) -> Vec<SlotRange> {
        slot::within(&self.ranges, self.first..self.open_from())
    }

    /// The ranges past the piece whose changes are noted. The last slot may be partly copied.
    pub fn tracked(&self) -> Vec<SlotRange> {
        slot::within(&self.ranges, self.open_from()..self.copied_before + 1)
    }

    fn open_from(&self) -> usize {
        self.hold.as_ref().map_or(self.first, |hold| hold.before)
    }

    pub fn is_sealed(&self) -> bool {
        self.hold.as_ref().is_some_and(|hold| hold.sealed_by.is_some())
    }

    /// Closes the slots that have been copied in full, if there are any and none is held.
    pub fn hold_copied(&mut self, store: &Store) {
        let copied = slot::within(&self.ranges, self.first..self.copied_before);
        if self.hold.is_none() && !copied.is_empty() {
            copied.iter().for_each(|&range| store.change_access(range, |_| Access::Held));
            self.hold = Some(Hold { before: self.copied_before, sealed_by: None });
        }
    }

    /// The next batch, of about `most_bytes`. A held piece comes first. Otherwise changes and new
    /// entries share the batch, so neither can starve the other.
    pub fn advance(&mut self, node: &Node, epoch: u64, most_bytes: usize, now: Time) -> Progress {
        if self.window.is_full() {
            return Progress::Waiting;
        }
        let most_bytes = most_bytes.min(self.window.limit_bytes() / 2);
        let mut records = Vec::new();
        let mut seal = false;
        if self.hold.is_some() && !self.is_sealed() {
            let piece = self.first..self.open_from();
            let has_sent_all = self.add_changes(&node.store, piece, most_bytes, &mut records, now);
            // Nobody would send a replica its unconfirmed changes once the piece has gone.
            seal = has_sent_all && self.piece().iter().all(|&r| node.outbox.is_range_confirmed(r));
        } else {
            let open = self.open_from()..SLOT_COUNT;
            self.add_changes(&node.store, open, most_bytes / 2, &mut records, now);
            self.add_entries(&node.store, most_bytes, &mut records, now);
        }
        if let Some(hold) = self.hold.as_mut().filter(|_| seal) {
            hold.sealed_by = Some(self.next_sequence);
        }
        if self.is_swap || (records.is_empty() && !seal && self.next_sequence > 0) {
            return Progress::Waiting;
        }
        Progress::Batch(self.batch(node, epoch, records, seal, now))
    }

    fn batch(
        &mut self,
        node: &Node,
        epoch: u64,
        records: Vec<u8>,
        seal: bool,
        now: Time,
    ) -> ImportRequest {
        let sequence = self.next_sequence;
        self.next_sequence += 1;
        let for_message = |ranges: &[SlotRange]| ranges.iter().map(|&range| range.into()).collect();
        let in_pieces = (self.id != 0).then(|| InPieces {
            move_id: self.id,
            source_incarnation: node.incarnation,
            attempt: self.attempt,
            piece: if seal { for_message(&self.piece()) } else { Vec::new() },
        });
        if in_pieces.is_some() {
            self.window.send(sequence, records.len(), now);
        }
        let cluster_id = node.cluster_id.clone();
        ImportRequest {
            target: Some(Addressee { cluster_id, incarnation: self.target, epoch }),
            sequence,
            ranges: if sequence == 0 { for_message(&self.ranges) } else { Vec::new() },
            records: records.into(),
            seal,
            last_version: node.store.last_version(),
            may_evict: self.may_evict,
            tenants_generation: node.tenants.needed_generation(),
            in_pieces,
        }
    }

    /// Adds at least one entry, if any is left.
    fn add_entries(&mut self, store: &Store, most_bytes: usize, records: &mut Vec<u8>, now: Time) {
        if self.has_copied_all() {
            return;
        }
        records.reserve(most_bytes + most_bytes / 8);
        let uncopied = slot::within(&self.ranges, self.copied_before..SLOT_COUNT);
        let changes_bytes = records.len();
        for slot in uncopied.iter().flat_map(|range| range.slots()) {
            self.copied_before = slot.into();
            if records.len() >= most_bytes && records.len() > changes_bytes {
                return;
            }
            let mut guard = store.lock(slot);
            guard.set_access(Access::Tracked);
            let next = guard.scan(self.cursor, now, |found| {
                let entry = Some((found.item, found.holders()));
                record::push(records, &Transfer { space: found.space, key: found.key, entry });
                self.records += 1;
                records.len() < most_bytes
            });
            self.cursor = next.unwrap_or(0);
            if next.is_some() {
                return;
            }
        }
        self.copied_before = SLOT_COUNT;
    }

    /// Adds the present state of keys that have changed in `slots`, and says whether that was all.
    fn add_changes(
        &mut self,
        store: &Store,
        slots: Range<usize>,
        most_bytes: usize,
        records: &mut Vec<u8>,
        now: Time,
    ) -> bool {
        if self.is_swap {
            return true;
        }
        let slots = slots.start as Slot..slots.end as Slot;
        let (changed, is_all) = store.take_changes_in(slots, most_bytes);
        for (space, key) in changed {
            let mut slot = store.lock(slot_of(&key));
            slot.enter(space);
            record::push(records, &Transfer::of(&key, &slot.key(&key, now)));
            self.records += 1;
        }
        is_all
    }
}
