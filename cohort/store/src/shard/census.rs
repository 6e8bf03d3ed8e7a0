//! Counts each slot's entries by key space, and flushes a slot without visiting them.
//!
//! A flush only records a version. Entries of that slot and key space with no higher version are
//! *flushed*: lookups, scans and counts pass over them, and they are freed later.

use std::collections::BTreeMap;

use tidecache_api::tenant::KeySpace;

use super::Shard;
use crate::{
    entry::{self, VERSION},
    handle::Handle,
};

/// What a map spends on one flush, about.
const FLUSH_BYTES: usize = 48;

#[derive(Default)]
pub struct Census {
    /// The entries of each tenants' key space in use, by place.
    spaces: Vec<SpaceCounts>,
    /// For a place and a key space, the highest version that is flushed.
    flushes: BTreeMap<(usize, KeySpace), u64>,
}

struct SpaceCounts {
    space: KeySpace,
    by_place: Box<[u32]>,
    total: u64,
}

impl Census {
    #[inline]
    pub fn charge(&self) -> usize {
        let each = self.spaces.first().map_or(0, |counts| size_of_val(&*counts.by_place));
        self.spaces.len() * each + self.flushes.len() * FLUSH_BYTES
    }

    pub fn release_unused(&mut self) {
        self.spaces.retain(|counts| counts.total > 0);
    }

    fn add(&mut self, place: usize, space: KeySpace, change: i32, places: usize) {
        let known = self.spaces.iter().position(|counts| counts.space == space);
        let n = known.unwrap_or_else(|| {
            self.spaces.push(SpaceCounts { space, by_place: vec![0; places].into(), total: 0 });
            self.spaces.len() - 1
        });
        let counts = &mut self.spaces[n];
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
        if self.entries.item(handle).is_placeholder() || self.is_flushed(place, handle) {
            return;
        }
        let space = self.accounts.space_of(self.entries.arena.cell(handle));
        self.count_entries(place, space, change);
    }

    #[inline]
    fn count_entries(&mut self, place: usize, space: KeySpace, change: i32) {
        if space != KeySpace::OWN {
            self.census.add(place, space, change, self.slots.len());
        }
        if let Some(contents) = &mut self.slots[place].contents {
            contents.entries = contents.entries.wrapping_add_signed(change);
        }
    }

    /// A slot's entries in one key space that have a value and are not flushed.
    pub fn entries_in(&self, place: usize, space: KeySpace) -> u32 {
        let Some(contents) = &self.slots[place].contents else { return 0 };
        let mut spaces = self.census.spaces.iter();
        match space {
            KeySpace::OWN => contents.entries - spaces.map(|c| c.by_place[place]).sum::<u32>(),
            _ => spaces.find(|c| c.space == space).map_or(0, |c| c.by_place[place]),
        }
    }

    /// The key spaces that have entries, apart from [`KeySpace::OWN`].
    pub fn spaces(&self) -> impl Iterator<Item = KeySpace> {
        self.census.spaces.iter().map(|counts| counts.space)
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
