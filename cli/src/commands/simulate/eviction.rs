//! `simulate eviction`.

use serde::Serialize;
use tidecache_api::{reply::Item, slot::slot_of};
use tidecache_store::{Config, EvictionKind, IndexKind, Store, Time};

use crate::{choices, process, trace::Trace};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: Trace,
    /// How many entries the cache holds
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    entries: u64,
    /// s3fifo, lru or segmented-lru
    #[arg(long, default_value = "s3fifo", value_parser = choices::eviction)]
    policy: EvictionKind,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Outcome {
    requests: u64,
    hits: u64,
    hit_ratio: f64,
}

pub fn run(Args { trace, entries, policy, json }: Args) -> anyhow::Result<()> {
    let outcome = eviction(trace.keys()?, entries, policy)?;
    if json {
        return process::print_json(&outcome);
    }
    process::print(format!(
        "hit ratio {:.4}: {} of {} requests\n",
        outcome.hit_ratio, outcome.hits, outcome.requests
    ))
}

/// Runs a real store of one shard, and evicts by count where a cohort would by bytes.
fn eviction(
    keys: crate::trace::Keys,
    entries: u64,
    eviction: EvictionKind,
) -> anyhow::Result<Outcome> {
    let config =
        Config { capacity_bytes: 1 << 40, index: IndexKind::ExtendibleHash, eviction, seed: 0 };
    let (store, now) = (Store::with_one_shard(config), Time(1));
    let mut outcome = Outcome::default();
    for key in keys {
        // A digest gives every entry the same size.
        let key = xxhash_rust::xxh3::xxh3_128(&key?).to_le_bytes();
        let mut slot = store.lock(slot_of(&key));
        let mut found = slot.key(&key, now);
        outcome.requests += 1;
        if found.item().is_some() {
            found.count_hit();
            outcome.hits += 1;
            continue;
        }
        drop(slot);
        if outcome.requests - outcome.hits > entries {
            store.evict_one(now);
        }
        store.lock(slot_of(&key)).key(&key, now).write(Item::default())?;
    }
    anyhow::ensure!(outcome.requests > 0, "the trace has no keys");
    Ok(Outcome { hit_ratio: outcome.hits as f64 / outcome.requests as f64, ..outcome })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lru_hits_on_a_loop_only_if_all_of_it_fits() {
        let hits = |entries| {
            eviction(Box::new((0..30u8).map(|n| Ok(vec![n % 10]))), entries, EvictionKind::Lru)
                .unwrap()
                .hits
        };
        assert_eq!([hits(9), hits(10)], [0, 20]);
    }
}
