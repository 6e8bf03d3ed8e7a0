//! Reading and writing one slot, under its shard's lock.

use parking_lot::MutexGuard;
use tidecache_api::{
    command::Item,
    limits::{self, TooLarge},
};

use crate::{
    Access, Heat, Store, Time,
    arena::Handle,
    entries, entry,
    index::{Cell, Index},
    shard::{Shard, short},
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

/// A locked slot. It enforces no [`Access`]: that is for the caller, who knows who is asking.
pub struct SlotGuard<'s> {
    pub(crate) store: &'s Store,
    pub(crate) shard: MutexGuard<'s, Shard>,
    pub(crate) number: usize,
    pub(crate) place: usize,
    /// Something may have been added or removed.
    pub(crate) resized: bool,
}

impl<'s> SlotGuard<'s> {
    #[inline]
    pub fn access(&self) -> Access {
        self.shard.slots[self.place].access
    }

    pub fn set_access(&mut self, access: Access) {
        let slot = &mut self.shard.slots[self.place];
        slot.access = access;
        if access == Access::Foreign {
            (slot.requests, slot.requests_per_second) = (0, 0.0);
        }
    }

    /// Whether so many changes wait to be copied that writes to tracked slots must pause.
    pub fn is_backlogged(&self) -> bool {
        self.shard.changes.bytes() >= self.store.shard_backlog_bytes()
    }

    /// Counts towards the slot's request rate.
    #[inline]
    pub fn count_request(&mut self) {
        let requests = &mut self.shard.slots[self.place].requests;
        *requests = requests.saturating_add(1);
    }

    /// Counts towards the hit ratio.
    #[inline]
    pub fn count_read(&mut self, hit: bool) {
        *(if hit { &mut self.shard.hits } else { &mut self.shard.misses }) += 1;
    }

    /// Looks up a key of this slot. An entry that has expired is removed.
    #[inline]
    pub fn key<'g>(&'g mut self, key: &'g [u8], now: Time) -> KeyGuard<'g, 's> {
        let hash = self.store.layout().hash(key);
        let mut handle = self.shard.find(self.place, key, hash);
        if let Some(expired) =
            handle.take_if(|h| entry::has_expired(self.shard.entries.arena.cell(*h), now.ms()))
        {
            self.discard(short(hash), expired);
        }
        KeyGuard { slot: self, key, hash, handle, now }
    }

    /// Visits live entries in hash order from `cursor`, which starts at 0, until `visit` returns
    /// false. Returns the cursor to go on from, or `None` at the end. An entry that is there for
    /// the whole of a scan is visited exactly once, on any cohort of the cluster.
    pub fn scan(
        &self,
        cursor: u32,
        now: Time,
        mut visit: impl FnMut(&[u8], Item, Heat) -> bool,
    ) -> Option<u32> {
        let entries = &self.shard.entries;
        let (mut last_wanted, mut next) = (None, None);
        self.shard.slots[self.place].contents.as_ref()?.index.scan(cursor, |found| {
            // A cursor cannot point between equal hashes, so those are visited together.
            if last_wanted.is_some_and(|last| found.hash() > last) {
                next = Some(found.hash());
                return false;
            }
            let handle = Handle(found.handle());
            let cell = entries.arena.cell(handle);
            if !entry::has_expired(cell, now.ms())
                && !visit(entry::key(cell), entries.item(handle), Heat::of(cell))
            {
                last_wanted = Some(found.hash());
            }
            true
        });
        next
    }

    /// Removes up to `most` entries, without noting them as changes. Says whether any are left.
    pub fn purge(&mut self, most: usize) -> bool {
        let Some(contents) = &self.shard.slots[self.place].contents else { return false };
        let mut cells: Vec<Cell> = Vec::new();
        contents.index.scan(0, |cell| {
            cells.push(cell);
            cells.len() < most
        });
        for cell in cells.into_iter().rev() {
            self.discard(cell.hash(), Handle(cell.handle()));
        }
        self.shard.slots[self.place].contents.is_some()
    }

    fn discard(&mut self, hash: u32, handle: Handle) {
        self.shard.remove(self.place, hash, handle);
        self.resized = true;
    }
}

impl Drop for SlotGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.resized {
            self.store.settle(self.number, &mut self.shard);
        }
    }
}

/// A key that has been looked up, whether or not it has an entry.
pub struct KeyGuard<'g, 's> {
    slot: &'g mut SlotGuard<'s>,
    key: &'g [u8],
    hash: u64,
    handle: Option<Handle>,
    now: Time,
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

    /// Tells the eviction policy that the entry was used.
    #[inline]
    pub fn touch(&mut self) {
        if let Some(handle) = self.handle {
            let shard = &mut *self.slot.shard;
            shard.eviction.touch(&mut shard.entries, handle);
        }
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
        // With no entry here, the copy on the other cohort may still have one that was evicted.
        self.note_change();
        if let Some(handle) = self.handle.take() {
            self.slot.discard(short(self.hash), handle);
        }
    }

    #[inline]
    fn put(&mut self, item: &Item, heat: Option<Heat>) -> Result<(), WriteError> {
        limits::check_entry(self.key.len(), item.value.len())?;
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
