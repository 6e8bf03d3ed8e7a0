//! Frees the entries that nobody can read: those of slots that the cohort has given up, and those
//! that have been flushed.

use tidecache_api::slot::Slot;
use tidecache_store::{Access, FlushCursor};

use super::{Node, Role, State};

/// The entries that are freed under one hold of a shard's lock.
pub const STEP_ENTRIES: usize = 128;

#[derive(Default)]
pub struct Leftovers {
    /// A ring, a flush or the end of a move may have left some that are not in `slots`.
    pub must_search: bool,
    /// The last is being freed.
    slots: Vec<Slot>,
    cursor: FlushCursor,
}

impl Leftovers {
    pub fn is_empty(&self) -> bool {
        !self.must_search && self.slots.is_empty()
    }
}

impl Node {
    /// Steps that free its leftovers, if it may have any. Each is brief. While it is in a move in
    /// pieces there are none, unless it needs the memory: the move comes first.
    pub fn purge(&self) -> impl Iterator<Item = ()> {
        std::iter::from_fn(|| {
            let state = &mut *self.state.lock();
            let may_free = state.role.move_id() == 0 || self.store.is_nearly_full();
            (may_free && self.free_some(state)).then_some(())
        })
    }

    /// Takes one step, unless there is nothing left to free.
    pub(super) fn free_some(&self, State { leftovers, role, .. }: &mut State) -> bool {
        if std::mem::take(&mut leftovers.must_search) {
            let unfinished = leftovers.slots.last().copied();
            leftovers.slots = self.store.slots_to_free();
            if leftovers.slots.last().copied() != unfinished {
                leftovers.cursor = FlushCursor::default();
            }
        }
        let Some(&slot) = leftovers.slots.last() else { return false };
        let mut guard = self.store.lock(slot);
        let cursor = std::mem::take(&mut leftovers.cursor);
        let has_more = if guard.access() == Access::Foreign {
            let is_imported = matches!(role, Role::Target(import) if import.has_filled(slot));
            !is_imported && guard.purge(STEP_ENTRIES)
        } else {
            let next = guard.free_flushed(cursor, STEP_ENTRIES);
            leftovers.cursor = next.unwrap_or_default();
            next.is_some()
        };
        if !has_more {
            leftovers.slots.pop();
        }
        true
    }
}
