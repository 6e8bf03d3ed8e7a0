//! The state of the move that a cohort is the source of, and the batches that follow from it.
//!
//! Slots are copied in order, so three marks describe a move:
//!
//! ```text
//! │ committed │ held piece │ copied, and tracked │ not yet copied │
//!             ▲ first      ▲ hold.before         ▲ copied_before
//! ```

use std::{collections::VecDeque, ops::Range};

use tidecache_api::{
    internal::{Addressee, ImportRequest, InPieces},
    record,
    reply::Item,
    slot::{self, SLOT_COUNT, Slot, SlotRange, slot_of},
};
use tidecache_store::{Access, SpacedKey, Store, Time};

use super::{Node, Progress, Transfer, window::Window};

/// A patch has this much of a large collection, however full its batch is.
const MIN_PATCH_BYTES: usize = 1024;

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
    /// The large collections that the scan has passed and that have yet to be sent in full. The scan
    /// waits for them, so their slot is not held meanwhile.
    pub unfinished: VecDeque<SpacedKey>,
    /// The scan has come to the end of the slot at `copied_before`.
    pub is_slot_scanned: bool,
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
    ///
    /// The piece stops before a slot that a transaction has, which needs the slot until it ends. A
    /// move in one piece then holds nothing.
    pub fn hold_copied(&mut self, node: &Node) {
        let copied = slot::within(&self.ranges, self.first..self.copied_before);
        if self.hold.is_some() || copied.is_empty() {
            return;
        }
        // No transaction can take a slot once it is held, so the locks are read afterwards.
        copied.iter().for_each(|&range| node.store.change_access(range, |_| Access::Held));
        let locked = node.locks.first_in(&copied).map(|slot| if self.id == 0 { 0 } else { slot });
        let before = locked.map_or(self.copied_before, usize::from);
        let open = if self.is_swap { Access::Owned } else { Access::Tracked };
        for range in slot::within(&copied, before..SLOT_COUNT) {
            node.store.change_access(range, |_| open);
        }
        let has_piece = usize::from(copied[0].first) < before;
        self.hold = has_piece.then_some(Hold { before, sealed_by: None });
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
            loop {
                if records.len() >= most_bytes && records.len() > changes_bytes {
                    return;
                }
                if let Some(key) = self.unfinished.pop_front() {
                    if !self.add_key(store, &key, most_bytes, records, now) {
                        self.unfinished.push_front(key);
                    }
                } else if std::mem::take(&mut self.is_slot_scanned) {
                    break;
                } else {
                    self.scan(store, slot, most_bytes, records, now);
                    if self.is_slot_scanned && self.unfinished.is_empty() {
                        self.is_slot_scanned = false;
                        break;
                    }
                }
            }
        }
        self.copied_before = SLOT_COUNT;
    }

    fn scan(
        &mut self,
        store: &Store,
        slot: Slot,
        most_bytes: usize,
        records: &mut Vec<u8>,
        now: Time,
    ) {
        let mut guard = store.lock(slot);
        guard.set_access(Access::Tracked);
        let next = guard.scan(self.cursor, now, |found| {
            if found.item.has(Item::LARGE) {
                self.unfinished.push_back((found.space, found.key.into()));
                return false;
            }
            let entry = Some((found.item, found.holders()));
            self.push(Transfer { space: found.space, key: found.key, entry }, records);
            records.len() < most_bytes
        });
        self.cursor = next.unwrap_or(0);
        self.is_slot_scanned = next.is_none();
    }

    fn push(&mut self, transfer: Transfer, records: &mut Vec<u8>) {
        // Only a peer of release 0.1.0 asks for a move in one piece.
        record::push(records, &if self.id == 0 { transfer.for_first_release() } else { transfer });
        self.records += 1;
    }

    /// Adds a key's present state, or a large collection's next patch. Says whether that was all.
    fn add_key(
        &mut self,
        store: &Store,
        (space, name): &SpacedKey,
        most_bytes: usize,
        records: &mut Vec<u8>,
        now: Time,
    ) -> bool {
        let mut slot = store.lock(slot_of(name));
        slot.enter(*space);
        let key = slot.key(name, now);
        let room = most_bytes.saturating_sub(records.len()).max(MIN_PATCH_BYTES);
        let large = key.large().zip(key.item()).filter(|_| self.id != 0);
        let patch = large
            .map(|(large, item)| large.lock().patch_for_move(self.attempt, item.version, room));
        let item = key
            .item()
            .map(|item| Item { value: patch.as_ref().map_or(item.value, |it| &it.0), ..item });
        self.push(Transfer { space: *space, key: name, entry: item.zip(key.holders()) }, records);
        patch.is_none_or(|(_, is_whole)| is_whole)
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
        let (changed, mut is_all) = store.take_changes_in(slots, most_bytes);
        for key in changed {
            // A collection that has just been made large is sent over as many batches as it takes.
            if !self.add_key(store, &key, most_bytes, records, now) {
                let mut slot = store.lock(slot_of(&key.1));
                slot.enter(key.0);
                slot.key(&key.1, now).note_change();
                is_all = false;
            }
        }
        is_all
    }
}
