//! Entries by handle, wherever their values are: in their cells, or in regions of their own.

use std::io;

use tidecache_api::reply::Item;

use crate::{
    arena::{self, Arena, Handle, MAX_CELL_BYTES},
    entry::{self, FREQUENCY, INDIRECT, QUEUE},
    region::{Region, page_bytes},
};

/// The entries of one shard, with no index and no order.
pub struct Entries {
    pub arena: Arena,
    large: slab::Slab<Region>,
    large_bytes: usize,
}

/// The memory that the entry will take, about.
#[inline]
pub fn weight_of(key: &[u8], item: &Item) -> usize {
    match entry::size(key, item) {
        bytes @ ..=MAX_CELL_BYTES => arena::cell_bytes_for(bytes),
        bytes => bytes + page_bytes(),
    }
}

fn resident_bytes(region: &Region) -> usize {
    region.len().next_multiple_of(page_bytes())
}

fn region_number(cell: &[u8]) -> Option<usize> {
    let value = (entry::get(cell, INDIRECT) == 1).then(|| entry::item(cell).value)?;
    value.first_chunk().map(|number| usize::from_le_bytes(*number))
}

impl Entries {
    pub fn new() -> Self {
        Self { arena: Arena::new(), large: slab::Slab::new(), large_bytes: 0 }
    }

    /// The memory that they may keep resident.
    #[inline]
    pub fn charge(&self) -> usize {
        self.arena.charge() + self.large_bytes
    }

    #[inline]
    pub fn key(&self, handle: Handle) -> &[u8] {
        entry::key(self.arena.cell(handle))
    }

    #[inline]
    pub fn item(&self, handle: Handle) -> Item<'_> {
        let cell = self.arena.cell(handle);
        let item = entry::item(cell);
        region_number(cell).map_or(item, |number| Item { value: &self.large[number], ..item })
    }

    /// The memory that removing the entry would free.
    #[inline]
    pub fn weight(&self, handle: Handle) -> usize {
        let cell = self.arena.cell(handle);
        cell.len() + region_number(cell).map_or(0, |number| resident_bytes(&self.large[number]))
    }

    /// Stores a new entry that is in no queue.
    pub fn create(&mut self, key: &[u8], item: &Item) -> io::Result<Handle> {
        if entry::size(key, item) <= MAX_CELL_BYTES {
            return self.fill_cell(key, item, false);
        }
        let region = Region::copy_of(item.value)?;
        let number = self.large.vacant_key().to_le_bytes();
        let handle = self.fill_cell(key, &Item { value: &number, ..*item }, true)?;
        self.large_bytes += resident_bytes(&region);
        self.large.insert(region);
        Ok(handle)
    }

    fn fill_cell(&mut self, key: &[u8], item: &Item, indirect: bool) -> io::Result<Handle> {
        let handle = self.arena.allocate(entry::size(key, item))?;
        let cell = self.arena.cell_mut(handle);
        entry::write(cell, key, item, indirect);
        entry::set(cell, FREQUENCY, 0);
        Ok(handle)
    }

    /// Replaces the entry where it lies, if the new one takes the same size of cell.
    #[inline]
    pub fn overwrite(&mut self, handle: Handle, key: &[u8], item: &Item) -> bool {
        let cell = self.arena.cell_mut(handle);
        let fits = cell.len() == weight_of(key, item) && entry::get(cell, INDIRECT) == 0;
        if fits {
            entry::write(cell, key, item, false);
        }
        fits
    }

    /// Frees an entry that is in no queue or index.
    pub fn free(&mut self, handle: Handle) {
        let cell = self.arena.cell_mut(handle);
        entry::set(cell, QUEUE, 0);
        if let Some(number) = region_number(cell) {
            self.large_bytes -= resident_bytes(&self.large.remove(number));
        }
        self.arena.free(handle);
    }
}
