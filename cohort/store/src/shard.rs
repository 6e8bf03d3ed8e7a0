//! One shard: keeps its entries, their slots' indexes and their eviction order in agreement.

mod census;
mod compaction;
mod expiry;
mod places;
mod sharing;

use std::io;

use tidecache_api::{
    reply::Item,
    slot::{SLOT_COUNT, slot_of},
    tenant::KeySpace,
};

pub use self::sharing::Change;
use self::{census::Census, expiry::Sweep, places::Places};
use crate::{
    Access, Config, Heat, Holders, IndexKind, Time,
    accounts::Accounts,
    departures::Departures,
    entries::Entries,
    entry,
    eviction::Newcomer,
    handle::Handle,
    handover::Changes,
    holders::{self, Row},
    index::{AnyIndex, Cell, Index, Tables},
    layout::{Layout, short},
    ledger::Seat,
};

/// Where an entry is: its slot's place, the hash in that slot's index, and its cell.
#[derive(Clone, Copy)]
pub struct Spot {
    pub place: usize,
    pub hash: u32,
    pub handle: Handle,
}

/// What an eviction did.
pub struct Evicted {
    /// What the holder was charged.
    pub bytes: usize,
    /// Otherwise others still hold the entry.
    pub is_gone: bool,
}

/// One cache line, which leads straight to the hash table.
#[repr(align(64))]
pub struct SlotState {
    /// The contents are absent while the slot is empty.
    pub contents: Option<Contents>,
    pub access: Access,
    /// Some of its entries may have been flushed.
    pub is_flushed: bool,
    /// The slot's requests since the rate was last updated.
    pub requests: u32,
    pub requests_per_second: f32,
}

impl SlotState {
    #[inline]
    pub fn set_access(&mut self, access: Access) {
        self.access = access;
        if matches!(access, Access::Foreign | Access::Replica) {
            self.requests = 0;
            self.requests_per_second = 0.0;
        }
    }
}

pub struct Contents {
    pub index: AnyIndex,
    cells: u32,
    /// The cells that have a value and are not flushed.
    entries: u32,
    weight: usize,
}

impl Contents {
    /// Entries that have a value.
    pub fn entries(&self) -> u64 {
        self.entries.into()
    }

    /// The memory that would leave with the slot.
    pub fn bytes(&self) -> usize {
        self.weight + self.index.bytes()
    }
}

/// What every operation writes comes first, so that it shares a cache line with the lock.
#[repr(C)]
pub struct Shard {
    pub hits: u64,
    pub misses: u64,
    pub last_version: u64,
    sweep: Sweep,
    pub evictions: u64,
    /// Bytes evicted from this shard for its own writes since it last evicted from a random one.
    pub evicted_alone_bytes: usize,
    layout: Layout,
    index_kind: IndexKind,
    pub slots: Box<[SlotState]>,
    pub tables: Tables,
    pub entries: Entries,
    pub accounts: Accounts,
    index_bytes: usize,
    /// The shard's part of the memory of the hit curve.
    pub set_aside_bytes: usize,
    pub changes: Changes,
    pub departures: Departures,
    census: Census,
    /// The slots that have contents.
    pub occupied: Places,
    /// Whether any slot had a request rate when the rates were last updated.
    pub has_rates: bool,
}

impl Shard {
    pub fn new(config: &Config, layout: Layout, changes: Changes) -> Self {
        let slots = (0..SLOT_COUNT >> layout.shard_bits).map(|_| SlotState {
            contents: None,
            access: Access::Foreign,
            is_flushed: false,
            requests: 0,
            requests_per_second: 0.0,
        });
        Self {
            layout,
            index_kind: config.index,
            slots: slots.collect(),
            tables: Tables::default(),
            entries: Entries::new(),
            accounts: Accounts::new(config.eviction),
            index_bytes: 0,
            set_aside_bytes: 0,
            sweep: Sweep::IDLE,
            changes,
            departures: Departures::default(),
            census: Census::default(),
            occupied: Places::new(SLOT_COUNT >> layout.shard_bits),
            has_rates: false,
            last_version: 0,
            evicted_alone_bytes: 0,
            hits: 0,
            misses: 0,
            evictions: 0,
        }
    }

    /// The memory that counts against the capacity.
    #[inline]
    pub fn charge(&self) -> usize {
        size_of_val(&*self.slots)
            + self.entries.charge()
            + self.index_bytes
            + self.set_aside_bytes
            + self.tables.slack_bytes()
            + self.accounts.charge()
            + self.census.charge()
    }

    #[inline]
    pub fn find(&self, place: usize, space: KeySpace, key: &[u8], hash: u64) -> Option<Handle> {
        let is_it = |handle| {
            let cell = self.entries.arena.cell(Handle(handle));
            entry::key(cell) == key && self.accounts.space_of(cell) == space
        };
        self.slots[place]
            .contents
            .as_ref()?
            .index
            .find(&self.tables, short(hash), is_it)
            .map(Handle)
    }

    pub fn holders(&self, handle: Handle) -> Holders {
        let cell = self.entries.arena.cell(handle);
        let holder = |(n, seat)| Some((self.accounts.get(seat)?.tenant, holders::heat(cell, n)));
        match entry::holder_count(cell) {
            0 => Holders::Own(holders::heat(cell, 0)),
            _ => Holders::Tenants(holders::seats(cell).enumerate().filter_map(holder).collect()),
        }
    }

    /// A version above every one given out or imported. Following the clock keeps it above those
    /// of a cohort that died, too.
    #[inline]
    pub fn next_version(&mut self, now: Time) -> u64 {
        self.last_version = now.0.max(self.last_version + 1);
        self.last_version
    }

    /// Adds an entry for a key that has none.
    pub fn insert(
        &mut self,
        place: usize,
        (key, hash): (&[u8], u64),
        item: &Item,
        holders: &[(Seat, Option<Heat>)],
        now: Time,
    ) -> io::Result<Handle> {
        let rows = if let [(Seat::OWN, _)] = holders { 0 } else { holders.len() };
        let handle = self.entries.create(key, item, rows)?;
        let weight = self.entries.weight(handle);
        let indexed = self.change_contents(place, |contents, tables| {
            contents.index.insert(tables, Cell::new(short(hash), handle.0))?;
            contents.cells += 1;
            contents.weight += weight;
            io::Result::Ok(())
        });
        indexed.inspect_err(|_| self.entries.free(handle))?;
        let table = holders[..rows].iter().map(|&(seat, _)| Row::new(seat));
        holders::write(self.entries.arena.cell_mut(handle), table);
        for &(seat, heat) in holders {
            let newcomer =
                Newcomer { hash, heat, expires_at_ms: item.expires_at_ms, now_ms: now.ms() };
            self.accounts.order(seat).admit(&mut self.entries, handle, newcomer);
        }
        self.accounts.count(&self.entries, handle);
        self.count_entry(place, handle, 1);
        self.expect_expiry(item.expires_at_ms);
        Ok(handle)
    }

    /// Replaces an entry where it lies, if it can.
    #[inline]
    pub fn overwrite(&mut self, place: usize, handle: Handle, key: &[u8], item: &Item) -> bool {
        let old = self.entries.item(handle);
        let old_expiry_ms = old.expires_at_ms;
        let done = old.is_placeholder() == item.is_placeholder()
            && self.entries.overwrite(handle, key, item);
        if done {
            self.count_expiry(place, handle, old_expiry_ms, item.expires_at_ms);
            self.expect_expiry(item.expires_at_ms);
        }
        done
    }

    /// Removes an entry, for all who hold it.
    pub fn remove(&mut self, Spot { place, hash, handle }: Spot) {
        let weight = self.entries.weight(handle);
        self.count_entry(place, handle, -1);
        self.change_contents(place, |contents, tables| {
            contents.index.remove(tables, Cell::new(hash, handle.0));
            contents.cells -= 1;
            contents.weight -= weight;
        });
        self.accounts.remove(&mut self.entries, handle);
        self.entries.free(handle);
    }

    /// Call it before removing an entry that no client has asked to remove.
    #[inline]
    pub fn note_departure(&mut self, place: usize, handle: Handle) {
        if self.departures.is_watched
            && !matches!(self.slots[place].access, Access::Foreign | Access::Replica)
        {
            let cell = self.entries.arena.cell(handle);
            self.departures.note(self.accounts.space_of(cell), entry::key(cell));
        }
    }

    /// Charges the holders of a large collection for its new weight.
    pub fn reweigh(&mut self, Spot { place, handle, .. }: Spot, number: usize, weight: usize) {
        let before = self.entries.collections.weight(number);
        self.accounts.uncount(&self.entries, handle);
        self.entries.collections.set_weight(number, weight);
        self.accounts.count(&self.entries, handle);
        self.change_contents(place, |contents, _| {
            contents.weight = contents.weight + weight - before
        });
    }

    fn spot_of(&self, handle: Handle) -> Spot {
        let cell = self.entries.arena.cell(handle);
        let space = self.accounts.space_of(cell);
        let key = entry::key(cell);
        Spot {
            place: self.layout.place_of(slot_of(key)),
            hash: short(self.layout.hash(space, key)),
            handle,
        }
    }

    /// Takes from a holder the entry that its policy likes least. The last to let go removes it.
    pub fn evict(&mut self, seat: Seat, now: Time) -> Option<Evicted> {
        let layout = self.layout;
        let space = self.accounts.space(seat);
        let entries = &mut self.entries;
        let victim = self.accounts.change_order(seat, |order| {
            order.choose(entries, now, |cell| {
                layout.hash(space.in_database(entry::database(cell)), entry::key(cell))
            })
        })?;
        let spot = self.spot_of(victim);
        let cell = self.entries.arena.cell(victim);
        let bytes = self.entries.part(victim, seat);
        let is_shared = entry::holder_count(cell) > 1;
        let is_live = !entry::has_expired(cell, now.ms()) && !self.is_flushed(spot.place, victim);
        let account = self.accounts.get_mut(seat);
        if is_live && account.as_ref().is_none_or(|account| account.is_open) {
            account.into_iter().for_each(|account| account.usage.evictions += 1);
            self.evictions += u64::from(!is_shared);
        }
        // Otherwise the copy on the other cohort would outlive a flush, which sees only what is
        // here.
        if self.slots[spot.place].access.notes_changes() {
            let key = entry::key(cell);
            let value_bytes = if is_shared { self.entries.item(victim).value.len() } else { 0 };
            self.changes.note(slot_of(key), self.accounts.space_of(cell), key, value_bytes);
        }
        let is_gone = !is_shared || self.rebuild(spot, Change::Leave(seat)).is_err();
        if is_gone {
            self.note_departure(spot.place, spot.handle);
            self.remove(spot);
        }
        Some(Evicted { bytes, is_gone })
    }

    fn change_contents<T>(
        &mut self,
        place: usize,
        change: impl FnOnce(&mut Contents, &mut Tables) -> T,
    ) -> T {
        let held = &mut self.slots[place].contents;
        self.index_bytes -= held.as_ref().map_or(0, |contents| contents.index.bytes());
        let contents = held.get_or_insert_with(|| {
            let index = AnyIndex::new(self.index_kind, place as u16);
            self.occupied.set(place, true);
            Contents { index, cells: 0, entries: 0, weight: 0 }
        });
        let result = change(contents, &mut self.tables);
        if contents.cells > 0 {
            self.index_bytes += contents.index.bytes();
        } else {
            *held = None;
            self.occupied.set(place, false);
            self.forget_flushes(place);
        }
        result
    }
}
