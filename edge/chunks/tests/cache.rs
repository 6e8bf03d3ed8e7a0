//! The cache as a whole.

use std::collections::HashSet;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_chunks::{Change, ChunkCache, Config, Policy, Stripe, indexes};

const LATENCIES_MS: [f32; 4] = [100.0, 800.0, 110.0, 120.0];

fn cache(policy: Policy, capacity_bytes: u64, half_life: Option<u64>) -> ChunkCache<u64, ()> {
    ChunkCache::new(Config { policy, capacity_bytes, half_life })
}

fn read(cache: &mut ChunkCache<u64, ()>, key: u64) -> f32 {
    cache.simulate(&Stripe { key, chunk_bytes: 1, latencies_ms: &LATENCIES_MS })
}

#[test]
fn room_for_one_stripe_goes_to_the_slowest_chunk_of_four() {
    let last_round = |policy| {
        let mut cache = cache(policy, 4, Some(1000));
        (0..40).map(|n| read(&mut cache, n % 4)).skip(36).collect::<Vec<_>>()
    };
    assert_eq!(last_round(Policy::Aca), [120.0; 4]);
    assert_eq!(last_round(Policy::Acr), [120.0; 4]);
    assert_eq!(last_round(Policy::Lru), [800.0; 4]);
}

#[test]
fn a_stripe_that_is_no_longer_read_loses_its_place() {
    let mut cache = cache(Policy::Aca, 4, Some(16));
    (0..1000).for_each(|_| _ = read(&mut cache, 1));
    (0..200).for_each(|_| _ = read(&mut cache, 2));
    assert_eq!([read(&mut cache, 2), read(&mut cache, 1)], [0.0, 800.0]);
}

#[test]
fn lru_evicts_the_oldest_and_lfu_the_least_read() {
    let first_again = |policy| {
        let mut cache = cache(policy, 8, None);
        [1, 1, 1, 2, 3, 1].map(|key| read(&mut cache, key))[5]
    };
    assert_eq!([Policy::Lru, Policy::Lfu].map(first_again), [800.0, 0.0]);
}

#[test]
fn the_half_life_grows_on_a_steady_workload_and_shrinks_on_a_drifting_one() {
    let mut random = StdRng::seed_from_u64(1);
    let mut cache = cache(Policy::Aca, 200, None);
    for _ in 0..20_000 {
        read(&mut cache, 5000f64.powf(random.random()) as u64);
    }
    assert!(cache.half_life() > 512, "{}", cache.half_life());
    for n in 0..30_000 {
        read(&mut cache, 5000 + n / 20 + random.random_range(0..40));
    }
    assert!(cache.half_life() < 512, "{}", cache.half_life());
}

#[test]
fn changes_account_for_every_chunk_and_stay_within_the_capacity() {
    let mut random = StdRng::seed_from_u64(2);
    let size = |key: u64| 1 + key % 7 * (key % 5) * 3;
    for policy in [Policy::Aca, Policy::Acr, Policy::Lru, Policy::Lfu] {
        let mut cache = ChunkCache::new(Config { policy, capacity_bytes: 250, half_life: None });
        let mut held = HashSet::new();
        for _ in 0..5000 {
            let key = random.random_range(0..60);
            let wanted = random.random_range(1..16);
            let latencies_ms = &[(); 4].map(|()| random.random_range(0..4) as f32 * 100.0);
            let stripe = Stripe { key, chunk_bytes: size(key) as u32, latencies_ms };
            let cached = cache.read(&stripe, wanted).map_or(0, |entry| entry.held());
            assert!((0..4).filter(|&n| held.contains(&(key, n))).eq(indexes(cached)));
            cache.offer(&stripe, indexes(wanted).map(|n| (n, n)), |&key, change| match change {
                Change::Admitted(&n) => assert!(held.insert((key, n))),
                Change::Evicted(n) => assert!(held.remove(&(key, n))),
            });
            assert_eq!(
                held.iter().map(|&(key, _)| size(key)).sum::<u64>() + cache.free_bytes(),
                250
            );
        }
    }
}
