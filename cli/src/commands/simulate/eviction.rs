//! `simulate eviction`.

use serde::Serialize;
use tidecache_simulator::{eviction::Cache, trace::FixedCache};
use tidecache_store::EvictionKind;
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    choices,
    plot::{Chart, Means, PlotFile},
    process,
    trace::{self, Trace, sample::Sample},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: Trace,
    /// How many entries the cache holds. If the trace has sizes, entries of their mean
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
    let mut means = Means::default();
    let mut requests = 0;
    let mut hits = 0;
    let mut count = |is_hit: bool| {
        requests += 1;
        hits += u64::from(is_hit);
        means.add(is_hit.into());
    };
    let all = trace.requests()?;
    if all.has_only_keys {
        let mut cache = Cache::new(entries, policy);
        for request in all {
            count(cache.read(xxh3_128(&request?.key))?);
        }
    } else {
        let mut cache = FixedCache::new(entries as f64, policy);
        for event in Sample::whole(all)?.events()? {
            cache.play(&event?).map(&mut count);
        }
    }
    trace::check_reads(requests, hits)?;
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
