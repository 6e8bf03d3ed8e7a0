use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tidecache_api::{
    ring::{Member, Ports, Ring},
    slot::SlotRange,
};
use xxhash_rust::xxh3::xxh3_64;

use super::*;
use crate::Miniature;

const CAPACITY: u64 = 128 << 20;
/// A cohort holds 8,192 of these.
const ENTRY: Entry = Entry { bytes: 16 << 10, expires_at_ms: 0 };
const WINDOW_SECONDS: u64 = 1000;

fn key(number: u64) -> Key {
    let hash = xxh3_64(&number.to_le_bytes());
    Key { hash: (hash >> 32) as u32, slot: hash as Slot % SLOT_COUNT as Slot, space: 0 }
}

fn terms(max_cohorts: u32, share: f32) -> CurveTerms {
    CurveTerms { max_cohorts, share, window_ms: 1000 * WINDOW_SECONDS }
}

fn sample(eviction: EvictionKind) -> Sample {
    let mut sample = Sample::new(eviction, CAPACITY);
    sample.set_terms(&terms(4, 1.0));
    sample
}

impl Sample {
    /// Reads each key as if the real cache had them all, and lets some seconds pass.
    fn play(&mut self, keys: impl IntoIterator<Item = u64>, seconds: u64) {
        let mut totals = self.totals;
        for number in keys {
            self.read(key(number), Some(ENTRY), 1.0, 1);
            totals.reads += 1;
        }
        totals.cost = totals.reads as f64;
        self.tick(totals, 1, Duration::from_secs(seconds));
    }

    fn hit_ratios(&self) -> Vec<f64> {
        let report = self.report().unwrap();
        report.sizes.iter().map(|size| 1.0 - size.misses / report.reads).collect()
    }
}

fn skewed_keys() -> impl Iterator<Item = u64> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    (0..300_000).map(move |_| 200_000f64.powf(random.random()) as u64)
}

#[test]
fn the_curve_is_within_0_01_of_a_cache_of_every_key_under_each_policy() {
    for eviction in [EvictionKind::S3Fifo, EvictionKind::Lru, EvictionKind::SegmentedLru] {
        let mut sample = sample(eviction);
        sample.play(skewed_keys(), 100);
        assert!(sample.levels.last().unwrap().simulated_below < ALL / 10);
        for (cohorts, estimate) in curve::sizes(4).into_iter().zip(sample.hit_ratios()).step_by(2) {
            let mut whole = Miniature::new(eviction, (cohorts * CAPACITY as f64) as u64, 0);
            let hits = skewed_keys().filter(|&number| whole.read(key(number), Some(ENTRY), 1));
            let exact = hits.count() as f64 / 300_000.0;
            assert!((estimate - exact).abs() < 0.01, "{eviction:?} {cohorts}: {estimate}, {exact}");
        }
    }
}

#[test]
fn keys_that_are_read_once_give_no_size_a_single_hit_more_than_another() {
    let mut sample = sample(EvictionKind::S3Fifo);
    sample.play((0..300_000).map(|n| if n % 10 < 3 { 1000 + n } else { n % 100 }), 100);
    let ratios = sample.hit_ratios();
    assert!((ratios[0] - 0.7).abs() < 0.01 && ratios.iter().all(|&ratio| ratio == ratios[0]));
}

#[test]
fn old_traffic_has_faded_after_one_window() {
    let mut sample = sample(EvictionKind::Lru);
    sample.play(0..1000, 10);
    (0..98).for_each(|_| sample.play([], 10));
    assert_eq!(sample.report().unwrap().reads, 1000.0);
    (0..2).for_each(|_| sample.play([], 10 * 4));
    let report = sample.report().unwrap();
    assert_eq!((report.reads, report.seconds), (0.0, WINDOW_SECONDS as f64));
}

#[test]
fn a_key_misses_at_every_size_once_it_has_expired_or_been_deleted_or_flushed() {
    let misses_after = |change: fn(&mut Sample)| {
        let mut sample = sample(EvictionKind::S3Fifo);
        sample.apply(key(1), |level| level.write(key(1), Entry { expires_at_ms: 50, ..ENTRY }, 1));
        change(&mut sample);
        sample.play([], 1);
        sample.play([1], 1);
        Vec::from_iter(sample.report().unwrap().sizes.iter().map(|size| size.misses))
    };
    assert_eq!(misses_after(|_| ()), [0.0; 9]);
    assert_eq!(misses_after(|sample| sample.note_flush(key(1).slot, 7)), [0.0; 9]);
    assert_eq!(misses_after(|sample| sample.note_flush(key(1).slot, 0)), [1.0; 9]);
    assert_eq!(misses_after(|it| it.apply(key(1), |level| level.cache.remove(key(1)))), [1.0; 9]);
    assert_eq!(misses_after(|sample| sample.tick(sample.totals, 50, Duration::ZERO)), [1.0; 9]);
}

#[test]
fn the_fill_after_a_real_miss_does_not_lengthen_the_life_of_an_entry_that_a_larger_cache_kept() {
    let mut cache = Miniature::new(EvictionKind::Lru, CAPACITY, 0);
    cache.write(key(1), Entry { expires_at_ms: 100, ..ENTRY }, 0);
    assert!(cache.read(key(1), None, 50));
    cache.write(key(1), Entry { expires_at_ms: 150, ..ENTRY }, 50);
    assert!(!cache.read(key(1), None, 120));
}

#[test]
fn a_split_and_a_merge_lose_no_sampled_key_and_no_count() {
    let member = |incarnation: u64| Member {
        name: incarnation.to_string(),
        incarnation,
        host: [127, 0, 0, 1].into(),
        ports: Ports::default(),
    };
    let lower = SlotRange { first: 0, last: 8191 };
    let whole = Ring::empty("id").reassigned(&[SlotRange::ALL], &member(1));
    let split = whole.reassigned(&[lower], &member(2));
    let merged = split.reassigned(&[SlotRange::ALL], &member(2));
    // A loop that fits in three cohorts and not in two.
    let round = || 0..20_000;
    let mut first = sample(EvictionKind::Lru);
    let mut second = sample(EvictionKind::Lru);
    first.play(round(), 10);
    assert!(first.hand_over(&whole, 1).is_empty());

    for ring in [split, merged] {
        let [(heir, message)] = &first.hand_over(&ring, 1)[..] else { panic!("not one heir") };
        assert_eq!(heir.incarnation, 2);
        second.inherit(message, 1);
    }
    second.play(round(), 10);
    assert_eq!(first.report().unwrap().reads, 0.0);
    assert_eq!(second.report().unwrap().reads, 40_000.0);
    let ratios = second.hit_ratios();
    assert!(ratios[1].abs() < 0.03 && (ratios[4] - 0.5).abs() < 0.03, "{ratios:?}");
}

#[test]
fn a_new_max_keeps_the_curve_so_far() {
    let mut sample = sample(EvictionKind::S3Fifo);
    sample.play(skewed_keys(), 100);
    let before = sample.hit_ratios();
    sample.set_terms(&terms(64, 1.0));
    let after = sample.hit_ratios();
    assert!(after.len() > before.len());
    assert!(before.iter().zip(&after).all(|(before, after)| (before - after).abs() < 0.01));
}

#[test]
fn its_memory_stays_within_its_charge_which_is_under_a_hundredth_of_the_capacity() {
    for (capacity_bytes, max_cohorts) in [(4 << 20, 1), (4 << 20, 1024), (256 << 20, 8)] {
        let mut sample = Sample::new(EvictionKind::S3Fifo, capacity_bytes);
        sample.set_terms(&terms(max_cohorts, 1.0));
        (0..20).for_each(|round| sample.play(round * 20_000..(round + 1) * 20_000, 70));
        let caches: usize = sample.levels.iter().map(|level| level.cache.memory_bytes()).sum();
        let counts = (sample.history.periods.len() + 1) * size_of_val(&sample.latest[..]);
        let used_bytes = caches + counts + size_of_val(&sample.levels[..]);
        assert!(used_bytes <= budget_bytes(capacity_bytes), "{used_bytes} of {capacity_bytes}");
        assert!(budget_bytes(capacity_bytes) < capacity_bytes as usize / 100);
    }
}

#[test]
fn heavy_traffic_narrows_the_sample_and_light_traffic_widens_it_again() {
    let mut sample = sample(EvictionKind::S3Fifo);
    sample.play((0..200_000).map(|n| n % 500), 1);
    assert!(sample.sampled_below() < ALL / 15);
    (0..20).for_each(|_| sample.play(0..500, WINDOW_SECONDS));
    assert_eq!(sample.sampled_below(), ALL);
    assert_eq!(sample.hit_ratios(), [1.0; 9]);
}
