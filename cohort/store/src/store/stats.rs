//! What the store holds and how busy it is, in total and by slot.

use std::collections::BTreeMap;

use tidecache_api::slot::{SLOT_COUNT, Slot};
use tidecache_api::tenant::KeySpace;

use super::Store;
use crate::{
    Access,
    shard::{Shard, SlotState},
};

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
    /// The parts of `entries` and `entry_bytes` in foreign slots.
    pub foreign_entries: u64,
    pub foreign_bytes: u64,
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
            for (place, slot) in shard.slots.iter().enumerate().take_while(|_| shard.has_rates) {
                stats.requests_per_second += f64::from(slot.requests_per_second);
                if slot.requests_per_second > stats.peak.requests_per_second {
                    stats.peak.requests_per_second = slot.requests_per_second;
                    busiest = (number, place);
                }
            }
            for place in shard.occupied.among(0..shard.slots.len()) {
                stats.add(&shard.slots[place]);
            }
        });
        Stats { busiest_slot: self.layout.slot_at(busiest.0, busiest.1), ..stats }
    }

    /// The entries in the slots that it owns, for each key space that `is_wanted`, except
    /// [`KeySpace::OWN`].
    pub fn entries_by_space(
        &self,
        is_wanted: impl Fn(KeySpace) -> bool,
    ) -> BTreeMap<KeySpace, u64> {
        let spaces = |shard: &Shard| shard.spaces().filter(|&space| is_wanted(space)).collect();
        self.count_owned(spaces, Shard::entries_in)
    }

    /// The entries with an expiry in the slots that it owns, for each key space.
    pub fn expiring_by_space(&self) -> BTreeMap<KeySpace, u64> {
        self.count_owned(|shard| shard.expiring_spaces().collect(), Shard::expiring_in)
    }

    fn count_owned(
        &self,
        spaces: impl Fn(&Shard) -> Vec<KeySpace>,
        count: impl Fn(&Shard, usize, KeySpace) -> u32,
    ) -> BTreeMap<KeySpace, u64> {
        let mut counts = BTreeMap::new();
        self.each_shard(|_, shard| {
            let is_owned = |place: &usize| {
                !matches!(shard.slots[*place].access, Access::Foreign | Access::Replica)
            };
            for space in spaces(shard) {
                let owned = shard.occupied.among(0..shard.slots.len()).filter(is_owned);
                *counts.entry(space).or_default() +=
                    owned.map(|place| u64::from(count(shard, place, space))).sum::<u64>();
            }
        });
        counts
    }

    /// The load of every slot, in slot order.
    pub fn slot_loads(&self) -> Vec<SlotLoad> {
        let mut loads = vec![SlotLoad::default(); SLOT_COUNT];
        self.each_shard(|number, shard| {
            let slot_at = |place| usize::from(self.layout.slot_at(number, place));
            for (place, slot) in shard.slots.iter().enumerate().take_while(|_| shard.has_rates) {
                loads[slot_at(place)].requests_per_second = slot.requests_per_second;
            }
            for place in shard.occupied.among(0..shard.slots.len()) {
                let contents = shard.slots[place].contents.as_ref();
                loads[slot_at(place)].bytes = contents.map_or(0, |c| c.bytes() as u64);
            }
        });
        loads
    }
}

impl Stats {
    fn add(&mut self, slot: &SlotState) {
        let Some(contents) = &slot.contents else { return };
        let bytes = contents.bytes() as u64;
        if slot.access == Access::Replica {
            self.replica_entries += contents.entries();
            self.replica_bytes += bytes;
        } else {
            self.entries += contents.entries();
        }
        if slot.access == Access::Foreign {
            self.foreign_entries += contents.entries();
            self.foreign_bytes += bytes;
        }
        self.entry_bytes += bytes;
        self.peak.bytes = self.peak.bytes.max(bytes);
    }
}
