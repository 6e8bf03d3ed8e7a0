//! Tenants in one store: sharing, charges, lending and ripples.

use std::{collections::BTreeMap, time::Duration};

use proptest::{
    prelude::*,
    test_runner::{Config as Cases, RngSeed},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_api::{
    reply::Item,
    slot::{SlotRange, slot_of},
    tenant::{KeySpace, TenantId},
};
use tidecache_store::{
    Config, EvictionKind, Holders, IndexKind, KeyGuard, Store, Tenant, Terms, Time, WriteError,
};

const NOW: Time = Time(1_000_000_000);
const MIB: usize = 1 << 20;
const POLICIES: [EvictionKind; 3] =
    [EvictionKind::Lru, EvictionKind::S3Fifo, EvictionKind::SegmentedLru];

fn terms(name: &str, space: &str, share_bytes: usize) -> Terms {
    let id = TenantId::named(name);
    let space = KeySpace::named(space);
    Terms { id, space, eviction: EvictionKind::Lru, share_bytes, borrows: true }
}

fn capped(name: &str, share_bytes: usize) -> Terms {
    Terms { borrows: false, ..terms(name, "all", share_bytes) }
}

struct Cache {
    store: Store,
    tenants: Vec<Tenant>,
}

impl Cache {
    /// It has one shard below 32 MiB.
    fn new(capacity_bytes: usize, all: &[Terms]) -> Self {
        let index = IndexKind::ExtendibleHash;
        let eviction = EvictionKind::Lru;
        let mut cache = Self {
            store: Store::new(Config { capacity_bytes, index, eviction, seed: 1 }),
            tenants: Vec::new(),
        };
        cache.seat(all);
        cache
    }

    fn seat(&mut self, all: &[Terms]) {
        self.tenants = self.store.set_tenants(all, 0).into_iter().map(Option::unwrap).collect();
    }

    /// A number past the last tenant stands for the cluster's own clients.
    fn with<T>(
        &self,
        tenant: usize,
        key: impl ToString,
        act: impl FnOnce(&mut KeyGuard) -> T,
    ) -> T {
        let key = key.to_string();
        let mut slot = self.store.lock(slot_of(key.as_bytes()));
        assert!(slot.act_for(self.tenants.get(tenant).copied().unwrap_or(Tenant::OWN)));
        act(&mut slot.key(key.as_bytes(), NOW))
    }

    fn try_put(&self, tenant: usize, key: impl ToString, value: &[u8]) -> Result<u64, WriteError> {
        self.with(tenant, key, |key| key.write(Item { value, ..Item::default() }))
    }

    fn put(&self, tenant: usize, key: impl ToString, bytes: usize) {
        self.try_put(tenant, key, &vec![0; bytes]).unwrap();
    }

    fn get(&self, tenant: usize, key: impl ToString) -> Option<Vec<u8>> {
        self.with(tenant, key, |key| {
            let value = key.item()?.value.to_vec();
            key.count_hit();
            Some(value)
        })
    }

    fn holds(&self, tenant: usize, key: impl ToString) -> bool {
        self.with(tenant, key, |key| key.item().is_some() && !key.is_held_by_others())
    }

    fn charges(&self) -> Vec<usize> {
        self.tenants.iter().map(|&tenant| self.store.usage(tenant).charged_bytes as usize).collect()
    }

    fn maintain(&self) {
        self.store.maintain(NOW, Duration::from_secs(1));
    }

    /// Compares the running figures with what a scan finds.
    fn audit(&self) {
        let mut stored = 0;
        let mut held = vec![(0, 0); self.tenants.len()];
        for slot in SlotRange::ALL.slots() {
            self.store.lock(slot).scan(0, NOW, |found| {
                let Holders::Tenants(holders) = found.holders() else { return true };
                stored += found.size();
                for (holder, _) in holders {
                    let held =
                        &mut held[self.tenants.iter().position(|t| t.id() == holder).unwrap()];
                    *held = (held.0 + 1, held.1 + found.size() as u64);
                }
                true
            });
        }
        assert_eq!(self.charges().iter().sum::<usize>(), stored);
        let usages = self.tenants.iter().map(|&tenant| self.store.usage(tenant));
        assert_eq!(
            Vec::from_iter(usages.map(|u| (u.entries, u.charged_bytes + u.saved_bytes))),
            held
        );
    }
}

/// What a tenant alone is charged for a value of this length under a key of that length.
fn size_alone(key: impl ToString, bytes: usize) -> usize {
    let cache = Cache::new(4 * MIB, &[terms("a", "a", MIB)]);
    cache.put(0, key, bytes);
    cache.charges()[0]
}

/// Its cell has room for several holders.
const OBJECT: usize = 3860;

#[test]
fn the_five_cases_of_the_papers_table() {
    let size = size_alone("a", OBJECT);
    let cache = Cache::new(8 * MIB, &[capped("x", 2 * size), capped("y", 2 * size)]);
    assert_eq!((cache.get(0, "a"), cache.charges()), (None, vec![0, 0]));
    ["a", "b"].iter().for_each(|key| cache.put(0, key, OBJECT));
    assert_eq!(cache.charges(), [2 * size, 0]);

    cache.get(0, "a");
    cache.put(0, "c", OBJECT);
    assert_eq!(["a", "b", "c"].map(|key| cache.holds(0, key)), [true, false, true]);

    assert!(cache.get(1, "a").is_some());
    assert_eq!(cache.charges(), [size + size / 2, size / 2]);

    // The writer joins, and the entry keeps its place as the other's oldest.
    cache.put(1, "c", 100);
    cache.put(1, "a", OBJECT * 3 / 2);
    assert!(cache.charges()[0] > size * 3 / 4 && cache.holds(1, "c"));
    ["d", "e"].iter().for_each(|key| cache.put(0, key, OBJECT * 3 / 4));
    assert_eq!(["a", "c"].map(|key| cache.holds(0, key)), [false, true]);
    assert_eq!(cache.get(1, "a"), Some(vec![0; OBJECT * 3 / 2]));
    cache.audit();
}

#[test]
fn an_eviction_ripples_through_three_tenants_as_in_the_papers_figure() {
    let size = size_alone("a", OBJECT);
    let mut cache = Cache::new(8 * MIB, &["x", "y", "z"].map(|name| capped(name, MIB)));
    for (tenant, key) in [(2, "4"), (2, "3"), (1, "3"), (0, "2"), (1, "2"), (2, "2")] {
        cache.put(tenant, key, OBJECT);
    }
    cache.seat(&[capped("x", size), capped("y", size - 100), capped("z", 2 * size)]);
    // Object 2 leaves x and inflates, so 3 leaves y and inflates, so 4 leaves z.
    cache.put(0, "1", OBJECT);
    assert_eq!(cache.store.usage(cache.tenants[0]).rippled, 3);
    assert_eq!(cache.charges(), [size, size / 2, size + size / 2]);
    cache.audit();
}

#[test]
fn the_same_key_is_another_entry_in_each_key_space() {
    let cache = Cache::new(8 * MIB, &[terms("a", "a", MIB), terms("b", "b", MIB)]);
    (0..3).for_each(|tenant| cache.put(tenant, "key", tenant));
    cache.with(1, "key", |key| key.remove());
    assert_eq!(
        [0, 1, 2].map(|tenant| cache.get(tenant, "key")),
        [Some(vec![]), None, Some(vec![0; 2])]
    );
}

#[test]
fn unused_share_is_lent_and_taken_back_at_once_under_every_policy() {
    for eviction in POLICIES {
        let all = ["noisy", "quiet"].map(|name| Terms { eviction, ..terms(name, name, 28 * MIB) });
        let cache = Cache::new(64 * MIB, &all);
        (0..100_000).for_each(|n| cache.put(0, n, 1000));
        assert!(cache.charges()[0] > 60 * MIB);
        let quiet = 28 * MIB / size_alone("12345", 1000);
        for n in 0..quiet {
            cache.put(1, n, 1000);
            (0..3).for_each(|more| cache.put(0, format!("{n}.{more}"), 1000));
        }
        assert!((0..quiet).all(|n| cache.holds(1, n)), "{eviction:?}");
        assert!(cache.store.claimed_bytes() <= 64 * MIB);
    }
}

#[test]
fn while_the_shares_exceed_the_capacity_the_heaviest_writer_makes_its_own_room() {
    let cache =
        Cache::new(8 * MIB, &[terms("noisy", "noisy", 99 * MIB), terms("quiet", "quiet", 5 * MIB)]);
    (0..1000).for_each(|n| cache.put(2, n, 1000));
    (0..2000).for_each(|n| cache.put(1, n, 1000));
    for n in 2000..4000 {
        (0..10).for_each(|more| cache.put(0, format!("{n}.{more}"), 1000));
        cache.put(1, n, 1000);
    }
    assert!((0..4000).all(|n| cache.holds(1, n)) && !cache.holds(2, 999));
}

#[test]
fn a_share_goes_with_the_slots_unless_other_cohorts_leave_more() {
    let cache = Cache::new(16 * MIB, &[capped("a", 8 * MIB)]);
    cache.store.set_held_slots(4096);
    let charged_mib = |left_mib| {
        cache.store.set_share_left(cache.tenants[0], left_mib * MIB);
        (0..10_000).for_each(|n| cache.put(0, n, 1000));
        cache.charges()[0].div_ceil(MIB)
    };
    assert_eq!([99, 5, 0].map(charged_mib), [8, 5, 2]);
    assert!(matches!(cache.try_put(0, "k", &vec![0; 9 * MIB]), Err(WriteError::OverShare { .. })));
}

#[test]
fn a_ripple_is_cut_short_and_upkeep_ends_it() {
    let mut all = [terms("a", "all", MIB), terms("b", "all", 99 * MIB), terms("c", "c", MIB)];
    let mut cache = Cache::new(8 * MIB, &all);
    cache.put(2, "large", 1);
    let mut count = 0;
    while cache.store.claimed_bytes() < 8 * MIB - 100_000 {
        cache.put(1, count, 100);
        cache.get(0, count);
        count += 1;
    }
    // All that the borrower can let go of is held by the other too.
    assert!(matches!(cache.try_put(2, "large", &vec![0; 640_000]), Err(WriteError::Crowded(_))));
    assert!((10_256..10_400).contains(&cache.store.usage(cache.tenants[0]).evictions));
    assert!((0..count).all(|n| cache.holds(1, n)) && cache.get(2, "large") == Some(vec![0]));

    all[0].borrows = false;
    cache.seat(&all);
    cache.put(2, "small", 0);
    assert!(cache.charges()[0] > 2 * MIB);
    cache.maintain();
    assert!(cache.charges()[0] <= MIB);
    cache.audit();
}

#[test]
fn a_large_write_cannot_borrow_what_a_neighbour_holds_within_its_share() {
    let cache =
        Cache::new(16 * MIB, &[terms("noisy", "noisy", MIB), terms("quiet", "quiet", 12 * MIB)]);
    (0..11_000).for_each(|n| cache.put(1, n, 1000));
    for writer in [0, 2] {
        cache.put(writer, "key", MIB / 2);
        assert!(matches!(
            cache.try_put(writer, "key", &vec![0; 5 * MIB]),
            Err(WriteError::Promised { .. })
        ));
        assert!(cache.get(writer, "key").is_some());
    }
    assert!((0..11_000).all(|n| cache.holds(1, n)));
}

#[test]
fn keys_that_crowd_into_one_cohort_leave_the_others_their_part_of_it() {
    let cache = Cache::new(
        16 * MIB,
        &[terms("tagged", "tagged", 24 * MIB), terms("even", "even", 24 * MIB)],
    );
    cache.store.set_held_slots(4096);
    [0, 1].into_iter().for_each(|tenant| (0..20_000).for_each(|n| cache.put(tenant, n, 1000)));
    assert_eq!((cache.charges()[1] + MIB / 2) / MIB, 6);
}

#[test]
fn a_removed_tenant_leaves_only_what_others_hold_and_its_seat_starts_empty() {
    let mut cache = Cache::new(8 * MIB, &[terms("a", "all", MIB), terms("b", "all", MIB)]);
    ["shared", "alone"].iter().for_each(|key| cache.put(0, key, OBJECT));
    cache.get(1, "shared");
    let removed = cache.tenants[0];
    cache.seat(&[terms("b", "all", MIB)]);
    cache.maintain();
    cache.seat(&[terms("b", "all", MIB), terms("c", "c", MIB)]);

    assert!(!cache.store.lock(0).act_for(removed));
    assert_eq!(["shared", "alone"].map(|key| cache.holds(0, key)), [true, false]);
    assert_eq!(cache.charges(), [size_alone("shared", OBJECT), 0]);
    cache.seat(&[]);
    cache.maintain();
    assert_eq!((cache.store.has_tenants(), cache.store.stats().entries), (false, 0));
}

#[test]
fn threads_of_several_tenants_leave_exact_charges() {
    let all = ["a", "b", "c", "d"]
        .map(|name| Terms { borrows: name < "c", ..terms(name, "all", 6 * MIB) });
    let cache = &Cache::new(32 * MIB, &all);
    std::thread::scope(|scope| {
        for tenant in 0..4 {
            let mut rng = StdRng::seed_from_u64(tenant as u64);
            scope.spawn(move || {
                for key in std::iter::repeat_with(|| rng.random_range(0..20_000)).take(20_000) {
                    cache.get(tenant, key).is_none().then(|| cache.put(tenant, key, key % 5000));
                }
            });
        }
    });
    cache.audit();
    assert!(cache.store.stats().evictions > 0);
}

fn cases(cases: u32) -> Cases {
    Cases { cases, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Cases::default() }
}

/// Skewed, so that tenants meet on some keys.
fn popular(rng: &mut StdRng, keys: f64) -> usize {
    keys.powf(rng.random()) as usize
}

fn any_terms(rng: &mut StdRng) -> Vec<Terms> {
    let one = |n: usize| Terms {
        eviction: POLICIES[rng.random_range(0..3)],
        borrows: rng.random_bool(0.6),
        ..terms(&n.to_string(), if n < 4 { "all" } else { "own" }, rng.random_range(200_000..MIB))
    };
    (0..5).map(one).collect()
}

proptest! {
    #![proptest_config(cases(12))]

    #[test]
    fn charges_add_up_to_the_bytes_stored_and_reads_give_the_latest_value(seed: u64) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut model = BTreeMap::new();
        let mut cache = Cache::new(4 * MIB, &any_terms(rng));
        for step in 1..=8000u32 {
            let tenant = rng.random_range(0..=cache.tenants.len());
            let key = popular(rng, 1500.0);
            let space = cache.tenants.get(tenant).map_or(KeySpace::OWN, |tenant| tenant.space());
            match rng.random_range(0..20) {
                0..8 => {
                    let most = [9, 300, 300, 5000, 5000, 5000, 140_000][rng.random_range(0..7)];
                    let value = vec![step as u8; rng.random_range(0..most)];
                    cache.try_put(tenant, key, &value).unwrap();
                    model.insert((space, key), value);
                }
                8 => {
                    cache.with(tenant, key, |key| key.remove());
                    model.remove(&(space, key));
                }
                _ => prop_assert!(cache.get(tenant, key).is_none_or(|value| Some(&value) == model.get(&(space, key)))),
            }
            if step % 1000 == 0 {
                cache.audit();
                let mut all = any_terms(rng);
                all.retain(|_| rng.random_bool(0.9));
                cache.seat(&all);
                cache.maintain();
            }
        }
        prop_assert!(cache.store.stats().evictions > 0);
    }

    #[test]
    fn under_lru_a_tenant_has_every_hit_that_a_private_cache_of_its_share_would(
        seed: u64,
        shares in prop::collection::vec(30_000..600_000usize, 2..5),
        borrows: bool,
    ) {
        let lengths = [0, 200, 1000, 4000, 20_000];
        let rng = &mut StdRng::seed_from_u64(seed);
        let sizes = lengths.map(|bytes| size_alone("1000", bytes));
        let all = shares.iter().enumerate().map(|(n, &share)| Terms { borrows, ..terms(&n.to_string(), "all", share) });
        let cache = Cache::new(4 * MIB, &Vec::from_iter(all));
        let mut private = vec![Vec::new(); shares.len()];
        let mut hits = [0, 0];
        for _ in 0..10_000 {
            let tenant = rng.random_range(0..shares.len());
            let key = 1000 + (popular(rng, 4000.0) + tenant * rng.random_range(0..2) * 700) % 9000;
            let list = &mut private[tenant];
            let would_hit = list.contains(&key);
            let is_held = cache.holds(tenant, key);
            prop_assert!(is_held || !would_hit);
            hits = [hits[0] + u32::from(would_hit), hits[1] + u32::from(is_held)];
            cache.get(tenant, key).is_none().then(|| cache.put(tenant, key, lengths[key % 5]));
            list.retain(|&other| other != key);
            list.push(key);
            while list.iter().map(|key| sizes[key % 5]).sum::<usize>() > shares[tenant] {
                list.remove(0);
            }
        }
        prop_assert!(hits[1] > hits[0] && cache.store.stats().evictions > 0);
    }
}

#[test]
fn a_flush_hides_one_key_space_at_once_and_its_memory_comes_back_later() {
    let cache = Cache::new(8 * MIB, &[terms("a", "a", MIB), terms("b", "b", MIB)]);
    let key = |n: usize| format!("{{t}}{n}");
    (0..3).for_each(|tenant| (0..500).for_each(|n| cache.put(tenant, key(n), 10)));
    let slot = || cache.store.lock(slot_of(b"t"));
    let spaces = [KeySpace::named("a"), KeySpace::named("b"), KeySpace::OWN];
    let counts = || spaces.map(|space| slot().entries_in(space));
    assert_eq!(counts(), [500; 3]);

    slot().flush(spaces[0]);
    cache.put(0, key(1), 20);
    assert_eq!(counts(), [1, 500, 500]);
    assert_eq!([cache.get(0, key(2)), cache.get(1, key(2))], [None, Some(vec![0; 10])]);

    // The second flush comes while the first is half freed.
    let mut cursor = slot().free_flushed(Default::default(), 700);
    slot().flush(KeySpace::OWN);
    while let Some(from) = cursor {
        cursor = slot().free_flushed(from, 100);
    }
    assert_eq!(counts(), [1, 500, 0]);
    assert_eq!(cache.get(2, key(2)), None);
    assert!(!slot().purge(501), "only the entries that were not flushed are left");
    cache.audit();
}
