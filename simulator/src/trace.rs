//! A trace as the simulators take it, and a cache of a fixed size to play it to.

use tidecache_curve::{Entry, EvictionKind, Key, Miniature};

/// The weight of an entry of the trace's mean size.
pub const MEAN_WEIGHT: u32 = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Op {
    /// The key is written if this misses.
    Read,
    Write,
    Delete,
    /// The entry gets a new time to live.
    Expire,
}

#[derive(Debug, Clone, Copy)]
pub struct Event {
    /// A hash of the key.
    pub digest: u64,
    pub op: Op,
    /// The memory of the key's entry, beside [`MEAN_WEIGHT`].
    pub weight: u32,
    /// The time counts from 1, and never less than that of the event before.
    pub at_ms: u64,
    /// 0 if what is written never expires.
    pub ttl_ms: u64,
}

impl Event {
    pub fn expires_at_ms(&self) -> u64 {
        if self.ttl_ms == 0 { 0 } else { self.at_ms.saturating_add(self.ttl_ms) }
    }
}

/// The real eviction policy over every key that it is given, with no values.
pub struct FixedCache {
    cache: Miniature,
    /// Expired entries are swept out after this many more events.
    events_to_upkeep: usize,
}

impl FixedCache {
    /// The cache has room for this many entries of the mean size.
    pub fn new(entries: f64, eviction: EvictionKind) -> Self {
        let capacity = (entries * f64::from(MEAN_WEIGHT)).round() as u64;
        Self { cache: Miniature::new(eviction, capacity, 0), events_to_upkeep: 0 }
    }

    /// Says whether a read hits. Any other event gives `None`.
    pub fn play(&mut self, event: &Event) -> Option<bool> {
        self.events_to_upkeep = self.events_to_upkeep.checked_sub(1).unwrap_or_else(|| {
            self.cache.maintain(event.at_ms);
            self.cache.keys() / 16
        });
        // A sample has only digests whose high bits are 0.
        let key = Key { hash: event.digest as u32, slot: (event.digest >> 32) as u16, space: 0 };
        let entry = Entry { bytes: event.weight, expires_at_ms: event.expires_at_ms() };
        match event.op {
            Op::Read => return Some(self.cache.read(key, Some(entry), event.at_ms)),
            Op::Write => self.cache.write(key, entry, event.at_ms),
            Op::Delete => self.cache.remove(key),
            Op::Expire => self.cache.set_expiry(key, entry.expires_at_ms),
        }
        None
    }
}
