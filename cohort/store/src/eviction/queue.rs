//! Doubly linked queues that run through the entries' own cells.

use crate::{
    arena::{Arena, Handle},
    entries::Entries,
    entry::{self, Link, QUEUE},
};

/// A queue's number, from 1 to 3, as an entry's header holds it.
pub type QueueId = u8;

#[derive(Clone, Copy)]
pub struct Queue {
    newest: Handle,
    oldest: Handle,
    pub entries: usize,
    pub bytes: usize,
}

impl Queue {
    pub fn oldest(&self) -> Option<Handle> {
        Some(self.oldest).filter(|&handle| handle != Handle::NONE)
    }
}

pub struct Queues([Queue; 4]);

impl Default for Queues {
    fn default() -> Self {
        Self([Queue { newest: Handle::NONE, oldest: Handle::NONE, entries: 0, bytes: 0 }; 4])
    }
}

impl std::ops::Index<QueueId> for Queues {
    type Output = Queue;

    fn index(&self, id: QueueId) -> &Queue {
        &self.0[usize::from(id)]
    }
}

impl Queues {
    /// Adds an entry that is in no queue, as the newest of `id`.
    pub fn push(&mut self, entries: &mut Entries, id: QueueId, handle: Handle) {
        let queue = &mut self.0[usize::from(id)];
        queue.entries += 1;
        queue.bytes += entries.weight(handle);
        let cell = entries.arena.cell_mut(handle);
        entry::set(cell, QUEUE, id.into());
        entry::set_link(cell, Link::Newer, Handle::NONE);
        entry::set_link(cell, Link::Older, queue.newest);
        self.follow(&mut entries.arena, handle);
    }

    pub fn remove(&mut self, entries: &mut Entries, handle: Handle) {
        let bytes = entries.weight(handle);
        let (queue, newer, older) = self.place_of(&entries.arena, handle);
        queue.entries -= 1;
        queue.bytes -= bytes;
        join(queue, &mut entries.arena, (newer, older), (older, newer));
    }

    /// Makes the entry the newest of `id`.
    pub fn requeue(&mut self, entries: &mut Entries, id: QueueId, handle: Handle) {
        self.remove(entries, handle);
        self.push(entries, id, handle);
    }

    /// Points the neighbours that the entry names back at it.
    pub fn follow(&mut self, arena: &mut Arena, handle: Handle) {
        let (queue, newer, older) = self.place_of(arena, handle);
        join(queue, arena, (newer, handle), (older, handle));
    }

    fn place_of(&mut self, arena: &Arena, handle: Handle) -> (&mut Queue, Handle, Handle) {
        let cell = arena.cell(handle);
        let queue = &mut self.0[entry::get(cell, QUEUE) as usize];
        (queue, entry::link(cell, Link::Newer), entry::link(cell, Link::Older))
    }
}

/// Each pair is a neighbour, or the queue's end, and what it is to point inward at.
fn join(queue: &mut Queue, arena: &mut Arena, newer: (Handle, Handle), older: (Handle, Handle)) {
    match newer {
        (Handle::NONE, next) => queue.newest = next,
        (newer, next) => entry::set_link(arena.cell_mut(newer), Link::Older, next),
    }
    match older {
        (Handle::NONE, next) => queue.oldest = next,
        (older, next) => entry::set_link(arena.cell_mut(older), Link::Newer, next),
    }
}
