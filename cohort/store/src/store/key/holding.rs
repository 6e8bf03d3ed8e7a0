//! A key of a tenant's key space, whose entry can have several holders.

use std::sync::atomic::Ordering::Relaxed;

use tidecache_api::{reply::Item, tenant::TenantId};

use super::{KeyGuard, WriteError};
use crate::{
    Access, Heat,
    entries::weight_of,
    entry::{self, EXPIRES_AT},
    eviction::Newcomer,
    holders::{self, INDEX_BYTES},
    ledger::Seat,
    shard::Change,
};

impl KeyGuard<'_, '_> {
    /// Whether it has an entry that only other tenants hold.
    #[inline]
    pub fn is_held_by_others(&self) -> bool {
        let seat = self.slot.tenant.seat;
        seat != Seat::OWN && self.cell().is_some_and(|cell| holders::position(cell, seat).is_none())
    }

    /// Makes the tenant a holder of the entry, if it is not one. That can evict, even the entry.
    pub fn hold(&mut self) {
        if self.is_held_by_others() {
            self.join();
            // Failing to make room for a row of the table is made up for by the next write.
            let _ = self.make_room(0, self.slot.tenant.seat);
            self.conclude();
        }
    }

    /// If there is no memory for another holder, the tenant does not become one.
    pub(super) fn join(&mut self) {
        let (Some(spot), Some(cell)) = (self.spot(), self.cell()) else { return };
        let expires_at_ms = entry::get(cell, EXPIRES_AT);
        let newcomer =
            Newcomer { hash: self.hash, heat: None, expires_at_ms, now_ms: self.now.ms() };
        if let Ok(handle) =
            self.slot.shard.rebuild(spot, Change::Join(self.slot.tenant.seat, newcomer))
        {
            self.handle = Some(handle);
            self.slot.resized = true;
            self.note_change();
        }
    }

    /// Ends a request that may have raised somebody's charge.
    pub(super) fn conclude(&mut self) {
        let store = self.slot.store;
        let seat = self.slot.tenant.seat;
        if self.slot.resized {
            self.slot.shard.accounts.post(store.ledger(), self.slot.number);
            if store.ledger().over_cap().is_some() {
                let bytes = self.handle.map_or(0, |handle| self.slot.shard.entries.size(handle));
                store.enforce_caps(&mut self.home(), bytes);
                self.find_again();
            }
        }
        let length = std::mem::take(&mut self.ripple).length;
        if let Some(account) = self.slot.shard.accounts.get_mut(seat) {
            account.usage.count_ripple(length);
        }
    }

    /// Refuses what a tenant that may not borrow could never keep.
    pub(super) fn check_share(&self, weight: usize) -> Result<(), WriteError> {
        let ledger = self.slot.store.ledger();
        let seat = self.slot.tenant.seat;
        let needed = weight + INDEX_BYTES;
        let line = &ledger[seat];
        let limit = if line.is_capped.load(Relaxed) { ledger.allowed(line) } else { usize::MAX };
        match needed > limit {
            true => Err(WriteError::OverShare { needed, limit }),
            false => Ok(()),
        }
    }

    /// Makes room before it gives up the old entry, since that can fail. Says whether it has
    /// replaced that too, which it does unless the entry is gone or has no table of holders.
    pub(super) fn rewrite(&mut self, item: &Item) -> Result<bool, WriteError> {
        let Some((handle, count)) = self.handle.zip(self.cell().map(entry::holder_count)) else {
            return Ok(false);
        };
        let present = self.slot.shard.entries.weight(handle);
        self.make_room(
            weight_of(self.key, item, count).saturating_sub(present),
            self.slot.tenant.seat,
        )?;
        let Some(spot) = self.spot().filter(|_| count > 0) else { return Ok(false) };
        self.handle = Some(self.slot.shard.rebuild(spot, Change::Rewrite(self.key, item))?);
        self.note_change();
        Ok(true)
    }

    /// An entry that none of today's tenants holds is not kept.
    pub(super) fn restore_held(
        &mut self,
        item: &Item,
        given: &[(TenantId, Heat)],
    ) -> Result<(), WriteError> {
        let accounts = &self.slot.shard.accounts;
        let space = self.slot.tenant.space;
        let mut wanted = Vec::with_capacity(given.len());
        for &(tenant, heat) in given {
            let seat = accounts.seat_of(tenant, space);
            let is_new = |seat: &Seat| wanted.iter().all(|(other, _)| other != seat);
            let row = seat.filter(is_new).map(|seat| (seat, Some(heat)));
            wanted.extend(row);
        }
        let is_same =
            self.cell().is_some_and(|cell| holders::seats(cell).eq(wanted.iter().map(|row| row.0)));
        if is_same && self.overwrite(item) {
            self.reheat(item, &wanted);
            return Ok(());
        }
        self.discard();
        if let [(first, _), ..] = wanted[..] {
            self.slot.store.check_fit(first, weight_of(self.key, item, wanted.len()))?;
            self.insert(item, &wanted)?;
            self.count_import(true);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn is_import(&self) -> bool {
        !self.is_in_own_space()
            && self.slot.access() == Access::Foreign
            && self.slot.tenant.seat == Seat::OWN
    }

    /// Whether the slot's migration has so many changes to send that no more should be made.
    pub fn is_backlogged(&self) -> bool {
        self.slot.access() == Access::Tracked && self.slot.is_backlogged()
    }

    /// Keeps the entry's charge apart while its source counts it too.
    #[inline]
    pub(super) fn count_import(&self, is_added: bool) {
        let Some(handle) = self.handle.filter(|_| self.is_import()) else { return };
        let entries = &self.slot.shard.entries;
        for seat in holders::seats(entries.arena.cell(handle)) {
            let part = entries.part(handle, seat);
            let change = |bytes: usize| {
                Some(if is_added { bytes + part } else { bytes.saturating_sub(part) })
            };
            let _ = self.slot.store.ledger()[seat].imported.fetch_update(Relaxed, Relaxed, change);
        }
    }
}
