//! S3-FIFO, from Yang et al., "FIFO queues are all you need for cache eviction".
//!
//! New entries pass through a small queue, and those that are not reused there leave early. The
//! rest join the main queue, which gives an entry another round for each recent use. A hit only
//! raises a counter in the entry's own header.

use super::{
    Heat, Newcomer, Policy,
    ghost::Ghost,
    queue::{QueueId, Queues},
};
use crate::{Time, arena::Handle, entries::Entries};

const SMALL: QueueId = 1;
const MAIN: QueueId = 2;
/// The uses in the small queue that earn a place in the main one.
const PROMOTING_USES: u8 = 2;
/// Bounds one eviction's pause when nearly every entry has been used.
const MAX_REPRIEVES: usize = 4096;

#[derive(Default)]
pub struct S3Fifo {
    ghost: Ghost,
}

impl Policy for S3Fifo {
    fn queues(&self) -> &'static [QueueId] {
        &[SMALL, MAIN]
    }

    fn admit(&mut self, newcomer: Newcomer) -> Heat {
        let (is_proven, uses) = match newcomer.heat {
            Some(heat) => (heat.queue() == MAIN, heat.uses()),
            None => (self.ghost.take(newcomer.hash), 0),
        };
        Heat::new(if is_proven { MAIN } else { SMALL }, uses)
    }

    #[inline]
    fn touch(&mut self, queues: &mut Queues, entries: &mut Entries, handle: Handle) {
        queues.change_uses(&mut entries.arena, handle, |uses| Heat::MAX_USES.min(uses + 1));
    }

    fn choose(
        &mut self,
        queues: &mut Queues,
        entries: &mut Entries,
        _: Time,
        hash: impl Fn(&[u8]) -> u64,
    ) -> Option<Handle> {
        let mut reprieves = 0;
        loop {
            let (small, main) = (queues[SMALL], queues[MAIN]);
            let from_small = small.bytes * 9 >= main.bytes;
            let handle = if from_small { small.oldest()? } else { main.oldest()? };
            let uses = queues.heat(&entries.arena, handle).uses();
            let needed = if from_small { PROMOTING_USES } else { 1 };
            if uses < needed || reprieves == MAX_REPRIEVES {
                if from_small {
                    let remembered = (small.entries + main.entries) * 9 / 10;
                    self.ghost.remember(hash(entries.key(handle)), remembered);
                }
                return Some(handle);
            }
            queues.requeue(entries, handle, Heat::new(MAIN, if from_small { 0 } else { uses - 1 }));
            reprieves += 1;
        }
    }

    #[inline]
    fn charge(&self) -> usize {
        self.ghost.charge()
    }
}
