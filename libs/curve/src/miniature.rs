//! A cache that has the real eviction policy, real sizes and real expiry, and no values.

use tidecache_eviction::{EvictionKind, Heat, Newcomer, Policy};

use crate::{
    Entry, Key,
    nodes::{Node, Nodes, Place},
};

/// The moves that a policy's maintainer makes in one round of upkeep.
const MAINTAINER_MOVES: usize = 256;
/// One round of upkeep evicts at most one entry in this many.
const GENTLE_EVICTION: usize = 16;

pub struct Miniature {
    pub capacity_bytes: u64,
    nodes: Nodes,
    policy: Policy,
    /// No entry expires before this.
    first_expiry_ms: u64,
}

fn has_expired(expires_at_ms: u64, now_ms: u64) -> bool {
    (1..=now_ms).contains(&expires_at_ms)
}

impl Miniature {
    /// The miniature allocates no more nodes until it has over `expected_keys`.
    pub fn new(eviction: EvictionKind, capacity_bytes: u64, expected_keys: usize) -> Self {
        Self {
            capacity_bytes,
            nodes: Nodes::new(expected_keys),
            policy: Policy::new(eviction),
            first_expiry_ms: u64::MAX,
        }
    }

    pub fn keys(&self) -> usize {
        self.nodes.len()
    }

    pub fn held_bytes(&self) -> u64 {
        self.nodes.total_bytes()
    }

    /// What it takes of real memory.
    pub fn memory_bytes(&self) -> usize {
        self.nodes.memory_bytes() + self.policy.charge()
    }

    /// Says whether a read hits. `found` is what the real cache found, and that decides what the
    /// client does next:
    ///
    /// - After a real hit no write follows, so a miss here is filled with `found`.
    /// - After a real miss the client may write the key, which a hit here would not have led to.
    ///   That write then counts as no use, and does not put off the expiry.
    pub fn read(&mut self, key: Key, found: Option<Entry>, now_ms: u64) -> bool {
        let Some(place) = self.find(key, now_ms) else {
            found.inspect(|&entry| self.insert(key, entry, now_ms));
            return false;
        };
        self.nodes[place].set_awaits_fill(found.is_none());
        self.policy.touch(&mut self.nodes, place);
        true
    }

    pub fn write(&mut self, key: Key, entry: Entry, now_ms: u64) {
        let Some(place) = self.find(key, now_ms) else { return self.insert(key, entry, now_ms) };
        let grown_bytes = entry.bytes.saturating_sub(self.nodes[place].entry().bytes);
        self.nodes.resize(place, entry.bytes);
        if !self.nodes[place].set_awaits_fill(false) {
            self.expire_at(place, entry.expires_at_ms);
            self.policy.touch(&mut self.nodes, place);
        }
        self.make_room(0, grown_bytes.into(), now_ms);
    }

    pub fn set_expiry(&mut self, key: Key, expires_at_ms: u64) {
        self.nodes.find(key).inspect(|&place| self.expire_at(place, expires_at_ms));
    }

    pub fn remove(&mut self, key: Key) {
        self.nodes.find(key).inspect(|&place| self.nodes.remove(place));
    }

    /// Does what the store's upkeep does. A capacity that has fallen is met over several calls, so
    /// that a figure that is wrong for a moment empties nothing.
    pub fn maintain(&mut self, now_ms: u64) {
        if self.first_expiry_ms <= now_ms {
            self.nodes.retain(|node| !has_expired(node.expires_at_ms, now_ms));
            let expiries = self.nodes.in_order().map(|node| node.expires_at_ms);
            self.first_expiry_ms = expiries.filter(|&at| at > 0).min().unwrap_or(u64::MAX);
        }
        self.policy.maintain(&mut self.nodes, now_ms, MAINTAINER_MOVES);
        for _ in 0..=self.keys() / GENTLE_EVICTION {
            if self.held_bytes() <= self.capacity_bytes || self.evict(now_ms).is_none() {
                break;
            }
        }
    }

    pub(crate) fn retain(&mut self, mut is_kept: impl FnMut(Key) -> bool) {
        self.nodes.retain(|node| is_kept(node.key()));
    }

    pub(crate) fn in_order(&self) -> impl Iterator<Item = &Node> {
        self.nodes.in_order()
    }

    /// Adds a key of another miniature, unless it is here. It evicts nothing: the capacity that
    /// comes with the key is on its way.
    pub(crate) fn restore(&mut self, key: Key, entry: Entry, heat: Heat, now_ms: u64) {
        if self.nodes.find(key).is_none() {
            self.admit(key, entry, Some(heat), now_ms);
        }
    }

    fn find(&mut self, key: Key, now_ms: u64) -> Option<Place> {
        let place = self.nodes.find(key)?;
        if has_expired(self.nodes[place].expires_at_ms, now_ms) {
            self.nodes.remove(place);
            return None;
        }
        Some(place)
    }

    fn insert(&mut self, key: Key, entry: Entry, now_ms: u64) {
        let bytes = u64::from(entry.bytes);
        if bytes <= self.capacity_bytes && !has_expired(entry.expires_at_ms, now_ms) {
            self.make_room(bytes, bytes, now_ms);
            self.admit(key, entry, None, now_ms);
        }
    }

    fn admit(&mut self, key: Key, entry: Entry, heat: Option<Heat>, now_ms: u64) {
        let Entry { expires_at_ms, .. } = entry;
        let heat = self.policy.admit(Newcomer { hash: key.mixed(), heat, expires_at_ms, now_ms });
        self.nodes.insert(key, entry, heat);
        self.expect_expiry(expires_at_ms);
    }

    /// Evicts until `coming_bytes` more fit, or twice `added_bytes` have gone.
    fn make_room(&mut self, coming_bytes: u64, added_bytes: u64, now_ms: u64) {
        let mut freed_bytes = 0;
        while freed_bytes < 2 * added_bytes
            && self.held_bytes() + coming_bytes > self.capacity_bytes
            && let Some(bytes) = self.evict(now_ms)
        {
            freed_bytes += bytes;
        }
    }

    fn evict(&mut self, now_ms: u64) -> Option<u64> {
        let hash = |nodes: &Nodes, place: Place| nodes[place].key().mixed();
        let place = self.policy.choose(&mut self.nodes, now_ms, hash)?;
        let bytes = self.nodes[place].entry().bytes;
        self.nodes.remove(place);
        Some(bytes.into())
    }

    fn expire_at(&mut self, place: Place, expires_at_ms: u64) {
        self.nodes[place].expires_at_ms = expires_at_ms;
        self.expect_expiry(expires_at_ms);
    }

    fn expect_expiry(&mut self, expires_at_ms: u64) {
        if expires_at_ms > 0 {
            self.first_expiry_ms = self.first_expiry_ms.min(expires_at_ms);
        }
    }
}
