//! S3-FIFO, from Yang et al., "FIFO queues are all you need for cache eviction".
//!
//! New entries pass through a small queue, and those that are not reused there leave early. The
//! rest join the main queue, which gives an entry another round for each recent use. A hit only
//! raises a counter in the entry's own header.

use super::{
    Newcomer, Policy,
    ghost::Ghost,
    queue::{QueueId, Queues},
};
use crate::{
    arena::Handle,
    entries::Entries,
    entry::{self, FREQUENCY},
};

const SMALL: QueueId = 1;
const MAIN: QueueId = 2;
/// The uses in the small queue that earn a place in the main one.
const PROMOTING_USES: u64 = 2;
/// Bounds one eviction's pause when nearly every entry has been used.
const MAX_REPRIEVES: usize = 4096;

#[derive(Default)]
pub struct S3Fifo {
    ghost: Ghost,
}

impl Policy for S3Fifo {
    fn admit(&mut self, queues: &mut Queues, entries: &mut Entries, newcomer: Newcomer) {
        let proven = match newcomer.heat {
            Some(heat) => {
                entry::set(entries.arena.cell_mut(newcomer.handle), FREQUENCY, heat.frequency());
                heat.queue() == MAIN
            }
            None => self.ghost.take(newcomer.hash),
        };
        queues.push(entries, if proven { MAIN } else { SMALL }, newcomer.handle);
    }

    #[inline]
    fn touch(&mut self, _: &mut Queues, entries: &mut Entries, handle: Handle) {
        let cell = entries.arena.cell_mut(handle);
        let frequency = entry::get(cell, FREQUENCY);
        if frequency < FREQUENCY.max() {
            entry::set(cell, FREQUENCY, frequency + 1);
        }
    }

    fn choose(
        &mut self,
        queues: &mut Queues,
        entries: &mut Entries,
        hash: impl Fn(&[u8]) -> u64,
    ) -> Option<Handle> {
        let mut reprieves = 0;
        loop {
            let (small, main) = (queues[SMALL], queues[MAIN]);
            let from_small = small.bytes * 9 >= main.bytes;
            let handle = if from_small { small.oldest()? } else { main.oldest()? };
            let cell = entries.arena.cell_mut(handle);
            let frequency = entry::get(cell, FREQUENCY);
            let needed = if from_small { PROMOTING_USES } else { 1 };
            if frequency < needed || reprieves == MAX_REPRIEVES {
                if from_small {
                    let remembered = (small.entries + main.entries) * 9 / 10;
                    self.ghost.remember(hash(entry::key(cell)), remembered);
                }
                return Some(handle);
            }
            entry::set(cell, FREQUENCY, if from_small { 0 } else { frequency - 1 });
            queues.requeue(entries, MAIN, handle);
            reprieves += 1;
        }
    }

    #[inline]
    fn charge(&self) -> usize {
        self.ghost.charge()
    }
}
