//! The store alone, one operation at a time.

use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::value_parser;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde::Serialize;
use tidecache_api::{
    internal::CurveTerms,
    reply::Item,
    slot::{SLOT_COUNT, Slot, slot_of},
};
use tidecache_crds::Span;
use tidecache_store::{Config, EvictionKind, IndexKind, Store, Time};

use super::{KEY_BYTES, key, usage};
use crate::{choices, process, values::parse_size};

const NOW: Time = Time(1);
const UPKEEP_EVERY: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    /// ExtendibleHash, BPlusTree or CountingBloom
    #[arg(long, default_value = "ExtendibleHash", value_parser = choices::index)]
    index: IndexKind,
    /// How many entries the store is filled with
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(2..=1_000_000_000))]
    entries: u64,
    /// The size of each value, in bytes or like 4Ki
    #[arg(long, value_name = "N", default_value = "100", value_parser = parse_size)]
    value_size: usize,
    /// The threads that read and overwrite
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    threads: u8,
    /// Put every key in one slot
    #[arg(long)]
    one_slot: bool,
    /// Leave out the hit curve, which a cohort always measures
    #[arg(long)]
    no_curve: bool,
    /// How long to read, and then to overwrite
    #[arg(long, default_value = "1s")]
    duration: Span,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    inserts_per_second: f64,
    /// The slowest single insert, which shows the longest pause for a resize.
    longest_insert_us: u128,
    reads_per_second: f64,
    overwrites_per_second: f64,
    /// Resident, beyond key and value.
    overhead_bytes_per_entry: f64,
    /// Copied to a second store and freed in the first, for the lower half of the ring.
    moves_per_second: f64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let capacity_bytes = (args.entries as usize * (2 * args.value_size + 256)).max(256 << 20);
    let config =
        Config { capacity_bytes, index: args.index, eviction: EvictionKind::S3Fifo, seed: 1 };
    let value = vec![b'v'; args.value_size];
    let item = Item { value: &value, ..Item::default() };
    let resident_before = usage::resident_bytes()?;
    let store = Store::new(config).with_curve();
    if !args.no_curve {
        store.curve().set_terms(&CurveTerms { max_cohorts: 8, share: 1.0, window_ms: 900_000 });
    }

    let started = Instant::now();
    let mut longest = Duration::ZERO;
    let mut last = started;
    for key in (0..args.entries).map(|number| args.key(number)) {
        store.lock(slot_of(&key)).key(&key, NOW).write(item)?;
        let before = std::mem::replace(&mut last, Instant::now());
        longest = longest.max(last - before);
    }
    let inserts_per_second = rate(args.entries, started);
    // As many rounds of upkeep as it takes for every full region to become a huge page.
    (0..=store.used_bytes() >> 25).for_each(|_| store.maintain(NOW, Duration::from_secs(1)));
    let resident = usage::resident_bytes()? - resident_before;

    let reads_per_second = args.repeat(&store, |key, copy| {
        let mut slot = store.lock(slot_of(key));
        slot.count_request();
        let mut found = slot.key(key, NOW);
        copy.clear();
        let hit = found.item().map(|item| copy.extend_from_slice(item.value)).is_some();
        found.count_hit();
        hit
    })?;
    let overwrites_per_second = args.repeat(&store, |key, _| {
        let mut slot = store.lock(slot_of(key));
        slot.count_request();
        slot.key(key, NOW).write(item).is_ok()
    })?;
    process::print_json(&Report {
        inserts_per_second,
        longest_insert_us: longest.as_micros(),
        reads_per_second,
        overwrites_per_second,
        overhead_bytes_per_entry: resident / args.entries as f64
            - (KEY_BYTES + args.value_size) as f64,
        moves_per_second: move_half(&store, &Store::new(config))?,
    })
}

fn rate(count: u64, started: Instant) -> f64 {
    (count as f64 / started.elapsed().as_secs_f64()).round()
}

impl Args {
    #[inline]
    fn key(&self, number: u64) -> [u8; KEY_BYTES] {
        let mut key = key(number);
        if self.one_slot {
            key[..3].copy_from_slice(b"{b}");
        }
        key
    }

    /// Runs `operation` on random keys in every thread, beside upkeep, and returns the total rate.
    fn repeat(
        &self,
        store: &Store,
        operation: impl Fn(&[u8], &mut Vec<u8>) -> bool + Sync,
    ) -> anyhow::Result<f64> {
        const STEP: u64 = 1024;
        let started = Instant::now();
        let work = |seed: u8| {
            let mut rng = SmallRng::seed_from_u64(seed.into());
            let mut scratch = Vec::new();
            let mut done = 0;
            while started.elapsed() < self.duration.0 {
                (0..STEP)
                    .all(|_| operation(&self.key(rng.random_range(0..self.entries)), &mut scratch))
                    .then_some(())?;
                done += STEP;
            }
            Some(done)
        };
        let total: Option<u64> = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..self.threads).map(|seed| scope.spawn(move || work(seed))).collect();
            while started.elapsed() + UPKEEP_EVERY < self.duration.0 {
                std::thread::sleep(UPKEEP_EVERY);
                store.maintain_entries(NOW, UPKEEP_EVERY);
            }
            threads.into_iter().map(|thread| thread.join().ok().flatten()).sum()
        });
        ensure!(total.is_some(), "an operation failed");
        Ok(rate(total.unwrap_or(0), started))
    }
}

fn move_half(source: &Store, target: &Store) -> anyhow::Result<f64> {
    let started = Instant::now();
    let mut moved = 0;
    let mut result = Ok(());
    for slot in 0..(SLOT_COUNT / 2) as Slot {
        let mut from = source.lock(slot);
        let mut to = target.lock(slot);
        from.scan(0, NOW, |found| {
            result = to.key(found.key, NOW).restore(found.item, &found.holders());
            moved += 1;
            result.is_ok()
        });
        std::mem::replace(&mut result, Ok(()))?;
        while from.purge(128) {}
    }
    Ok(rate(moved, started))
}
