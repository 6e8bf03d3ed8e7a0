//! A bucket: a small open-addressing table whose cells stay sorted.
//!
//! A cell's home is proportional to its hash, and it lies there or in the run just after. So a
//! lookup usually reads one cache line, and a miss stops at the first larger cell.

use std::io;

use crate::index::{Cell, Owner, TableId, Tables};

/// Sorts after every cell, so it ends a search like any larger one.
const EMPTY: Cell = Cell(u64::MAX);

#[derive(Clone, Copy)]
pub struct Bucket {
    /// An empty bucket has none.
    pub table: Option<TableId>,
    pub owner: Owner,
    len: u16,
    size: u16,
    /// How many leading hash bits all its cells share.
    depth: u8,
}

impl Bucket {
    pub fn empty(owner: Owner, depth: u32) -> Self {
        Self { table: None, owner, len: 0, size: 0, depth: depth as u8 }
    }

    /// An empty bucket given these sorted cells, in a table about 70% full.
    pub fn holding(self, tables: &mut Tables, cells: &[Cell]) -> io::Result<Self> {
        let mut bucket = Self::empty(self.owner, self.depth());
        while !cells.is_empty() {
            let wanted = (cells.len() + cells.len() / 4).max(bucket.size.into()) + 1;
            let id = tables.allocate(self.owner, wanted, EMPTY)?;
            let table = tables.get_mut(id);
            bucket = Self {
                table: Some(id),
                len: cells.len() as u16,
                size: table.len() as u16,
                ..bucket
            };
            if bucket.lay_out(table, cells) {
                break;
            }
            tables.free(id);
        }
        Ok(bucket)
    }

    /// Fails if a run goes off the end.
    fn lay_out(&self, table: &mut [Cell], cells: &[Cell]) -> bool {
        let mut next = 0;
        cells.iter().all(|&cell| {
            let at = self.home(cell.hash()).max(next);
            next = at + 1;
            table.get_mut(at).map(|free| *free = cell).is_some()
        })
    }

    pub fn free(self, tables: &mut Tables) {
        self.table.into_iter().for_each(|id| tables.free(id));
    }

    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn depth(&self) -> u32 {
        self.depth.into()
    }

    /// The hash bits in which its cells differ.
    pub fn suffix_mask(&self) -> u32 {
        u32::MAX >> self.depth
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.table.map_or(0, |_| (usize::from(self.size) + 1) * size_of::<Cell>())
    }

    /// The last sixteenth of the table is no cell's home, which leaves runs room to spill.
    #[inline]
    fn home(&self, hash: u32) -> usize {
        let homes = self.size - self.size.div_ceil(16);
        ((u64::from(hash << self.depth) * u64::from(homes)) >> 32) as usize
    }

    #[inline]
    fn table<'t>(&self, tables: &'t Tables) -> &'t [Cell] {
        self.table.map_or(&[], |id| tables.get(id))
    }

    fn table_mut<'t>(&self, tables: &'t mut Tables) -> &'t mut [Cell] {
        self.table.map_or(&mut [], |id| tables.get_mut(id))
    }

    /// Where `cell` is or belongs.
    #[inline]
    fn seek(&self, table: &[Cell], cell: Cell) -> usize {
        let home = self.home(cell.hash());
        home + table[home..].iter().take_while(|&&held| held < cell).count()
    }

    #[inline]
    pub fn find(
        &self,
        tables: &Tables,
        hash: u32,
        mut accept: impl FnMut(u32) -> bool,
    ) -> Option<u32> {
        let table = self.table(tables);
        table[self.seek(table, Cell::new(hash, 0))..]
            .iter()
            .take_while(|&&cell| cell.hash() == hash && cell != EMPTY)
            .map(|cell| cell.handle())
            .find(|&handle| accept(handle))
    }

    #[inline]
    pub fn prefetch(&self, tables: &Tables, hash: u32) {
        let from_home = &self.table(tables)[self.home(hash)..];
        crate::prefetch::prefetch(&from_home[..from_home.len().min(8)]);
    }

    pub fn cells_from<'t>(
        &self,
        tables: &'t Tables,
        hash: u32,
    ) -> impl Iterator<Item = Cell> + use<'t> {
        let table = self.table(tables);
        table[self.seek(table, Cell::new(hash, 0))..].iter().copied().filter(|&cell| cell != EMPTY)
    }

    /// The bucket's cells, with room for one more.
    pub fn to_vec(self, tables: &Tables) -> Vec<Cell> {
        let mut cells = Vec::with_capacity(self.len() + 1);
        cells.extend(self.cells_from(tables, 0));
        cells
    }

    pub fn insert(&mut self, tables: &mut Tables, cell: Cell) -> io::Result<()> {
        if self.len() * 10 < usize::from(self.size) * 9 && self.put(self.table_mut(tables), cell) {
            return Ok(());
        }
        let mut cells = self.to_vec(tables);
        cells.insert(cells.partition_point(|&held| held < cell), cell);
        self.rebuild(tables, &cells)
    }

    pub fn remove(&mut self, tables: &mut Tables, cell: Cell) -> bool {
        let removed = self.take(self.table_mut(tables), cell);
        if self.len == 0 || self.len() * 3 + 8 < self.size.into() {
            // With no memory for a smaller table, the larger one serves.
            let _ = self.rebuild(tables, &self.to_vec(tables));
        }
        removed
    }

    /// Gives a cell another handle. Taking it out leaves the room to put it back.
    pub fn repoint(&mut self, tables: &mut Tables, cell: Cell, handle: u32) {
        let table = self.table_mut(tables);
        let _ = self.take(table, cell) && self.put(table, Cell::new(cell.hash(), handle));
    }

    fn rebuild(&mut self, tables: &mut Tables, cells: &[Cell]) -> io::Result<()> {
        let rebuilt = self.holding(tables, cells)?;
        std::mem::replace(self, rebuilt).free(tables);
        Ok(())
    }

    /// Fails if the run would go off the end.
    fn put(&mut self, table: &mut [Cell], cell: Cell) -> bool {
        let at = self.seek(table, cell);
        let Some(run) = table[at..].iter().position(|&held| held == EMPTY) else { return false };
        table.copy_within(at..at + run, at + 1);
        table[at] = cell;
        self.len += 1;
        true
    }

    fn take(&mut self, table: &mut [Cell], cell: Cell) -> bool {
        let mut at = self.seek(table, cell);
        if table.get(at) != Some(&cell) {
            return false;
        }
        while let Some(&next) = table.get(at + 1)
            && next != EMPTY
            && self.home(next.hash()) <= at
        {
            table[at] = next;
            at += 1;
        }
        table[at] = EMPTY;
        self.len -= 1;
        true
    }
}
