//! A key whose entry is a large collection, which is changed where it lies.

use std::sync::Arc;

use tidecache_api::reply::Item;

use super::{KeyGuard, WriteError};
use crate::{Holders, SharedLarge, collections::weigh, entries::collection_number, ledger::Seat};

impl KeyGuard<'_, '_> {
    /// The entry's collection, if it is a large one. Unlock it before any other call on the key.
    #[inline]
    pub fn large(&self) -> Option<&SharedLarge> {
        let number = collection_number(self.cell()?)?;
        Some(self.slot.shard.entries.collections.get(number))
    }

    /// What large collections hash their members with.
    #[inline]
    pub fn seed(&self) -> u64 {
        self.slot.store.seed()
    }

    /// Call it before editing the large collection, and [`Self::write_edited`] after. It refuses to
    /// let the collection grow by `more_bytes` if the cohort or the tenant could not keep it then.
    #[inline]
    pub fn prepare_edit(&mut self, more_bytes: usize) -> Result<(), WriteError> {
        let Some((handle, large)) = self.handle.zip(self.large()) else { return Ok(()) };
        let entries = &self.slot.shard.entries;
        if more_bytes > 0 {
            self.check_weight(entries.weight(handle) + more_bytes, more_bytes)?;
        }
        let mut large = large.lock();
        match self.slot.has_replica {
            true => large.follow_for_replica(entries.item(handle).version),
            false => large.forget_replica(),
        }
        if !self.slot.access().notes_changes() {
            large.end_move();
        }
        Ok(())
    }

    fn check_weight(&self, weight: usize, added: usize) -> Result<(), WriteError> {
        let seat = self.slot.tenant.seat;
        if seat != Seat::OWN {
            self.check_share(weight)?;
        }
        self.slot.store.check_size(weight)?;
        self.slot.store.check_fit(seat, added)
    }

    /// As [`Self::write`], for the entry's own large collection after an edit.
    #[inline]
    pub fn write_edited(&mut self, expires_at_ms: u64) -> Result<(), WriteError> {
        let Some(number) = self.cell().and_then(collection_number) else { return Ok(()) };
        let collections = &self.slot.shard.entries.collections;
        let large = collections.get(number);
        if weigh(large) != collections.weight(number) {
            return self.write_large(&large.clone(), expires_at_ms);
        }
        let value = &number.to_le_bytes();
        let marks = Item::COLLECTION | Item::LARGE;
        self.write(Item { value, expires_at_ms, marks, ..Item::default() }).map(drop)
    }

    /// As [`Self::write`], for a large collection, which may be the entry's own.
    pub fn write_large(
        &mut self,
        large: &SharedLarge,
        expires_at_ms: u64,
    ) -> Result<(), WriteError> {
        if !self.has_large(large) {
            let weight = weigh(large);
            self.check_weight(weight, weight)?;
        }
        let item = Item { expires_at_ms, marks: Item::COLLECTION, ..Item::default() };
        self.put_large(large, item, |key, item| key.write(item).map(drop))
    }

    /// As [`Self::restore`], for the same.
    pub fn restore_large(
        &mut self,
        large: &SharedLarge,
        item: Item,
        holders: &Holders,
    ) -> Result<(), WriteError> {
        self.slot.store.check_size(weigh(large))?;
        self.put_large(large, item, |key, item| key.restore(item, holders))
    }

    fn has_large(&self, large: &SharedLarge) -> bool {
        self.large().is_some_and(|own| Arc::ptr_eq(own, large))
    }

    fn put_large(
        &mut self,
        large: &SharedLarge,
        item: Item,
        put: impl Fn(&mut Self, Item) -> Result<(), WriteError>,
    ) -> Result<(), WriteError> {
        let weight = weigh(large);
        let put_number = |key: &mut Self, number: usize| {
            put(key, Item { value: &number.to_le_bytes(), marks: item.marks | Item::LARGE, ..item })
        };
        let own = self.cell().and_then(collection_number).filter(|_| self.has_large(large));
        // A client's write keeps the cell. A restored item, which has its version already, may have
        // other holders: its old cell is then freed, and the old number with it.
        let keeps_cell = item.version == 0 || self.is_in_own_space();
        match self.spot().zip(own) {
            Some((spot, number)) if keeps_cell => {
                let before = self.slot.shard.entries.collections.weight(number);
                if weight != before {
                    self.slot.shard.reweigh(spot, number, weight);
                    self.slot.resized = true;
                }
                put_number(self, number)?;
                // The edit has been made, so if room cannot be, a later write makes up for that.
                if weight > before {
                    let _ = self.make_room(0, self.slot.tenant.seat);
                }
                return Ok(());
            }
            Some(_) => {}
            None => large.lock().forget_followers(self.slot.has_replica),
        }
        let number = self.slot.shard.entries.collections.insert(large.clone(), weight);
        self.slot.resized = true;
        let result = put_number(self, number);
        if self.cell().and_then(collection_number) != Some(number) {
            self.slot.shard.entries.collections.remove(number);
        }
        result
    }
}
