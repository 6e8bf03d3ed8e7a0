//! The blocks that this cohort has: in memory, and beneath that on its disk if it has one.
//!
//! The two layers decide what is kept. With a disk they divide the disk, and memory has the blocks
//! that were used last.

mod disk;

use std::{
    sync::{Arc, atomic::AtomicU64, atomic::Ordering::Relaxed},
    time::Duration,
};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tidecache_api::{
    slot::{SLOT_COUNT, Slot},
    v1::BlockStatus,
};
use tidecache_disk::BlockFiles;
pub use tidecache_disk::BlockId;
use tidecache_layers::{Found, Layer, Layers, Start};
use tokio::time::Instant;

use self::disk::DiskTier;

pub const BLOCK_BYTES: u64 = 4 << 20;
/// Until reuse has been measured, most goes to the home layer, whose misses go to the origin.
const FIRST_NEAR_PERCENT: usize = 10;
/// What the lists take for a block.
const OVERHEAD_BYTES: usize = 320;
/// This bit is set in the place of an erasure chunk, which is kept here only on disk.
const CHUNK_BIT: u128 = 1 << 127;

pub fn place_of_block(name: &str) -> u128 {
    let sum = digest(&SHA256, name.as_bytes());
    sum.as_ref().first_chunk().map_or(0, |first| u128::from_be_bytes(*first)) & !CHUNK_BIT
}

pub fn place_of_chunk(name: &str) -> u128 {
    place_of_block(name) | CHUNK_BIT
}

fn is_chunk(place: u128) -> bool {
    place & CHUNK_BIT != 0
}

pub fn slot_of(place: u128) -> Slot {
    (place % SLOT_COUNT as u128) as Slot
}

fn memory_cost(length: usize) -> u64 {
    (length + OVERHEAD_BYTES) as u64
}

struct CachedBlock {
    version: u64,
    length: usize,
    used_at: Instant,
    /// The block was fetched ahead of its first read, which is therefore no hit.
    is_unread: bool,
    is_on_disk: bool,
    /// The block's bytes, while they are on their way to the disk.
    writing: Option<Bytes>,
}

impl CachedBlock {
    fn new(version: u64, length: usize) -> Self {
        Self {
            version,
            length,
            used_at: Instant::now(),
            is_unread: false,
            is_on_disk: false,
            writing: None,
        }
    }
}

struct State {
    layers: Layers<u128, CachedBlock>,
    memory: LruCache<u128, Bytes>,
    memory_bytes: u64,
    /// Files that are no longer wanted.
    doomed: Vec<(BlockId, usize)>,
}

pub struct Blocks {
    state: Mutex<State>,
    memory_capacity: u64,
    disk_capacity: u64,
    disk_tier: Option<DiskTier>,
    pub evictions: AtomicU64,
    pub origin_bytes: AtomicU64,
}

/// What a read found at once.
pub struct Lookup {
    pub found: Found,
    pub bytes: Option<Bytes>,
}

impl State {
    fn get(&mut self, id: BlockId) -> Option<&mut CachedBlock> {
        self.layers.peek(&id.place).filter(|kept| kept.version == id.version)
    }

    fn in_memory(&mut self, id: BlockId) -> Option<Bytes> {
        let writing = self.get(id)?.writing.clone();
        self.memory.get(&id.place).cloned().or(writing)
    }

    fn release(&mut self, place: u128, kept: &CachedBlock) {
        self.memory_bytes -= self.memory.pop(&place).map_or(0, |bytes| memory_cost(bytes.len()));
        self.doomed.extend(
            kept.is_on_disk.then_some((BlockId { place, version: kept.version }, kept.length)),
        );
    }

    fn remove(&mut self, place: u128) {
        self.layers.remove(&place).inspect(|kept| self.release(place, kept));
    }

    /// Evicts until the layers fit, and returns how many blocks that took.
    fn trim(&mut self) -> u64 {
        std::iter::from_fn(|| self.layers.evict().map(|(place, kept)| self.release(place, &kept)))
            .count() as u64
    }
}

impl Blocks {
    /// With a disk, this blocks while it finds what is there.
    pub fn new(memory_bytes: u64, disk: Option<(BlockFiles, u64)>) -> Arc<Self> {
        let disk_bytes = disk.as_ref().map_or(0, |(_, bytes)| *bytes);
        let layers = Layers::new(memory_bytes.max(disk_bytes), Start::Adaptive(FIRST_NEAR_PERCENT));
        let state =
            State { layers, memory: LruCache::unbounded(), memory_bytes: 0, doomed: Vec::new() };
        let disk_tier = disk.map(|(files, _)| DiskTier::new(files));
        let blocks = Arc::new(Self {
            state: state.into(),
            memory_capacity: memory_bytes,
            disk_capacity: disk_bytes,
            disk_tier,
            evictions: AtomicU64::new(0),
            origin_bytes: AtomicU64::new(0),
        });
        blocks.find_files();
        blocks.give_way_to_dirty_data();
        blocks
    }

    pub fn has_disk(&self) -> bool {
        self.disk_tier.is_some()
    }

    fn weight(&self, length: usize) -> u64 {
        if self.has_disk() { BlockFiles::file_bytes(length) as u64 } else { memory_cost(length) }
    }

    /// Counts a read in a layer.
    pub fn look(&self, id: BlockId, layer: Layer, length: usize) -> Lookup {
        let mut state = self.state.lock();
        let found = state.layers.access(id.place, layer, self.weight(length));
        let was_read = state.get(id).is_some_and(|kept| {
            kept.used_at = Instant::now();
            !std::mem::take(&mut kept.is_unread)
        });
        Lookup {
            found: if found == Found::Hit && !was_read { Found::New } else { found },
            bytes: state.in_memory(id),
        }
    }

    pub fn version_in(&self, place: u128) -> Option<u64> {
        self.state.lock().layers.peek(&place).map(|kept| kept.version)
    }

    fn in_memory(&self, id: BlockId) -> Option<Bytes> {
        self.state.lock().in_memory(id)
    }

    /// A block's bytes, from memory or else from the disk.
    pub async fn load(self: &Arc<Self>, id: BlockId) -> Option<Bytes> {
        let bytes = self.copy(id).await?;
        self.remember(&mut self.state.lock(), id, &bytes);
        Some(bytes)
    }

    pub fn count_miss(&self, layer: Layer, took: Duration) {
        self.state.lock().layers.count_miss(layer, took);
    }

    /// Keeps a block in place of any other version.
    pub async fn keep(self: &Arc<Self>, id: BlockId, layer: Layer, bytes: Bytes, is_unread: bool) {
        let turn = self.turn_to_write().await;
        let mut state = self.state.lock();
        // Where memory is the larger, the layers can outgrow the disk.
        let used_bytes = (state.layers.used_bytes() + self.weight(bytes.len()))
            .min(state.layers.capacity_bytes());
        let turn = turn.filter(|_| used_bytes <= self.disk_capacity);
        if state.get(id).is_some() || (is_chunk(id.place) && turn.is_none()) {
            return self.remember(&mut state, id, &bytes);
        }
        let writing = turn.is_some().then(|| bytes.clone());
        state.remove(id.place);
        let kept = CachedBlock { is_unread, writing, ..CachedBlock::new(id.version, bytes.len()) };
        state.layers.insert(id.place, layer, self.weight(bytes.len()), kept);
        self.evictions.fetch_add(state.trim(), Relaxed);
        self.remember(&mut state, id, &bytes);
        drop(state);
        turn.into_iter().for_each(|turn| self.write_file(id, bytes.clone(), turn));
    }

    fn remember(&self, state: &mut State, id: BlockId, bytes: &Bytes) {
        if !is_chunk(id.place)
            && state.get(id).is_some()
            && state.memory.put(id.place, bytes.clone()).is_none()
        {
            state.memory_bytes += memory_cost(bytes.len());
        }
        while state.memory_bytes > self.memory_capacity
            && let Some((place, bytes)) = state.memory.pop_lru()
        {
            state.memory_bytes -= memory_cost(bytes.len());
            if state
                .layers
                .peek(&place)
                .is_some_and(|kept| !kept.is_on_disk && kept.writing.is_none())
            {
                state.remove(place);
            }
        }
    }

    /// The blocks whose slots are wanted, with those in memory first.
    pub fn select(&self, is_wanted: impl Fn(Slot) -> bool) -> Vec<BlockId> {
        let state = self.state.lock();
        let wanted = state
            .layers
            .iter()
            .filter(|(place, _)| !is_chunk(*place) && is_wanted(slot_of(*place)));
        let mut ids: Vec<_> =
            wanted.map(|(place, kept)| BlockId { place, version: kept.version }).collect();
        ids.sort_by_key(|id| !state.memory.contains(&id.place));
        ids
    }

    /// As [`Self::load`], but a block from the disk does not enter memory.
    pub async fn copy(self: &Arc<Self>, id: BlockId) -> Option<Bytes> {
        match self.in_memory(id) {
            None => self.read_file(id).await,
            found => found,
        }
    }

    pub fn drop_idle(self: &Arc<Self>, longest: Duration) {
        let mut state = self.state.lock();
        let idle: Vec<_> = state
            .layers
            .iter()
            .filter(|(_, kept)| kept.used_at.elapsed() > longest)
            .map(|(place, _)| place)
            .collect();
        idle.into_iter().for_each(|place| state.remove(place));
        drop(state);
        self.sweep();
    }

    /// Evicts this part of the bytes of the blocks in its own slots, from the least recently used.
    pub fn evict_part(self: &Arc<Self>, part: f64, is_owned: impl Fn(Slot) -> bool) {
        let mut state = self.state.lock();
        let is_own =
            |(place, _): &(u128, &CachedBlock)| !is_chunk(*place) && is_owned(slot_of(*place));
        let own = state.layers.iter().filter(is_own);
        let mut own = Vec::from_iter(
            own.map(|(place, kept)| (kept.used_at, place, self.weight(kept.length) as f64)),
        );
        own.sort_by_key(|&(used_at, ..)| used_at);
        let mut excess_bytes = part * own.iter().map(|(.., bytes)| bytes).sum::<f64>();
        for (_, place, bytes) in own {
            if excess_bytes <= 0.0 {
                break;
            }
            state.remove(place);
            self.evictions.fetch_add(1, Relaxed);
            excess_bytes -= bytes;
        }
        drop(state);
        self.sweep();
    }

    /// What a block of this length adds to [`Self::add_loads`].
    pub fn load_of(&self, length: usize) -> u64 {
        let layers_bytes = self.memory_capacity.max(self.disk_capacity).max(1);
        (self.weight(length) as f64 * self.memory_capacity as f64 / layers_bytes as f64) as u64
    }

    /// Adds each slot's blocks, as the part of memory that they are of the layers. Scaling then goes
    /// by how full those are.
    pub fn add_loads(&self, slot_bytes: &mut [u64], is_owned: impl Fn(Slot) -> bool) {
        let state = self.state.lock();
        let scale = self.memory_capacity as f64 / state.layers.capacity_bytes() as f64;
        for (place, kept) in
            state.layers.iter().filter(|(place, _)| !is_chunk(*place) && is_owned(slot_of(*place)))
        {
            slot_bytes[usize::from(slot_of(place))] +=
                (self.weight(kept.length) as f64 * scale).ceil() as u64;
        }
    }

    pub fn status(&self) -> BlockStatus {
        let State { layers, memory_bytes, .. } = &*self.state.lock();
        BlockStatus {
            blocks: layers.len() as u64,
            near_bytes: layers.bytes(Layer::Near),
            home_bytes: layers.bytes(Layer::Home),
            near_percent: layers.near_percent() as u32,
            capacity_bytes: layers.capacity_bytes(),
            memory_bytes: *memory_bytes,
            origin_bytes: self.origin_bytes.load(Relaxed),
        }
    }
}
