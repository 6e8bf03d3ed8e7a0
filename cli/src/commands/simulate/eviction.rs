//! `simulate eviction`.

use serde::Serialize;
use tidecache_simulator::eviction::Cache;
use tidecache_store::EvictionKind;
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    choices,
    plot::{Chart, Means, PlotFile},
    process,
    trace::Trace,
};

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
    #[command(flatten)]
    plot: PlotFile,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Outcome {
    requests: u64,
    hits: u64,
    hit_ratio: f64,
}

pub fn run(Args { trace, entries, policy, json, plot }: Args) -> anyhow::Result<()> {
    let (mut cache, mut means, mut requests, mut hits) =
        (Cache::new(entries, policy), Means::default(), 0, 0);
    for key in trace.keys()? {
        let is_hit = cache.read(xxh3_128(&key?))?;
        (requests, hits) = (requests + 1, hits + u64::from(is_hit));
        means.add(is_hit.into());
    }
    anyhow::ensure!(requests > 0, "the trace has no keys");
    let hit_ratio = hits as f64 / requests as f64;
    plot.write(|| {
        let title = format!("{policy:?} with room for {entries} entries");
        [Chart::new(title, "requests", "hit ratio").line("", means.points())]
    })?;
    if json {
        return process::print_json(&Outcome { requests, hits, hit_ratio });
    }
    process::print(format!("hit ratio {hit_ratio:.4}: {hits} of {requests} requests\n"))
}
