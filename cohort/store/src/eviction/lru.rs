//! Least recently used: one queue, and every use moves the entry to its front.

use super::{
    Heat, Newcomer, Policy,
    queue::{QueueId, Queues},
};
use crate::{Time, arena::Handle, entries::Entries};

const ALL: QueueId = 1;

pub struct Lru;

impl Policy for Lru {
    fn queues(&self) -> &'static [QueueId] {
        &[ALL]
    }

    fn admit(&mut self, _: Newcomer) -> Heat {
        Heat::new(ALL, 0)
    }

    fn touch(&mut self, queues: &mut Queues, entries: &mut Entries, handle: Handle) {
        queues.requeue(entries, handle, Heat::new(ALL, 0));
    }

    fn choose(
        &mut self,
        queues: &mut Queues,
        _: &mut Entries,
        _: Time,
        _: impl Fn(&[u8]) -> u64,
    ) -> Option<Handle> {
        queues[ALL].oldest()
    }
}
