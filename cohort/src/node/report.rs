//! What a cohort tells coordinators of itself.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;
use tidecache_api::{
    internal::{Report, SlotLoadsResponse},
    slot::Slot,
    v1::Migration,
};

use super::{Node, Role};

/// A slot is watched for a hot key while it takes this share of the requests, and this many.
const HOT_SHARE: f64 = 0.25;
const HOT_REQUESTS_PER_SECOND: f64 = 100.0;
const MAX_SHOWN_KEY_BYTES: usize = 128;
const NO_SLOT: u32 = u32::MAX;

/// Finds the key that takes most of one slot's requests, by Boyer and Moore's majority vote.
pub struct HotKey {
    slot: AtomicU32,
    leader: Mutex<(Vec<u8>, u64)>,
}

impl HotKey {
    pub fn new() -> Self {
        Self { slot: AtomicU32::new(NO_SLOT), leader: Mutex::default() }
    }

    #[inline]
    pub fn note(&self, slot: Slot, key: &[u8]) {
        if self.slot.load(Relaxed) == u32::from(slot) {
            self.vote(key);
        }
    }

    #[inline(never)]
    fn vote(&self, key: &[u8]) {
        let (leader, lead) = &mut *self.leader.lock();
        if *lead == 0 {
            key.clone_into(leader);
        }
        *lead = if leader == key { *lead + 1 } else { *lead - 1 };
    }

    /// Watches this slot from now on, and gives the key that is well ahead in it.
    fn watch(&self, slot: Option<Slot>, requests_per_second: f64) -> String {
        let slot = slot.map_or(NO_SLOT, u32::from);
        let (leader, lead) = &mut *self.leader.lock();
        // An old lead must not outlast the traffic that built it.
        let most = if self.slot.swap(slot, Relaxed) == slot { requests_per_second } else { 0.0 };
        *lead = (*lead).min(most as u64);
        let is_ahead = slot != NO_SLOT && *lead as f64 > requests_per_second / 8.0;
        let shown = if is_ahead { leader.len().min(MAX_SHOWN_KEY_BYTES) } else { 0 };
        leader[..shown].escape_ascii().to_string()
    }
}

impl Node {
    /// `last`, with today's figures.
    pub fn report(&self, last: &Report) -> Report {
        // The epoch is read first: figures taken after it was settled include no leftovers.
        let state = self.state.lock();
        let migration = match &state.role {
            Role::Bystander if state.sealed.is_empty() => Migration::None,
            Role::Source(outgoing) if outgoing.hold.is_none() => Migration::Sending,
            Role::Source(_) | Role::Bystander => Migration::Holding,
            Role::Target(_) => Migration::Receiving,
        };
        let has_copied_all = matches!(&state.role, Role::Source(it) if it.has_copied_all());
        let epoch = state.ring.epoch();
        let settled = state.is_settled();
        let move_id = state.role.move_id();
        drop(state);
        let stats = self.store.stats();
        let busiest = f64::from(stats.peak.requests_per_second);
        let is_hot = busiest >= HOT_REQUESTS_PER_SECOND.max(HOT_SHARE * stats.requests_per_second);
        Report {
            epoch,
            settled,
            migration: migration.into(),
            moves_in_pieces: true,
            move_id,
            has_copied_all,
            entries: stats.entries - stats.foreign_entries,
            replica_entries: stats.replica_entries,
            used_bytes: stats.used_bytes,
            entry_bytes: stats.entry_bytes - stats.foreign_bytes,
            transit_bytes: stats.foreign_bytes,
            replica_bytes: stats.replica_bytes,
            requests_per_second: stats.requests_per_second,
            hits: stats.hits,
            misses: stats.misses,
            evictions: stats.evictions,
            fullest_slot_bytes: stats.peak.bytes,
            busiest_slot_requests_per_second: busiest,
            hot_key: self.hot_key.watch(is_hot.then_some(stats.busiest_slot), busiest),
            tenants: self.tenant_statuses(),
            database_entries: self.database_entries().collect(),
            expiring_entries: self.expiring_entries().collect(),
            curve: self.store.curve().report(),
            ..last.clone()
        }
    }

    /// The entries that it owns in databases other than 0, by the salt of each one's key space.
    pub fn database_entries(&self) -> impl Iterator<Item = (u64, u64)> {
        let firsts = self.tenants.spaces();
        let counts = self.store.entries_by_space(|space| !firsts.contains(&space));
        counts.into_iter().map(|(space, count)| (space.salt(), count))
    }

    /// The entries with an expiry that it owns, by the salt of each key space.
    pub fn expiring_entries(&self) -> impl Iterator<Item = (u64, u64)> {
        self.store.expiring_by_space().into_iter().map(|(space, count)| (space.salt(), count))
    }

    /// The load of every slot.
    pub fn slot_loads(&self) -> SlotLoadsResponse {
        let loads = self.store.slot_loads().into_iter();
        let (bytes, requests_per_second) =
            loads.map(|load| (load.bytes, load.requests_per_second)).unzip();
        SlotLoadsResponse { bytes, requests_per_second }
    }
}
