//! What a handover needs from all the shards: the access to ranges, the keys that have changed, what
//! is left to free, and the last version.

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use tidecache_api::slot::{SLOT_COUNT, Slot, SlotRange};

use super::Store;
use crate::{Access, SpacedKey};

const ALL_SLOTS: Range<Slot> = 0..SLOT_COUNT as Slot;

impl Store {
    /// The limit on the backlog of changes, until [`Self::limit_backlog`] sets another.
    pub const DEFAULT_BACKLOG_BYTES: usize = 4 << 20;

    /// Gives each slot of a range the access that `change` makes of its present one.
    pub fn change_access(&self, range: SlotRange, change: impl Fn(Access) -> Access) {
        self.each_shard(|number, shard| {
            for slot in &mut shard.slots[self.layout.places_in(number, range)] {
                slot.set_access(change(slot.access));
            }
        });
    }

    /// Whether every slot of a range has this access.
    pub fn has_access(&self, range: SlotRange, access: Access) -> bool {
        self.shards.iter().enumerate().all(|(number, shard)| {
            let places = self.layout.places_in(number, range);
            shard.0.lock().slots[places].iter().all(|slot| slot.access == access)
        })
    }

    /// The slots of a range that have any entry, in order.
    pub fn occupied_slots(&self, range: SlotRange) -> Vec<Slot> {
        self.slots_where(range, |_| true)
    }

    /// The slots with entries that nobody can read, in order: foreign slots, and flushed ones.
    pub fn slots_to_free(&self) -> Vec<Slot> {
        self.slots_where(SlotRange::ALL, |slot| slot.access == Access::Foreign || slot.is_flushed)
    }

    fn slots_where(
        &self,
        range: SlotRange,
        is_wanted: impl Fn(&crate::shard::SlotState) -> bool,
    ) -> Vec<Slot> {
        let mut slots = Vec::new();
        self.each_shard(|number, shard| {
            let places = shard.occupied.among(self.layout.places_in(number, range));
            let wanted = places.filter(|&place| is_wanted(&shard.slots[place]));
            slots.extend(wanted.map(|place| self.layout.slot_at(number, place)));
        });
        slots.sort_unstable();
        slots
    }

    /// Takes keys that have changed in these slots, until their keys and values pass `most_bytes`.
    /// Says too whether it has taken them all.
    pub fn take_changes_in(&self, slots: Range<Slot>, most_bytes: usize) -> (Vec<SpacedKey>, bool) {
        let mut taken = Vec::new();
        let mut taken_bytes = 0;
        for shard in self.shards.iter().take_while(|_| self.backlog_bytes() > 0) {
            for (key, bytes) in shard.0.lock().changes.take(slots.clone()) {
                taken.push(key);
                taken_bytes += bytes;
                if taken_bytes >= most_bytes {
                    return (taken, false);
                }
            }
        }
        (taken, true)
    }

    /// Takes up to `most` of the keys that changed in tracked slots.
    #[deprecated = "use `take_changes_in`, which counts values too"]
    pub fn take_changes(&self, most: usize) -> Vec<SpacedKey> {
        let next = || self.take_changes_in(ALL_SLOTS, 0).0.pop();
        std::iter::from_fn(next).take(most).collect()
    }

    /// The keys and values that wait to be copied again.
    #[inline]
    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes.load(Relaxed)
    }

    /// Sets the backlog at which writes to tracked slots pause.
    pub fn limit_backlog(&self, bytes: usize) {
        self.most_backlog_bytes.store(bytes, Relaxed);
    }

    /// Whether the backlog of changes is halfway to pausing writes.
    pub fn has_backlog(&self) -> bool {
        self.backlog_bytes() * 2 >= self.most_backlog_bytes.load(Relaxed)
    }

    pub(crate) fn is_backlogged(&self) -> bool {
        self.backlog_bytes() >= self.most_backlog_bytes.load(Relaxed)
    }

    pub fn forget_changes(&self) {
        self.take_changes_in(ALL_SLOTS, usize::MAX);
    }

    /// The highest version given out or imported.
    pub fn last_version(&self) -> u64 {
        self.shards.iter().map(|shard| shard.0.lock().last_version).max().unwrap_or(0)
    }

    /// Makes every later version higher than `version`.
    pub fn skip_past_version(&self, version: u64) {
        self.each_shard(|_, shard| shard.last_version = shard.last_version.max(version));
    }
}
