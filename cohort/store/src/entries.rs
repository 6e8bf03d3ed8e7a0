//! Entries by handle, wherever their values are: in their cells, or among the large ones.

use std::io;

use tidecache_api::reply::Item;

use crate::{
    arena::{self, Arena, MAX_CELL_BYTES},
    collections::LargeCollections,
    entry::{self, INDIRECT, table_bytes},
    handle::Handle,
    holders::{self, INDEX_BYTES},
    large::LargeValues,
    ledger::{SEATS, Seat},
    region::page_bytes,
};

/// The entries of one shard, with no index and no order.
pub struct Entries {
    pub arena: Arena,
    large: LargeValues,
    pub collections: LargeCollections,
}

/// A tenant's entry must stay in a cell however many come to hold it.
#[inline]
fn fits_in_cell(key: &[u8], item: &Item, holders: usize) -> bool {
    entry::size(key, item, if holders == 0 { 0 } else { SEATS }) <= MAX_CELL_BYTES
}

/// The memory that the entry will take, about, with this many in its table of holders.
#[inline]
pub fn weight_of(key: &[u8], item: &Item, holders: usize) -> usize {
    match entry::size(key, item, holders) {
        bytes if fits_in_cell(key, item, holders) => arena::cell_bytes_for(bytes),
        bytes => bytes + page_bytes(),
    }
}

#[inline]
fn large_number(cell: &[u8]) -> Option<usize> {
    entry::is_indirect(cell).then(|| entry::number(cell))?
}

#[inline]
pub fn collection_number(cell: &[u8]) -> Option<usize> {
    entry::is_large_collection(cell).then(|| entry::number(cell))?
}

impl Entries {
    pub fn new() -> Self {
        Self {
            arena: Arena::new(),
            large: LargeValues::default(),
            collections: LargeCollections::default(),
        }
    }

    /// The memory that they may keep resident.
    #[inline]
    pub fn charge(&self) -> usize {
        self.arena.charge() + self.large.charge() + self.collections.charge()
    }

    /// Most callers want one field, and inlining drops the work of the others.
    #[inline(always)]
    pub fn item(&self, handle: Handle) -> Item<'_> {
        let cell = self.arena.cell(handle);
        let item = entry::item(cell);
        match large_number(cell) {
            None => item,
            Some(number) => {
                Item { value: self.large.get(number), marks: item.marks & !INDIRECT, ..item }
            }
        }
    }

    /// The memory that removing the entry would free.
    #[inline]
    pub fn weight(&self, handle: Handle) -> usize {
        let cell = self.arena.cell(handle);
        cell.len()
            + large_number(cell).map_or(0, |number| self.large.weight(number))
            + collection_number(cell).map_or(0, |number| self.collections.weight(number))
    }

    /// What its holders are charged together.
    #[inline]
    pub fn size(&self, handle: Handle) -> usize {
        self.weight(handle) + INDEX_BYTES
    }

    /// What one of them is charged.
    #[inline]
    pub fn part(&self, handle: Handle, seat: Seat) -> usize {
        if seat == Seat::OWN {
            return self.size(handle);
        }
        let cell = self.arena.cell(handle);
        let n = holders::position(cell, seat).unwrap_or_default();
        holders::part(self.size(handle), n, entry::holder_count(cell))
    }

    /// Stores a new entry that is in no queue. Its table of holders is left to be written.
    pub fn create(&mut self, key: &[u8], item: &Item, holders: usize) -> io::Result<Handle> {
        if fits_in_cell(key, item, holders) {
            return self.fill_cell(key, item, holders);
        }
        let number = self.large.insert(item.value)?;
        let pointer = Item { value: &number.to_le_bytes(), marks: item.marks | INDIRECT, ..*item };
        self.fill_cell(key, &pointer, holders).inspect_err(|_| self.large.remove(number))
    }

    fn fill_cell(&mut self, key: &[u8], item: &Item, holders: usize) -> io::Result<Handle> {
        let handle = self.arena.allocate(entry::size(key, item, holders))?;
        entry::write(self.arena.cell_mut(handle), key, item, holders);
        Ok(handle)
    }

    /// Replaces the entry where it lies, if the new one takes the same size of cell.
    #[inline]
    pub fn overwrite(&mut self, handle: Handle, key: &[u8], item: &Item) -> bool {
        let cell = self.arena.cell_mut(handle);
        let holders = entry::holder_count(cell);
        if let Some(number) = large_number(cell) {
            return !fits_in_cell(key, item, holders)
                && self.overwrite_large(handle, number, key, item);
        }
        // An entry keeps its large collection only if the new item names the same one.
        if item.has(Item::LARGE) || entry::is_large_collection(cell) {
            let old = entry::item(cell);
            if !(item.has(Item::LARGE) && old.has(Item::LARGE) && old.value == item.value) {
                return false;
            }
        }
        let fits = cell.len() == weight_of(key, item, holders) && fits_in_cell(key, item, holders);
        if fits {
            entry::write(cell, key, item, holders);
        }
        fits
    }

    #[inline(never)]
    fn overwrite_large(&mut self, handle: Handle, number: usize, key: &[u8], item: &Item) -> bool {
        let fits = self.large.overwrite(number, item.value);
        if fits {
            let cell = self.arena.cell_mut(handle);
            let marks = item.marks | INDIRECT;
            let pointer = Item { value: &number.to_le_bytes(), marks, ..*item };
            entry::write(cell, key, &pointer, entry::holder_count(cell));
        }
        fits
    }

    /// The cell that would suit the entry with this many holders: its own, or an unused one.
    pub fn cell_for(&mut self, handle: Handle, holders: usize) -> io::Result<Handle> {
        let cell = self.arena.cell(handle);
        let bytes = entry::value_end(cell) + table_bytes(holders);
        if arena::cell_bytes_for(bytes) == cell.len() {
            Ok(handle)
        } else {
            self.arena.allocate(bytes)
        }
    }

    /// Moves the entry to what [`Self::cell_for`] gave. Its table of holders is left to be written.
    pub fn recast(&mut self, from: Handle, to: Handle, holders: usize) {
        let end = entry::value_end(self.arena.cell(from));
        if from != to {
            let body = self.arena.cell(from)[..end].to_vec();
            self.arena.cell_mut(to)[..end].copy_from_slice(&body);
            self.vacate(from);
        }
        entry::set_ends(self.arena.cell_mut(to), end, holders);
    }

    /// Frees an entry that is in no queue or index.
    pub fn free(&mut self, handle: Handle) {
        if let Some(number) = large_number(self.arena.cell(handle)) {
            self.large.remove(number);
        }
        if let Some(number) = collection_number(self.arena.cell(handle)) {
            self.collections.remove(number);
        }
        self.vacate(handle);
    }

    fn vacate(&mut self, handle: Handle) {
        entry::make_hole(self.arena.cell_mut(handle));
        self.arena.free(handle);
    }
}
