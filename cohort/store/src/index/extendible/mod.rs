//! Extendible hashing, from Fagin et al., "Extendible hashing: a fast access method for dynamic
//! files". The directory takes the hash's *high* bits, so buckets are in hash order.

mod bucket;

use self::bucket::Bucket;
use super::{Cell, Index, allocated, allocated_for};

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

impl Default for ExtendibleHash {
    fn default() -> Self {
        Self(Shape::Single(Bucket::default()))
    }
}

struct Directory {
    /// For each value of the hash's top `depth` bits, a place in `buckets`.
    pointers: Vec<u32>,
    depth: u32,
    buckets: slab::Slab<Bucket>,
    bucket_bytes: usize,
}

impl ExtendibleHash {
    #[inline]
    fn bucket(&self, hash: u32) -> &Bucket {
        match &self.0 {
            Shape::Single(bucket) => bucket,
            Shape::Directory(directory) => &directory.buckets[directory.place(hash)],
        }
    }
}

impl Index for ExtendibleHash {
    #[inline]
    fn find(&self, hash: u32, accept: impl FnMut(u32) -> bool) -> Option<u32> {
        self.bucket(hash).find(hash, accept)
    }

    #[inline]
    fn prefetch(&self, hash: u32) {
        self.bucket(hash).prefetch(hash);
    }

    fn insert(&mut self, cell: Cell) {
        match &mut self.0 {
            Shape::Single(bucket) => {
                bucket.insert(cell);
                if bucket.len() > SPLIT_CELLS {
                    let mut directory = Directory::around(std::mem::take(bucket));
                    directory.split(cell.hash());
                    self.0 = Shape::Directory(Box::new(directory));
                }
            }
            Shape::Directory(directory) => {
                if directory.change(cell.hash(), |bucket| bucket.insert(cell)).1 > SPLIT_CELLS {
                    directory.split(cell.hash());
                }
            }
        }
    }

    fn remove(&mut self, cell: Cell) -> bool {
        let directory = match &mut self.0 {
            Shape::Single(bucket) => return bucket.remove(cell),
            Shape::Directory(directory) => directory,
        };
        let (removed, left) = directory.change(cell.hash(), |bucket| bucket.remove(cell));
        if left <= MERGE_CELLS {
            while directory.merge(cell.hash()) {}
            if directory.buckets.len() == 1 {
                self.0 = Shape::Single(directory.take(0));
            }
        }
        removed
    }

    fn scan(&self, from_hash: u32, mut visit: impl FnMut(Cell) -> bool) {
        let mut next = Some(from_hash);
        while let Some(hash) = next {
            let bucket = self.bucket(hash);
            if !bucket.cells_from(hash).all(&mut visit) {
                return;
            }
            next = (hash | bucket.suffix_mask()).checked_add(1);
        }
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        match &self.0 {
            Shape::Single(bucket) => bucket.heap_bytes(),
            Shape::Directory(directory) => {
                allocated(size_of::<Directory>())
                    + allocated_for(&directory.pointers)
                    + allocated(directory.buckets.capacity() * size_of::<(usize, Bucket)>())
                    + directory.bucket_bytes
            }
        }
    }
}

impl Directory {
    fn around(bucket: Bucket) -> Self {
        let mut directory =
            Self { pointers: vec![0], depth: 0, buckets: slab::Slab::new(), bucket_bytes: 0 };
        directory.put(0, bucket);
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

    /// Returns what `change` does, and the bucket's new length.
    fn change<T>(&mut self, hash: u32, change: impl FnOnce(&mut Bucket) -> T) -> (T, usize) {
        let place = self.place(hash);
        let bucket = &mut self.buckets[place];
        let before = bucket.heap_bytes();
        let result = change(bucket);
        self.bucket_bytes = self.bucket_bytes - before + bucket.heap_bytes();
        (result, bucket.len())
    }

    fn take(&mut self, hash: u32) -> Bucket {
        let bucket = self.buckets.remove(self.place(hash));
        self.bucket_bytes -= bucket.heap_bytes();
        bucket
    }

    /// Stores the bucket for `hash`, and aims every pointer of its prefix at it.
    fn put(&mut self, hash: u32, bucket: Bucket) {
        let mask = bucket.suffix_mask();
        let pointers = self.pointer(hash & !mask)..=self.pointer(hash | mask);
        self.bucket_bytes += bucket.heap_bytes();
        let place = self.buckets.insert(bucket);
        self.pointers[pointers].fill(place as u32);
    }

    fn split(&mut self, hash: u32) {
        let depth = self.buckets[self.place(hash)].depth();
        if depth == self.depth {
            // Hashes that share a long prefix would double the directory without end. Their
            // bucket grows instead.
            if self.pointers.len() > self.buckets.len() * 16 {
                return;
            }
            self.pointers = self.pointers.iter().flat_map(|&place| [place, place]).collect();
            self.depth += 1;
        }
        let bit = 1 << (31 - depth);
        let cells: Vec<_> = self.take(hash).cells().collect();
        let (low, high) = cells.split_at(cells.partition_point(|cell| cell.hash() & bit == 0));
        self.put(hash & !bit, Bucket::holding(low, depth + 1));
        self.put(hash | bit, Bucket::holding(high, depth + 1));
    }

    fn merge(&mut self, hash: u32) -> bool {
        let bucket = &self.buckets[self.place(hash)];
        let Some(depth) = bucket.depth().checked_sub(1) else { return false };
        let bit = 1 << (31 - depth);
        let buddy = &self.buckets[self.place(hash ^ bit)];
        if buddy.depth() != bucket.depth() || bucket.len() + buddy.len() > MERGE_CELLS {
            return false;
        }
        let (low, high) = (self.take(hash & !bit), self.take(hash | bit));
        let cells: Vec<_> = low.cells().chain(high.cells()).collect();
        self.put(hash, Bucket::holding(&cells, depth));
        true
    }
}
