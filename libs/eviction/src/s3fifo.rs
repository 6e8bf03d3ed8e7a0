//! S3-FIFO, from Yang et al., "FIFO queues are all you need for cache eviction".
//!
//! New entries pass through a small queue, and those that are not reused there leave early. The
//! rest join the main queue, which gives an entry another round for each recent use. A hit only
//! raises a counter in the entry's own header.

use crate::{Heat, Newcomer, QueueId, Queues, Rules, ghost::Ghost};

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

impl Rules for S3Fifo {
    fn queues(&self) -> &'static [QueueId] {
        &[SMALL, MAIN]
    }

    #[inline]
    fn admit(&mut self, newcomer: Newcomer) -> Heat {
        let (is_proven, uses) = match newcomer.heat {
            Some(heat) => (heat.queue() == MAIN, heat.uses()),
            None => (self.ghost.take(newcomer.hash), 0),
        };
        Heat::new(if is_proven { MAIN } else { SMALL }, uses)
    }

    #[inline]
    fn touch<Q: Queues>(&mut self, queues: &mut Q, entry: Q::Entry) {
        queues.change_uses(entry, |uses| Heat::MAX_USES.min(uses + 1));
    }

    fn choose<Q: Queues>(
        &mut self,
        queues: &mut Q,
        _: u64,
        hash: impl Fn(&Q, Q::Entry) -> u64,
    ) -> Option<Q::Entry> {
        let mut reprieves = 0;
        loop {
            let from_small = queues.bytes(SMALL) * 9 >= queues.bytes(MAIN);
            let entry = queues.oldest(if from_small { SMALL } else { MAIN })?;
            let uses = queues.heat(entry).uses();
            let needed = if from_small { PROMOTING_USES } else { 1 };
            if uses < needed || reprieves == MAX_REPRIEVES {
                if from_small {
                    let remembered = (queues.entries(SMALL) + queues.entries(MAIN)) * 9 / 10;
                    self.ghost.remember(hash(queues, entry), remembered);
                }
                return Some(entry);
            }
            queues.requeue(entry, Heat::new(MAIN, if from_small { 0 } else { uses - 1 }));
            reprieves += 1;
        }
    }

    #[inline]
    fn charge(&self) -> usize {
        self.ghost.charge()
    }
}
