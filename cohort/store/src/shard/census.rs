//! Counts each slot's entries by key space, and flushes a slot without visiting them.
//!
//! A flush only records a version. Entries of that slot and key space with no higher version are
//! *flushed*: lookups, scans and counts pass over them, and they are freed later.

use std::collections::BTreeMap;

use tidecache_api::tenant::KeySpace;

use super::Shard;
use crate::{
    entry::{self, EXPIRES_AT, VERSION},
    handle::Handle,
};

/// What a map spends on one flush, about.
const FLUSH_BYTES: usize = 48;

#[derive(Default)]
pub struct Census {
    /// The entries of each key space in use, apart from [`KeySpace::OWN`].
    entries: Counts,
    /// Those of each key space that have an expiry.
    expiring: Counts,
    /// For a place and a key space, the highest version that is flushed.
    flushes: BTreeMap<(usize, KeySpace), u64>,
}

#[derive(Default)]
struct Counts(Vec<SpaceCounts>);

struct SpaceCounts {
    space: KeySpace,
    by_place: Box<[u32]>,
    total: u64,
}

impl Census {
    #[inline]
    pub fn charge(&self) -> usize {
        self.entries.bytes() + self.expiring.bytes() + self.flushes.len() * FLUSH_BYTES
    }

    pub fn release_unused(&mut self) {
        for Counts(spaces) in [&mut self.entries, &mut self.expiring] {
            spaces.retain(|counts| counts.total > 0);
        }
    }
}

impl Counts {
    #[inline]
    fn bytes(&self) -> usize {
        self.0.len() * self.0.first().map_or(0, |counts| size_of_val(&*counts.by_place))
    }

    fn get(&self, place: usize, space: KeySpace) -> u32 {
        let counts = self.0.iter().find(|counts| counts.space == space);
        counts.map_or(0, |counts| counts.by_place[place])
    }

    fn add(&mut self, place: usize, space: KeySpace, change: i32, places: usize) {
        let known = self.0.iter().position(|counts| counts.space == space);
        let n = known.unwrap_or_else(|| {
            self.0.push(SpaceCounts { space, by_place: vec![0; places].into(), total: 0 });
            self.0.len() - 1
        });
        let counts = &mut self.0[n];
        counts.by_place[place] = counts.by_place[place].wrapping_add_signed(change);
        counts.total = counts.total.wrapping_add_signed(change.into());
    }
}

impl Shard {
    #[inline]
    pub fn is_flushed(&self, place: usize, handle: Handle) -> bool {
        self.slots[place].is_flushed && self.is_below_flush(place, handle)
    }

    #[inline(never)]
    fn is_below_flush(&self, place: usize, handle: Handle) -> bool {
        let cell = self.entries.arena.cell(handle);
        let flush = self.census.flushes.get(&(place, self.accounts.space_of(cell)));
        flush.is_some_and(|&version| entry::get(cell, VERSION) <= version)
    }

    /// Counts an entry that has been added, with 1, or that is about to be removed, with -1.
    #[inline]
    pub(super) fn count_entry(&mut self, place: usize, handle: Handle, change: i32) {
        if let Some(space) = self.counted_space(place, handle) {
            self.count_entries(place, space, change);
            if entry::get(self.entries.arena.cell(handle), EXPIRES_AT) != 0 {
                self.census.expiring.add(place, space, change, self.slots.len());
            }
        }
    }

    /// Call it when an entry's expiry has been changed where it lies.
    #[inline]
    pub fn count_expiry(&mut self, place: usize, handle: Handle, old_ms: u64, new_ms: u64) {
        let change = i32::from(new_ms != 0) - i32::from(old_ms != 0);
        if change != 0
            && let Some(space) = self.counted_space(place, handle)
        {
            self.census.expiring.add(place, space, change, self.slots.len());
        }
    }

    /// The entry's key space, unless it is a placeholder or flushed.
    #[inline]
    fn counted_space(&self, place: usize, handle: Handle) -> Option<KeySpace> {
        let counts = !self.entries.item(handle).is_placeholder() && !self.is_flushed(place, handle);
        counts.then(|| self.accounts.space_of(self.entries.arena.cell(handle)))
    }

    #[inline]
    fn count_entries(&mut self, place: usize, space: KeySpace, change: i32) {
        if space != KeySpace::OWN {
            self.census.entries.add(place, space, change, self.slots.len());
        }
        if let Some(contents) = &mut self.slots[place].contents {
            contents.entries = contents.entries.wrapping_add_signed(change);
        }
    }

    /// A slot's entries in one key space that have a value and are not flushed.
    pub fn entries_in(&self, place: usize, space: KeySpace) -> u32 {
        let Some(contents) = &self.slots[place].contents else { return 0 };
        let others = self.census.entries.0.iter().map(|counts| counts.by_place[place]);
        match space {
            KeySpace::OWN => contents.entries - others.sum::<u32>(),
            _ => self.census.entries.get(place, space),
        }
    }

    /// How many of those have an expiry.
    pub fn expiring_in(&self, place: usize, space: KeySpace) -> u32 {
        self.census.expiring.get(place, space)
    }

    /// The key spaces that have entries, apart from [`KeySpace::OWN`].
    pub fn spaces(&self) -> impl Iterator<Item = KeySpace> {
        self.census.entries.0.iter().map(|counts| counts.space)
    }

    /// The key spaces that have entries with an expiry.
    pub fn expiring_spaces(&self) -> impl Iterator<Item = KeySpace> {
        self.census.expiring.0.iter().map(|counts| counts.space)
    }

    /// Flushes a key space of a slot. No entry of it may have a higher version than `version`.
    pub fn flush(&mut self, place: usize, space: KeySpace, version: u64) {
        self.last_version = self.last_version.max(version);
        if self.slots[place].contents.is_none() {
            return;
        }
        let entries = self.entries_in(place, space);
        if entries > 0 {
            self.count_entries(place, space, -(entries as i32));
        }
        let expiring = self.expiring_in(place, space);
        if expiring > 0 {
            self.census.expiring.add(place, space, -(expiring as i32), self.slots.len());
        }
        self.census.flushes.insert((place, space), version);
        self.slots[place].is_flushed = true;
    }

    /// The highest version at which any key space of the slot has been flushed, or 0.
    pub fn last_flush(&self, place: usize) -> u64 {
        let of_slot = (place, KeySpace::OWN)..(place + 1, KeySpace::OWN);
        self.census.flushes.range(of_slot).map(|(_, &version)| version).max().unwrap_or(0)
    }

    /// Call it once the slot has no flushed entry.
    pub fn forget_flushes(&mut self, place: usize) {
        if std::mem::take(&mut self.slots[place].is_flushed) {
            let of_slot = (place, KeySpace::OWN)..(place + 1, KeySpace::OWN);
            self.census.flushes.extract_if(of_slot, |_, _| true).for_each(drop);
        }
    }
}
