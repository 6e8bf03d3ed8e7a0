//! What the store holds and how busy it is, in total and by slot.

use tidecache_api::slot::{SLOT_COUNT, Slot, SlotRange};

use super::Store;
use crate::Access;

/// Totals over all slots.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Stats {
    /// Outside the slots of which it is a replica, and in them.
    pub entries: u64,
    pub replica_entries: u64,
    pub used_bytes: u64,
    /// The part of `used_bytes` that belongs to some slot.
    pub entry_bytes: u64,
    /// The part of that in the slots of which it is a replica.
    pub replica_bytes: u64,
    pub requests_per_second: f64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    /// The most bytes and the highest rate of any slot.
    pub peak: SlotLoad,
    pub busiest_slot: Slot,
}

/// What one slot costs its cohort.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct SlotLoad {
    pub bytes: u64,
    pub requests_per_second: f32,
}

impl Store {
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        let mut busiest = (0, 0);
        self.each_shard(|number, shard| {
            stats.used_bytes += shard.charge() as u64;
            stats.hits += shard.hits;
            stats.misses += shard.misses;
            stats.evictions += shard.evictions;
            for (place, slot) in shard.slots.iter().enumerate() {
                stats.requests_per_second += f64::from(slot.requests_per_second);
                if slot.requests_per_second > stats.peak.requests_per_second {
                    (stats.peak.requests_per_second, busiest) =
                        (slot.requests_per_second, (number, place));
                }
                if let Some(contents) = &slot.contents {
                    if slot.access == Access::Replica {
                        stats.replica_entries += contents.entries();
                        stats.replica_bytes += contents.bytes() as u64;
                    } else {
                        stats.entries += contents.entries();
                    }
                    stats.entry_bytes += contents.bytes() as u64;
                    stats.peak.bytes = stats.peak.bytes.max(contents.bytes() as u64);
                }
            }
        });
        Stats { busiest_slot: self.layout.slot_at(busiest.0, busiest.1), ..stats }
    }

    /// The load of every slot, in slot order.
    pub fn slot_loads(&self) -> Vec<SlotLoad> {
        let mut loads = Vec::with_capacity(SLOT_COUNT);
        for slot in SlotRange::ALL.slots() {
            let guard = self.lock(slot);
            let state = &guard.shard.slots[guard.place];
            let bytes = state.contents.as_ref().map_or(0, |contents| contents.bytes() as u64);
            loads.push(SlotLoad { bytes, requests_per_second: state.requests_per_second });
        }
        loads
    }
}
