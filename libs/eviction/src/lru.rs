//! Least recently used: one queue, and every use moves the entry to its front.
//!
//! LRU needs no count of uses. An entry's two bits for that hold the quarter of the queue's turnover
//! in which it was last used, so that its heat changes now and then, as under the other policies.

use crate::{Heat, Newcomer, QueueId, Queues, Rules};

const ALL: QueueId = 1;

#[derive(Default)]
pub struct Lru {
    quarter: u8,
    /// The evictions in this quarter.
    evictions: usize,
}

impl Rules for Lru {
    fn queues(&self) -> &'static [QueueId] {
        &[ALL]
    }

    fn admit(&mut self, _: Newcomer) -> Heat {
        Heat::new(ALL, self.quarter)
    }

    fn touch<Q: Queues>(&mut self, queues: &mut Q, entry: Q::Entry) {
        queues.requeue(entry, Heat::new(ALL, self.quarter));
    }

    fn choose<Q: Queues>(
        &mut self,
        queues: &mut Q,
        _: u64,
        _: impl Fn(&Q, Q::Entry) -> u64,
    ) -> Option<Q::Entry> {
        self.evictions += 1;
        if self.evictions > queues.entries(ALL) / 4 {
            *self = Self { quarter: (self.quarter + 1) % 4, evictions: 0 };
        }
        queues.oldest(ALL)
    }
}
