//! The slots that transactions over several slots have locked.

use std::{
    collections::BTreeMap,
    sync::atomic::{
        AtomicU64, AtomicUsize,
        Ordering::{Acquire, Relaxed, Release},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tidecache_api::{
    slot::{self, Slot, SlotRange},
    tenant::KeySpace,
    transaction::{AFTERMATH, LOCK_LIFE},
};
use tidecache_store::Tenant;

use super::journal::Journal;

/// Slots share the times of their last commits, at the cost of a needless `Busy` now and then.
const COMMIT_TIMES: usize = 4096;

/// A slot's locks are taken and released only under its shard's lock.
pub struct Locks {
    count: AtomicUsize,
    /// By slot and [`KeySpace::family`]. This lock is taken after a shard's.
    table: Mutex<BTreeMap<(Slot, u64), Lock>>,
    /// Until when, in milliseconds of uptime, a slot counts as just committed.
    aftermaths: Box<[AtomicU64]>,
}

pub struct Lock {
    pub id: u64,
    pub priority: u64,
    pub since: Duration,
    pub tenant: Tenant,
    pub journal: Journal,
}

impl Locks {
    pub fn new() -> Self {
        let aftermaths = (0..COMMIT_TIMES).map(|_| AtomicU64::new(0)).collect();
        Self { count: AtomicUsize::new(0), table: Mutex::default(), aftermaths }
    }

    /// The priority of the transaction that has the slot.
    #[inline]
    pub fn holder(&self, slot: Slot, space: KeySpace) -> Option<u64> {
        if self.count.load(Acquire) == 0 {
            return None;
        }
        self.table.lock().get(&(slot, space.family())).map(|lock| lock.priority)
    }

    pub fn put(&self, slot: Slot, lock: Lock) {
        let mut table = self.table.lock();
        table.insert((slot, lock.tenant.space().family()), lock);
        self.count.store(table.len(), Release);
    }

    /// Takes a transaction's lock out, to work with it under the shard's lock or to end it.
    pub fn take(&self, slot: Slot, space: KeySpace, id: u64) -> Option<Lock> {
        let mut table = self.table.lock();
        let place = (slot, space.family());
        let lock =
            table.get(&place).filter(|lock| lock.id == id).is_some().then(|| table.remove(&place));
        self.count.store(table.len(), Release);
        lock.flatten()
    }

    /// A step takes its lock out while it runs. A move has locked every shard by the time it asks,
    /// and no step begins on a slot that it has held, so it misses none.
    pub fn first_in(&self, ranges: &[SlotRange]) -> Option<Slot> {
        self.table.lock().keys().map(|&(slot, _)| slot).find(|&slot| slot::covers(ranges, slot))
    }

    /// The slot, key space and id of each lock that `is_wanted`.
    pub fn find(&self, is_wanted: impl Fn(Slot, &Lock) -> bool) -> Vec<(Slot, KeySpace, u64)> {
        let table = self.table.lock();
        let wanted = table.iter().filter(|((slot, _), lock)| is_wanted(*slot, lock));
        wanted.map(|((slot, _), lock)| (*slot, lock.tenant.space(), lock.id)).collect()
    }

    pub fn note_commit(&self, slot: Slot, uptime: Duration) {
        let until_ms = (uptime + AFTERMATH).as_millis() as u64;
        self.aftermaths[usize::from(slot) % COMMIT_TIMES].fetch_max(until_ms, Relaxed);
    }

    pub fn has_just_committed(&self, slot: Slot, uptime: Duration) -> bool {
        (uptime.as_millis() as u64)
            < self.aftermaths[usize::from(slot) % COMMIT_TIMES].load(Relaxed)
    }
}

impl Lock {
    pub fn has_expired(&self, uptime: Duration) -> bool {
        uptime > self.since + LOCK_LIFE
    }
}
