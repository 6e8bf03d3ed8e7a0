//! The shards together: locking a slot, totals, and upkeep.

pub(crate) mod room;
pub(crate) mod tenants;

use std::{sync::atomic::AtomicU64, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use tidecache_api::{
    slot::{SLOT_COUNT, Slot, SlotRange},
    tenant::KeySpace,
};

use crate::{
    Access, EvictionKind, IndexKind, SlotGuard, SpacedKey, Tenant, Time,
    arena::Handle,
    budget::Budget,
    handover::Changes,
    index::Index,
    ledger::{Ledger, Seat},
    prefetch::prefetch,
    region::HugePage,
    shard::{Layout, Shard, short},
};

/// Each shard has slack in every size class that it uses, so a small store gets few shards.
const CAPACITY_PER_SHARD_BYTES: usize = 16 << 20;
/// Enough that threads seldom meet. Any more would only leave more regions partly filled.
const SHARDS_PER_THREAD: usize = 16;
const MAX_SHARDS: usize = 64;
/// What the keys that wait to be copied again may take, beside the capacity.
const BACKLOG_BYTES: usize = 8 << 20;
/// The cells that one step of the expiry sweep looks at, under one hold of the lock.
const SWEEP_STEP_CELLS: usize = 512;
/// The steps that one round of upkeep takes in a shard while they find little to free.
const SWEEP_STEPS: usize = 16;
/// The moves that a policy's maintainer makes under one hold of the lock, and the holds in a round.
const MAINTAINER_MOVES: usize = 256;
const MAINTAINER_STEPS: usize = 32;
/// Each costs the kernel a copy of 2 MiB.
const HUGE_PAGES_PER_ROUND: usize = 32;
/// The time in which a change of request rate is 63% reflected.
const RATE_TIME_CONSTANT: Duration = Duration::from_secs(1);

/// What a store is built from.
#[derive(Debug, Clone, Copy)]
pub struct Config {
    /// Covers entries, indexes, eviction state and the arena's slack.
    pub capacity_bytes: usize,
    pub index: IndexKind,
    pub eviction: EvictionKind,
    /// The same on every cohort of a cluster, so that they scan a slot in the same order.
    pub seed: u64,
}

/// Totals over all slots.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Stats {
    /// Outside the slots of which it is a replica, and in them.
    pub entries: u64,
    pub replica_entries: u64,
    pub used_bytes: u64,
    /// The part of `used_bytes` that belongs to some slot.
    pub entry_bytes: u64,
    /// The part of that in the slots of which it is a replica.
    pub replica_bytes: u64,
    pub requests_per_second: f64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    /// The most bytes and the highest rate of any slot.
    pub peak: SlotLoad,
    pub busiest_slot: Slot,
}

/// What one slot costs its cohort.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct SlotLoad {
    pub bytes: u64,
    pub requests_per_second: f32,
}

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
    /// By seat, from 1 on. Taken before any shard's lock.
    seated: Mutex<Vec<Tenant>>,
    capacity_bytes: usize,
    max_entry_bytes: usize,
    draws: AtomicU64,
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
        let shards: Box<[_]> =
            (0..1 << shard_bits).map(|_| Padded(Mutex::new(Shard::new(&config, layout)))).collect();
        let mut store = Self {
            layout,
            budget: Budget::new(config.capacity_bytes, shards.len()),
            ledger: Ledger::new(shards.len(), config.capacity_bytes),
            seated: Mutex::default(),
            shards,
            capacity_bytes: config.capacity_bytes,
            max_entry_bytes: 0,
            draws: AtomicU64::new(config.seed),
        };
        store.each_shard(|number, shard| store.settle(number, shard));
        store.max_entry_bytes = store.fillable_bytes().saturating_sub(store.claimed_bytes());
        store
    }

    /// The capacity, less what the shards' claims and the indexes' growth may need.
    fn fillable_bytes(&self) -> usize {
        self.capacity_bytes - self.capacity_bytes / 32
    }

    /// Locks a slot, and the others of its shard. Hold one at a time.
    #[inline]
    pub fn lock(&self, slot: Slot) -> SlotGuard<'_> {
        let number = self.layout.shard_of(slot);
        let (shard, place) = (self.shards[number].0.lock(), self.layout.place_of(slot));
        SlotGuard { store: self, shard, number, place, resized: false, tenant: Tenant::OWN }
    }

    /// The place of a key that is in this slot.
    #[inline]
    pub fn place(&self, slot: Slot, space: KeySpace, key: &[u8]) -> Place {
        Place { slot, hash: self.layout.hash(space, key) }
    }

    /// Starts loading what lookups at these places will read.
    #[inline]
    pub fn prefetch(&self, places: impl Iterator<Item = Place> + Clone) {
        for step in 0..3 {
            for Place { slot, hash } in places.clone() {
                let Some(shard) = self.shards[self.layout.shard_of(slot)].0.try_lock() else {
                    continue;
                };
                let state = &shard.slots[self.layout.place_of(slot)];
                if step == 0 {
                    prefetch(state);
                } else if let Some(contents) = &state.contents {
                    if step == 1 {
                        contents.index.prefetch(&shard.tables, short(hash));
                    } else if let Some(handle) =
                        contents.index.find(&shard.tables, short(hash), |_| true)
                    {
                        prefetch(shard.entries.arena.cell(Handle(handle)));
                    }
                }
            }
        }
    }

    /// The memory in use, rounded up, without taking a lock.
    #[inline]
    pub fn claimed_bytes(&self) -> usize {
        self.budget.claimed_bytes()
    }

    /// Whether it can take this much more and evict nothing.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.used_bytes() + bytes <= self.fillable_bytes()
    }

    /// The memory in use.
    pub fn used_bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.0.lock().charge()).sum()
    }

    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        let mut busiest = (0, 0);
        self.each_shard(|number, shard| {
            stats.used_bytes += shard.charge() as u64;
            stats.hits += shard.hits;
            stats.misses += shard.misses;
            stats.evictions += shard.evictions;
            for (place, slot) in shard.slots.iter().enumerate() {
                stats.requests_per_second += f64::from(slot.requests_per_second);
                if slot.requests_per_second > stats.peak.requests_per_second {
                    (stats.peak.requests_per_second, busiest) =
                        (slot.requests_per_second, (number, place));
                }
                if let Some(contents) = &slot.contents {
                    if slot.access == Access::Replica {
                        stats.replica_entries += contents.entries();
                        stats.replica_bytes += contents.bytes() as u64;
                    } else {
                        stats.entries += contents.entries();
                    }
                    stats.entry_bytes += contents.bytes() as u64;
                    stats.peak.bytes = stats.peak.bytes.max(contents.bytes() as u64);
                }
            }
        });
        Stats { busiest_slot: self.layout.slot_at(busiest.0, busiest.1), ..stats }
    }

    /// The load of every slot, in slot order.
    pub fn slot_loads(&self) -> Vec<SlotLoad> {
        let mut loads = Vec::with_capacity(SLOT_COUNT);
        for slot in SlotRange::ALL.slots() {
            let guard = self.lock(slot);
            let state = &guard.shard.slots[guard.place];
            let bytes = state.contents.as_ref().map_or(0, |contents| contents.bytes() as u64);
            loads.push(SlotLoad { bytes, requests_per_second: state.requests_per_second });
        }
        loads
    }

    /// Updates request rates, frees expired entries, and does the policies' background work. Call
    /// it a few times a second, with the time since the last call.
    pub fn maintain(&self, now: Time, elapsed: Duration) {
        if self.has_tenants() {
            self.reclaim(now, elapsed);
        }
        let seconds = elapsed.as_secs_f32().max(1e-3);
        let kept = (-seconds / RATE_TIME_CONSTANT.as_secs_f32()).exp();
        let mut huge_pages_left = HUGE_PAGES_PER_ROUND;
        for (number, Padded(lock)) in self.shards.iter().enumerate() {
            let mut shard = lock.lock();
            for slot in &mut shard.slots {
                let recent = std::mem::take(&mut slot.requests) as f32 / seconds;
                let rate = slot.requests_per_second * kept + recent * (1.0 - kept);
                slot.requests_per_second = if rate < 1e-3 { 0.0 } else { rate };
            }
            let mut steps = 0;
            while steps < SWEEP_STEPS
                && let Some(freed) = shard.sweep(now, SWEEP_STEP_CELLS)
            {
                steps += usize::from(freed < SWEEP_STEP_CELLS / 8);
                self.settle(number, &mut shard);
                MutexGuard::bump(&mut shard);
            }
            for seat in shard.accounts.seats() {
                for _ in 0..MAINTAINER_STEPS {
                    let Shard { accounts, entries, .. } = &mut *shard;
                    if !accounts.order(seat).maintain(entries, now, MAINTAINER_MOVES) {
                        break;
                    }
                    MutexGuard::bump(&mut shard);
                }
            }
            shard.release_unused();
            self.settle(number, &mut shard);
            let full: Vec<_> = std::iter::from_fn(|| shard.entries.arena.next_for_huge_page())
                .take(huge_pages_left)
                .collect();
            drop(shard);
            huge_pages_left -= full.len();
            full.into_iter().for_each(HugePage::collapse);
        }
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

    /// Takes up to `most` of the keys that changed in tracked slots, from the shard with the most.
    pub fn take_changes(&self, most: usize) -> Vec<SpacedKey> {
        let fullest = self.shards.iter().max_by_key(|shard| shard.0.lock().changes.bytes());
        let Some(mut shard) = fullest.map(|shard| shard.0.lock()) else { return Vec::new() };
        std::iter::from_fn(|| shard.changes.pop()).take(most).collect()
    }

    /// Whether some shard is halfway to pausing writes for its backlog of changes.
    pub fn has_backlog(&self) -> bool {
        self.shards
            .iter()
            .any(|shard| shard.0.lock().changes.bytes() * 2 >= self.shard_backlog_bytes())
    }

    pub fn forget_changes(&self) {
        self.each_shard(|_, shard| shard.changes = Changes::default());
    }

    /// The highest version given out or imported.
    pub fn last_version(&self) -> u64 {
        self.shards.iter().map(|shard| shard.0.lock().last_version).max().unwrap_or(0)
    }

    /// Makes every later version higher than `version`.
    pub fn skip_past_version(&self, version: u64) {
        self.each_shard(|_, shard| shard.last_version = shard.last_version.max(version));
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

    pub(crate) fn shard_backlog_bytes(&self) -> usize {
        BACKLOG_BYTES >> self.layout.shard_bits
    }
}
