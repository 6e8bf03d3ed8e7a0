//! memcached's segmented LRU, with the limits that Alfares gives it.
//!
//! A new entry is *hot*, or *temporary* if it is about to expire anyway. One that has been read
//! twice is *active*. A use moves nothing, unless it makes a *cold* entry active. The maintainer
//! keeps hot and *warm* within their limits: it sends an active entry to the front of warm, and
//! any other to cold, which is where eviction takes from.

use super::{
    Heat, Newcomer, Policy,
    queue::{QueueId, Queues},
};
use crate::{Time, arena::Handle, entries::Entries};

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

fn is_temporary(expires_at_ms: u64, now: Time) -> bool {
    (1..=now.ms() + TEMPORARY_MS).contains(&expires_at_ms)
}

/// The next entry that is in the wrong queue, and where it belongs.
fn misplaced(queues: &Queues, entries: &Entries, now: Time) -> Option<(Handle, Heat)> {
    let limit = queues.bytes() * SEGMENT_PERCENT / 100;
    if let Some(full) = [WARM, HOT].into_iter().find(|&id| queues[id].bytes > limit) {
        let handle = queues[full].oldest()?;
        let uses = queues.heat(&entries.arena, handle).uses();
        return Some((handle, if uses >= ACTIVE_USES { PROMOTED } else { Heat::new(COLD, uses) }));
    }
    // It has been given a longer life since.
    let handle = queues[TEMPORARY].oldest()?;
    (!is_temporary(entries.item(handle).expires_at_ms, now))
        .then(|| (handle, Heat::new(HOT, queues.heat(&entries.arena, handle).uses())))
}

/// One more use makes it active again.
const PROMOTED: Heat = Heat::new(WARM, ACTIVE_USES - 1);

impl Policy for SegmentedLru {
    fn queues(&self) -> &'static [QueueId] {
        &[COLD, HOT, WARM, TEMPORARY]
    }

    fn admit(&mut self, newcomer: Newcomer) -> Heat {
        let heat = newcomer.heat.filter(|heat| heat.queue() != TEMPORARY);
        match is_temporary(newcomer.expires_at_ms, newcomer.now) {
            true => Heat::new(TEMPORARY, 0),
            false => heat.unwrap_or(Heat::new(HOT, 0)),
        }
    }

    #[inline]
    fn touch(&mut self, queues: &mut Queues, entries: &mut Entries, handle: Handle) {
        let heat = queues.change_uses(&mut entries.arena, handle, |uses| ACTIVE_USES.min(uses + 1));
        if heat == Heat::new(COLD, ACTIVE_USES) {
            queues.requeue(entries, handle, PROMOTED);
        }
    }

    fn choose(
        &mut self,
        queues: &mut Queues,
        entries: &mut Entries,
        now: Time,
        _: impl Fn(&[u8]) -> u64,
    ) -> Option<Handle> {
        for _ in 0..MAX_MOVES_PER_EVICTION / MOVES_PER_EVICTION {
            if !self.maintain(queues, entries, now, MOVES_PER_EVICTION) || queues[COLD].entries > 0
            {
                break;
            }
        }
        self.queues().iter().find_map(|&id| queues[id].oldest())
    }

    fn maintain(
        &mut self,
        queues: &mut Queues,
        entries: &mut Entries,
        now: Time,
        moves: usize,
    ) -> bool {
        for _ in 0..moves {
            let Some((handle, heat)) = misplaced(queues, entries, now) else { return false };
            queues.requeue(entries, handle, heat);
        }
        true
    }
}
