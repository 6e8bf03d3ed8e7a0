//! One slot, under its shard's lock.

use arrayvec::ArrayVec;
use parking_lot::MutexGuard;
use tidecache_api::{
    reply::Item,
    tenant::{DATABASES, KeySpace},
};

use crate::{
    Access, Holders, SharedLarge, Store, Tenant, Time,
    entries::collection_number,
    entry,
    handle::Handle,
    index::{Cell, Index},
    prefetch::prefetch,
    shard::{Shard, Spot},
    store::curve::space_digest,
};

/// A locked slot. It enforces no [`Access`]: that is for the caller, who knows who is asking.
pub struct SlotGuard<'s> {
    pub(crate) store: &'s Store,
    pub(crate) shard: MutexGuard<'s, Shard>,
    pub(crate) number: usize,
    pub(crate) place: usize,
    /// Something may have been added or removed.
    pub(crate) resized: bool,
    /// The tenant whose keys the guard looks up.
    pub(crate) tenant: Tenant,
    /// Large collections keep their edits for a replica.
    pub(crate) has_replica: bool,
}

/// How many entries a scan asks the processor for before it visits the first of them.
const SCAN_LOOKAHEAD: usize = 16;

/// How far the freeing of a slot's flushed entries has come.
#[derive(Debug, Clone, Copy, Default)]
pub struct FlushCursor {
    flush: u64,
    hash: u32,
}

/// An entry that a scan has come to.
pub struct Scanned<'a> {
    pub space: KeySpace,
    pub key: &'a [u8],
    pub item: Item<'a>,
    shard: &'a Shard,
    handle: Handle,
}

impl Scanned<'_> {
    /// What its holders are charged together.
    pub fn size(&self) -> usize {
        self.shard.entries.size(self.handle)
    }

    pub fn large(&self) -> Option<&SharedLarge> {
        let entries = &self.shard.entries;
        collection_number(entries.arena.cell(self.handle)).map(|it| entries.collections.get(it))
    }

    pub fn holders(&self) -> Holders {
        self.shard.holders(self.handle)
    }
}

impl<'s> SlotGuard<'s> {
    /// Looks up this tenant's keys from now on, unless it has been removed. Says whether it does.
    #[inline]
    #[must_use]
    pub fn act_for(&mut self, tenant: Tenant) -> bool {
        let is_seated = self.shard.accounts.get(tenant.seat).is_none_or(|account| {
            account.is_open
                && account.tenant == tenant.id
                && account.space.is_sibling_of(tenant.space)
        });
        if is_seated {
            self.tenant = tenant;
        }
        is_seated
    }

    /// Looks up keys of this space from now on, for no tenant: to copy, restore or remove them.
    pub fn enter(&mut self, space: KeySpace) {
        self.tenant = Tenant { space, ..Tenant::OWN };
    }

    /// Says whether what is written through this guard will be sent to a replica.
    #[inline]
    pub fn set_has_replica(&mut self, has_replica: bool) {
        self.has_replica = has_replica;
    }

    #[inline]
    pub fn access(&self) -> Access {
        self.shard.slots[self.place].access
    }

    pub fn set_access(&mut self, access: Access) {
        self.shard.slots[self.place].set_access(access);
    }

    /// Whether so many changes wait to be copied that writes to tracked slots must pause.
    pub fn is_backlogged(&self) -> bool {
        self.store.is_backlogged()
    }

    /// Counts towards the slot's request rate.
    #[inline]
    pub fn count_request(&mut self) {
        let requests = &mut self.shard.slots[self.place].requests;
        *requests = requests.saturating_add(1);
    }

    /// The slot's entries that have a value, including any that have expired and not yet been freed.
    pub fn entries(&self) -> u64 {
        self.shard.slots[self.place].contents.as_ref().map_or(0, |contents| contents.entries())
    }

    /// Counts the slot's entries in one key space, as [`Self::entries`] does in all.
    pub fn entries_in(&self, space: KeySpace) -> u64 {
        self.shard.entries_in(self.place, space).into()
    }

    /// Flushes a key space of this slot at once, and returns the version to give a replica's
    /// [`Self::flush_up_to`]. The entries take memory until [`Self::free_flushed`] comes to them.
    /// They are not noted as changes.
    pub fn flush(&mut self, space: KeySpace) -> u64 {
        let version = self.shard.last_version;
        self.flush_up_to(space, version);
        let slot = self.store.layout().slot_at(self.number, self.place);
        self.store.curve().flush(slot, space_digest(space));
        version
    }

    /// Flushes every database of a key space, up to a version: on an owner, [`Self::last_version`].
    pub fn flush_databases(&mut self, space: KeySpace, version: u64) {
        let slot = self.store.layout().slot_at(self.number, self.place);
        for database in 0..DATABASES {
            let space = space.in_database(database);
            // Database 0 may have placeholders, which are not counted.
            if database == 0 || self.entries_in(space) > 0 {
                self.flush_up_to(space, version);
                self.store.curve().flush(slot, space_digest(space));
            }
        }
    }

    /// No entry of the slot has a higher version.
    pub fn last_version(&self) -> u64 {
        self.shard.last_version
    }

    /// As [`Self::flush`], on a replica, whose own versions say nothing of its owner's.
    pub fn flush_up_to(&mut self, space: KeySpace, version: u64) {
        self.shard.flush(self.place, space, version);
    }

    /// Looks at about `most` entries, and frees those that are flushed. Starts from the default
    /// cursor, and returns the one to go on from, until the slot has none.
    pub fn free_flushed(&mut self, from: FlushCursor, most: usize) -> Option<FlushCursor> {
        if !self.shard.slots[self.place].is_flushed {
            return None;
        }
        let flush = self.shard.last_flush(self.place);
        // Another flush since the last step may cover entries that were passed over.
        let hash = if flush == from.flush { from.hash } else { 0 };
        let mut cells = self.cells_from(hash, |_, taken| taken <= most.max(1));
        let next = cells.last().map(|cell| cell.hash()).filter(|_| cells.len() > most.max(1));
        cells.retain(|cell| self.shard.is_flushed(self.place, Handle(cell.handle())));
        self.discard_all(&cells);
        if next.is_none() {
            self.shard.forget_flushes(self.place);
        }
        next.map(|hash| FlushCursor { flush, hash })
    }

    #[inline]
    pub(super) fn is_live(&self, handle: Handle, now: Time) -> bool {
        !entry::has_expired(self.shard.entries.arena.cell(handle), now.ms())
            && !self.shard.is_flushed(self.place, handle)
    }

    /// Visits the live entries of every key space in hash order from `cursor`, which starts at 0,
    /// until `visit` returns false. Returns the cursor to go on from, or `None` at the end. An
    /// entry that is there for the whole of a scan is visited exactly once, on any cohort of the
    /// cluster.
    pub fn scan(
        &self,
        cursor: u32,
        now: Time,
        mut visit: impl FnMut(Scanned) -> bool,
    ) -> Option<u32> {
        let Shard { entries, accounts, tables, slots, .. } = &*self.shard;
        let index = &slots[self.place].contents.as_ref()?.index;
        let mut last_wanted = None;
        let mut visit_all = |cells: &[Cell]| {
            for found in cells {
                // A cursor cannot point between equal hashes, so those are visited together.
                if last_wanted.is_some_and(|last| found.hash() > last) {
                    return Some(found.hash());
                }
                let handle = Handle(found.handle());
                let cell = entries.arena.cell(handle);
                let scanned = || Scanned {
                    space: accounts.space_of(cell),
                    key: entry::key(cell),
                    item: entries.item(handle),
                    shard: &self.shard,
                    handle,
                };
                if self.is_live(handle, now) && !visit(scanned()) {
                    last_wanted = Some(found.hash());
                }
            }
            None
        };
        let mut group = ArrayVec::<Cell, SCAN_LOOKAHEAD>::new();
        let mut next = None;
        index.scan(tables, cursor, |found| {
            prefetch(entries.arena.cell(Handle(found.handle())));
            group.push(found);
            if group.is_full() {
                next = visit_all(&group.take());
            }
            next.is_none()
        });
        next.or_else(|| visit_all(&group))
    }

    /// Removes up to `most` entries, without noting them as changes. Says whether any are left.
    pub fn purge(&mut self, most: usize) -> bool {
        self.discard_all(&self.cells_from(0, |_, taken| taken < most));
        self.shard.slots[self.place].contents.is_some()
    }

    /// Purges all of one key space that a scan would visit from one cursor until another.
    pub fn purge_between(&mut self, space: KeySpace, from: u32, before: Option<u32>) {
        let mut cells =
            self.cells_from(from, |cell, _| before.is_none_or(|before| cell.hash() < before));
        let Shard { accounts, entries, .. } = &*self.shard;
        cells.retain(|cell| space == accounts.space_of(entries.arena.cell(Handle(cell.handle()))));
        self.discard_all(&cells);
    }

    /// The index's cells from a hash on, for as long as `is_wanted` says, given how many it has had.
    fn cells_from(&self, hash: u32, is_wanted: impl Fn(Cell, usize) -> bool) -> Vec<Cell> {
        let mut cells = Vec::new();
        if let Some(contents) = &self.shard.slots[self.place].contents {
            contents.index.scan(&self.shard.tables, hash, |cell| {
                is_wanted(cell, cells.len()).then(|| cells.push(cell)).is_some()
            });
        }
        cells
    }

    /// Removing an entry touches its cell and its two neighbours in the eviction order, which lie
    /// anywhere. Asking for all of them first lets the cache misses overlap.
    fn discard_all(&mut self, cells: &[Cell]) {
        let arena = &self.shard.entries.arena;
        let headers = || cells.iter().map(|cell| arena.cell(Handle(cell.handle())));
        headers().for_each(|cell| prefetch(&cell[0]));
        headers().for_each(|cell| arena.prefetch_neighbours(cell));
        for cell in cells.iter().rev() {
            self.discard(cell.hash(), Handle(cell.handle()));
        }
    }

    pub(crate) fn discard(&mut self, hash: u32, handle: Handle) {
        self.shard.remove(Spot { place: self.place, hash, handle });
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
