//! What this cohort has cached: chunks of erasure-coded buckets, and blocks of existing ones.
//!
//! Neither ever changes, so nothing here can be stale. The buckets decide what to ask for and offer.

pub mod blocks;
pub mod chunks;
pub mod curve;
mod reads;
mod slots;

use std::sync::Arc;

use tidecache_api::slot::Slot;
use tidecache_bucket::Id;
use tidecache_chunks::Policy;
use tidecache_curve::EvictionKind;
use tidecache_disk::BlockFiles;

use self::{
    blocks::Blocks,
    chunks::Chunks,
    curve::{Curve, Item},
    reads::ReadCounts,
};
pub use self::{
    chunks::BucketId,
    slots::{piece_in, slot_of_stripe},
};
use crate::config::Config;

pub struct Cache {
    pub chunks: Chunks,
    pub blocks: Arc<Blocks>,
    pub curve: Curve,
    pub reads: ReadCounts,
}

impl Cache {
    /// `reserved_bytes` of the capacity are for something else. `disk` is where blocks may lie, and
    /// how many bytes of them. With a disk, this blocks while it finds what is there.
    pub fn new(config: &Config, reserved_bytes: u64, disk: Option<(BlockFiles, u64)>) -> Self {
        let stripings =
            Vec::from_iter(config.buckets.iter().filter_map(|it| it.storage.striping()));
        let is_all_lru = stripings.iter().all(|it| it.policy == Policy::Lru);
        let eviction = if is_all_lru { EvictionKind::Lru } else { EvictionKind::S3Fifo };
        let mut curve = Curve::new(eviction, config.capacity_bytes, config.timing.keep_idle);
        // Each bucket brings an equal part of the memory to its kind of cache.
        let part_bytes = curve.set_aside(reserved_bytes) / config.buckets.len().max(1) as u64;
        let existing_buckets = config.buckets.len() - stripings.len();
        Self {
            chunks: Chunks::new(&stripings, part_bytes * stripings.len() as u64),
            blocks: Blocks::new(part_bytes * existing_buckets as u64, disk),
            curve,
            reads: ReadCounts::default(),
        }
    }

    /// Frees what is cached of a piece that is gone.
    pub fn forget_piece(&self, piece: Id, stripes: u32) {
        self.chunks.forget(piece, stripes);
        (0..stripes).for_each(|number| self.curve.remove(Item::of_stripe(piece, number)));
    }

    /// The bytes that are cached in each slot. Blocks of the slots of other cohorts do not count.
    pub fn slot_bytes(&self, is_owned: impl Fn(Slot) -> bool) -> Vec<u64> {
        let mut bytes = self.chunks.slot_bytes();
        self.blocks.add_loads(&mut bytes, is_owned);
        bytes
    }
}
