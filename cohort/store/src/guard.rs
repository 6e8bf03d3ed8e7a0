//! One slot, under its shard's lock.

use parking_lot::MutexGuard;
use tidecache_api::{reply::Item, tenant::KeySpace};

use crate::{
    Access, Holders, KeyGuard, Place, Store, Tenant, Time,
    arena::Handle,
    entry,
    index::{Cell, Index},
    layout::short,
    shard::{Shard, Spot},
    store::room::Ripple,
};

/// A locked slot. It enforces no [`Access`]: that is for the caller, who knows who is asking.
pub struct SlotGuard<'s> {
    pub(crate) store: &'s Store,
    pub(crate) shard: MutexGuard<'s, Shard>,
    pub(crate) number: usize,
    pub(crate) place: usize,
    /// Something may have been added or removed.
    pub(crate) resized: bool,
    /// Whose keys it looks up.
    pub(crate) tenant: Tenant,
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
            account.is_open && (account.tenant, account.space) == (tenant.id, tenant.space)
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

    #[inline]
    pub fn access(&self) -> Access {
        self.shard.slots[self.place].access
    }

    pub fn set_access(&mut self, access: Access) {
        let slot = &mut self.shard.slots[self.place];
        slot.access = access;
        if matches!(access, Access::Foreign | Access::Replica) {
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

    /// Its entries that have a value, including any that have expired and not yet been freed.
    pub fn entries(&self) -> u64 {
        self.shard.slots[self.place].contents.as_ref().map_or(0, |contents| contents.entries())
    }

    /// Looks up a key of this slot. An entry that has expired is removed.
    #[inline]
    pub fn key<'g>(&'g mut self, key: &'g [u8], now: Time) -> KeyGuard<'g, 's> {
        self.hashed_key(key, self.store.layout().hash(self.tenant.space, key), now)
    }

    /// The same, for a key whose place is known.
    #[inline]
    pub fn key_at<'g>(&'g mut self, place: Place, key: &'g [u8], now: Time) -> KeyGuard<'g, 's> {
        self.hashed_key(key, place.hash, now)
    }

    #[inline]
    fn hashed_key<'g>(&'g mut self, key: &'g [u8], hash: u64, now: Time) -> KeyGuard<'g, 's> {
        let mut handle = self.shard.find(self.place, self.tenant.space, key, hash);
        if let Some(expired) =
            handle.take_if(|h| entry::has_expired(self.shard.entries.arena.cell(*h), now.ms()))
        {
            self.discard(short(hash), expired);
        }
        KeyGuard { slot: self, key, hash, handle, now, ripple: Ripple::default() }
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
        let entries = &self.shard.entries;
        let (mut last_wanted, mut next) = (None, None);
        self.shard.slots[self.place].contents.as_ref()?.index.scan(
            &self.shard.tables,
            cursor,
            |found| {
                // A cursor cannot point between equal hashes, so those are visited together.
                if last_wanted.is_some_and(|last| found.hash() > last) {
                    next = Some(found.hash());
                    return false;
                }
                let handle = Handle(found.handle());
                let cell = entries.arena.cell(handle);
                let (space, key) = (self.shard.accounts.space_of(cell), entry::key(cell));
                if !entry::has_expired(cell, now.ms())
                    && !visit(Scanned {
                        space,
                        key,
                        item: entries.item(handle),
                        shard: &self.shard,
                        handle,
                    })
                {
                    last_wanted = Some(found.hash());
                }
                true
            },
        );
        next
    }

    /// Removes up to `most` entries, without noting them as changes. Says whether any are left.
    pub fn purge(&mut self, most: usize) -> bool {
        self.purge_while(None, 0, |_, taken| taken < most);
        self.shard.slots[self.place].contents.is_some()
    }

    /// The same, for all of one key space that a scan would visit from one cursor until another.
    pub fn purge_between(&mut self, space: KeySpace, from: u32, before: Option<u32>) {
        self.purge_while(Some(space), from, |cell, _| {
            before.is_none_or(|before| cell.hash() < before)
        });
    }

    fn purge_while(
        &mut self,
        space: Option<KeySpace>,
        from: u32,
        is_wanted: impl Fn(Cell, usize) -> bool,
    ) {
        let Some(contents) = &self.shard.slots[self.place].contents else { return };
        let mut cells = Vec::new();
        contents.index.scan(&self.shard.tables, from, |cell| {
            is_wanted(cell, cells.len()).then(|| cells.push(cell)).is_some()
        });
        let Shard { accounts, entries, .. } = &*self.shard;
        let space_of = |cell: &Cell| accounts.space_of(entries.arena.cell(Handle(cell.handle())));
        cells.retain(|cell| space.is_none_or(|space| space == space_of(cell)));
        for cell in cells.into_iter().rev() {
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
