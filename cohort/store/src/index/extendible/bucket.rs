//! A bucket: a small open-addressing table whose cells stay sorted.
//!
//! A cell's home is proportional to its hash, and it lies there or in the run just after. So a
//! lookup usually reads one cache line, and a miss stops at the first larger cell.

use crate::index::{Cell, allocated};

/// Sorts after every cell, so it ends a search like any larger one.
const EMPTY: Cell = Cell(u64::MAX);

#[derive(Default)]
pub struct Bucket {
    table: Box<[Cell]>,
    len: u32,
    /// How many leading hash bits all its cells share.
    depth: u8,
}

impl Bucket {
    /// A bucket of sorted cells, about 70% full.
    pub fn holding(cells: &[Cell], depth: u32) -> Self {
        let mut size = cells.len() + cells.len() / 3 + 1;
        loop {
            // Take all that the allocator would hand over anyway.
            size = allocated(size * size_of::<Cell>()) / size_of::<Cell>();
            let mut bucket = Self {
                table: vec![EMPTY; size].into(),
                len: cells.len() as u32,
                depth: depth as u8,
            };
            if bucket.lay_out(cells) {
                return bucket;
            }
            size += 1;
        }
    }

    /// Fails if a run goes off the end.
    fn lay_out(&mut self, cells: &[Cell]) -> bool {
        let mut next = 0;
        cells.iter().all(|&cell| {
            let at = self.home(cell.hash()).max(next);
            next = at + 1;
            self.table.get_mut(at).map(|free| *free = cell).is_some()
        })
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn depth(&self) -> u32 {
        self.depth.into()
    }

    /// The hash bits in which its cells differ.
    pub fn suffix_mask(&self) -> u32 {
        u32::MAX >> self.depth
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.table)
    }

    /// The last sixteenth of the table is no cell's home, which leaves runs room to spill.
    #[inline]
    fn home(&self, hash: u32) -> usize {
        let homes = self.table.len() - self.table.len().div_ceil(16);
        ((u64::from(hash << self.depth) * homes as u64) >> 32) as usize
    }

    /// Where `cell` is or belongs.
    #[inline]
    fn seek(&self, cell: Cell) -> usize {
        let home = self.home(cell.hash());
        home + self.table[home..].iter().take_while(|&&held| held < cell).count()
    }

    #[inline]
    pub fn find(&self, hash: u32, mut accept: impl FnMut(u32) -> bool) -> Option<u32> {
        self.table[self.seek(Cell::new(hash, 0))..]
            .iter()
            .take_while(|&&cell| cell.hash() == hash && cell != EMPTY)
            .map(|cell| cell.handle())
            .find(|&handle| accept(handle))
    }

    #[inline]
    pub fn prefetch(&self, hash: u32) {
        let from_home = &self.table[self.home(hash)..];
        crate::prefetch::prefetch(&from_home[..from_home.len().min(6)]);
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell> + '_ {
        self.cells_from(0)
    }

    pub fn cells_from(&self, hash: u32) -> impl Iterator<Item = Cell> + '_ {
        self.table[self.seek(Cell::new(hash, 0))..].iter().copied().filter(|&cell| cell != EMPTY)
    }

    pub fn insert(&mut self, cell: Cell) {
        let at = self.seek(cell);
        let is_crowded = self.len() * 8 >= self.table.len() * 7;
        match self.table[at..].iter().position(|&held| held == EMPTY) {
            Some(run) if !is_crowded => {
                self.table.copy_within(at..at + run, at + 1);
                self.table[at] = cell;
                self.len += 1;
            }
            _ => {
                let mut cells = Vec::with_capacity(self.len() + 1);
                cells.extend(self.cells());
                cells.insert(cells.partition_point(|&held| held < cell), cell);
                *self = Self::holding(&cells, self.depth());
            }
        }
    }

    pub fn remove(&mut self, cell: Cell) -> bool {
        let mut at = self.seek(cell);
        if self.table.get(at) != Some(&cell) {
            return false;
        }
        while let Some(&next) = self.table.get(at + 1)
            && next != EMPTY
            && self.home(next.hash()) <= at
        {
            self.table[at] = next;
            at += 1;
        }
        self.table[at] = EMPTY;
        self.len -= 1;
        if self.len() * 3 + 8 < self.table.len() {
            *self = Self::holding(&self.cells().collect::<Vec<_>>(), self.depth());
        }
        true
    }
}
