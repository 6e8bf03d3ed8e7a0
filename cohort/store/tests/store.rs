//! The store as a cohort uses it.

use std::{collections::BTreeMap, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_api::{reply::Item, slot::slot_of, tenant::KeySpace};
use tidecache_store::{Access, Config, EvictionKind, IndexKind, Scanned, Store, Time, WriteError};

const NOW: Time = Time(1_000_000_000);
const MIB: usize = 1 << 20;

fn store(capacity_bytes: usize, eviction: EvictionKind) -> Store {
    Store::new(Config { capacity_bytes, index: IndexKind::ExtendibleHash, eviction, seed: 1 })
}

fn write(store: &Store, key: &str, item: Item) -> Result<u64, WriteError> {
    store.lock(slot_of(key.as_bytes())).key(key.as_bytes(), NOW).write(item)
}

fn put(store: &Store, key: &str, value: &[u8]) {
    write(store, key, Item { value, ..Item::default() }).unwrap();
}

fn get_at(store: &Store, key: &str, now: Time) -> Option<Vec<u8>> {
    let mut slot = store.lock(slot_of(key.as_bytes()));
    let mut key = slot.key(key.as_bytes(), now);
    key.count_hit();
    key.item().map(|item| item.value.to_vec())
}

fn get(store: &Store, key: &str) -> Option<Vec<u8>> {
    get_at(store, key, NOW)
}

fn delete(store: &Store, key: &str) {
    store.lock(slot_of(key.as_bytes())).key(key.as_bytes(), NOW).remove();
}

/// Runs random writes, deletes and reads of every size. A read may miss only if `may_evict`.
fn churn(config: Config, may_evict: bool) {
    let store = Store::new(config);
    let mut model = BTreeMap::new();
    let mut rng = StdRng::seed_from_u64(3);
    let empty = store.stats().used_bytes;
    for step in 0..40_000u32 {
        let n = rng.random_range(0..3000);
        let key = if n % 2 == 0 { format!("{{tag}}{n}") } else { n.to_string() };
        match rng.random_range(0..10) {
            0..5 => {
                let most =
                    [40, 40, 40, 300, 300, 5000, 5000, 5000, 200_000][rng.random_range(0..9)];
                let value = vec![step as u8; rng.random_range(0..most)];
                put(&store, &key, &value);
                model.insert(key, value);
            }
            5..7 => {
                delete(&store, &key);
                model.remove(&key);
            }
            _ => match get(&store, &key) {
                None if may_evict => {}
                found => assert_eq!(found.as_ref(), model.get(&key), "{key} at step {step}"),
            },
        }
        assert!(store.claimed_bytes() <= config.capacity_bytes, "at step {step}");
    }
    assert_eq!(store.stats().evictions > 0, may_evict);

    model.keys().for_each(|key| delete(&store, key));
    store.maintain(NOW, Duration::from_secs(1));
    let stats = store.stats();
    assert_eq!((stats.entries, stats.entry_bytes), (0, 0));
    assert!(stats.used_bytes - empty < if may_evict { 8192 } else { 1 }, "{stats:?}");
}

#[test]
fn every_index_and_policy_gives_the_latest_value_and_stays_within_capacity() {
    for index in [IndexKind::ExtendibleHash, IndexKind::BPlusTree, IndexKind::CountingBloom] {
        for eviction in [EvictionKind::Lru, EvictionKind::S3Fifo, EvictionKind::SegmentedLru] {
            churn(Config { capacity_bytes: 128 * MIB, index, eviction, seed: 1 }, false);
            churn(Config { capacity_bytes: 8 * MIB, index, eviction, seed: 1 }, true);
        }
    }
}

#[test]
fn lru_evicts_the_least_recently_used() {
    let store = store(8 * MIB, EvictionKind::Lru);
    ["a", "b", "c"].iter().for_each(|key| put(&store, key, b"v"));
    get(&store, "a");
    assert!(store.evict_one(NOW));
    assert_eq!(["a", "b", "c"].map(|key| get(&store, key).is_some()), [true, false, true]);
}

#[test]
fn a_scan_flushes_the_working_set_from_lru_but_not_from_the_other_policies() {
    let survivors = |eviction| {
        let store = store(4 * MIB, eviction);
        let hot = || (0..500).map(|n| format!("hot{n}"));
        hot().for_each(|key| put(&store, &key, &[0; 1000]));
        hot().chain(hot()).for_each(|key| drop(get(&store, &key)));
        (0..20_000).for_each(|n| put(&store, &format!("scan{n}"), &[0; 1000]));
        hot().filter(|key| get(&store, key).is_some()).count()
    };
    let policies = [EvictionKind::Lru, EvictionKind::S3Fifo, EvictionKind::SegmentedLru];
    assert_eq!(policies.map(survivors), [0, 500, 500]);
}

#[test]
fn segmented_lru_evicts_cold_then_hot_then_warm_and_temporary_entries_last() {
    let store = store(8 * MIB, EvictionKind::SegmentedLru);
    let brief = Item { expires_at_ms: NOW.ms() + 61_000, ..Item::default() };
    write(&store, "t", brief).unwrap();
    ["a", "b", "c", "d", "e", "f"].iter().for_each(|key| put(&store, key, b""));
    ["a", "a", "b"].iter().for_each(|key| drop(get(&store, key)));
    // The maintainer leaves e and f hot, and makes a warm. A second use then revives c from cold.
    store.maintain(NOW, Duration::from_secs(1));
    ["c", "c"].iter().for_each(|key| drop(get(&store, key)));

    let mut left = vec!["t", "a", "b", "c", "d", "e", "f"];
    let mut order = String::new();
    let is_there =
        |key: &str| store.lock(slot_of(key.as_bytes())).key(key.as_bytes(), NOW).item().is_some();
    while store.evict_one(NOW) {
        order.extend(left.extract_if(.., |key| !is_there(key)));
    }
    assert_eq!(order, "bdaecft");
}

#[test]
fn keys_in_one_slot_can_take_the_capacity_from_every_other_shard() {
    let store = store(64 * MIB, EvictionKind::Lru);
    (0..70_000).for_each(|n| put(&store, &format!("old{n}"), &[0; 1000]));
    (0..800_000).for_each(|n| put(&store, &format!("{{one}}{n}"), &[0; 1000]));
    let stats = store.stats();
    assert!(stats.peak.bytes > stats.entry_bytes * 8 / 10, "{stats:?}");
}

#[test]
fn a_value_of_most_of_the_capacity_pushes_everything_else_out() {
    let store = store(72 * MIB, EvictionKind::S3Fifo);
    (0..80_000).for_each(|n| put(&store, &n.to_string(), &[0; 1000]));
    let value = vec![9; 64 * MIB];
    put(&store, "large", &value);
    assert!(get(&store, "large") == Some(value));
    assert!(store.claimed_bytes() <= 72 * MIB);
}

#[test]
fn an_entry_that_can_never_fit_is_refused_and_costs_nothing() {
    let store = store(8 * MIB, EvictionKind::S3Fifo);
    put(&store, "key", b"old");
    let refused = write(&store, "key", Item { value: &vec![0; 8 * MIB], ..Item::default() });
    assert!(matches!(refused, Err(WriteError::OverCapacity { .. })));
    assert_eq!((get(&store, "key"), store.stats().evictions), (Some(b"old".to_vec()), 0));
}

#[test]
fn an_entry_expires_on_its_millisecond_and_is_freed_without_being_read() {
    let store = store(64 * MIB, EvictionKind::S3Fifo);
    for n in 0..50_000 {
        let expires_at_ms = [0, NOW.ms() + 10, NOW.ms() + 20][n % 3];
        write(&store, &n.to_string(), Item { value: b"v", expires_at_ms, ..Item::default() })
            .unwrap();
    }
    assert!(get_at(&store, "1", Time(NOW.0 + 9_999)).is_some());
    assert!(get_at(&store, "1", Time(NOW.0 + 10_000)).is_none());
    for (later_us, left) in [(10_000, 33_333), (20_000, 16_667)] {
        (0..3).for_each(|_| store.maintain(Time(NOW.0 + later_us), Duration::from_secs(1)));
        assert_eq!(store.stats().entries, left);
    }
}

#[test]
fn the_entries_with_an_expiry_are_counted_through_every_kind_of_change() {
    let store = store(64 * MIB, EvictionKind::S3Fifo);
    let keys = Vec::from_iter((0..40).map(|n| format!("{{{}}}{n}", n % 4)));
    let mut rng = StdRng::seed_from_u64(1);
    keys.iter().for_each(|key| store.lock(slot_of(key.as_bytes())).set_access(Access::Owned));
    for step in 0..2000 {
        let name = keys[rng.random_range(0..keys.len())].as_bytes();
        let expires_at_ms = [0, NOW.ms() + 10][rng.random_range(0..2)];
        let value = &vec![0; [1, 1, 100][rng.random_range(0..3)]];
        let mut slot = store.lock(slot_of(name));
        match rng.random_range(0..40) {
            0 => _ = slot.flush(KeySpace::OWN),
            1..8 => slot.key(name, NOW).remove(),
            8..20 => slot.key(name, NOW).set_expiry(expires_at_ms),
            _ => _ = slot.key(name, NOW).write(Item { value, expires_at_ms, ..Item::default() }),
        }
        drop(slot);
        let counted: u64 = store.expiring_by_space().values().sum();
        let expires = |key: &&String| {
            let mut slot = store.lock(slot_of(key.as_bytes()));
            slot.key(key.as_bytes(), NOW).item().is_some_and(|item| item.expires_at_ms != 0)
        };
        assert_eq!(counted, keys.iter().filter(expires).count() as u64, "at step {step}");
    }
}

#[test]
fn versions_rise_even_when_the_clock_does_not() {
    let store = store(8 * MIB, EvictionKind::S3Fifo);
    let first = write(&store, "key", Item::default()).unwrap();
    delete(&store, "key");
    assert!(write(&store, "key", Item::default()).unwrap() > first);
    store.skip_past_version(NOW.0 * 2);
    assert!(write(&store, "key", Item::default()).unwrap() > NOW.0 * 2);
}

#[test]
fn a_scan_in_steps_sees_each_lasting_entry_once_while_others_come_and_go() {
    let store = store(8 * MIB, EvictionKind::S3Fifo);
    let mut lasting: Vec<_> = (0..2000).map(|n| format!("{{t}}{n}")).collect();
    lasting.iter().for_each(|key| put(&store, key, b"lasting"));
    let mut seen = Vec::new();
    let mut cursor = Some(0);
    while let Some(from) = cursor {
        cursor = store.lock(slot_of(b"t")).scan(from, NOW, |Scanned { key, item, .. }| {
            seen.extend((item.value == b"lasting").then(|| String::from_utf8(key.into()).unwrap()));
            seen.len() % 7 != 0
        });
        put(&store, &format!("{{t}}new{from}"), b"");
    }
    seen.sort();
    lasting.sort();
    assert_eq!(seen, lasting);
}

#[test]
fn writes_deletes_and_evictions_in_a_tracked_slot_are_changes() {
    let store = store(8 * MIB, EvictionKind::Lru);
    ["{t}evicted", "{t}deleted", "{t}untouched"].iter().for_each(|key| put(&store, key, b""));
    store.lock(slot_of(b"t")).set_access(Access::Tracked);
    store.evict_one(NOW);
    put(&store, "{t}written", b"");
    delete(&store, "{t}deleted");
    put(&store, "elsewhere", b"");
    assert_eq!(
        store.take_changes_in(0..16384, usize::MAX).0,
        ["{t}deleted", "{t}evicted", "{t}written"]
            .map(|key| (KeySpace::OWN, key.as_bytes().into()))
    );
}
