//! Doubly linked queues that run through the entries' own cells.

use tidecache_eviction::{Heat, QueueId};

use crate::{
    arena::Arena,
    entries::Entries,
    entry::{self, Link},
    handle::Handle,
    holders,
    ledger::Seat,
};

#[derive(Clone, Copy)]
pub struct Queue {
    newest: Handle,
    oldest: Handle,
    pub entries: usize,
    /// The holder's charge for them.
    pub bytes: usize,
}

impl Queue {
    pub fn oldest(&self) -> Option<Handle> {
        Some(self.oldest).filter(|&handle| handle != Handle::NONE)
    }
}

/// One holder's queues.
pub struct Queues {
    seat: Seat,
    all: [Queue; 4],
}

impl std::ops::Index<QueueId> for Queues {
    type Output = Queue;

    fn index(&self, id: QueueId) -> &Queue {
        &self.all[usize::from(id)]
    }
}

impl Queues {
    pub fn new(seat: Seat) -> Self {
        let empty = Queue { newest: Handle::NONE, oldest: Handle::NONE, entries: 0, bytes: 0 };
        Self { seat, all: [empty; 4] }
    }

    pub fn entries(&self) -> usize {
        self.all.iter().map(|queue| queue.entries).sum()
    }

    pub fn bytes(&self) -> usize {
        self.all.iter().map(|queue| queue.bytes).sum()
    }

    #[inline]
    pub fn heat(&self, arena: &Arena, handle: Handle) -> Heat {
        let cell = arena.cell(handle);
        entry::heat(cell, holders::hook(cell, self.seat))
    }

    /// Changes the entry's count of uses. The cell is written only if that differs.
    #[inline]
    pub fn change_uses(
        &self,
        arena: &mut Arena,
        handle: Handle,
        change: impl Fn(u8) -> u8,
    ) -> Heat {
        let cell = arena.cell_mut(handle);
        let hook = holders::hook(cell, self.seat);
        let before = entry::heat(cell, hook);
        let after = Heat::new(before.queue(), change(before.uses()));
        if after != before {
            entry::set_heat(cell, hook, after);
        }
        after
    }

    /// Makes an entry that is in no queue the newest of the one that `heat` names. It is not
    /// counted.
    pub fn link(&mut self, arena: &mut Arena, handle: Handle, heat: Heat) {
        let cell = arena.cell_mut(handle);
        let hook = holders::hook(cell, self.seat);
        entry::set_heat(cell, hook, heat);
        entry::set_link(cell, hook, Link::Newer, Handle::NONE);
        entry::set_link(cell, hook, Link::Older, self[heat.queue()].newest);
        self.follow(arena, handle);
    }

    /// Takes the entry out of its queue. It stays counted.
    pub fn unlink(&mut self, arena: &mut Arena, handle: Handle) {
        let (id, newer, older) = self.place_of(arena, handle);
        self.join(id, arena, (newer, older), (older, newer));
    }

    #[inline]
    pub fn count(&mut self, id: QueueId, bytes: usize) {
        let queue = &mut self.all[usize::from(id)];
        queue.entries += 1;
        queue.bytes += bytes;
    }

    #[inline]
    pub fn uncount(&mut self, id: QueueId, bytes: usize) {
        let queue = &mut self.all[usize::from(id)];
        queue.entries -= 1;
        queue.bytes -= bytes;
    }

    /// Makes the entry the newest of the queue that `heat` names.
    pub fn requeue(&mut self, entries: &mut Entries, handle: Handle, heat: Heat) {
        let from = self.heat(&entries.arena, handle).queue();
        if from != heat.queue() {
            let bytes = entries.part(handle, self.seat);
            self.uncount(from, bytes);
            self.count(heat.queue(), bytes);
        }
        self.unlink(&mut entries.arena, handle);
        self.link(&mut entries.arena, handle, heat);
    }

    /// Points the neighbours that the entry names back at it.
    pub fn follow(&mut self, arena: &mut Arena, handle: Handle) {
        let (id, newer, older) = self.place_of(arena, handle);
        self.join(id, arena, (newer, handle), (older, handle));
    }

    fn place_of(&self, arena: &Arena, handle: Handle) -> (QueueId, Handle, Handle) {
        let cell = arena.cell(handle);
        let hook = holders::hook(cell, self.seat);
        let [newer, older] = [Link::Newer, Link::Older].map(|link| entry::link(cell, hook, link));
        (entry::heat(cell, hook).queue(), newer, older)
    }

    /// Each pair is a neighbour, or the queue's end, and what it is to point inward at.
    fn join(
        &mut self,
        id: QueueId,
        arena: &mut Arena,
        newer: (Handle, Handle),
        older: (Handle, Handle),
    ) {
        let seat = self.seat;
        let queue = &mut self.all[usize::from(id)];
        let mut point = |from, link, to| {
            let cell = arena.cell_mut(from);
            entry::set_link(cell, holders::hook(cell, seat), link, to);
        };
        match newer {
            (Handle::NONE, next) => queue.newest = next,
            (newer, next) => point(newer, Link::Older, next),
        }
        match older {
            (Handle::NONE, next) => queue.oldest = next,
            (older, next) => point(older, Link::Newer, next),
        }
    }
}

/// A holder's queues with the entries that they run through, as a policy needs them.
pub struct Linked<'a> {
    pub queues: &'a mut Queues,
    pub entries: &'a mut Entries,
}

impl tidecache_eviction::Queues for Linked<'_> {
    type Entry = Handle;

    fn entries(&self, id: QueueId) -> usize {
        self.queues[id].entries
    }

    fn bytes(&self, id: QueueId) -> usize {
        self.queues[id].bytes
    }

    fn oldest(&self, id: QueueId) -> Option<Handle> {
        self.queues[id].oldest()
    }

    #[inline]
    fn heat(&self, handle: Handle) -> Heat {
        self.queues.heat(&self.entries.arena, handle)
    }

    fn expires_at_ms(&self, handle: Handle) -> u64 {
        self.entries.item(handle).expires_at_ms
    }

    #[inline]
    fn change_uses(&mut self, handle: Handle, change: impl Fn(u8) -> u8) -> Heat {
        self.queues.change_uses(&mut self.entries.arena, handle, change)
    }

    #[inline]
    fn requeue(&mut self, handle: Handle, heat: Heat) {
        self.queues.requeue(self.entries, handle, heat);
    }
}
