//! Reading and writing one key of a locked slot.

use tidecache_api::{
    limits::{self, TooLarge},
    reply::Item,
};

use crate::{
    Access, Heat, SlotGuard, Time,
    arena::Handle,
    entries,
    entry::{self, EXPIRES_AT, USED},
    shard::short,
};

/// Why an entry was not written.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    #[error(
        "the entry needs {needed} bytes; the limit is {limit} bytes with cohorts of this capacity"
    )]
    OverCapacity { needed: usize, limit: usize },
    #[error("the cohort cannot get memory: {0}")]
    NoMemory(#[from] std::io::Error),
}

/// A key that has been looked up, whether or not it has an entry.
pub struct KeyGuard<'g, 's> {
    pub(crate) slot: &'g mut SlotGuard<'s>,
    pub(crate) key: &'g [u8],
    pub(crate) hash: u64,
    pub(crate) handle: Option<Handle>,
    pub(crate) now: Time,
}

impl KeyGuard<'_, '_> {
    /// Its entry, which may be a placeholder.
    #[inline]
    pub fn item(&self) -> Option<Item<'_>> {
        self.handle.map(|handle| self.slot.shard.entries.item(handle))
    }

    pub fn heat(&self) -> Option<Heat> {
        self.handle.map(|handle| Heat::of(self.slot.shard.entries.arena.cell(handle)))
    }

    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    /// Counts a read that found the entry, for the hit ratio and the eviction policy.
    #[inline]
    pub fn count_hit(&mut self) {
        self.slot.shard.hits += 1;
        if let Some(cell) = self.handle.map(|handle| self.slot.shard.entries.arena.cell_mut(handle))
            && entry::get(cell, USED) == 0
        {
            entry::set(cell, USED, 1);
        }
        self.touch();
    }

    #[inline]
    pub fn count_miss(&mut self) {
        self.slot.shard.misses += 1;
    }

    #[inline]
    fn touch(&mut self) {
        if let Some(handle) = self.handle {
            let shard = &mut *self.slot.shard;
            shard.eviction.touch(&mut shard.entries, handle);
        }
    }

    /// Changes when the entry expires, and not its version. A time that has come removes it.
    pub fn set_expiry(&mut self, expires_at_ms: u64) {
        let Some(handle) = self.handle.filter(|_| !self.has_come(expires_at_ms)) else {
            return self.remove();
        };
        entry::set(self.slot.shard.entries.arena.cell_mut(handle), EXPIRES_AT, expires_at_ms);
        self.slot.shard.expect_expiry(expires_at_ms);
        self.note_change();
    }

    /// Changes the entry's marks, and not its version.
    pub fn set_marks(&mut self, marks: u8) -> Result<(), WriteError> {
        let Some(item) = self.item() else { return Ok(()) };
        let (value, item) = (item.value.to_vec(), Item { value: &[], marks, ..item });
        self.put(&Item { value: &value, ..item }, None)
    }

    #[inline]
    fn has_come(&self, expires_at_ms: u64) -> bool {
        (1..=self.now.ms()).contains(&expires_at_ms)
    }

    /// Writes the entry under a new version, which it returns, evicting others to make room.
    /// An entry that is too large leaves the old one as it was.
    #[inline]
    pub fn write(&mut self, item: Item) -> Result<u64, WriteError> {
        let version = self.slot.shard.next_version(self.now);
        if self.item().is_some_and(|old| !old.is_placeholder()) {
            self.touch();
        }
        self.put(&Item { version, ..item }, None).map(|()| version)
    }

    /// Writes an entry that comes from another cohort, with the version and heat it had there.
    pub fn restore(&mut self, item: Item, heat: Heat) -> Result<(), WriteError> {
        self.slot.shard.last_version = self.slot.shard.last_version.max(item.version);
        self.put(&item, Some(heat))
    }

    pub fn remove(&mut self) {
        self.note_change();
        if let Some(handle) = self.handle.take() {
            self.slot.discard(short(self.hash), handle);
        }
    }

    #[inline]
    fn put(&mut self, item: &Item, heat: Option<Heat>) -> Result<(), WriteError> {
        limits::check_entry(self.key.len(), item.value.len())?;
        if self.has_come(item.expires_at_ms) {
            self.remove();
            return Ok(());
        }
        if self.handle.is_some_and(|handle| self.slot.shard.overwrite(handle, self.key, item)) {
            self.note_change();
            return Ok(());
        }
        let (needed, limit) =
            (entries::weight_of(self.key, item), self.slot.store.max_entry_bytes());
        if needed > limit {
            return Err(WriteError::OverCapacity { needed, limit });
        }
        let heat = heat.or(self.heat());
        self.remove();
        let slot = &mut *self.slot;
        slot.resized = true;
        slot.store.make_room(slot.number, &mut slot.shard, needed, self.now);
        self.handle = Some(slot.shard.insert(slot.place, self.key, self.hash, item, heat)?);
        Ok(())
    }

    #[inline]
    fn note_change(&mut self) {
        if self.slot.access() == Access::Tracked {
            self.slot.shard.changes.note(self.key);
        }
    }
}
