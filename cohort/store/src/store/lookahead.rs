//! Starts loading what a group of commands will read, so that their cache misses overlap.
//!
//! Nothing here waits for a lock or compares a key: a wrong guess costs only the time.

use arrayvec::ArrayVec;

use super::{Place, Store};
use crate::{
    entries::collection_number, handle::Handle, index::Index, layout::short, prefetch::prefetch,
    shard::Shard,
};

const MAX_MEMBERS: usize = 16;

impl Store {
    /// Starts loading what lookups at these places will read.
    #[inline]
    pub fn prefetch(&self, places: impl Iterator<Item = Place> + Clone) {
        for step in 0..3 {
            for Place { slot, hash } in places.clone() {
                let Some(shard) = self.shards[self.layout.shard_of(slot)].0.try_lock() else {
                    continue;
                };
                let state = &shard.slots[self.layout.place_of(slot)];
                if step == 0 {
                    prefetch(state);
                } else if let Some(contents) = &state.contents {
                    if step == 1 {
                        contents.index.prefetch(&shard.tables, short(hash));
                    } else if let Some(handle) =
                        contents.index.find(&shard.tables, short(hash), |_| true)
                    {
                        prefetch(shard.entries.arena.cell(Handle(handle)));
                    }
                }
            }
        }
    }

    /// Starts loading where these members lie, for each whose key has a large collection. Call it
    /// after [`Self::prefetch`].
    pub fn prefetch_members<'m>(&self, members: impl Iterator<Item = (Place, &'m [u8])>) {
        let mut found = ArrayVec::<_, MAX_MEMBERS>::new();
        for (place, member) in members.take(MAX_MEMBERS) {
            let large = self.with_likely_cell(place, |shard, cell| {
                Some(shard.entries.collections.get(collection_number(cell)?).clone())
            });
            if let Some(large) = large.flatten() {
                large.try_lock().inspect(|large| prefetch(large.page_of(member)));
                found.push((large, member));
            }
        }
        for (large, member) in found {
            large.try_lock().inspect(|large| prefetch(&large.page_of(member)[..]));
        }
    }

    /// Starts loading the entries beside these in their queue, which a write that moves an entry to
    /// a larger cell must change. Call it after [`Self::prefetch`].
    pub fn prefetch_neighbours(&self, places: impl Iterator<Item = Place>) {
        for place in places {
            self.with_likely_cell(place, |shard, cell| {
                shard.entries.arena.prefetch_neighbours(cell)
            });
        }
    }

    /// Lends the cell of the first entry with the place's hash.
    #[inline]
    fn with_likely_cell<T>(
        &self,
        place: Place,
        work: impl FnOnce(&Shard, &[u8]) -> T,
    ) -> Option<T> {
        let shard = self.shards[self.layout.shard_of(place.slot)].0.try_lock()?;
        let contents = shard.slots[self.layout.place_of(place.slot)].contents.as_ref()?;
        let handle = contents.index.find(&shard.tables, short(place.hash), |_| true)?;
        Some(work(&shard, shard.entries.arena.cell(Handle(handle))))
    }
}
