//! Gives back the memory of removed entries, and repoints whatever names the entries that move.

use tidecache_api::slot::slot_of;

use super::Shard;
use crate::{
    entry::{self, EXPIRES_AT},
    index::{Cell, Index},
    layout::short,
    prefetch::prefetch,
};

/// How many moved entries have their places in the indexes fetched together.
const LOOKAHEAD: usize = 16;

impl Shard {
    /// Closes the holes that removals left. Handles do not survive it.
    #[inline]
    pub fn tidy(&mut self) {
        if self.entries.arena.is_untidy() {
            self.compact();
        }
        self.tables.tidy(|owner, table| {
            if let Some(contents) = &mut self.slots[usize::from(owner.index)].contents {
                contents.index.follow(owner.hash, table);
            }
        });
    }

    /// Tidies, and unmaps the size classes that hold nothing.
    pub fn release_unused(&mut self) {
        self.tidy();
        self.entries.arena.release_empty_classes();
        self.tables.release_empty_classes();
        self.census.release_unused();
    }

    fn compact(&mut self) {
        let Self { layout, slots, tables, entries, accounts, index_bytes, sweep, .. } = self;
        let mut moved = Vec::new();
        entries.arena.tidy(|arena, from, to| {
            accounts.follow(arena, to);
            let cell = arena.cell(to);
            // It may have moved behind the sweep.
            sweep.expect(entry::get(cell, EXPIRES_AT));
            let key = entry::key(cell);
            let hash = short(layout.hash(accounts.space_of(cell), key));
            let place = layout.place_of(slot_of(key));
            prefetch(&slots[place]);
            moved.push((place, Cell::new(hash, from.0), to));
        });
        for group in moved.chunks(LOOKAHEAD) {
            for &(place, cell, _) in group {
                if let Some(contents) = &slots[place].contents {
                    contents.index.prefetch(tables, cell.hash());
                }
            }
            for &(place, cell, to) in group {
                if let Some(contents) = &mut slots[place].contents {
                    *index_bytes -= contents.index.bytes();
                    contents.index.repoint(tables, cell, to.0);
                    *index_bytes += contents.index.bytes();
                }
            }
        }
    }
}
