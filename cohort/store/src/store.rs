//! The shards together: locking a slot, and the memory that they use.

mod curve;
pub(crate) mod guard;
mod handover;
pub(crate) mod key;
mod lookahead;
pub(crate) mod room;
pub(crate) mod stats;
pub(crate) mod tenants;
mod upkeep;

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize},
};

use parking_lot::Mutex;
use tidecache_api::{slot::Slot, tenant::KeySpace};
use tidecache_curve::Estimator;

use crate::{
    Config, SlotGuard, Tenant, Time,
    budget::Budget,
    handover::Changes,
    layout::Layout,
    ledger::{Ledger, Seat},
    shard::Shard,
};

/// Each shard has slack in every size class that it uses, so a small store gets few shards.
const CAPACITY_PER_SHARD_BYTES: usize = 16 << 20;
/// Enough that threads seldom meet. Any more would only leave more regions partly filled.
const SHARDS_PER_THREAD: usize = 16;
const MAX_SHARDS: usize = 64;

/// A key's position on the ring.
#[derive(Debug, Clone, Copy)]
pub struct Place {
    slot: Slot,
    pub(crate) hash: u64,
}

impl Place {
    #[inline]
    pub fn slot(self) -> Slot {
        self.slot
    }
}

/// Keeps the locks of two shards off the same pair of cache lines.
#[repr(align(128))]
struct Padded(Mutex<Shard>);

/// A cohort's entries. Every slot starts as [`crate::Access::Foreign`].
pub struct Store {
    layout: Layout,
    shards: Box<[Padded]>,
    budget: Budget,
    ledger: Ledger,
    curve: Estimator,
    /// The tenants by seat, from 1 on. This lock is taken before any shard's.
    seated: Mutex<Vec<Tenant>>,
    capacity_bytes: usize,
    max_entry_bytes: usize,
    draws: AtomicU64,
    /// What the shards' noted changes come to, and the amount at which writers must pause.
    backlog_bytes: Arc<AtomicUsize>,
    most_backlog_bytes: AtomicUsize,
}

impl Store {
    pub fn new(config: Config) -> Self {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let wanted =
            (config.capacity_bytes / CAPACITY_PER_SHARD_BYTES).min(threads * SHARDS_PER_THREAD);
        Self::with_shard_bits(config, wanted.clamp(1, MAX_SHARDS).ilog2())
    }

    /// A store with one eviction order for all its entries, as a simulation needs.
    pub fn with_one_shard(config: Config) -> Self {
        Self::with_shard_bits(config, 0)
    }

    fn with_shard_bits(config: Config, shard_bits: u32) -> Self {
        let layout = Layout { seed: config.seed, shard_bits };
        let backlog_bytes = Arc::<AtomicUsize>::default();
        let curve = Estimator::new(config.eviction, config.capacity_bytes as u64);
        let shard = |_| Shard::new(&config, layout, Changes::new(backlog_bytes.clone()));
        let shards: Box<[_]> = (0..1 << shard_bits).map(|n| Padded(Mutex::new(shard(n)))).collect();
        let mut store = Self {
            layout,
            budget: Budget::new(config.capacity_bytes, shards.len()),
            ledger: Ledger::new(shards.len(), config.capacity_bytes),
            curve,
            seated: Mutex::default(),
            shards,
            capacity_bytes: config.capacity_bytes,
            max_entry_bytes: 0,
            draws: AtomicU64::new(config.seed),
            backlog_bytes,
            most_backlog_bytes: AtomicUsize::new(Self::DEFAULT_BACKLOG_BYTES),
        };
        store.count_fixed_memory();
        store
    }

    /// The store must be empty.
    fn count_fixed_memory(&mut self) {
        self.each_shard(|number, shard| self.settle(number, shard));
        self.max_entry_bytes = self.fillable_bytes().saturating_sub(self.claimed_bytes());
    }

    /// The capacity, less what the shards' claims and the indexes' growth may need.
    fn fillable_bytes(&self) -> usize {
        self.capacity_bytes - self.capacity_bytes / 32
    }

    /// Locks a slot, and the others of its shard. Hold one at a time.
    #[inline]
    pub fn lock(&self, slot: Slot) -> SlotGuard<'_> {
        let number = self.layout.shard_of(slot);
        let shard = self.shards[number].0.lock();
        let place = self.layout.place_of(slot);
        SlotGuard {
            store: self,
            shard,
            number,
            place,
            resized: false,
            tenant: Tenant::OWN,
            has_replica: false,
        }
    }

    /// What large collections hash their members with.
    #[inline]
    pub fn seed(&self) -> u64 {
        self.layout.seed
    }

    /// The place of a key that is in this slot.
    #[inline]
    pub fn place(&self, slot: Slot, space: KeySpace, key: &[u8]) -> Place {
        Place { slot, hash: self.layout.hash(space, key) }
    }

    /// The memory in use, rounded up, without taking a lock.
    #[inline]
    pub fn claimed_bytes(&self) -> usize {
        self.budget.claimed_bytes()
    }

    /// Whether it can take this much more and evict nothing.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        let fits = |used_bytes: usize| used_bytes + bytes <= self.fillable_bytes();
        fits(self.claimed_bytes()) || fits(self.used_bytes())
    }

    /// Whether three quarters of the capacity are in use.
    pub fn is_nearly_full(&self) -> bool {
        self.claimed_bytes() > self.capacity_bytes / 4 * 3
    }

    /// The memory in use.
    pub fn used_bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.0.lock().charge()).sum()
    }

    /// Evicts the entry that the policy likes least, from the first shard that has one.
    pub fn evict_one(&self, now: Time) -> bool {
        self.shards.iter().enumerate().any(|(number, Padded(lock))| {
            let mut shard = lock.lock();
            let evicted = shard.evict(Seat::OWN, now).is_some();
            self.settle(number, &mut shard);
            evicted
        })
    }

    fn each_shard(&self, mut visit: impl FnMut(usize, &mut Shard)) {
        self.shards
            .iter()
            .enumerate()
            .for_each(|(number, shard)| visit(number, &mut shard.0.lock()));
    }

    #[inline]
    pub(crate) fn layout(&self) -> Layout {
        self.layout
    }

    #[inline]
    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }
}
