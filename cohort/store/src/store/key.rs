//! Reading and writing one key of a locked slot.

mod collection;
mod holding;
mod sampling;

use tidecache_api::{limits, reply::Item, tenant::KeySpace};

use crate::{
    Heat, Holders, Place, SlotGuard, Time, WriteError, entries,
    entry::{self, EXPIRES_AT, INDIRECT, USED},
    eviction::Newcomer,
    handle::Handle,
    holders,
    layout::short,
    ledger::Seat,
    shard::Spot,
    store::room::{Home, Ripple},
};

/// A key that has been looked up, whether or not it has an entry.
pub struct KeyGuard<'g, 's> {
    pub(crate) slot: &'g mut SlotGuard<'s>,
    pub(crate) key: &'g [u8],
    pub(crate) hash: u64,
    pub(crate) handle: Option<Handle>,
    pub(crate) now: Time,
    pub(crate) ripple: Ripple,
}

impl<'s> SlotGuard<'s> {
    /// Looks up a key of this slot. An entry that has expired or been flushed is removed.
    #[inline]
    pub fn key<'g>(&'g mut self, key: &'g [u8], now: Time) -> KeyGuard<'g, 's> {
        self.hashed_key(key, self.store.layout().hash(self.tenant.space, key), now)
    }

    /// The guard of a key whose place is known.
    #[inline]
    pub fn key_at<'g>(&'g mut self, place: Place, key: &'g [u8], now: Time) -> KeyGuard<'g, 's> {
        self.hashed_key(key, place.hash, now)
    }

    #[inline]
    fn hashed_key<'g>(&'g mut self, key: &'g [u8], hash: u64, now: Time) -> KeyGuard<'g, 's> {
        let mut handle = self.shard.find(self.place, self.tenant.space, key, hash);
        if let Some(dead) = handle.take_if(|handle| !self.is_live(*handle, now)) {
            if !self.shard.is_flushed(self.place, dead) {
                self.shard.note_departure(self.place, dead);
            }
            self.discard(short(hash), dead);
        }
        KeyGuard { slot: self, key, hash, handle, now, ripple: Ripple::default() }
    }
}

impl KeyGuard<'_, '_> {
    /// The key's entry, which may be a placeholder.
    #[inline(always)]
    pub fn item(&self) -> Option<Item<'_>> {
        Some(self.slot.shard.entries.item(self.handle?))
    }

    pub fn holders(&self) -> Option<Holders> {
        self.handle.map(|handle| self.slot.shard.holders(handle))
    }

    /// What the tenant's policy has learnt of the entry, if the tenant holds it.
    pub fn heat(&self) -> Option<Heat> {
        let cell = self.cell().filter(|_| !self.is_held_by_others())?;
        Some(entry::heat(cell, holders::hook(cell, self.slot.tenant.seat)))
    }

    #[inline]
    pub fn space(&self) -> KeySpace {
        self.slot.tenant.space
    }

    /// What the entry's holders are charged together.
    pub fn size(&self) -> Option<usize> {
        self.handle.map(|handle| self.slot.shard.entries.size(handle))
    }

    #[inline]
    fn is_in_own_space(&self) -> bool {
        self.space().is_sibling_of(KeySpace::OWN)
    }

    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    #[inline]
    fn cell(&self) -> Option<&[u8]> {
        self.handle.map(|handle| self.slot.shard.entries.arena.cell(handle))
    }

    fn spot(&self) -> Option<Spot> {
        self.handle.map(|handle| Spot { place: self.slot.place, hash: short(self.hash), handle })
    }

    /// Counts a read that found the entry, for the hit ratio and the eviction policy. A tenant
    /// comes to hold the entry, as in [`Self::hold`].
    #[inline]
    pub fn count_hit(&mut self) {
        if self.is_sampled() {
            self.sample_read();
        }
        let is_shared = self.is_held_by_others();
        let shard = &mut *self.slot.shard;
        shard.hits += 1;
        if let Some(account) = shard.accounts.get_mut(self.slot.tenant.seat) {
            account.usage.hits += 1;
            account.usage.shared_hits += u64::from(is_shared);
        }
        if let Some(cell) = self.handle.map(|handle| shard.entries.arena.cell_mut(handle))
            && entry::get(cell, USED) == 0
        {
            entry::set(cell, USED, 1);
        }
        if is_shared { self.hold() } else { self.touch() }
    }

    #[inline]
    pub fn count_miss(&mut self) {
        if self.is_sampled() {
            self.sample_read();
        }
        self.slot.shard.misses += 1;
        if let Some(account) = self.slot.shard.accounts.get_mut(self.slot.tenant.seat) {
            account.usage.misses += 1;
            account.timer.missed(self.hash, self.now);
        }
    }

    /// Counts a use of the entry. The tenant must be one of its holders.
    #[inline]
    fn touch(&mut self) {
        if let Some(handle) = self.handle {
            let shard = &mut *self.slot.shard;
            shard.accounts.order(self.slot.tenant.seat).touch(&mut shard.entries, handle);
        }
    }

    /// Changes when the entry expires, and not its version. A time that has come removes it.
    pub fn set_expiry(&mut self, expires_at_ms: u64) {
        let Some(handle) = self.handle.filter(|_| !self.has_come(expires_at_ms)) else {
            return self.remove();
        };
        let cell = self.slot.shard.entries.arena.cell_mut(handle);
        let old_ms = entry::get(cell, EXPIRES_AT);
        entry::set(cell, EXPIRES_AT, expires_at_ms);
        let place = self.slot.place;
        self.slot.shard.count_expiry(place, handle, old_ms, expires_at_ms);
        self.slot.shard.expect_expiry(expires_at_ms);
        if self.is_sampled() {
            self.sample_expiry(expires_at_ms);
        }
        self.note_change();
    }

    /// Changes the entry's marks, and not its version.
    pub fn set_marks(&mut self, marks: u8) -> Result<(), WriteError> {
        let Some(item) = self.item() else { return Ok(()) };
        let value = item.value.to_vec();
        let item = Item { value: &[], marks, ..item };
        self.put(&Item { value: &value, ..item }, None)
    }

    /// Changes the entry's value, and not its version.
    pub fn set_value(&mut self, value: &[u8]) -> Result<(), WriteError> {
        let Some(Item { version, expires_at_ms, flags, marks, .. }) = self.item() else {
            return Ok(());
        };
        self.put(&Item { value, version, expires_at_ms, flags, marks }, None)
    }

    #[inline]
    fn has_come(&self, expires_at_ms: u64) -> bool {
        (1..=self.now.ms()).contains(&expires_at_ms)
    }

    /// Writes the entry under a new version, which it returns, evicting others to make room.
    /// An entry that is too large leaves the old one as it was.
    #[inline]
    pub fn write(&mut self, item: Item) -> Result<u64, WriteError> {
        let item = match self.slot.tenant.database {
            0 => item,
            database => {
                Item { flags: database.into(), marks: item.marks | Item::IN_DATABASE, ..item }
            }
        };
        let version = self.slot.shard.next_version(self.now);
        let seat = self.slot.tenant.seat;
        if let Some(account) = self.slot.shard.accounts.get_mut(seat) {
            if !item.is_placeholder() {
                account.timer.written(self.hash, self.now);
            }
            self.check_share(entries::weight_of(self.key, &item, 1))?;
        }
        if self.is_held_by_others() {
            // A write that is refused makes nobody a holder.
            limits::check_entry(self.key.len(), item.value.len())?;
            self.slot.store.check_fit(seat, entries::weight_of(self.key, &item, 1))?;
            self.join();
        } else if self.item().is_some_and(|old| !old.is_placeholder()) {
            self.touch();
        }
        let written = self.put(&Item { version, ..item }, None);
        if self.is_sampled() && written.is_ok() {
            self.sample_write();
        }
        if seat != Seat::OWN {
            self.conclude();
        }
        written.map(|()| version)
    }

    /// Writes an entry that comes from another cohort, with the version and holders it had there.
    pub fn restore(&mut self, item: Item, holders: &Holders) -> Result<(), WriteError> {
        self.slot.shard.last_version = self.slot.shard.last_version.max(item.version);
        let item = &Item { marks: item.marks & !INDIRECT, ..item };
        limits::check_entry(self.key.len(), item.value.len())?;
        match holders {
            Holders::Own(heat) if self.is_in_own_space() => self.put(item, Some(*heat)),
            Holders::Tenants(given) if !self.has_come(item.expires_at_ms) => {
                self.restore_held(item, given)
            }
            _ => {
                self.remove();
                Ok(())
            }
        }
    }

    /// Removes the entry, for all who hold it.
    pub fn remove(&mut self) {
        if self.is_sampled() {
            self.sample_removal();
        }
        self.discard();
    }

    /// Removes the entry where another is about to take its place.
    fn discard(&mut self) {
        self.count_import(false);
        if let Some(handle) = self.handle.take() {
            self.slot.discard(short(self.hash), handle);
        }
        self.note_change();
    }

    #[inline]
    fn put(&mut self, item: &Item, heat: Option<Heat>) -> Result<(), WriteError> {
        limits::check_entry(self.key.len(), item.value.len())?;
        if self.has_come(item.expires_at_ms) {
            self.remove();
            return Ok(());
        }
        let seat = self.slot.tenant.seat;
        if self.overwrite(item) {
            heat.inspect(|&heat| self.reheat(item, &[(seat, Some(heat))]));
            return Ok(());
        }
        self.slot
            .store
            .check_fit(seat, entries::weight_of(self.key, item, usize::from(seat != Seat::OWN)))?;
        if self.slot.store.has_tenants() && self.rewrite(item)? {
            return Ok(());
        }
        let heat = heat.or(self.cell().map(|cell| entry::heat(cell, 0)));
        self.discard();
        self.insert(item, &[(seat, heat)])
    }

    #[inline]
    fn overwrite(&mut self, item: &Item) -> bool {
        let SlotGuard { shard, place, .. } = &mut *self.slot;
        let done = self.handle.is_some_and(|it| shard.overwrite(*place, it, self.key, item));
        if done {
            self.note_change();
        }
        done
    }

    /// After another cohort's copy has overwritten the entry, takes on what was learnt of it there.
    fn reheat(&mut self, item: &Item, holders: &[(Seat, Option<Heat>)]) {
        let Some(handle) = self.handle else { return };
        let Item { expires_at_ms, .. } = *item;
        let shard = &mut *self.slot.shard;
        for &(seat, heat) in holders {
            let newcomer = Newcomer { hash: self.hash, heat, expires_at_ms, now_ms: self.now.ms() };
            shard.accounts.order(seat).readmit(&mut shard.entries, handle, newcomer);
        }
    }

    /// The key must have no entry.
    #[inline]
    fn insert(&mut self, item: &Item, holders: &[(Seat, Option<Heat>)]) -> Result<(), WriteError> {
        let rows = if self.is_in_own_space() { 0 } else { holders.len() };
        // What a migration brings is nobody's demand.
        let writer = if self.is_import() { Seat::OWN } else { holders[0].0 };
        self.make_room(entries::weight_of(self.key, item, rows), writer)?;
        let shard = &mut self.slot.shard;
        let key = (self.key, self.hash);
        self.handle = Some(shard.insert(self.slot.place, key, item, holders, self.now)?);
        self.note_change();
        Ok(())
    }

    #[inline]
    fn make_room(&mut self, bytes: usize, writer: Seat) -> Result<(), WriteError> {
        self.slot.resized = true;
        let made = self.slot.store.make_room(&mut self.home(), bytes, writer);
        self.find_again();
        made
    }

    #[inline]
    fn home(&mut self) -> Home<'_> {
        let SlotGuard { number, shard, .. } = &mut *self.slot;
        Home { number: *number, shard, ripple: &mut self.ripple, now: self.now }
    }

    /// Looks the key up again after evictions, which may have moved or removed the entry.
    #[inline]
    fn find_again(&mut self) {
        if self.handle.is_some() {
            self.handle = self.slot.shard.find(self.slot.place, self.space(), self.key, self.hash);
        }
    }

    /// Has a move that is copying the slot send the key again.
    #[inline]
    pub fn note_change(&mut self) {
        if self.slot.access().notes_changes() {
            let value_bytes = match self.large() {
                Some(large) => large.lock().move_backlog_bytes(),
                None => self.item().map_or(0, |item| item.value.len()),
            };
            let slot = self.slot.store.layout().slot_at(self.slot.number, self.slot.place);
            self.slot.shard.changes.note(slot, self.slot.tenant.space, self.key, value_bytes);
        }
    }
}
