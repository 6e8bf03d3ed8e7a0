//! Least recently used: one queue, and every use moves the entry to its front.

use super::{
    Newcomer, Policy,
    queue::{QueueId, Queues},
};
use crate::{arena::Handle, entries::Entries};

const ALL: QueueId = 1;

pub struct Lru;

impl Policy for Lru {
    fn admit(&mut self, queues: &mut Queues, entries: &mut Entries, newcomer: Newcomer) {
        queues.push(entries, ALL, newcomer.handle);
    }

    fn touch(&mut self, queues: &mut Queues, entries: &mut Entries, handle: Handle) {
        queues.requeue(entries, ALL, handle);
    }

    fn choose(
        &mut self,
        queues: &mut Queues,
        _: &mut Entries,
        _: impl Fn(&[u8]) -> u64,
    ) -> Option<Handle> {
        queues[ALL].oldest()
    }

    fn charge(&self) -> usize {
        0
    }
}
