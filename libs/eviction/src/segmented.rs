//! memcached's segmented LRU, with the limits that Alfares gives it.
//!
//! A new entry is *hot*, or *temporary* if it is about to expire anyway. One that has been read
//! twice is *active*. A use moves nothing, unless it makes a *cold* entry active. The maintainer
//! keeps hot and *warm* within their limits: it sends an active entry to the front of warm, and
//! any other to cold, which is where eviction takes from.

use crate::{Heat, Newcomer, QueueId, Queues, Rules};

const TEMPORARY: QueueId = 0;
const HOT: QueueId = 1;
const WARM: QueueId = 2;
const COLD: QueueId = 3;
/// The part of the holder's bytes that hot may have, and warm too.
const SEGMENT_PERCENT: usize = 32;
const TEMPORARY_MS: u64 = 61_000;
const ACTIVE_USES: u8 = 2;
/// What an eviction does of the maintainer's work, so that a burst of writes cannot outrun it.
const MOVES_PER_EVICTION: usize = 8;
/// Bounds its pause while nothing is cold, and nearly every entry is active.
const MAX_MOVES_PER_EVICTION: usize = 4096;

pub struct SegmentedLru;

fn is_temporary(expires_at_ms: u64, now_ms: u64) -> bool {
    (1..=now_ms + TEMPORARY_MS).contains(&expires_at_ms)
}

/// The next entry that is in the wrong queue, and where it belongs.
fn misplaced<Q: Queues>(queues: &Q, now_ms: u64) -> Option<(Q::Entry, Heat)> {
    let limit = (0..4).map(|id| queues.bytes(id)).sum::<usize>() * SEGMENT_PERCENT / 100;
    if let Some(full) = [WARM, HOT].into_iter().find(|&id| queues.bytes(id) > limit) {
        let entry = queues.oldest(full)?;
        let uses = queues.heat(entry).uses();
        return Some((entry, if uses >= ACTIVE_USES { PROMOTED } else { Heat::new(COLD, uses) }));
    }
    // A temporary entry may have been given a longer life since.
    let entry = queues.oldest(TEMPORARY)?;
    (!is_temporary(queues.expires_at_ms(entry), now_ms))
        .then(|| (entry, Heat::new(HOT, queues.heat(entry).uses())))
}

/// One more use makes it active again.
const PROMOTED: Heat = Heat::new(WARM, ACTIVE_USES - 1);

impl Rules for SegmentedLru {
    fn queues(&self) -> &'static [QueueId] {
        &[COLD, HOT, WARM, TEMPORARY]
    }

    fn admit(&mut self, newcomer: Newcomer) -> Heat {
        let heat = newcomer.heat.filter(|heat| heat.queue() != TEMPORARY);
        match is_temporary(newcomer.expires_at_ms, newcomer.now_ms) {
            true => Heat::new(TEMPORARY, 0),
            false => heat.unwrap_or(Heat::new(HOT, 0)),
        }
    }

    #[inline]
    fn touch<Q: Queues>(&mut self, queues: &mut Q, entry: Q::Entry) {
        let heat = queues.change_uses(entry, |uses| ACTIVE_USES.min(uses + 1));
        if heat == Heat::new(COLD, ACTIVE_USES) {
            queues.requeue(entry, PROMOTED);
        }
    }

    fn choose<Q: Queues>(
        &mut self,
        queues: &mut Q,
        now_ms: u64,
        _: impl Fn(&Q, Q::Entry) -> u64,
    ) -> Option<Q::Entry> {
        for _ in 0..MAX_MOVES_PER_EVICTION / MOVES_PER_EVICTION {
            if !self.maintain(queues, now_ms, MOVES_PER_EVICTION) || queues.entries(COLD) > 0 {
                break;
            }
        }
        self.queues().iter().find_map(|&id| queues.oldest(id))
    }

    fn maintain(&mut self, queues: &mut impl Queues, now_ms: u64, moves: usize) -> bool {
        for _ in 0..moves {
            let Some((entry, heat)) = misplaced(queues, now_ms) else { return false };
            queues.requeue(entry, heat);
        }
        true
    }
}
