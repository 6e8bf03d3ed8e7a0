//! The indexes that find an entry by its hash.
//!
//! Each slot has an index of its own, so handing over a range touches that range alone. An index
//! holds no keys: the store compares the whole key of each candidate. All three stay fast when
//! every key is in one slot, and none ever rebuilds more than a few hundred cells at once.

mod bloom;
mod bplus;
mod extendible;
mod tables;

use std::io;

pub use self::{
    bloom::CountingBloom,
    bplus::BPlusTree,
    extendible::ExtendibleHash,
    tables::{Owner, TableId, Tables},
};

/// The indexes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IndexKind {
    ExtendibleHash,
    BPlusTree,
    CountingBloom,
}

/// A hash and a handle, ordered by hash first. The handle is never `u32::MAX`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Cell(u64);

impl Cell {
    #[inline]
    pub fn new(hash: u32, handle: u32) -> Self {
        Self(u64::from(hash) << 32 | u64::from(handle))
    }

    #[inline]
    pub fn hash(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub fn handle(self) -> u32 {
        self.0 as u32
    }
}

/// An ordered set of cells. Several may have the same hash.
///
/// An index may keep its cells in `tables`, which must be the same on every call. It holds none
/// there once it is empty.
pub trait Index {
    /// The first handle under `hash` that `accept` takes.
    fn find(&self, tables: &Tables, hash: u32, accept: impl FnMut(u32) -> bool) -> Option<u32>;

    /// Starts loading what a lookup of `hash` reads first.
    fn prefetch(&self, tables: &Tables, hash: u32);

    /// Adds a cell that is not there. A failure changes nothing.
    fn insert(&mut self, tables: &mut Tables, cell: Cell) -> io::Result<()>;

    /// Removes a cell, and says whether it was there.
    fn remove(&mut self, tables: &mut Tables, cell: Cell) -> bool;

    /// Gives a cell another handle. An index whose insertions can fail must override this.
    fn repoint(&mut self, tables: &mut Tables, cell: Cell, handle: u32) {
        let _ = self.remove(tables, cell)
            && self.insert(tables, Cell::new(cell.hash(), handle)).is_ok();
    }

    /// Learns where [`Tables::tidy`] has moved the table that `hash` leads to.
    fn follow(&mut self, _hash: u32, _table: TableId) {}

    /// Visits cells in order from `from_hash` for as long as `visit` returns true. The cost is
    /// that of one lookup, plus the cells visited.
    fn scan(&self, tables: &Tables, from_hash: u32, visit: impl FnMut(Cell) -> bool);

    /// The memory that it holds, in O(1).
    fn bytes(&self) -> usize;
}

/// The memory that a heap allocation of `bytes` takes, with the allocator's rounding.
pub(crate) fn allocated(bytes: usize) -> usize {
    let step = (bytes.next_power_of_two() / 8).max(16);
    bytes.next_multiple_of(step)
}

fn allocated_for<T>(items: &Vec<T>) -> usize {
    allocated(items.capacity() * size_of::<T>())
}

/// Inserts with less spare capacity than a `Vec` would keep.
fn insert_tightly<T>(items: &mut Vec<T>, at: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact((items.len() / 4).max(2));
    }
    items.insert(at, item);
}

/// Gives back capacity once less than half is in use.
fn shrink_if_sparse<T>(items: &mut Vec<T>) {
    if items.len() * 2 < items.capacity() {
        items.shrink_to(items.len() + items.len() / 4);
    }
}

/// Whichever index the spec chose. The default one needs no pointer to reach.
pub(crate) enum AnyIndex {
    ExtendibleHash(ExtendibleHash),
    BPlusTree(Box<BPlusTree>),
    CountingBloom(Box<CountingBloom>),
}

macro_rules! dispatch {
    ($any:expr, $index:ident => $call:expr) => {
        match $any {
            AnyIndex::ExtendibleHash($index) => $call,
            AnyIndex::BPlusTree($index) => $call,
            AnyIndex::CountingBloom($index) => $call,
        }
    };
}

impl AnyIndex {
    pub fn new(kind: IndexKind, number: u16) -> Self {
        match kind {
            IndexKind::ExtendibleHash => Self::ExtendibleHash(ExtendibleHash::new(number)),
            IndexKind::BPlusTree => Self::BPlusTree(Box::default()),
            IndexKind::CountingBloom => Self::CountingBloom(Box::default()),
        }
    }
}

impl Index for AnyIndex {
    #[inline]
    fn find(&self, tables: &Tables, hash: u32, accept: impl FnMut(u32) -> bool) -> Option<u32> {
        dispatch!(self, index => index.find(tables, hash, accept))
    }

    #[inline]
    fn prefetch(&self, tables: &Tables, hash: u32) {
        dispatch!(self, index => index.prefetch(tables, hash));
    }

    fn insert(&mut self, tables: &mut Tables, cell: Cell) -> io::Result<()> {
        dispatch!(self, index => index.insert(tables, cell))
    }

    fn remove(&mut self, tables: &mut Tables, cell: Cell) -> bool {
        dispatch!(self, index => index.remove(tables, cell))
    }

    fn repoint(&mut self, tables: &mut Tables, cell: Cell, handle: u32) {
        dispatch!(self, index => index.repoint(tables, cell, handle));
    }

    fn follow(&mut self, hash: u32, table: TableId) {
        dispatch!(self, index => index.follow(hash, table));
    }

    fn scan(&self, tables: &Tables, from_hash: u32, visit: impl FnMut(Cell) -> bool) {
        dispatch!(self, index => index.scan(tables, from_hash, visit));
    }

    #[inline]
    fn bytes(&self) -> usize {
        match self {
            Self::ExtendibleHash(index) => index.bytes(),
            Self::BPlusTree(index) => index.bytes() + allocated(size_of::<BPlusTree>()),
            Self::CountingBloom(index) => index.bytes() + allocated(size_of::<CountingBloom>()),
        }
    }
}
