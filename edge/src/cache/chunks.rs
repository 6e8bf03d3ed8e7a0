//! The cached chunks, with the figures that scaling needs.

use std::sync::{
    Arc,
    atomic::{AtomicI64, AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tidecache_api::slot::{SLOT_COUNT, Slot};
use tidecache_bucket::{Id, Stripe};
use tidecache_chunks::{Change, ChunkCache, Entry};
use tokio::time::Instant;

use super::{curve, slots::slot_of_stripe};
use crate::config::Striping;

/// What the bookkeeping takes for a stripe, and for each of its chunks.
const STRIPE_OVERHEAD_BYTES: usize = 448;
const CHUNK_OVERHEAD_BYTES: usize = 96;
/// Evicted chunks stay in memory while slow clients are sent them. Past this, nothing is admitted.
const MAX_LINGERING_BYTES: usize = 32 << 20;

/// An erasure-coded bucket's position among those of the configuration.
pub type BucketId = usize;
/// A piece, and a stripe's number in it.
pub type StripeId = (Id, u32);

pub fn id_of(stripe: &Stripe) -> StripeId {
    (stripe.piece, stripe.number)
}

/// What a cached stripe is, and when it was last read.
pub struct StripeInfo {
    pub bucket: BucketId,
    pub stripe: Stripe,
    /// The time is in seconds since the cohort started. It can be below zero for a stripe that
    /// came from another cohort.
    read_at: AtomicI64,
}

impl StripeInfo {
    pub fn slot(&self) -> Slot {
        slot_of_stripe(self.stripe.piece, self.stripe.number)
    }

    /// An allocator rounds a size up by as much as an eighth.
    fn chunk_cost(&self) -> u32 {
        let bytes = self.stripe.chunk_bytes();
        let allocated = bytes.next_multiple_of((bytes.next_power_of_two() / 16).max(16));
        (allocated + CHUNK_OVERHEAD_BYTES + STRIPE_OVERHEAD_BYTES / self.stripe.data) as u32
    }

    pub fn item(&self) -> curve::Item {
        let bytes = u64::from(self.chunk_cost()) * self.stripe.data as u64;
        curve::Item { bytes, ..curve::Item::of_stripe(self.stripe.piece, self.stripe.number) }
    }

    pub fn shape<'a>(&self, latencies_ms: &'a [f32]) -> tidecache_chunks::Stripe<'a, StripeId> {
        let key = id_of(&self.stripe);
        tidecache_chunks::Stripe { key, chunk_bytes: self.chunk_cost(), latencies_ms }
    }
}

struct Chunk {
    bytes: Bytes,
    about: Arc<StripeInfo>,
}

/// A cached stripe, as another cohort needs to know it.
pub struct Snapshot {
    pub about: Arc<StripeInfo>,
    pub chunks: Vec<(usize, Bytes)>,
    pub popularity: f64,
}

/// Policies cannot weigh one another's chunks, so buckets share memory only with those that have
/// the same policy. Each bucket brings an equal part of the capacity to its pool.
pub struct Chunks {
    pools: Vec<Mutex<ChunkCache<StripeId, Chunk>>>,
    /// For each bucket, its pool and whether that has a half-life.
    buckets: Vec<(usize, bool)>,
    lingering: Mutex<Vec<Bytes>>,
    started: Instant,
    slot_bytes: Vec<AtomicU64>,
    /// How many chunks are cached now.
    pub entries: AtomicU64,
    /// How many chunks have been evicted since the cohort started.
    pub evictions: AtomicU64,
}

impl Chunks {
    pub fn new(configs: &[&Striping], capacity_bytes: u64) -> Self {
        let mut pools = Vec::<tidecache_chunks::Config>::new();
        let mut buckets = Vec::new();
        for &&Striping { policy, half_life, .. } in configs {
            let same =
                pools.iter().position(|pool| (pool.policy, pool.half_life) == (policy, half_life));
            let pool = same.unwrap_or_else(|| {
                pools.push(tidecache_chunks::Config { policy, half_life, capacity_bytes: 0 });
                pools.len() - 1
            });
            pools[pool].capacity_bytes += capacity_bytes / configs.len() as u64;
            buckets.push((pool, policy.has_half_life()));
        }
        Self {
            pools: pools.into_iter().map(ChunkCache::new).map(Mutex::new).collect(),
            buckets,
            lingering: Mutex::default(),
            started: Instant::now(),
            slot_bytes: (0..SLOT_COUNT).map(|_| 0.into()).collect(),
            entries: 0.into(),
            evictions: 0.into(),
        }
    }

    fn pool(&self, bucket: BucketId) -> &Mutex<ChunkCache<StripeId, Chunk>> {
        &self.pools[self.buckets[bucket].0]
    }

    fn now(&self) -> i64 {
        self.started.elapsed().as_secs() as i64
    }

    pub fn about(&self, bucket: BucketId, stripe: Stripe, idle_seconds: u32) -> StripeInfo {
        StripeInfo { bucket, stripe, read_at: (self.now() - i64::from(idle_seconds)).into() }
    }

    pub fn idle_seconds(&self, about: &StripeInfo) -> u32 {
        (self.now() - about.read_at.load(Relaxed)).max(0) as u32
    }

    pub fn half_life(&self, bucket: BucketId) -> u64 {
        if self.buckets[bucket].1 { self.pool(bucket).lock().half_life() } else { 0 }
    }

    /// Counts a read, and gives the stripe's cached data chunks by index.
    pub fn read(
        &self,
        about: &StripeInfo,
        latencies_ms: &[f32],
        wanted: u32,
    ) -> Vec<Option<Bytes>> {
        let mut held = vec![None; about.stripe.data];
        if let Some(entry) = self.pool(about.bucket).lock().read(&about.shape(latencies_ms), wanted)
        {
            for (index, chunk) in entry.chunks() {
                chunk.about.read_at.store(about.read_at.load(Relaxed), Relaxed);
                held.get_mut(index).map(|place| place.replace(chunk.bytes.clone()));
            }
        }
        held
    }

    /// Whether a stripe has been read just once, and caching it would displace another.
    pub fn is_long_shot(&self, about: &StripeInfo) -> bool {
        let pool = self.pool(about.bucket).lock();
        pool.free_bytes() < about.chunk_cost().into()
            && !pool.was_read_before(&id_of(&about.stripe))
    }

    /// Each chunk must be an allocation of its own.
    pub fn offer(
        &self,
        about: StripeInfo,
        latencies_ms: &[f32],
        chunks: impl Iterator<Item = (usize, Bytes)>,
        popularity: Option<f64>,
    ) {
        let mut lingering = self.lingering.lock();
        lingering.retain(|chunk| !chunk.is_unique());
        if lingering.iter().map(Bytes::len).sum::<usize>() > MAX_LINGERING_BYTES {
            return;
        }
        let shape = about.shape(latencies_ms);
        let about = Arc::new(about);
        let mut pool = self.pool(about.bucket).lock();
        popularity.inspect(|&popularity| pool.remember(&shape.key, popularity));
        let chunks = chunks.map(|(index, bytes)| (index, Chunk { bytes, about: about.clone() }));
        pool.offer(&shape, chunks, |_, change| match change {
            Change::Admitted(chunk) => {
                self.entries.fetch_add(1, Relaxed);
                self.bytes_in(&chunk.about).fetch_add(chunk.about.chunk_cost().into(), Relaxed);
            }
            Change::Evicted(chunk) => {
                self.evictions.fetch_add(1, Relaxed);
                self.release(&chunk);
                lingering.extend(Some(chunk.bytes).filter(|bytes| !bytes.is_unique()));
            }
        });
    }

    fn bytes_in(&self, about: &StripeInfo) -> &AtomicU64 {
        &self.slot_bytes[usize::from(about.slot())]
    }

    pub fn slot_bytes(&self) -> Vec<u64> {
        self.slot_bytes.iter().map(|bytes| bytes.load(Relaxed)).collect()
    }

    fn release(&self, chunk: &Chunk) {
        self.entries.fetch_sub(1, Relaxed);
        self.bytes_in(&chunk.about).fetch_sub(chunk.about.chunk_cost().into(), Relaxed);
    }

    pub fn forget(&self, piece: Id, stripes: u32) {
        (0..stripes).for_each(|number| self.remove((piece, number)));
    }

    /// Evicts this part of each pool's bytes, from the stripes that its policy values least.
    pub async fn evict_part(&self, part: f64) {
        for pool in &self.pools {
            let keep_bytes = ((1.0 - part) * pool.lock().used_bytes() as f64) as u64;
            let evict = || {
                let mut pool = pool.lock();
                (pool.used_bytes() > keep_bytes).then(|| pool.evict())?
            };
            while let Some(entry) = evict() {
                self.evictions.fetch_add(entry.chunks().len() as u64, Relaxed);
                entry.chunks().for_each(|(_, chunk)| self.release(chunk));
                tokio::task::coop::consume_budget().await;
            }
        }
    }

    fn remove(&self, stripe: StripeId) {
        for entry in self.pools.iter().filter_map(|pool| pool.lock().remove(&stripe)) {
            entry.chunks().for_each(|(_, chunk)| self.release(chunk));
        }
    }

    /// The cached stripes that are wanted, taking each pool's lock for one at a time. A stripe that
    /// is offered meanwhile may be left out.
    pub fn walk(
        &self,
        wanted: impl Fn(&StripeInfo) -> bool + Copy,
    ) -> impl Iterator<Item = Option<Snapshot>> {
        self.pools.iter().flat_map(move |pool| {
            let places = pool.lock().places();
            (0..places).map(move |place| {
                let pool = pool.lock();
                let entry: &Entry<_, _> = pool.at(place)?;
                let about = entry
                    .chunks()
                    .next()
                    .map(|(_, chunk)| &chunk.about)
                    .filter(|about| wanted(about))?;
                let chunks =
                    entry.chunks().map(|(index, chunk)| (index, chunk.bytes.clone())).collect();
                Some(Snapshot {
                    about: about.clone(),
                    chunks,
                    popularity: pool.popularity(entry.key()),
                })
            })
        })
    }

    /// Removes the stripes that are not wanted, letting other tasks run as it goes.
    pub async fn purge(&self, is_unwanted: impl Fn(&StripeInfo) -> bool + Copy) {
        self.lingering.lock().retain(|chunk| !chunk.is_unique());
        for found in self.walk(is_unwanted) {
            found.inspect(|found| self.remove(id_of(&found.about.stripe)));
            tokio::task::coop::consume_budget().await;
        }
    }
}
