//! Extendible hashing, from Fagin et al., "Extendible hashing: a fast access method for dynamic
//! files". The directory takes the hash's *high* bits, so buckets are in hash order.

mod bucket;

use std::io;

use self::bucket::Bucket;
use super::{Cell, Index, Owner, TableId, Tables, allocated, allocated_for};

/// A bucket with more cells splits. Large buckets keep the directory small enough to double in
/// microseconds.
const SPLIT_CELLS: usize = 384;
/// Two buddies with no more cells between them merge.
const MERGE_CELLS: usize = SPLIT_CELLS / 3;

/// An index with O(1) lookups.
pub struct ExtendibleHash(Shape);

enum Shape {
    /// Most slots never outgrow one bucket, and then a lookup skips the directory.
    Single(Bucket),
    Directory(Box<Directory>),
}

struct Directory {
    /// For each value of the hash's top `depth` bits, a place in `buckets`.
    pointers: Vec<u32>,
    depth: u32,
    buckets: slab::Slab<Bucket>,
    bucket_bytes: usize,
}

impl ExtendibleHash {
    /// `number` tells it from the other indexes that share its [`Tables`].
    pub fn new(number: u16) -> Self {
        Self(Shape::Single(Bucket::empty(Owner { index: number, hash: 0 }, 0)))
    }

    #[inline]
    fn bucket(&self, hash: u32) -> &Bucket {
        match &self.0 {
            Shape::Single(bucket) => bucket,
            Shape::Directory(directory) => &directory.buckets[directory.place(hash)],
        }
    }

    fn change<T>(&mut self, hash: u32, change: impl FnOnce(&mut Bucket) -> T) -> T {
        let directory = match &mut self.0 {
            Shape::Single(bucket) => return change(bucket),
            Shape::Directory(directory) => directory,
        };
        let place = directory.place(hash);
        let bucket = &mut directory.buckets[place];
        let before = bucket.bytes();
        let result = change(bucket);
        directory.bucket_bytes = directory.bucket_bytes - before + bucket.bytes();
        result
    }
}

impl Index for ExtendibleHash {
    #[inline]
    fn find(&self, tables: &Tables, hash: u32, accept: impl FnMut(u32) -> bool) -> Option<u32> {
        self.bucket(hash).find(tables, hash, accept)
    }

    #[inline]
    fn prefetch(&self, tables: &Tables, hash: u32) {
        self.bucket(hash).prefetch(tables, hash);
    }

    fn insert(&mut self, tables: &mut Tables, cell: Cell) -> io::Result<()> {
        self.change(cell.hash(), |bucket| bucket.insert(tables, cell))?;
        if self.bucket(cell.hash()).len() > SPLIT_CELLS {
            if let Shape::Single(bucket) = self.0 {
                self.0 = Shape::Directory(Box::new(Directory::around(bucket)));
            }
            if let Shape::Directory(directory) = &mut self.0 {
                // With no memory for the halves, the whole serves.
                let _ = directory.split(tables, cell.hash());
            }
        }
        Ok(())
    }

    fn remove(&mut self, tables: &mut Tables, cell: Cell) -> bool {
        let removed = self.change(cell.hash(), |bucket| bucket.remove(tables, cell));
        if let Shape::Directory(directory) = &mut self.0 {
            while directory.merge(tables, cell.hash()).is_some() {}
            if directory.buckets.len() == 1 {
                self.0 = Shape::Single(directory.take(0));
            }
        }
        removed
    }

    fn repoint(&mut self, tables: &mut Tables, cell: Cell, handle: u32) {
        self.change(cell.hash(), |bucket| bucket.repoint(tables, cell, handle));
    }

    fn follow(&mut self, hash: u32, table: TableId) {
        self.change(hash, |bucket| bucket.table = Some(table));
    }

    fn scan(&self, tables: &Tables, from_hash: u32, mut visit: impl FnMut(Cell) -> bool) {
        let mut next = Some(from_hash);
        while let Some(hash) = next {
            let bucket = self.bucket(hash);
            if !bucket.cells_from(tables, hash).all(&mut visit) {
                return;
            }
            next = (hash | bucket.suffix_mask()).checked_add(1);
        }
    }

    #[inline]
    fn bytes(&self) -> usize {
        match &self.0 {
            Shape::Single(bucket) => bucket.bytes(),
            Shape::Directory(directory) => {
                allocated(size_of::<Directory>())
                    + allocated_for(&directory.pointers)
                    + allocated(directory.buckets.capacity() * size_of::<Bucket>())
                    + directory.bucket_bytes
            }
        }
    }
}

impl Directory {
    fn around(bucket: Bucket) -> Self {
        let mut directory =
            Self { pointers: vec![0], depth: 0, buckets: slab::Slab::new(), bucket_bytes: 0 };
        directory.put(bucket);
        directory
    }

    #[inline]
    fn pointer(&self, hash: u32) -> usize {
        (u64::from(hash) >> (32 - self.depth)) as usize
    }

    #[inline]
    fn place(&self, hash: u32) -> usize {
        self.pointers[self.pointer(hash)] as usize
    }

    fn take(&mut self, hash: u32) -> Bucket {
        let bucket = self.buckets.remove(self.place(hash));
        self.bucket_bytes -= bucket.bytes();
        bucket
    }

    /// Stores a bucket, and aims every pointer of its prefix at it.
    fn put(&mut self, bucket: Bucket) {
        let hash = bucket.owner.hash;
        let mask = bucket.suffix_mask();
        let pointers = self.pointer(hash & !mask)..=self.pointer(hash | mask);
        self.bucket_bytes += bucket.bytes();
        let place = self.buckets.insert(bucket);
        self.pointers[pointers].fill(place as u32);
    }

    fn split(&mut self, tables: &mut Tables, hash: u32) -> io::Result<()> {
        let whole = self.buckets[self.place(hash)];
        if whole.depth() == self.depth {
            // Hashes that share a long prefix would double the directory without end. Their
            // bucket grows instead.
            if self.pointers.len() > self.buckets.len() * 16 {
                return Ok(());
            }
            self.pointers = self.pointers.iter().flat_map(|&place| [place, place]).collect();
            self.depth += 1;
        }
        let bit = 1 << (31 - whole.depth());
        let cells = whole.to_vec(tables);
        let (low, high) = cells.split_at(cells.partition_point(|cell| cell.hash() & bit == 0));
        let half = |hash| Bucket::empty(Owner { hash, ..whole.owner }, whole.depth() + 1);
        let low = half(hash & !bit).holding(tables, low)?;
        let high = half(hash | bit).holding(tables, high).inspect_err(|_| low.free(tables))?;
        self.take(hash).free(tables);
        self.put(low);
        self.put(high);
        Ok(())
    }

    /// Merges the bucket with its buddy, if they are small enough.
    fn merge(&mut self, tables: &mut Tables, hash: u32) -> Option<()> {
        let depth = Some(self.buckets[self.place(hash)])
            .filter(|bucket| bucket.len() <= MERGE_CELLS)?
            .depth()
            .checked_sub(1)?;
        let halves = [hash & !(1 << (31 - depth)), hash | 1 << (31 - depth)];
        let [low, high] = halves.map(|hash| self.buckets[self.place(hash)]);
        if low.depth() != high.depth() || low.len() + high.len() > MERGE_CELLS {
            return None;
        }
        let cells = [low.to_vec(tables), high.to_vec(tables)].concat();
        let whole = Bucket::empty(low.owner, depth).holding(tables, &cells).ok()?;
        halves.into_iter().for_each(|hash| self.take(hash).free(tables));
        self.put(whole);
        Some(())
    }
}
