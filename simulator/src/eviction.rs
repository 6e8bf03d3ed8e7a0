//! A real store of one shard, which evicts by count where a cohort would by bytes.

use tidecache_api::{limits::MAX_VALUE_BYTES, reply::Item, slot::slot_of};
use tidecache_store::{Config, EvictionKind, IndexKind, Store, Time, WriteError};

const NOW: Time = Time(1);
/// The most that [`entry_bytes`] stores to measure.
const SAMPLE_BYTES: usize = 64 << 20;
const SAMPLE_ENTRIES: usize = 100_000;

pub struct Cache {
    store: Store,
    /// How many more entries fit.
    room: u64,
}

fn unbounded(eviction: EvictionKind) -> Store {
    Store::with_one_shard(Config {
        capacity_bytes: 1 << 40,
        index: IndexKind::ExtendibleHash,
        eviction,
        seed: 0,
    })
}

impl Cache {
    pub fn new(entries: u64, eviction: EvictionKind) -> Self {
        Self { store: unbounded(eviction), room: entries }
    }

    /// Whether the key was there; if not, it is written. A digest gives every entry the same size.
    pub fn read(&mut self, digest: u128) -> Result<bool, WriteError> {
        let key = digest.to_le_bytes();
        let mut slot = self.store.lock(slot_of(&key));
        let mut found = slot.key(&key, NOW);
        if found.item().is_some() {
            found.count_hit();
            return Ok(true);
        }
        drop(slot);
        match self.room {
            0 => _ = self.store.evict_one(NOW),
            _ => self.room -= 1,
        }
        self.store.lock(slot_of(&key)).key(&key, NOW).write(Item::default()).map(|_| false)
    }
}

/// What the store takes for an entry of this size, with its header, its index and the rounding.
pub fn entry_bytes(key_bytes: usize, value_bytes: usize) -> Result<u64, WriteError> {
    // One slot has them all, so that they share an index as a full cohort's entries do.
    const TAG: &[u8] = b"{s}";
    let store = unbounded(EvictionKind::S3Fifo);
    let key_start = TAG.len() + size_of::<u32>();
    // What counts is the size of key and value together.
    let value = vec![0; (key_bytes + value_bytes).saturating_sub(key_start).min(MAX_VALUE_BYTES)];
    let count = (SAMPLE_BYTES / (key_start + value.len())).clamp(1, SAMPLE_ENTRIES);
    for number in 0..count as u32 {
        let key = [TAG, &number.to_le_bytes()].concat();
        store
            .lock(slot_of(&key))
            .key(&key, NOW)
            .write(Item { value: &value, ..Item::default() })?;
    }
    Ok(store.stats().entry_bytes.div_ceil(count as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lru_hits_on_a_loop_only_if_all_of_it_fits() {
        let hits = |entries| {
            let mut cache = Cache::new(entries, EvictionKind::Lru);
            (0..30).filter(|n| cache.read(n % 10).unwrap()).count()
        };
        assert_eq!([hits(9), hits(10)], [0, 20]);
    }

    #[test]
    fn an_entry_takes_a_little_more_than_its_key_and_value_up_to_the_largest() {
        assert!((146..=156).contains(&entry_bytes(16, 100).unwrap()));
        assert!((64 << 20..68 << 20).contains(&entry_bytes(4096, 64 << 20).unwrap()));
    }
}
