//! A hash table whose buckets are pages. It grows and shrinks one bucket at a time, as in Witold
//! Litwin, "Linear hashing: a new tool for file and table addressing", so no change rehashes it.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    Entry, Kind,
    page::{self, allocated},
};

/// The mean number of members in a bucket at which one is split, and at which two are merged.
const SPLIT_LOAD: usize = 8;
const MERGE_LOAD: usize = 2;
/// Buckets lie in segments, so that growing never copies them all.
const SEGMENT_BUCKETS: usize = 1024;

pub struct Table {
    kind: Kind,
    seed: u64,
    segments: Vec<Vec<Vec<u8>>>,
    buckets: usize,
    len: usize,
    page_bytes: usize,
}

impl Table {
    pub fn new(kind: Kind, seed: u64) -> Self {
        Self { kind, seed, segments: vec![vec![Vec::new()]], buckets: 1, len: 0, page_bytes: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        let last = self.segments.last().map_or(0, Vec::capacity);
        let places = (self.segments.len() - 1) * SEGMENT_BUCKETS + last + self.segments.capacity();
        self.page_bytes + allocated(places * size_of::<Vec<u8>>())
    }

    #[inline]
    fn hash(&self, member: &[u8]) -> u32 {
        xxh3_64_with_seed(member, self.seed) as u32
    }

    #[inline]
    fn index_of(&self, hash: u32) -> usize {
        let mask = self.buckets.next_power_of_two() - 1;
        let index = hash as usize & mask;
        if index < self.buckets { index } else { index & (mask >> 1) }
    }

    #[inline]
    fn bucket(&self, index: usize) -> &[u8] {
        &self.segments[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS]
    }

    #[inline]
    fn change<T>(&mut self, index: usize, change: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let bucket = &mut self.segments[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS];
        let before = bucket.capacity();
        let result = change(bucket);
        self.page_bytes = self.page_bytes + bucket.capacity() - before;
        result
    }

    #[inline]
    pub fn get(&self, member: &[u8]) -> Option<&[u8]> {
        page::find(self.kind, self.bucket_of(member), member).map(|(entry, _)| entry.value)
    }

    /// The bucket that has the member, or would have it.
    #[inline]
    pub fn bucket_of(&self, member: &[u8]) -> &Vec<u8> {
        let index = self.index_of(self.hash(member));
        &self.segments[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS]
    }

    /// Sets a member's value, or with `None` removes the member. Says whether it was there.
    #[inline]
    pub fn set(&mut self, member: &[u8], value: Option<&[u8]>) -> bool {
        let kind = self.kind;
        let was_there = self.change(self.index_of(self.hash(member)), |bucket| {
            let found = page::find(kind, bucket, member).map(|(_, span)| span);
            let span = found.clone().unwrap_or(bucket.len()..bucket.len());
            page::splice(kind, bucket, span, value.map(|value| Entry { member, value }));
            found.is_some()
        });
        self.len = self.len + usize::from(value.is_some()) - usize::from(was_there);
        if self.len > self.buckets * SPLIT_LOAD {
            self.split();
        } else if self.len < self.buckets * MERGE_LOAD && self.buckets > 1 {
            self.merge();
        }
        was_there
    }

    /// The bucket that this one was, or is to be, split from.
    fn parent_of(index: usize) -> usize {
        index - (1 << index.ilog2())
    }

    fn split(&mut self) {
        let new = self.buckets;
        let old = Self::parent_of(new);
        if new.is_multiple_of(SEGMENT_BUCKETS) {
            self.segments.push(Vec::new());
        }
        self.segments[new / SEGMENT_BUCKETS].push(Vec::new());
        self.buckets += 1;
        let all = self.change(old, std::mem::take);
        let mut halves = [Vec::with_capacity(all.len()), Vec::with_capacity(all.len())];
        for (entry, span) in page::spans(self.kind, &all) {
            let moves = self.index_of(self.hash(entry.member)) == new;
            halves[usize::from(moves)].extend_from_slice(&all[span]);
        }
        for (index, half) in [old, new].into_iter().zip(halves) {
            self.change(index, |bucket| *bucket = page::copy(&half));
        }
    }

    fn merge(&mut self) {
        let last = self.buckets - 1;
        let moved = self.change(last, std::mem::take);
        self.segments[last / SEGMENT_BUCKETS].pop();
        self.segments.pop_if(|segment| segment.is_empty());
        self.buckets -= 1;
        self.change(Self::parent_of(last), |bucket| {
            bucket.extend_from_slice(&moved);
            page::fit(bucket);
        });
    }

    /// Visits the rest of the bucket at `cursor`, and returns the cursor of the next, if any.
    ///
    /// A cursor is a hash with its bits reversed. In that order each bucket is one run, whatever
    /// the table's size, so a member that stays is visited exactly once.
    pub fn scan<'a>(&'a self, cursor: u32, visit: &mut impl FnMut(Entry<'a>)) -> Option<u32> {
        let index = self.index_of(cursor.reverse_bits());
        let half = self.buckets.next_power_of_two() / 2;
        let is_split = (index | half) < self.buckets;
        let depth = self.buckets.next_power_of_two().ilog2() - u32::from(!is_split);
        let within = u32::MAX >> depth;
        let is_due = |entry: &Entry| {
            cursor & within == 0 || self.hash(entry.member).reverse_bits() >= cursor
        };
        page::entries(self.kind, self.bucket(index)).filter(is_due).for_each(visit);
        (cursor | within).checked_add(1)
    }

    /// Some member, of a table that has one. Those of short buckets are drawn more often.
    pub fn draw(&self, random: u64) -> Option<Entry<'_>> {
        let first = random as usize % self.buckets;
        let mut buckets = (first..self.buckets).chain(0..first).map(|index| self.bucket(index));
        let bucket = buckets.find(|bucket| !bucket.is_empty())?;
        let count = page::entries(self.kind, bucket).count();
        page::entries(self.kind, bucket).nth((random >> 32) as usize % count)
    }
}
