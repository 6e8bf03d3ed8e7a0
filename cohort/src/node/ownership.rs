//! Follows the ring: opens and closes slots, and commits or reopens the piece that a move holds.

use std::sync::{Arc, atomic::Ordering::Release};

use tidecache_api::{
    ring::{Member, Ring},
    slot::{self, SLOT_COUNT, SlotRange},
};
use tidecache_store::Access;

use super::{Node, Role, State, leftovers::STEP_ENTRIES};

impl Node {
    /// Takes on a newer ring, and says whether it was newer. That ends any hold. A move in pieces
    /// goes on, unless the ring has given the rest of its slots other holders.
    ///
    /// A cohort may miss epochs. That is safe because it is given slots only in the epoch after
    /// one that it has reported: it cannot lose a slot and get it back unawares.
    pub fn install(&self, ring: Ring) -> bool {
        self.install_if(ring, |offered, current| offered > current)
    }

    /// Any other check of the epochs than the usual one is unsafe, which the fault simulator must
    /// notice.
    pub fn install_if(&self, ring: Ring, check: fn(u64, u64) -> bool) -> bool {
        let state = &mut *self.state.lock();
        if !check(ring.epoch(), state.ring.epoch()) {
            return false;
        }
        let still_copied = self.follow_with_move(state, &ring);
        let sealed = std::mem::take(&mut state.sealed);
        let mut changes = self.changes(&state.ring, &ring);
        changes.extend(sealed.into_iter().flat_map(|range| self.accesses(&ring, range)));
        changes.extend(still_copied.into_iter().map(|range| (range, Access::Tracked)));
        let (opened, closed): (Vec<_>, Vec<_>) = changes
            .into_iter()
            .partition(|(_, access)| matches!(access, Access::Owned | Access::Tracked));
        for &(range, _) in opened.iter().chain(&closed) {
            state.replicas.drop_doubts(range, &self.store);
        }
        for &(range, access) in &closed {
            self.grant(range, access);
            self.drop_locks(range);
            state.leftovers.must_search |= access == Access::Foreign;
            if access == Access::Replica {
                state.replicas.note_gain(range, ring.epoch());
            }
        }
        self.outbox.follow(&ring, self.incarnation);
        opened.iter().for_each(|&(range, access)| self.grant(range, access));
        match &state.role {
            Role::Source(outgoing) => _ = self.store.take_changes_in(0..outgoing.first as _, !0),
            _ => self.store.forget_changes(),
        }
        let count = |wanted| {
            let accesses = self.accesses(&ring, SlotRange::ALL);
            accesses.filter(|&(_, access)| access == wanted).map(|(r, _)| r.slots().len()).sum()
        };
        self.tenants.follow(&self.store, count(Access::Owned), count(Access::Replica));
        state.replicas.keep_members(&ring);
        state.has_moved_whole = false;
        self.epoch.store(ring.epoch(), Release);
        state.ring = Arc::new(ring);
        true
    }

    /// Settles the held piece of a move, and ends the move unless it can go on under this ring.
    /// Adds to `state.sealed` the held ranges that are to become what the ring says. Returns those
    /// that a source is to track again instead.
    fn follow_with_move(&self, state: &mut State, ring: &Ring) -> Vec<SlotRange> {
        let mut still_copied = Vec::new();
        let goes_on = match &mut state.role {
            Role::Source(outgoing) if outgoing.id != 0 => {
                let piece = outgoing.piece();
                let is_committed =
                    outgoing.is_sealed() && !outgoing.can_move(&piece, ring, self.incarnation);
                if is_committed {
                    outgoing.first = outgoing.hold.take().map_or(0, |hold| hold.before);
                    state.sealed.extend(&piece);
                }
                let remaining = outgoing.remaining();
                let goes_on =
                    !remaining.is_empty() && outgoing.can_move(&remaining, ring, self.incarnation);
                if goes_on && outgoing.hold.take().is_some() {
                    let reopened =
                        if outgoing.is_swap { &mut state.sealed } else { &mut still_copied };
                    reopened.extend(piece);
                }
                goes_on
            }
            Role::Target(import) if import.id != 0 => {
                state.sealed.extend(import.piece());
                let sealed_before = std::mem::take(&mut import.sealed_before);
                let is_committed = !import.can_go_on(ring, self.incarnation);
                if is_committed && self.holds_all(ring, &import.ranges, sealed_before) {
                    import.ranges = slot::within(&import.ranges, sealed_before..SLOT_COUNT);
                }
                !import.ranges.is_empty() && import.can_go_on(ring, self.incarnation)
            }
            _ => false,
        };
        if !goes_on {
            self.end_move(state);
        }
        still_copied
    }

    /// Whether the ring gives it all of these ranges' slots before `end`.
    fn holds_all(&self, ring: &Ring, ranges: &[SlotRange], end: usize) -> bool {
        let mut parts = slot::within(ranges, 0..end).into_iter();
        parts.all(|range| self.accesses(ring, range).all(|(_, access)| access != Access::Foreign))
    }

    /// What a ring lets it do with each part of a range.
    fn accesses(&self, ring: &Ring, range: SlotRange) -> impl Iterator<Item = (SlotRange, Access)> {
        let is_us = |member: &Member| member.incarnation == self.incarnation;
        let parts = ring.holdings_in(range).map(move |(part, owner, replica)| match replica {
            _ if is_us(owner) => (part, Access::Owned),
            Some(replica) if is_us(replica) => (part, Access::Replica),
            _ => (part, Access::Foreign),
        });
        parts.chain(ring.members().is_empty().then_some((range, Access::Foreign)))
    }

    /// The ranges to which two rings give it different access, with what the later one gives.
    fn changes(&self, earlier: &Ring, later: &Ring) -> Vec<(SlotRange, Access)> {
        let parts = self.accesses(earlier, SlotRange::ALL).flat_map(|(range, before)| {
            self.accesses(later, range).filter(move |&(_, after)| after != before)
        });
        parts.collect()
    }

    fn grant(&self, range: SlotRange, access: Access) {
        if access != Access::Foreign {
            // A target holds the slots that it has in full. One that is still foreign is inherited
            // from a cohort that died, and part of a copy could be out of date.
            for slot in self.store.occupied_slots(range) {
                let mut guard = self.store.lock(slot);
                while guard.access() == Access::Foreign && guard.purge(STEP_ENTRIES) {}
            }
        }
        self.store.change_access(range, |_| access);
    }
}
