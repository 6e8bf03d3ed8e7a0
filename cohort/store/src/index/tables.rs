//! The memory of hash tables.
//!
//! A shard's tables all grow at about the same pace. On the heap, each size that they pass through
//! would leave its pages mostly empty and still resident, so they live in an arena that compacts.

use std::io;

use super::Cell;
use crate::{arena::Arena, handle::Handle};

/// A table's owner is an index's number, and a hash that leads to the table within that index.
#[derive(Debug, Clone, Copy, Default)]
pub struct Owner {
    pub index: u16,
    pub hash: u32,
}

/// Names a table. Each starts with a hidden cell that holds its [`Owner`].
#[derive(Debug, Clone, Copy)]
pub struct TableId(Handle);

/// The tables of one shard's indexes.
pub struct Tables {
    arena: Arena,
    live_bytes: usize,
}

impl Default for Tables {
    fn default() -> Self {
        Self { arena: Arena::new(), live_bytes: 0 }
    }
}

impl Tables {
    /// A table of at least `cells`, each set to `fill`.
    pub(super) fn allocate(
        &mut self,
        owner: Owner,
        cells: usize,
        fill: Cell,
    ) -> io::Result<TableId> {
        let handle = self.arena.allocate(super::allocated((cells + 1) * size_of::<Cell>()))?;
        let whole: &mut [Cell] = bytemuck::cast_slice_mut(self.arena.cell_mut(handle));
        whole.fill(fill);
        whole[0] = Cell::new(owner.hash, owner.index.into());
        self.live_bytes += size_of_val(whole);
        Ok(TableId(handle))
    }

    pub(super) fn free(&mut self, TableId(handle): TableId) {
        self.live_bytes -= self.arena.cell(handle).len();
        self.arena.free(handle);
    }

    #[inline]
    pub(super) fn get(&self, TableId(handle): TableId) -> &[Cell] {
        &bytemuck::cast_slice(self.arena.cell(handle))[1..]
    }

    #[inline]
    pub(super) fn get_mut(&mut self, TableId(handle): TableId) -> &mut [Cell] {
        &mut bytemuck::cast_slice_mut(self.arena.cell_mut(handle))[1..]
    }

    /// Closes holes. Each table that moves must be passed to [`super::Index::follow`].
    #[inline]
    pub fn tidy(&mut self, mut moved: impl FnMut(Owner, TableId)) {
        if self.arena.is_untidy() {
            self.arena.tidy(|arena, _, to| {
                let owner: Cell = bytemuck::cast_slice(arena.cell(to))[0];
                moved(Owner { index: owner.handle() as u16, hash: owner.hash() }, TableId(to));
            });
        }
    }

    /// The memory beyond what the indexes count as their own.
    #[inline]
    pub fn slack_bytes(&self) -> usize {
        self.arena.charge() - self.live_bytes
    }

    pub fn release_empty_classes(&mut self) {
        self.arena.release_empty_classes();
    }
}
